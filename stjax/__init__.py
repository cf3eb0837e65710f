"""Exact maximum likelihood for fields measured over space and time."""

import importlib
from typing import TYPE_CHECKING, Any

from stjax import kalman
from stjax.data import Panel, ReadWarning, datasets, read, read_sites
from stjax.inference import lattice
from stjax.inference.comparison import compare, lr_test
from stjax.inference.criteria import loglik
from stjax.inference.fit import Fit
from stjax.inference.fitting import condition, fit
from stjax.inference.frk.model import AdaptiveFRK
from stjax.inference.frk.spatial import fixed_rank_krige
from stjax.inference.geostatistics import covariogram, krige, variogram
from stjax.inference.outputs import PredictionWarning
from stjax.inference.report import FitWarning
from stjax.inference.saving import load
from stjax.inference.simulation import simulate
from stjax.inference.targets import grid
from stjax.kalman import StateSpace
from stjax.models.advection import Advection
from stjax.models.component import Component
from stjax.models.low_rank import LowRank
from stjax.models.model import Model
from stjax.models.separable import Separable
from stjax.models.starg import STARG
from stjax.models.transforms import BoxCox
from stjax.models.varying import VaryingVAR
from stjax.numerics.arrays import PrecisionWarning
from stjax.numerics.constraints import Constraint, Covariance, Interval, Positive, Real
from stjax.numerics.parameters import constant, parameter
from stjax.numerics.stationary import Stationary
from stjax.solvers.choice import TooLargeError
from stjax.space import (
    Anisotropic,
    Basis,
    Bisquare,
    Columns,
    Cosine,
    Exponential,
    Gaussian,
    Identity,
    Kernel,
    KernelSum,
    Matern,
    Matern32,
    Matern52,
    Polynomial,
    PrincipalFields,
    Spherical,
    Toroidal,
    Wendland,
    White,
)
from stjax.space.sites import Sites
from stjax.study import Bootstrap, Fits, Study, StudyGrid, bootstrap, fit_many, study
from stjax.time.level_slope import LevelAndSlope
from stjax.time.process import Process
from stjax.time.simple import Independent, LocalTrend, RandomWalk, Seasonal, Static
from stjax.time.varfima import VARFIMA
from stjax.time.varma import AR, VARMA
from stjax.time.varx import VARX

if TYPE_CHECKING:
    from stjax import plot as plot

__version__ = "0.1.0"

__all__ = [
    "AR",
    "STARG",
    "VARFIMA",
    "VARMA",
    "VARX",
    "AdaptiveFRK",
    "Advection",
    "Anisotropic",
    "Basis",
    "Bisquare",
    "Bootstrap",
    "BoxCox",
    "Columns",
    "Component",
    "Constraint",
    "Cosine",
    "Covariance",
    "Exponential",
    "Fit",
    "FitWarning",
    "Fits",
    "Gaussian",
    "Identity",
    "Independent",
    "Interval",
    "Kernel",
    "KernelSum",
    "LevelAndSlope",
    "LocalTrend",
    "LowRank",
    "Matern",
    "Matern32",
    "Matern52",
    "Model",
    "Panel",
    "Polynomial",
    "Positive",
    "PrecisionWarning",
    "PredictionWarning",
    "PrincipalFields",
    "Process",
    "RandomWalk",
    "ReadWarning",
    "Real",
    "Seasonal",
    "Separable",
    "Sites",
    "Spherical",
    "StateSpace",
    "Static",
    "Stationary",
    "Study",
    "StudyGrid",
    "TooLargeError",
    "Toroidal",
    "VaryingVAR",
    "Wendland",
    "White",
    "bootstrap",
    "compare",
    "condition",
    "constant",
    "covariogram",
    "datasets",
    "fit",
    "fit_many",
    "fixed_rank_krige",
    "grid",
    "kalman",
    "krige",
    "lattice",
    "load",
    "loglik",
    "lr_test",
    "parameter",
    "read",
    "read_sites",
    "simulate",
    "study",
    "variogram",
]


def __getattr__(name: str) -> Any:
    """`st.plot`, which loads matplotlib only when it is first used."""
    if name == "plot":
        return importlib.import_module("stjax.plot")
    raise AttributeError(f"module 'stjax' has no attribute {name!r}")
