"""`AdaptiveFRK`: the settings of the recursion, and how it reads a panel."""

from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import numpy as np

from stjax.data.panel import Panel
from stjax.data.points import Points
from stjax.data.readings import Data
from stjax.models.component import check_part
from stjax.models.encoder import Encoder
from stjax.models.problem import Problem
from stjax.models.terms import Lookup
from stjax.models.transforms import Transform, as_transform
from stjax.models.trend import Trend
from stjax.numerics.constraints import Positive
from stjax.numerics.parameters import check_parameters, constant, parameter, replace
from stjax.space.bases import Basis, as_count, is_count
from stjax.space.binning import bin_sites, default_count
from stjax.space.sites import Sites

NO_LIKELIHOOD = (
    "AdaptiveFRK is a recursion with no likelihood, so it has no {}; its exact twin "
    "st.Model(st.LowRank(basis, st.AR(1))) has one"
)


class AdaptiveFRK(eqx.Module):
    """Fixed rank kriging whose trend and covariance are running averages (Zes).

    It predicts one variable at lead 0 or 1, and has no likelihood. `st.fit` tunes `ridge`,
    `rho_trend` and `rho_cov`, for which numbers are starting values, and `noise` if it is `None`.

    Args:
        basis: The functions that carry the spatial covariance, such as `st.Bisquare(3)`.
        trend: A formula in the data's covariates, a basis such as `st.Cosine(3)`, or `None`.
        bins: The number of square bins along the longest side of the region, or the name of a
            site covariate that labels them. By default about three sites share a bin.
        ridge: λ, added to the information about the trend's orthonormal columns.
        rho_trend: ρ₁. At 0 the trend averages all the past; the larger, the sooner it forgets.
        rho_cov: ρ₂, the same for the covariance.
        noise: σ², the variance of what the basis cannot describe.
        noise_scale: The name of a covariate by which `noise` is multiplied in each cell.
        transform: `None`, `"log"`, `"sqrt"` or `BoxCox(power)`.
        lead: 0 or 1, the lead at which the tuning measures the error.
        holdout: The sites at which it does: a share, a count, or their names.
        burn_in: How many first times it leaves unscored; by default a tenth.

    Attributes:
        calibration: The factor on variances that makes them match the held-out errors of a fit.
    """

    trend: str | None = eqx.field(static=True)
    bins: int | str | None = eqx.field(static=True)
    noise_scale: str | None = eqx.field(static=True)
    lead: int = eqx.field(static=True)
    holdout: float | int | tuple[str, ...] = eqx.field(static=True)
    burn_in: int | None = eqx.field(static=True)
    basis: Basis = constant()
    trend_basis: Basis | None = constant()
    transform: Transform = constant()
    family: ClassVar[None] = None
    offset: ClassVar[None] = None
    floor: ClassVar[None] = None
    step_is_elapsed: ClassVar[None] = None
    fixed_trend: ClassVar[None] = None
    parts: ClassVar[tuple[()]] = ()
    cell_covariates: ClassVar[tuple[()]] = ()
    factors: ClassVar[tuple[()]] = ()
    ridge: Any = parameter(Positive())
    rho_trend: Any = parameter(Positive(or_zero=True))
    rho_cov: Any = parameter(Positive(or_zero=True))
    noise: Any = parameter(Positive())
    calibration: Any = constant(default=None)
    frame: Any = constant(default=None, repr=False)

    def __init__(
        self,
        basis: Basis,
        trend: str | Basis | None = "1",
        bins: int | str | None = None,
        *,
        ridge: Any = None,
        rho_trend: Any = None,
        rho_cov: Any = None,
        noise: Any = None,
        noise_scale: str | None = None,
        transform: Any = None,
        lead: int = 0,
        holdout: float | Sequence[Any] = 0.15,
        burn_in: int | None = None,
    ) -> None:
        check_part(basis, Basis, "fixed rank kriging", "basis", "st.Bisquare(3)")
        if not (trend is None or isinstance(trend, str | Basis)):
            raise TypeError(f"trend is {trend!r}, but it must be a formula, a basis or None")
        if lead not in (0, 1):
            raise ValueError(f"lead is {lead!r}, but AdaptiveFRK has only leads 0 and 1")
        values = {"ridge": ridge, "rho_trend": rho_trend, "rho_cov": rho_cov, "noise": noise}
        for name, value in values.items():
            if np.ndim(value):
                raise ValueError(f"{name} has shape {np.shape(value)}, but it must be one number")
        self.basis, self.noise_scale, self.transform = basis, noise_scale, as_transform(transform)
        self.trend, self.trend_basis = (None, trend) if isinstance(trend, Basis) else (trend, None)
        self.bins = bins if bins is None or isinstance(bins, str) else as_count(bins, "bins", 1)
        self.lead, self.holdout = int(lead), _as_holdout(holdout)
        self.burn_in = None if burn_in is None else as_count(burn_in, "burn_in", 0)
        self.ridge, self.rho_trend, self.rho_cov, self.noise = ridge, rho_trend, rho_cov, noise
        self.calibration, self.frame = np.array(1.0), None

    @property
    def scale(self) -> Transform:
        return self.transform

    @property
    def input_names(self) -> tuple[str, ...]:
        return ()

    @property
    def site_covariates(self) -> tuple[str, ...]:
        return self.basis.covariates

    @property
    def known_variance(self) -> tuple[str, ...]:
        return () if self.noise_scale is None else (self.noise_scale,)


def _as_holdout(holdout: Any) -> float | int | tuple[str, ...]:
    if is_count(holdout):
        return as_count(holdout, "holdout", 1)
    if isinstance(holdout, float) and 0 < holdout < 1:
        return float(holdout)
    names = np.asarray(holdout, dtype=object)
    if names.ndim != 1 or not len(names):
        raise ValueError(
            f"holdout is {holdout!r}, but it must be a share between 0 and 1, a number of sites, "
            "or a list of their names"
        )
    return tuple(dict.fromkeys(map(str, names)))


class _BasisTrend(Trend):
    """A trend whose terms are the functions of a bound basis."""

    def __init__(self, basis: Basis, encoder: Encoder) -> None:
        self.basis, self.encoder, self.terms, self.names = basis, encoder, None, list(basis.names)
        self.covariates = [*encoder.origin.coord_names, *basis.covariates]
        self._orthonormalise(encoder.own.covariate, None)

    def columns(self, lookup: Lookup) -> np.ndarray:
        origin, table = self.encoder.origin, {name: lookup(name)[0] for name in self.covariates}
        position = self.encoder.position(np.column_stack([table[n] for n in origin.coord_names]))
        sites = Sites(position, np.full(len(position), -1), table, origin.lonlat)
        return np.asarray(self.basis.matrix(sites))[None]


class BinnedEncoder(Encoder):
    """An encoder that also places the bases and the bins. None of it depends on the readings.

    Attributes:
        bound: The model, anchored to the sites.
        bins: For each site, the number of its bin.
    """

    def __init__(self, model: AdaptiveFRK, data: Panel) -> None:
        if isinstance(data, Points):
            raise TypeError(
                "fixed rank kriging by moments needs a Panel; for Points, use its exact twin "
                "st.Model(st.LowRank(basis, time))"
            )
        super().__init__(model, data)  # pyright: ignore[reportArgumentType]
        if data.shape[2] > 1:
            raise ValueError(
                f"fixed rank kriging takes one variable, but the data have {list(data.variables)}; "
                "choose one with data.select(variables=...)"
            )
        basis, trend = (b and self._anchored(b) for b in (model.basis, model.trend_basis))
        assert basis is not None
        check_parameters(model.transform, complete=True)
        lookup = self.own.covariate
        # The ridge acts on these columns, so they must not depend on where later gaps fall.
        self.trend = _BasisTrend(trend, self) if trend else Trend(model.trend, lookup, None)
        bins = model.bins or default_count(self.anchor, basis.size)
        self.bins = _labelled(data, bins) if isinstance(bins, str) else bin_sites(self.anchor, bins)
        self.bound = replace(model, basis=basis, trend_basis=trend, bins=bins, frame=self.frame)

    def _anchored(self, basis: Basis) -> Basis:
        if not basis.interpolates:
            raise ValueError(f"{type(basis).__name__} has no values between the sites to krige")
        check_parameters(basis, complete=True)
        return basis.bind(self.anchor)

    def problem(self, data: Data) -> Problem:
        """With the values on the model's scale."""
        data.require_exact("AdaptiveFRK")
        problem = super().problem(data)
        if problem.known is not None and (np.isfinite(problem.values) & (problem.known == 0)).any():
            raise ValueError(f"{self.bound.noise_scale!r} must be positive at every reading")
        return replace(problem, values=self.bound.transform.forward(problem.values))


def _labelled(data: Panel, name: str) -> np.ndarray:
    if name not in data.site_table or data.site_table[name].hasnans:
        raise ValueError(
            f"bins names {name!r}, which must be a covariate with a label at each site"
        )
    return data.site_table[name].factorize()[0]
