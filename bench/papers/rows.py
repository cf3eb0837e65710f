"""Rows of a table in which each cell is a mean with a spread in brackets."""

import numpy as np


def row(design, source, names, means, spreads, failed="", coverage=""):
    cells = {
        name: f"{mean:.3f} ({spread:.3f})"
        for name, mean, spread in zip(names, means, spreads, strict=True)
    }
    return {"design": design, "estimator": source, **cells, "coverage": coverage, "failed": failed}


def truth_row(names, values):
    cells = {name: f"{value:g}" for name, value in zip(names, values, strict=True)}
    return {"design": "", "estimator": "truth", **cells, "coverage": "", "failed": ""}


def our_row(design, source, names, study, estimates, about=None):
    """Of `(replicate, name)` estimates. The spread is the sd, or the RMSE `about` true values.

    Coverage is the lowest and the highest over the model's own parameters.
    """
    kept, covered = estimates[study.converged], study.table["coverage"]
    spreads = kept.std(0, ddof=1) if about is None else np.sqrt(((kept - about) ** 2).mean(0))
    coverage = f"{100 * covered.min():.0f}–{covered.max():.0%}"
    return row(design, source, names, kept.mean(0), spreads, study.n - len(kept), coverage)
