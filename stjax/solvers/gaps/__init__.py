"""Gaps in data that are rotated into independent modes.

A gap is a regressor that is 1 in its own cell, with a flat prior: integrating it out removes the
cell exactly. With `H` these regressors and `K` the covariance of the complete panel, that fills the
gaps with their best predictions and adds `log|Hᵀ K⁻¹ H|` to the log-determinant. `table` forms that
matrix whole; the other files factorise it along time, and never form it.
"""
