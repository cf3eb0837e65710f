"""A field that is a few spatial functions with coefficients that move in time."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from stjax.kalman.operators import to_array
from stjax.kalman.statespace import StateSpace
from stjax.models.component import Component, Readout, check_part
from stjax.models.estimable import standardised
from stjax.models.gmrf import Gmrf, Loading
from stjax.numerics.parameters import replace
from stjax.space.bases import Basis
from stjax.space.events import Events
from stjax.space.sites import Sites
from stjax.time.process import Inputs, Layout, Process

_FEW = 1000
"""Up to this many events, a matrix over them is the simplest way to draw."""


class LowRank(Component):
    """`x[t, s] = basis(s) · coefficients[t]`, where the coefficients follow the process `time`.

    With several variables, the process has the coefficients of each variable in turn.
    """

    basis: Basis
    time: Process

    def __check_init__(self) -> None:
        check_part(self.basis, Basis, "LowRank", "basis", "st.Polynomial(1)")
        check_part(self.time, Process, "LowRank", "time", "st.AR(1)")

    def low_rank(self) -> tuple[Basis, Process]:
        return self.basis, self.time

    def gmrf(self) -> Gmrf | None:
        return None if self.time.markov_order is None else Gmrf(self.time, None, nodes=1)

    def loading(self, events: Events) -> Loading:
        only = np.zeros((len(events), 1), np.int32)
        return Loading(only, only + 1.0, self.basis.matrix(events.places()))

    @property
    def markov(self) -> bool:
        return self.time.markov

    @property
    def site_covariates(self) -> tuple[str, ...]:
        return self.basis.covariates

    @property
    def input_names(self) -> tuple[str, ...]:
        return self.time.input_names

    @property
    def start_rank(self) -> int:
        return 1

    def why_no_new_sites(self) -> str | None:
        if self.basis.interpolates:
            return None
        return f"{type(self.basis).__name__} has one state for each station and none for elsewhere"

    @property
    def counts_stations(self) -> bool:
        return not self.basis.placed

    def bind(self, sites: Sites, variables: int) -> Self:
        basis = self.basis.bind(sites)
        groups, each = basis.groups, range(variables)
        dynamics = tuple(variable for variable in each for _ in groups)
        variances = tuple(v * (max(groups) + 1) + group for v in each for group in groups)
        layout = Layout(len(dynamics), dynamics, variances)
        return replace(self, basis=basis, time=self.time.bind(layout))

    def anchored(self, sites: Sites, residuals: np.ndarray) -> Self:
        return replace(self, basis=self.basis.start(sites, standardised(residuals)))

    def start(
        self, sites: Sites, residuals: np.ndarray, inputs: Inputs, share: float
    ) -> tuple[Self, np.ndarray]:
        """From each time's projection on the basis, with a ridge against overlapping functions."""
        functions = np.asarray(self.basis.matrix(sites))
        gram = functions.T @ functions
        sizes = np.where(np.diag(gram) > 0, np.diag(gram), 1)
        seen = np.isfinite(residuals).mean(axis=1, keepdims=True)
        overlaps = np.nan_to_num(residuals).swapaxes(1, 2) @ functions
        coefficients = overlaps @ np.linalg.inv(gram + 0.02 * np.diag(sizes))
        coefficients /= np.where(seen > 0, seen, np.nan).swapaxes(1, 2)
        series = coefficients.reshape(len(residuals), 1, -1) * np.sqrt(share)
        rest = residuals - 0.9 * (coefficients @ functions.T).swapaxes(1, 2)
        return replace(self, time=self.time.start(series, inputs)), rest

    def spread(self, sites: Sites, coefficients: Array) -> Array:
        """The `(site, variable, ...)` field for coefficients on the first axis."""
        by_variable = coefficients.reshape(-1, self.basis.size, *coefficients.shape[1:])
        return jnp.tensordot(self.basis.matrix(sites), by_variable, (1, 1))

    def response(self, sites: Sites, inputs: Inputs, memory: Any = None) -> tuple[Array, Any]:
        mean, memory = self.time.response(inputs, memory)
        return self.spread(sites, mean.T).transpose(2, 0, 1), memory

    def outline(self, sites: Sites) -> tuple[int, int]:
        form = self.time.outline()
        return form.states, len(form.diffuse)

    def state_space(self, sites: Sites) -> StateSpace:
        form = self.time.state_space()
        design = self.spread(sites, to_array(form.design)).swapaxes(0, 1)
        return replace(form, design=design.reshape(-1, form.states))

    def readout(self, sites: Sites, targets: Sites, steps: int, skip: Any) -> Readout:
        return Readout(self.spread(targets, to_array(self.time.state_space().design)), 0.0)

    def cross_cov(self, sites: Sites, targets: Sites, steps: int) -> Array:
        right = self.spread(sites, self.time.joint_cov(steps).transpose(3, 1, 0, 2))
        return self.spread(targets, jnp.moveaxis(right, 2, 0)).transpose(4, 0, 1, 5, 2, 3)

    def prior_variance(self, sites: Sites, targets: Sites, steps: int) -> Array:
        if self.markov:
            return super().prior_variance(sites, targets, steps)
        return jnp.einsum("tmvtmv->tmv", self.cross_cov(targets, targets, 1))

    def simulate(
        self, key: PRNGKeyArray, sites: Sites, extra: Sites | None, steps: int, count: int
    ) -> Float[Array, "time site variable draw"]:
        sites = sites if extra is None else sites.join(extra)
        draws = self.time.simulate(key, steps, count)
        return self.spread(sites, draws.swapaxes(0, 1)).transpose(2, 0, 1, 3)

    def simulate_at(self, key: PRNGKeyArray, events: Events, count: int) -> Array:
        """The coefficients' own path costs no matrix over the events."""
        span, step = (1, 0 * events.identity) if self.time.constant else (events.span, events.step)
        if step is None or (len(events) <= _FEW and not self.why_no_pairs(events)):
            return super().simulate_at(key, events, count)
        path = self.time.simulate(key, span, count).reshape(span, -1, self.basis.size, count)
        rows = self.basis.matrix(events.places()), step
        return jax.lax.map(
            lambda row: row[0] @ path[row[1]], rows, batch_size=min(len(events), 256)
        )
