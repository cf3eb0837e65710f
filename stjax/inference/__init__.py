"""Fitting, and all that a fit can answer."""
