"""Exact maximum likelihood for fields measured over space and time."""
