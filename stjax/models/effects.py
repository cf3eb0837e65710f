"""Random effects of covariates: penalised smooths, and intercepts and slopes by group."""

import abc
import hashlib
import numbers
from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from stjax.models import splines
from stjax.models.component import Component
from stjax.models.gmrf import Gmrf, Loading, independent_draws
from stjax.numerics.arrays import Numbers, namespace
from stjax.numerics.linalg import semidefinite_root
from stjax.numerics.parameters import constant, fill, replace
from stjax.space.context import Context, ReadsLabels
from stjax.space.events import Events, as_events
from stjax.space.graph import as_name
from stjax.space.sites import CELL, Sites
from stjax.time.process import Inputs, Layout
from stjax.time.simple import Static

_PERIODS = {"dayofyear": 365.25, "month": 12.0, "hour": 24.0, "dayofweek": 7.0}
"""Those of the calendar's covariates."""


def _static(cov: Any, covariance: str) -> Static:
    return Static(cov, covariance=covariance)  # pyright: ignore[reportCallIssue]


class Effect(Component, ReadsLabels):
    """Coefficients of some columns, independent from node to node, that never change.

    To the sparse solver they are more unknowns, and to any other they are penalised regressors.
    """

    time: Static = eqx.field(metadata={"inline": True})

    @property
    def is_effect(self) -> bool:
        return True

    @property
    def start_rank(self) -> int:
        return -1

    @property
    def counts_stations(self) -> bool:
        return False

    @property
    def cov(self) -> Any:
        return self.time.cov

    @abc.abstractmethod
    def gmrf(self) -> Gmrf: ...

    def _slope_sizes(self, sites: Sites) -> list[float]:
        """The mean square of each slope's covariate."""
        return [1.0]

    def bind(self, sites: Sites, variables: int) -> Self:
        return replace(self, time=self.time.bind(Layout(variables)))

    def start(
        self, sites: Sites, residuals: np.ndarray, inputs: Inputs, share: float
    ) -> tuple[Self, np.ndarray]:
        variances = np.nanmean(residuals**2, axis=(0, 1)).clip(1e-300)
        cov = np.diag(np.outer(0.15 * variances, 1 / np.array(self._slope_sizes(sites))).ravel())
        return replace(self, time=fill(self.time, cov=cov)), residuals

    def regressors(self, events: Events) -> Float[Array, "event column"]:
        """For one variable: columns whose coefficients are standard normal."""
        node, weight, slope = self.loading(events)
        every = np.arange(self.gmrf().nodes or 0)
        nodes = (weight[..., None] * (node[..., None] == every)).sum(axis=1)
        slope = slope @ semidefinite_root(jnp.asarray(self.time.matrix()))
        return (nodes[:, :, None] * slope[:, None]).reshape(len(events), -1)

    def covariance(self, first: Events, second: Events) -> Array:
        a, b = self.loading(first), self.loading(second)
        if self.gmrf().domain is None:
            nodes = a.weight @ b.weight.T
        else:
            nodes = a.weight * b.weight.T * (a.node == b.node.T)
        slopes = a.slope.shape[1]
        cov = self.time.matrix().reshape(-1, slopes, len(self.time.matrix()) // slopes, slopes)
        return jnp.einsum("ab,aq,vqwr,br->avbw", nodes, a.slope, cov, b.slope)

    def cross_cov(self, sites: Sites, targets: Sites, steps: int) -> Array:
        cov = self.covariance(as_events(targets, steps, 1), as_events(sites, steps, 1))
        return cov.reshape(steps, len(targets), -1, steps, len(sites), cov.shape[3])

    def prior_variance(self, sites: Sites, targets: Sites, steps: int) -> Array:
        loading = self.loading(as_events(targets, steps, 1))
        return loading.variance(self.time.matrix()[None]).reshape(steps, len(targets), -1)

    def draws_by_matrix(self, sites: Sites) -> bool:
        return False

    def simulate(
        self, key: PRNGKeyArray, sites: Sites, extra: Sites | None, steps: int, count: int
    ) -> Array:
        sites = sites if extra is None else sites.join(extra)
        draws = self.simulate_at(key, as_events(sites, steps, 1), count)
        return draws.reshape(steps, len(sites), -1, count)

    def simulate_at(self, key: PRNGKeyArray, events: Events, count: int) -> Array:
        loading, form = self.loading(events), self.gmrf()
        if form.domain is not None:
            return independent_draws(key, self.time, loading, events, count)
        paths = self.time.simulate(key, 1, count * loading.node.shape[1])[0]
        return jnp.einsum("en,vnc->evc", loading.weight, paths.reshape(len(paths), -1, count))

    def simulate_pair(
        self,
        key: PRNGKeyArray,
        sites: Sites,
        extra: Sites | None,
        index: Numbers,
        targets: Sites,
        steps: int,
        count: int,
    ) -> tuple[Array, Array]:
        """A target at a station may have other covariates, but the key gives both one effect."""
        here, there = (self.simulate(key, each, None, steps, count) for each in (sites, targets))
        return here, there


class Smooth(Effect):
    """A penalised cubic spline of one covariate: `s(x)` in a trend (Wood 2017, sections 5.3, 5.8).

    The penalty is the integral of its squared second derivative. The straight line, which that
    leaves free, is a term of the trend. Beyond its knots it goes on straight.

    Args:
        k: The knots, at quantiles of the covariate's distinct values; fewer if those are fewer.
        cyclic: Whether it repeats. The `period` is by default that of the calendar for `dayofyear`,
            `month`, `dayofweek` and `hour`, and otherwise the covariate's range.
        cov: The variance of its departure from the line, on average over those values.
    """

    covariate: str = eqx.field(static=True)
    k: int = eqx.field(static=True)
    cyclic: bool = eqx.field(static=True)
    period: float | None = eqx.field(static=True)
    knots: Any = constant(repr=False)
    mixing: Any = constant(repr=False)

    def __init__(
        self,
        covariate: str,
        k: int = 10,
        cyclic: bool = False,
        period: float | None = None,
        cov: Any = None,
    ) -> None:
        if not isinstance(k, numbers.Integral) or not 3 <= k <= 200:
            raise ValueError(f"k is {k!r}, but it must be a whole number of knots from 3 to 200")
        if period is not None and not (isinstance(period, numbers.Real) and period > 0):
            raise ValueError(f"period is {period!r}, but it must be a positive number")
        self.covariate, self.k, self.cyclic = covariate, int(k), bool(cyclic or period)
        self.period = None if period is None else float(period)
        self.time, self.knots, self.mixing = _static(cov, "diagonal"), None, None

    @property
    def cell_covariates(self) -> tuple[str, ...]:
        return (self.covariate,)

    @property
    def fixed_terms(self) -> tuple[str, ...]:
        name = self.covariate
        return () if self.cyclic else (name if name.isidentifier() else f"`{name}`",)

    def taught(self, data: Context) -> Self:
        if self.knots is not None:
            return self
        values = data.distinct(self.covariate)
        if values.dtype == object:
            raise ValueError(
                f"s({self.covariate}) needs numbers, but that covariate is text; for an effect of "
                f"each level, write (1 | {self.covariate})"
            )
        if len(values) < 4:
            raise ValueError(
                f"s({self.covariate}) needs 4 or more distinct values, but there are "
                f"{len(values)}; write {self.covariate} or C({self.covariate})"
            )
        knots = np.quantile(values, np.linspace(0, 1, min(self.k, len(values))))
        if self.cyclic:
            period = self.period or _PERIODS.get(self.covariate) or np.ptp(values)
            knots = values[0] + np.linspace(0, period, len(knots) + 1)
        some = values[np.linspace(0, len(values) - 1, min(len(values), 1000)).astype(int)]
        with jax.ensure_compile_time_eval(), jax.enable_x64(True):
            return replace(self, knots=knots, mixing=splines.whitening(some, knots, self.cyclic))

    def numbers(self, places: Context) -> dict[str, Numbers]:
        return {}

    def gmrf(self) -> Gmrf:
        return Gmrf(self.time, None, nodes=self.mixing.shape[1])

    def loading(self, events: Events) -> Loading:
        values = jnp.asarray(events.covariates[CELL + self.covariate])
        weight = splines.cardinal(values, self.knots, self.cyclic) @ self.mixing
        return Loading.plain(np.broadcast_to(np.arange(weight.shape[1]), weight.shape), weight)


class GroupEffect(Effect):
    """A random intercept or slopes for each level of a covariate: `(1 + x | group)` in a trend.

    A target whose level is new, or is not given, has an effect of 0 with the variance `cov`.

    Args:
        slopes: The covariates whose coefficients vary from group to group.
        correlated: Whether a group's coefficients are, as under `|` and not `||`.
        cov: Of the intercept and then the slopes, for each variable in turn.
    """

    group: str = eqx.field(static=True)
    slopes: tuple[str, ...] = eqx.field(static=True)
    intercept: bool = eqx.field(static=True)
    levels: tuple[str, ...] = eqx.field(static=True, repr=False)

    def __init__(
        self,
        group: str,
        slopes: str | Sequence[str] = (),
        intercept: bool = True,
        correlated: bool = True,
        cov: Any = None,
    ) -> None:
        self.slopes = (slopes,) if isinstance(slopes, str) else tuple(slopes)
        if not (intercept or self.slopes):
            raise ValueError(f"the effect of {group!r} needs an intercept or a slope")
        self.group, self.intercept, self.levels = group, bool(intercept), ()
        self.time = _static(cov, "full" if correlated else "diagonal")

    @property
    def correlated(self) -> bool:
        return self.time.structure == "full"

    @property
    def cell_covariates(self) -> tuple[str, ...]:
        return self.slopes

    @property
    def factors(self) -> tuple[str, ...]:
        return (self.group,)

    def labels(self, name: str) -> list[list[str]] | None:
        names = [*(["1"] if self.intercept else []), *self.slopes]
        return [names, names] if self.slopes and len(self.time.matrix()) == len(names) else None

    def _slope_sizes(self, sites: Sites) -> list[float]:
        squares = [float(np.mean(sites.covariates[CELL + name] ** 2)) or 1 for name in self.slopes]
        return [*([1.0] if self.intercept else []), *squares]

    def bind(self, sites: Sites, variables: int) -> Self:
        return super().bind(sites, variables * (self.intercept + len(self.slopes)))

    def taught(self, data: Context) -> Self:
        """Later data add to the levels."""
        found = dict.fromkeys([*self.levels, *map(as_name, data.distinct(self.group))])
        return replace(self, levels=tuple(found))

    @property
    def _key(self) -> str:
        return f"{CELL}{self.group} among {hashlib.sha256(repr(self.levels).encode()).hexdigest()}"

    def numbers(self, places: Context) -> dict[str, Numbers]:
        return {self._key: places.codes(self.group, self.levels)}

    def gmrf(self) -> Gmrf:
        return Gmrf(self.time, self._key, nodes=len(self.levels))

    def loading(self, events: Events) -> Loading:
        codes, ones = events.covariates[self._key][:, None], np.ones(len(events))
        columns = [events.covariates[CELL + name] for name in self.slopes]
        slope = namespace(columns).stack([ones, *columns] if self.intercept else columns, axis=1)
        return Loading(namespace(codes).nan_to_num(codes).astype(np.int32), 1 + 0 * codes, slope)
