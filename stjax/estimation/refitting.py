"""Estimating again on part of the data, from the estimates of the whole."""

import warnings

import numpy as np

from stjax.estimation.estimator import Options
from stjax.estimation.methods import estimator_for
from stjax.estimation.report import FitWarning
from stjax.estimation.staging import search
from stjax.models.model import Model
from stjax.models.problem import Problem
from stjax.numerics.parameters import with_parameters


def refitted(model: Model, problem: Problem, options: Options) -> Model:
    to_terms = np.eye(problem.design.shape[2] * problem.shape[2])
    estimator = estimator_for(model, problem, to_terms, options)
    found = search(estimator, problem)
    if not found.converged:
        warnings.warn(
            "A refit without the held-out data did not converge.", FitWarning, stacklevel=2
        )
    return with_parameters(model, estimator.by_name(found.values, problem.shape[2], lambda x: x))
