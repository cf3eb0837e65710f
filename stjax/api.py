"""The public names, which `stjax` loads when the first of them is used."""

from stjax import kalman
from stjax.data import Panel, Points, datasets
from stjax.estimation.notice import SlowFitWarning
from stjax.estimation.report import FitWarning
from stjax.frk.kriging import fixed_rank_krige
from stjax.frk.model import AdaptiveFRK
from stjax.geostat.kriging import krige
from stjax.geostat.variogram_fit import VariogramWarning
from stjax.geostat.variograms import covariogram, variogram
from stjax.io.options import ReadWarning
from stjax.io.reader import read
from stjax.io.stations import read_sites
from stjax.kalman import StateSpace
from stjax.models.advection import Advection
from stjax.models.component import Component
from stjax.models.continuous import Continuous, Gneiting, Metric
from stjax.models.effects import GroupEffect, Smooth
from stjax.models.families.continuous import Beta, Gamma, Lognormal, StudentT, Tweedie
from stjax.models.families.counts import Binomial, NegativeBinomial, Poisson
from stjax.models.families.family import Family
from stjax.models.families.zeros import ZeroInflated
from stjax.models.hurdle import Hurdle
from stjax.models.low_rank import LowRank
from stjax.models.model import Model
from stjax.models.scaled import Scaled
from stjax.models.separable import Separable
from stjax.models.transforms import BoxCox
from stjax.models.varying import VaryingVAR
from stjax.numerics.arrays import PrecisionWarning
from stjax.numerics.constraints import Constraint, Covariance, Interval, Positive, Real
from stjax.numerics.memory import TooLargeError
from stjax.numerics.parameters import constant, parameter
from stjax.numerics.stationary import Stationary
from stjax.posterior.distributions import PredictionWarning
from stjax.posterior.places import grid
from stjax.posterior.simulating import simulate
from stjax.solvers.neighbours.solver import Neighbours
from stjax.solvers.requested import ApproximationWarning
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
from stjax.space.areal import BYM2, CAR, Leroux
from stjax.space.graph import Graph
from stjax.space.mesh import Mesh
from stjax.space.sites import Sites
from stjax.space.spde import SPDE
from stjax.starg.component import STARG
from stjax.study import Bootstrap, Fits, Study, StudyGrid, bootstrap, fit_many, study
from stjax.time.level_slope import LevelAndSlope
from stjax.time.process import Process
from stjax.time.simple import Independent, LocalTrend, RandomWalk, Seasonal, Static
from stjax.time.varfima import VARFIMA
from stjax.time.varma import AR, VARMA
from stjax.time.varx import VARX
from stjax.workflow import lattice
from stjax.workflow.automatic import auto
from stjax.workflow.comparison import compare, lr_test
from stjax.workflow.estimating import condition, fit
from stjax.workflow.likelihood import loglik, posterior
from stjax.workflow.loading import load
from stjax.workflow.results.fit import Fit

__all__ = [
    "AR",
    "BYM2",
    "CAR",
    "SPDE",
    "STARG",
    "VARFIMA",
    "VARMA",
    "VARX",
    "AdaptiveFRK",
    "Advection",
    "Anisotropic",
    "ApproximationWarning",
    "Basis",
    "Beta",
    "Binomial",
    "Bisquare",
    "Bootstrap",
    "BoxCox",
    "Columns",
    "Component",
    "Constraint",
    "Continuous",
    "Cosine",
    "Covariance",
    "Exponential",
    "Family",
    "Fit",
    "FitWarning",
    "Fits",
    "Gamma",
    "Gaussian",
    "Gneiting",
    "Graph",
    "GroupEffect",
    "Hurdle",
    "Identity",
    "Independent",
    "Interval",
    "Kernel",
    "KernelSum",
    "Leroux",
    "LevelAndSlope",
    "LocalTrend",
    "Lognormal",
    "LowRank",
    "Matern",
    "Matern32",
    "Matern52",
    "Mesh",
    "Metric",
    "Model",
    "NegativeBinomial",
    "Neighbours",
    "Panel",
    "Points",
    "Poisson",
    "Polynomial",
    "Positive",
    "PrecisionWarning",
    "PredictionWarning",
    "PrincipalFields",
    "Process",
    "RandomWalk",
    "ReadWarning",
    "Real",
    "Scaled",
    "Seasonal",
    "Separable",
    "Sites",
    "SlowFitWarning",
    "Smooth",
    "Spherical",
    "StateSpace",
    "Static",
    "Stationary",
    "StudentT",
    "Study",
    "StudyGrid",
    "TooLargeError",
    "Toroidal",
    "Tweedie",
    "VariogramWarning",
    "VaryingVAR",
    "Wendland",
    "White",
    "ZeroInflated",
    "auto",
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
    "posterior",
    "read",
    "read_sites",
    "simulate",
    "study",
    "variogram",
]
