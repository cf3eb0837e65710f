"""`st.lattice`: the test of separability, the spectral density, trends and weights."""

from typing import Any, Literal

import numpy as np

from stjax.data.panel import Panel
from stjax.estimation.wald import ChiSquared
from stjax.models.formula import STEP
from stjax.models.model import Model
from stjax.numerics.arrays import as_float, namespace
from stjax.numerics.parameters import check_parameters, replace
from stjax.space.longitudes import unbroken
from stjax.starg.density import only_starg, power
from stjax.workflow import estimating
from stjax.workflow.comparison import lr_test
from stjax.workflow.results.fit import Fit

__all__ = ["polynomial_trend", "separability_test", "spectral_density", "weights"]


def separability_test(fit: Fit, kind: Literal["wald", "lr"] = "wald") -> ChiSquared:
    """The test of `φ_hk = -φ_h0 φ_0k`, for every lag `h` and order `k` from 1.

    `"wald"` needs only the fit, by any method. `"lr"` also fits the separable model to its data.
    """
    if kind not in ("wald", "lr"):
        raise ValueError(f"kind is {kind!r}, but it must be 'wald' or 'lr'")
    if not isinstance(fit, Fit):
        raise TypeError(f"separability_test takes the result of st.fit, not {type(fit).__name__}")
    field = only_starg(fit.model, "separability_test")
    name = f"{next(iter(fit.model.components))}.phi".lstrip(".")
    if field.separable_in_time or not field.p or len(set(field.order)) > 1 or not field.order[0]:
        raise ValueError(
            "separability_test needs an unrestricted STARG, with p from 1 and the same order "
            "from 1 at every lag"
        )
    if name not in fit.report.estimated:
        raise ValueError(f"separability_test needs a fit in which {name} was estimated")

    def departure(params: Any) -> np.ndarray:
        table = field.terms.polynomial(params[name])
        return (table - table[:, :1] * table[:1])[1:, 1:]

    if kind == "wald":
        return fit.wald(departure)
    if not fit.report.is_likelihood:
        raise ValueError(f"a fit by method={fit.method!r} has no likelihood; use kind='wald'")
    restricted = fit.model.with_parts([replace(field, separable_in_time=True, phi=None)])
    return lr_test(estimating.fit(restricted, fit.data, **fit.options._asdict()), fit)


def spectral_density(model: Any, down: Any, along: Any, time: Any, *, noise: bool = False) -> Any:
    """The density on an endless lattice, whose integral over `(-π, π]³` is the variance.

    Args:
        model: A `Model` with one `STARG`, a `Fit` of one, or the component itself.
        down: Frequencies from row to row, in radians a cell. They broadcast against `along`, from
            column to column, and `time`, in radians a step.
        noise: Add the measurement noise, to give the density of the data.
    """
    model = getattr(model, "model", model)
    field = only_starg(model, "spectral_density")
    if field.weights is not None:
        raise ValueError("spectral_density needs a lattice's own weights, not weights=")
    if noise and not (isinstance(model, Model) and np.size(model.noise) == 1):
        raise ValueError("noise=True needs a Model with the same noise at every site")
    check_parameters(model if noise else field, complete=True)
    total = power(field, *map(as_float, (down, along, time)))
    if noise:
        total = total + namespace(model.noise).sum(model.noise)
    return total / (2 * np.pi) ** 3


def polynomial_trend(data: Panel, degree: int, *, by_time: bool = False) -> str:
    """A `trend=` formula for a surface of this degree in the data's two coordinates.

    With `by_time`, each time has its own coefficients, so the trend has no forecast.
    """
    if not isinstance(degree, int | np.integer) or degree < 0:
        raise ValueError(f"degree is {degree!r}, but it must be a whole number from 0")
    if len(data.coord_names) != 2:
        raise ValueError(f"a surface needs two coordinates, not {len(data.coord_names)}")
    names = [name if name.isidentifier() else f"`{name}`" for name in data.coord_names]

    def monomial(*powers: int) -> str:
        pairs = zip(names, powers, strict=True)
        return ":".join(name if k == 1 else f"I({name}**{k})" for name, k in pairs if k)

    terms = [monomial(total - k, k) for total in range(1, degree + 1) for k in range(total + 1)]
    if by_time:
        return " + ".join(["0", f"C({STEP})", *(f"C({STEP}):{term}" for term in terms)])
    return " + ".join(["1", *terms])


def weights(data: Panel) -> Any:
    """The weights of order 1 for sites that are some of the cells of a lattice, such as a sea.

    Each of the four nearest cells has a quarter, and one that is absent counts as 0. The SciPy
    sparse matrix is symmetric, so `STARG(weights=...)` fits it as quickly as a whole lattice.
    """
    from scipy import sparse
    from scipy.spatial import KDTree

    cells = []
    for name, axis in zip(data.coord_names, np.asarray(data.coords).T, strict=True):
        axis = unbroken(axis) if data.lonlat and not cells else axis
        spacing = np.diff(np.unique(axis)).min(initial=np.ptp(axis) or 1)
        cells.append((axis - axis.min()) / spacing)
        if abs(cells[-1] - cells[-1].round()).max() > 0.05:
            raise ValueError(f"the sites are not evenly spaced in {name}, so they make no lattice")
    pairs = KDTree(np.column_stack(cells).round()).query_pairs(1.1, output_type="ndarray")
    shape = (len(data.sites),) * 2
    half = sparse.csr_array((np.full(len(pairs), 0.5 / len(cells)), tuple(pairs.T)), shape)
    return half + half.T
