"""A component times a covariate: a varying coefficient (Hastie and Tibshirani 1993)."""

from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from stjax.data.index import Index
from stjax.models.component import Component, check_part
from stjax.models.gmrf import Gmrf, Loading
from stjax.numerics.arrays import Numbers
from stjax.numerics.parameters import replace
from stjax.space.events import Events
from stjax.space.sites import CELL, Sites
from stjax.time.process import Inputs


class Scaled(Component):
    """`by[t, s] part[t, s]`: a coefficient of the covariate `by` that varies as `part` does.

    It has the mean 0, so the covariate usually belongs in the trend too. The parameters keep the
    names that they have in `part`.
    """

    start_rank: ClassVar[int] = 3  # pyright: ignore[reportIncompatibleMethodOverride]

    part: Component = eqx.field(metadata={"inline": True})
    by: str = eqx.field(static=True)

    def __check_init__(self) -> None:
        check_part(self.part, Component, "Scaled", "part", "st.Separable(space, time)")
        if not isinstance(self.by, str):
            raise TypeError(f"by is {self.by!r:.40}, but it must be the name of a covariate")
        if self.part.input_names:
            raise ValueError("a component that is driven by inputs cannot be Scaled")

    @property
    def unscaled(self) -> Component:
        return self.part.unscaled

    def scaling(self, sites: Sites, steps: int, first: Any = 0) -> Numbers:
        return sites.over_time(self.by, steps, first) * self.part.scaling(sites, steps, first)

    @property
    def marginal(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.part.marginal

    @property
    def markov(self) -> bool:
        return self.part.markov

    @property
    def reads_out(self) -> bool:
        return self.part.reads_out

    @property
    def counts_stations(self) -> bool:
        return self.part.counts_stations

    @property
    def is_effect(self) -> bool:
        return self.part.is_effect

    @property
    def site_covariates(self) -> tuple[str, ...]:
        return self.part.site_covariates

    @property
    def cell_covariates(self) -> tuple[str, ...]:
        return (*self.part.cell_covariates, self.by)

    @property
    def factors(self) -> tuple[str, ...]:
        return self.part.factors

    @property
    def fixed_terms(self) -> tuple[str, ...]:
        by = self.by if self.by.isidentifier() else f"`{self.by}`"
        return tuple(f"{by}:{term}" for term in self.part.fixed_terms)

    def labels(self, name: str) -> list[list[str]] | None:
        return self.part.labels(name)

    def why_no_new_sites(self) -> str | None:
        return self.part.why_no_new_sites()

    def why_no_pairs(self, events: Events) -> str | None:
        return self.part.why_no_pairs(events)

    def draws_by_matrix(self, sites: Sites) -> bool:
        return self.part.draws_by_matrix(sites)

    def aligned(self, index: Index) -> Self:
        return replace(self, part=self.part.aligned(index))

    def anchored(self, sites: Sites, residuals: np.ndarray) -> Self:
        return replace(self, part=self.part.anchored(sites, residuals))

    def bind(self, sites: Sites, variables: int) -> Self:
        return replace(self, part=self.part.bind(sites, variables))

    def start(
        self, sites: Sites, residuals: np.ndarray, inputs: Inputs, share: float
    ) -> tuple[Self, np.ndarray]:
        size = np.sqrt(np.mean(sites.covariates[CELL + self.by] ** 2)) or 1
        part = self.part.start(sites, residuals / size, inputs, share / 4)[0]
        return replace(self, part=part), residuals

    def outline(self, sites: Sites) -> tuple[int, int]:
        """Even a part that is white in time needs states, which the design can scale."""
        states, diffuse = self.part.outline(sites)
        return states or len(sites), diffuse

    def _times(self, values: Any, sites: Sites, steps: int = 1) -> Array:
        """For values that start with `(time, site)`. Where the covariate is 0, so is the result."""
        scale = jnp.asarray(sites.over_time(self.by, steps))
        return _product(scale.reshape(*scale.shape, *[1] * (jnp.ndim(values) - 2)), values)

    def gmrf(self) -> Gmrf | None:
        return self.part.gmrf()

    def loading(self, events: Events) -> Loading:
        node, weight, slope = self.part.loading(events)
        scale = events.over_time(self.by, 1).T
        slope = jnp.where((scale == 0) & jnp.isnan(slope), 0, slope)
        return Loading(node, _product(scale, weight), slope)

    def regressors(self, events: Events) -> Array:
        return self._times(self.part.regressors(events)[None], events)[0]

    def covariance(self, first: Events, second: Events) -> Array:
        cov = self._times(self.part.covariance(first, second)[None], first)[0]
        return _product(second.over_time(self.by, 1).T, cov)

    def cross_cov(self, sites: Sites, targets: Sites, steps: int) -> Array:
        cov = self._times(self.part.cross_cov(sites, targets, steps), targets, steps)
        return _product(sites.over_time(self.by, steps)[..., None], cov)

    def prior_variance(self, sites: Sites, targets: Sites, steps: int) -> Array:
        variance = self.part.prior_variance(sites, targets, steps)
        return _product(targets.over_time(self.by, steps)[..., None] ** 2, variance)

    def simulate(
        self, key: PRNGKeyArray, sites: Sites, extra: Sites | None, steps: int, count: int
    ) -> Array:
        draws = self.part.simulate(key, sites, extra, steps, count)
        return self._times(draws, sites if extra is None else sites.join(extra), steps)

    def simulate_at(self, key: PRNGKeyArray, events: Events, count: int) -> Array:
        return self._times(self.part.simulate_at(key, events, count)[None], events)[0]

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
        here, there = self.part.simulate_pair(key, sites, extra, index, targets, steps, count)
        return self._times(here, sites, steps), self._times(there, targets, steps)


def _product(scale: Numbers, values: Any) -> Array:
    """A part that is switched off needs none of its own covariates."""
    return jnp.where((scale == 0) & jnp.isnan(values), 0, values) * scale
