"""Expectation propagation, for families and for readings that are only bounds."""
