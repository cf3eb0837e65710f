"""Sites, kernels, bases, variograms and classical kriging."""

from stjax.space.bases import Basis, Columns, Cosine, Identity, Polynomial
from stjax.space.bisquare import Bisquare
from stjax.space.kernels import (
    Anisotropic,
    Exponential,
    Gaussian,
    Kernel,
    KernelSum,
    Matern,
    Matern32,
    Matern52,
    Spherical,
    Toroidal,
    Wendland,
    White,
)
from stjax.space.principal import PrincipalFields
from stjax.space.sites import Sites

__all__ = [
    "Anisotropic",
    "Basis",
    "Bisquare",
    "Columns",
    "Cosine",
    "Exponential",
    "Gaussian",
    "Identity",
    "Kernel",
    "KernelSum",
    "Matern",
    "Matern32",
    "Matern52",
    "Polynomial",
    "PrincipalFields",
    "Sites",
    "Spherical",
    "Toroidal",
    "Wendland",
    "White",
]
