"""Exact likelihoods and posteriors, one solver for each covariance structure."""
