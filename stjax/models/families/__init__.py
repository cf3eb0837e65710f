"""Distributions of readings that are not Gaussian, given the trend plus the components."""
