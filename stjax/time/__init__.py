"""Temporal processes: their state-space form and autocovariance."""
