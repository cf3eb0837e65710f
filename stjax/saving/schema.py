"""The saved format's vocabulary: its version, its classes with their fields, and migrations.

Names here are those in the file, and outlive any change to the code. A class may move or be
renamed freely. A renamed attribute is listed as `name_in_file="attribute"`. To add or drop a
field, or change its meaning, raise `VERSION` and add a migration from the version before.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from stjax import space
from stjax.estimation.report import Report
from stjax.frk.model import AdaptiveFRK
from stjax.models import transforms
from stjax.models.advection import Advection
from stjax.models.continuous import Continuous, Gneiting, Metric
from stjax.models.effects import GroupEffect, Smooth
from stjax.models.families import continuous as amounts
from stjax.models.families import counts, zeros
from stjax.models.hurdle import Hurdle
from stjax.models.low_rank import LowRank
from stjax.models.model import Model
from stjax.models.scaled import Scaled
from stjax.models.separable import Separable
from stjax.models.varying import VaryingVAR
from stjax.space import areal
from stjax.space.graph import Graph
from stjax.space.mesh import Mesh
from stjax.space.sites import Sites
from stjax.space.spde import SPDE
from stjax.starg.component import STARG
from stjax.time import simple
from stjax.time.level_slope import LevelAndSlope
from stjax.time.varfima import VARFIMA
from stjax.time.varma import AR, VARMA
from stjax.time.varx import VARX

VERSION = 3


def _with_fields(document: Any, fields: dict[str, Any], kind: str = "Model") -> Any:
    """The document, in which everything of this class has these fields too."""
    if isinstance(document, list):
        return [_with_fields(member, fields, kind) for member in document]
    if not isinstance(document, dict):
        return document
    node = {key: _with_fields(value, fields, kind) for key, value in document.items()}
    if node.get("class") == kind and isinstance(node.get("fields"), dict):
        node["fields"] |= fields
    return node


def _with_families(document: dict[str, Any]) -> dict[str, Any]:
    """Every `Model` of format 1 is Gaussian, with no offset."""
    return _with_fields(document, {"family": None, "offset": None})


def _with_unit_of_step(document: dict[str, Any]) -> dict[str, Any]:
    """On Points, format 2 counts `step`, and so the period of `harmonic`, in elapsed time."""
    data = document.get("content", {}).get("data")
    keys = [pair[0] for pair in data.get("dict", [])] if isinstance(data, dict) else []
    return _with_fields(document, {"step_is_elapsed": True if "points" in keys else None})


def _with_floors(document: dict[str, Any]) -> dict[str, Any]:
    """No `Model` of format 2 has a floor or ties. It names no approximation, and so Laplace's."""
    stationary = _with_fields(document, {"from_zero": None}, "AR")
    return _with_fields(stationary, {"floor": None, "tied": None})


MIGRATIONS: dict[int, Callable[[dict[str, Any]], dict[str, Any]]] = {
    1: _with_families,
    2: lambda document: _with_floors(_with_unit_of_step(document)),
}
"""For each older version, a function from its `fit.json` to that of the next."""


class Part(NamedTuple):
    """A class, and the attribute behind each field of the file."""

    kind: type
    fields: dict[str, str]


def _part(kind: type, fields: str = "", **renamed: str) -> Part:
    return Part(kind, {name: name for name in fields.split()} | renamed)


_SHOCKS = "cov structure ties"
_LAGS = f"p ar {_SHOCKS}"

PARTS = {
    "Model": _part(
        Model,
        "components trend transform noise noise_by known_variance coefficients frame family offset "
        "floor tied step_is_elapsed",
    ),
    "Hurdle": _part(Hurdle, "presence amount"),
    "AdaptiveFRK": _part(
        AdaptiveFRK,
        "basis trend trend_basis bins noise_scale transform lead holdout burn_in ridge rho_trend "
        "rho_cov noise calibration frame",
    ),
    "Untransformed": _part(transforms.Untransformed),
    "Log": _part(transforms.Log),
    "Sqrt": _part(transforms.Sqrt),
    "BoxCox": _part(transforms.BoxCox, "power"),
    "Poisson": _part(counts.Poisson),
    "NegativeBinomial": _part(counts.NegativeBinomial, "dispersion"),
    "Binomial": _part(counts.Binomial, "trials cells"),
    "Gamma": _part(amounts.Gamma, "shape"),
    "Lognormal": _part(amounts.Lognormal, "sigma"),
    "Beta": _part(amounts.Beta, "precision"),
    "ZeroInflated": _part(zeros.ZeroInflated, "counts inflation"),
    "Tweedie": _part(amounts.Tweedie, "power dispersion"),
    "StudentT": _part(amounts.StudentT, "df scale"),
    "Separable": _part(Separable, "space time"),
    "LowRank": _part(LowRank, "basis time"),
    "Scaled": _part(Scaled, "part by"),
    "Smooth": _part(Smooth, "time covariate k cyclic period knots mixing"),
    "GroupEffect": _part(GroupEffect, "time group slopes intercept levels"),
    "Advection": _part(Advection, "space velocity damping variance spacing"),
    "Metric": _part(Metric, "space time_range cov step"),
    "Gneiting": _part(Gneiting, "space time_range alpha interaction cov step"),
    "VaryingVAR": _part(VaryingVAR, "space basis ar cov"),
    "STARG": _part(
        STARG,
        "phi variance p order boundary isotropic separable_in_time stationary shape weights "
        "spectrum",
    ),
    "Exponential": _part(space.Exponential, "range nugget"),
    "Matern": _part(space.Matern, "range nu nugget"),
    "Matern32": _part(space.Matern32, "range nugget"),
    "Matern52": _part(space.Matern52, "range nugget"),
    "Gaussian": _part(space.Gaussian, "range nugget"),
    "Spherical": _part(space.Spherical, "range nugget"),
    "Wendland": _part(space.Wendland, "range nugget"),
    "White": _part(space.White),
    "Anisotropic": _part(space.Anisotropic, "kernel angle ratio"),
    "Toroidal": _part(space.Toroidal, "kernel period"),
    "KernelSum": _part(space.KernelSum, "kernels shares"),
    "SPDE": _part(SPDE, "mesh range frame"),
    "Mesh": _part(Mesh, "nodes triangles lonlat barrier fraction source"),
    "CAR": _part(areal.CAR, "graph alpha"),
    "Leroux": _part(areal.Leroux, "graph rho"),
    "BYM2": _part(areal.BYM2, "graph rho"),
    "Graph": _part(Graph, "sites pairs weights source"),
    "Polynomial": _part(space.Polynomial, "degree centre scale"),
    "Cosine": _part(space.Cosine, "frequencies origin"),
    "Columns": _part(space.Columns, "columns"),
    "Identity": _part(space.Identity, "stations"),
    "Bisquare": _part(space.Bisquare, "resolutions period kept centres radii"),
    "PrincipalFields": _part(
        space.PrincipalFields, "kernel rank share trend sites normative reference covariance"
    ),
    "AR": _part(AR, f"{_LAGS} from_zero"),
    "VARMA": _part(VARMA, f"{_LAGS} q ma truncate"),
    "VARFIMA": _part(VARFIMA, f"{_LAGS} q ma truncate d order"),
    "VARX": _part(VARX, f"{_LAGS} r inputs effects spread"),
    "Continuous": _part(Continuous, f"{_SHOCKS} kernel step"),
    "Static": _part(simple.Static, _SHOCKS),
    "Independent": _part(simple.Independent, _SHOCKS),
    "RandomWalk": _part(simple.RandomWalk, f"{_SHOCKS} initial_cov"),
    "WalkFromZero": _part(simple.WalkFromZero, f"{_SHOCKS} initial_cov"),
    "LocalTrend": _part(simple.LocalTrend, f"{_SHOCKS} initial_cov slope_cov"),
    "Seasonal": _part(simple.Seasonal, f"{_SHOCKS} initial_cov period harmonics"),
    "LevelAndSlope": _part(LevelAndSlope, "level slope variances"),
    "Sites": _part(Sites, "position identity covariates lonlat lattice"),
    "Report": _part(
        Report,
        "params spread estimated size observed loglik is_likelihood converged evaluations method "
        "solver problems notes",
    ),
}

KINDS = ("Fit", "HurdleFit", "AdaptiveFit", "StateSpaceFit")
"""The classes of fit."""

SETTINGS = ("fixed", "method", "solver", "max_steps", "approximation")
"""The options of `fit` that are saved. So is `priors`, if it is empty."""

CODE = ("optimizer", "penalty", "priors")
"""The options of `fit` that are code. The file says only which of them were used."""
