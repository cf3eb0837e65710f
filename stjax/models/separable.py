"""A field whose covariance is a spatial kernel times a temporal process."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from stjax.kalman.operators import Repeated, to_array
from stjax.kalman.statespace import StateSpace
from stjax.models.component import Component, Readout, check_part
from stjax.models.estimable import standardised
from stjax.models.gmrf import STATIONS, Gmrf, Loading, moments_of
from stjax.numerics.linalg import regression, symmetric_root
from stjax.numerics.parameters import replace
from stjax.space.events import Events
from stjax.space.kernels import Kernel
from stjax.space.markov import MarkovKernel
from stjax.space.sites import Sites
from stjax.time.process import Inputs, Layout, Process
from stjax.time.simple import RandomWalk, WalkFromZero


class Separable(Component):
    """`Cov(x[t, a], x[s, b]) = space(a, b) Cov(time[t], time[s])`.

    The kernel is a correlation; the process carries the variances, and the covariances between
    variables.
    """

    space: Kernel
    time: Process

    def __check_init__(self) -> None:
        check_part(self.space, Kernel, "Separable", "space", "st.Exponential()")
        check_part(self.time, Process, "Separable", "time", "st.AR(1)")

    def separable(self) -> tuple[Kernel, Process]:
        return self.space, self.time

    def gmrf(self) -> Gmrf | None:
        field = self.space.markov_field()
        if self.time.markov_order is None or not (field or self.space.white):
            return None
        return Gmrf(self.time, field.domain, field) if field else Gmrf(self.time, STATIONS)

    def loading(self, events: Events) -> Loading:
        if field := self.space.markov_field():
            return Loading.plain(field.nodes(events), field.weights(events))
        return Loading.plain(events.identity[:, None], np.ones((len(events), 1)))

    @property
    def markov(self) -> bool:
        return self.time.markov

    @property
    def input_names(self) -> tuple[str, ...]:
        return self.time.input_names

    @property
    def site_covariates(self) -> tuple[str, ...]:
        return tuple(self.space.site_covariates)

    @property
    def start_rank(self) -> int:
        return 0 if self.time.constant else 2

    def why_no_new_sites(self) -> str | None:
        if not (self.markov and self.time.outline().diffuse):
            return None
        return (
            f"{type(self.time).__name__} starts diffuse at each station, so its level elsewhere is "
            "unknown; give it initial_cov=, or put it in LowRank(basis, ...)"
        )

    @property
    def counts_stations(self) -> bool:
        return False

    def bind(self, sites: Sites, variables: int) -> Self:
        time = self.time
        if type(time) is RandomWalk and time.initial_cov is None and self.space.markov_field():
            # A diffuse start would leave every node with no reading undetermined.
            time = WalkFromZero(time.cov, covariance=time.structure)  # pyright: ignore[reportCallIssue]
        return replace(self, time=time.bind(Layout(variables)))

    def start(
        self, sites: Sites, residuals: np.ndarray, inputs: Inputs, share: float
    ) -> tuple[Self, np.ndarray]:
        own = residuals
        if self.time.constant:
            counts = np.isfinite(residuals).sum(axis=0, keepdims=True)
            own = np.nansum(residuals, axis=0, keepdims=True) / np.where(counts, counts, np.nan)
            # Data that were centred by station must not start the variance at rounding error.
            own = np.where(np.nanstd(own) > 0.01 * np.nanstd(residuals), own, residuals[:1] / 10)
            residuals = residuals - own if len(residuals) > 1 else residuals
        space = self.space.start(sites, standardised(own))
        time = self.time.start(own * np.sqrt(share), inputs)
        return replace(self, space=space, time=time), residuals

    def response(self, sites: Sites, inputs: Inputs, memory: Any = None) -> tuple[Array, Any]:
        mean, memory = self.time.response(inputs, memory)
        return mean[:, None], memory

    def outline(self, sites: Sites) -> tuple[int, int]:
        form = self.time.outline()
        return form.states * len(sites) * (not self.time.white), len(form.diffuse) * len(sites)

    def state_space(self, sites: Sites) -> StateSpace:
        if not self.time.white:
            return self.readable_space(sites)
        cov = jnp.kron(self.time.autocovariance(1)[0], self.space.matrix(sites, sites))
        none = np.zeros((0, 0))
        return StateSpace(none, none, np.zeros((len(cov), 0)), cov, initial_cov=none)

    def readable_space(self, sites: Sites) -> StateSpace:
        form, count = self.time.state_space(), len(sites)
        correlation = self.space.matrix(sites, sites)
        return StateSpace(
            Repeated(to_array(form.transition), count),
            jnp.kron(form.state_cov, correlation),
            Repeated(to_array(form.design), count),
            initial_cov=jnp.kron(form.start_cov(), correlation),
            diffuse=[state * count + site for state in form.diffuse for site in range(count)],
        )

    def readout(self, sites: Sites, targets: Sites, steps: int, skip: Any) -> Readout:
        # What kriging from the sites leaves over is independent of them at every time.
        own = targets.same_as(sites)
        weights, explained = own, own.sum(axis=1)
        if not self.space.white:
            cov, cross = self.space.matrix(sites, sites), self.space.matrix(targets, sites)
            # A target at a station is that station, plus a difference that is 0 but has a
            # derivative by its place.
            difference = cross - cov[own.argmax(axis=1)]
            difference -= jax.lax.stop_gradient(difference)
            at_station = own.any(axis=1, keepdims=True)
            weights, explained = regression(cov, jnp.where(at_station, difference, cross))
            weights += own
        left = jnp.where(own.any(axis=1), 0, self.space.diagonal(targets) - explained)
        design = to_array(self.time.state_space().design)
        loading = weights[:, None, None, :] * design[None, :, :, None]
        variance = left[:, None] * self.time.marginal_variance(steps, skip)[:, None]
        return Readout(loading.reshape(len(targets), len(design), -1), variance)

    def cross_cov(self, sites: Sites, targets: Sites, steps: int) -> Array:
        space, time = self.space.matrix(targets, sites), self.time.joint_cov(steps)
        return space[None, :, None, None, :, None] * time[:, None, :, :, None, :]

    def prior_variance(self, sites: Sites, targets: Sites, steps: int) -> Array:
        return self.space.diagonal(targets)[:, None] * self.time.marginal_variance(steps)[:, None]

    def simulate(
        self, key: PRNGKeyArray, sites: Sites, extra: Sites | None, steps: int, count: int
    ) -> Float[Array, "time site variable draw"]:
        sites = sites if extra is None else sites.join(extra)
        if field := self.space.markov_field():
            nodes = self._at_nodes(key, field, steps, count)
            draws = field.read(sites, nodes.reshape(len(nodes), -1))
            return draws.reshape(len(sites), *nodes.shape[1:]).swapaxes(0, 1)
        draws = self.time.simulate(key, steps, count * len(sites))
        draws = draws.reshape(steps, -1, count, len(sites))
        if not self.space.white:
            draws = draws @ symmetric_root(self.space.matrix(sites, sites))
        return draws.transpose(0, 3, 1, 2)

    def simulate_at(self, key: PRNGKeyArray, events: Events, count: int) -> Array:
        field = self.space.markov_field()
        if field is None or (events.step is None and not (self.time.constant or self.time.white)):
            return super().simulate_at(key, events, count)
        (row, steps), loading = moments_of(self.time, events), self.loading(events)
        return loading.read(self._at_nodes(key, field, steps, count)[loading.node, row[:, None]])

    def _at_nodes(
        self, key: PRNGKeyArray, field: MarkovKernel, steps: int, count: int
    ) -> Float[Array, "node time variable draw"]:
        size, distinct = field.structure().size, 1 if self.time.constant else steps
        shocks = self.time.simulate(key, distinct, count * size)
        draws = field.colour(shocks.reshape(-1, size).T).reshape(size, distinct, -1, count)
        return jnp.broadcast_to(draws, (size, steps, *draws.shape[2:]))
