"""What a component of a model must say about itself, so that a solver can be chosen for it."""

from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from stjax.data.index import Index
from stjax.kalman import prior
from stjax.kalman.operators import to_array
from stjax.kalman.simulation import simulate_columns
from stjax.kalman.statespace import StateSpace, add_models
from stjax.models.estimable import Estimable
from stjax.models.gmrf import Gmrf, Loading
from stjax.numerics.arrays import Numbers, is_traced
from stjax.numerics.eigenbasis import Modes
from stjax.numerics.linalg import symmetric_root
from stjax.space.bases import Basis
from stjax.space.events import Events
from stjax.space.kernels import Kernel
from stjax.space.sites import Sites
from stjax.time import toeplitz
from stjax.time.process import Inputs, Process


class Readout(NamedTuple):
    """A component at target sites: `loading @ state`, plus an error independent of the data.

    Attributes:
        loading: `(target, variable, state)`.
        variance: Of the error; broadcasts to `(time, target, variable)`.
    """

    loading: Array
    variance: Any


class Component(Estimable):
    """A zero-mean Gaussian field over time, site and variable.

    A subclass defines `state_space` or, if it is stationary but not Markov, `autocovariance`.
    That gives it fitting, prediction, simulation and studies. The other methods offer structure
    that faster solvers can use.
    """

    marginal: ClassVar[bool] = True
    """Whether adding or removing a site leaves the law at the other sites as it was."""

    def state_space(self, sites: Sites) -> StateSpace:
        """The time-invariant form. Its series are the sites of each variable in turn."""
        raise NotImplementedError(f"{type(self).__name__} has no state-space form")

    def autocovariance(
        self, first: Sites, second: Sites, lags: int
    ) -> Float[Array, "lag first variable second variable"]:
        """`Cov(x[t + u, first], x[t, second])` for `u` from 0 to `lags - 1`."""
        raise NotImplementedError(
            f"{type(self).__name__} must define state_space(sites) or "
            "autocovariance(first, second, lags)"
        )

    def covariance(
        self, first: Events, second: Events
    ) -> Float[Array, "first variable second variable"]:
        """Between readings at any places and times, for `Points` and the neighbours solver.

        The default comes from `separable`, `low_rank`, `autocovariance` or `state_space`.
        """
        lags, here, there = first.lags(second), first.places(), second.places()
        if pair := self.separable():
            space, time = pair[0].matrix(here, there), pair[1].at_lags(lags)
            return (space[:, :, None, None] * time).swapaxes(1, 2)
        if low := self.low_rank():
            time, size = low[1].at_lags(lags), low[0].size
            time = time.reshape(len(here), len(there), -1, size, time.shape[3] // size, size)
            return jnp.einsum("af,abvfwg,bg->avbw", low[0].matrix(here), time, low[0].matrix(there))
        ahead, behind = self._both_ways(here, there, lags.span)
        table = jnp.concatenate([behind[:0:-1].transpose(0, 3, 4, 1, 2), ahead])
        rows = (lags.steps + lags.span - 1)[None, :, None, :, None]
        return jnp.take_along_axis(table, rows, axis=0)[0]

    def _both_ways(self, here: Sites, there: Sites, lags: int) -> tuple[Array, Array]:
        if type(self).autocovariance is not Component.autocovariance:
            return self.autocovariance(here, there, lags), self.autocovariance(there, here, lags)
        size, count = len(here), len(here) + len(there)
        table = prior.autocovariance(self.readable_space(here.join(there)), lags)
        table = table.reshape(lags, -1, count, table.shape[2] // count, count)
        table = table.transpose(0, 2, 1, 4, 3)
        return table[:, :size, :, size:], table[:, size:, :, :size]

    def why_no_pairs(self, events: Events) -> str | None:
        """Why it has no `covariance` between these events, or `None` if it has."""
        if type(self).covariance is not Component.covariance:
            return None
        process = (self.separable() or self.low_rank() or (None, None))[1]
        if self.input_names:
            return "is driven by inputs; put them in the trend"
        if process is None and not self.marginal:
            return "is defined on a fixed network of sites; use Separable, Metric or Gneiting"
        if process is not None and not process.stationary:
            if process.outline().diffuse:
                return (
                    f"has a {type(process).__name__} that starts diffuse, and so is not stationary "
                    "and has no covariance; give it initial_cov="
                )
            if events.step is not None and not is_traced(events.step) and events.step.min() < 0:
                return f"has a {type(process).__name__}, which starts at the data's first time"
        if process is None and type(self).autocovariance is Component.autocovariance:
            form = eqx.filter_eval_shape(type(self).state_space, self, events.places())
            if form.initial_cov is not None or form.diffuse:
                return "sets its own start, so it may not be stationary; give it autocovariance()"
        if events.step is None and not (process is not None and process.any_lag):
            return (
                "moves in whole time steps, and these times are not evenly spaced; use "
                "st.Continuous(kernel) for the time, or st.Metric"
            )
        return None

    def separable(self) -> tuple[Kernel, Process] | None:
        """The kernel and process whose product is the covariance, if there are such."""
        return None

    def low_rank(self) -> tuple[Basis, Process] | None:
        """The basis and the process of its `(variable, function)` coefficients, if any."""
        return None

    def gmrf(self) -> Gmrf | None:
        """Its form for the sparse solver, if it has one."""
        return None

    def loading(self, events: Events) -> Loading:
        """With `gmrf`: how the value at each event rests on the unknowns."""
        raise NotImplementedError(f"{type(self).__name__} has no sparse form")

    @property
    def is_effect(self) -> bool:
        """Whether it is a random effect, which has `regressors`."""
        return False

    def regressors(self, events: Events) -> Float[Array, "event column"]:
        """With `is_effect`, for one variable: columns whose coefficients are standard normal."""
        raise NotImplementedError(f"{type(self).__name__} is no random effect")

    @property
    def unscaled(self) -> "Component":
        """The component that it is a `scaling` of; by default itself."""
        return self

    def scaling(self, sites: Sites, steps: int, first: Any = 0) -> Float[Numbers, "#time #site"]:
        return np.ones((1, 1))

    def waves(self) -> Modes | None:
        """The transform of its lattice under which it is independent series, if there is one."""
        return None

    def wave_series(self) -> tuple[Float[Array, "lag wave"], Float[Array, " wave"], bool]:
        """With `waves`: each one's autoregression, of one lag or more, and its shocks' variance.

        Also whether they start from their stationary law, or else from 0.
        """
        raise NotImplementedError(f"{type(self).__name__} has no waves")

    @property
    def markov(self) -> bool:
        return type(self).state_space is not Component.state_space

    @property
    def reads_out(self) -> bool:
        """Whether `readout` reaches new sites. If not, they join the network a few at a time."""
        return not self.markov or type(self).readout is not Component.readout

    @property
    def site_covariates(self) -> tuple[str, ...]:
        """The names that it reads from `Sites.covariates`."""
        return ()

    @property
    def cell_covariates(self) -> tuple[str, ...]:
        """The names that it reads by `Sites.over_time`. They may change with time."""
        return ()

    @property
    def factors(self) -> tuple[str, ...]:
        """The covariates whose levels it reads."""
        return ()

    @property
    def fixed_terms(self) -> tuple[str, ...]:
        """Terms that it adds to the formula of the trend."""
        return ()

    @property
    def input_names(self) -> tuple[str, ...]:
        """The time covariates that drive its mean."""
        return ()

    def why_no_new_sites(self) -> str | None:
        """Why it cannot be predicted away from the fitted sites, or `None` if it can."""
        if self.marginal or self.reads_out:
            return None
        return "it is defined at the fitted sites only"

    def draws_by_matrix(self, sites: Sites) -> bool:
        """Whether `simulate` forms a matrix over all pairs of sites."""
        pair = self.separable()
        return not (self.low_rank() or (pair and (pair[0].white or pair[0].markov_field())))

    def aligned(self, index: Index) -> Self:
        """The component with anything that it holds by site name in the order of a grid's sites."""
        return self

    @property
    def counts_stations(self) -> bool:
        """Whether `bind` reads where the stations are, or how many. Traced places then stand in
        for concrete ones, and a program serves no others."""
        return True

    def bind(self, sites: Sites, variables: int) -> Self:
        """The component with its parameters broadcast, and anchored to these concrete sites."""
        return self

    def response(
        self, sites: Sites, inputs: Inputs, memory: Any = None
    ) -> tuple[Float[Array, "time site variable"], Any]:
        """The response to the inputs, and the `memory` from which later times go on."""
        raise NotImplementedError(f"{type(self).__name__} takes no inputs")

    def outline(self, sites: Sites) -> tuple[int, int]:
        """The numbers of states, and of diffuse ones, without building any matrix."""
        form = eqx.filter_eval_shape(type(self).state_space, self, sites)
        return form.states, len(form.diffuse)

    def readable_space(self, sites: Sites) -> StateSpace:
        """A form of the same model whose state holds all that `readout` needs."""
        form = self.state_space(sites)
        if form.obs_cov is None:
            return form
        identity = np.eye(form.series)
        white = StateSpace(0 * identity, form.obs_cov, identity, initial_cov=form.obs_cov)
        return add_models([eqx.tree_at(lambda f: f.obs_cov, form, None), white])

    def readout(self, sites: Sites, targets: Sites, steps: int, skip: Any) -> Readout:
        """The field at `targets`, over `steps` times from the one numbered `skip`.

        The default serves only targets that are among the `sites`.
        """
        design = to_array(self.readable_space(sites).design)
        by_site = design.reshape(-1, len(sites), design.shape[1])
        return Readout(jnp.einsum("mn,vns->mvs", targets.same_as(sites), by_site), 0.0)

    def cross_cov(
        self, sites: Sites, targets: Sites, steps: int
    ) -> Float[Array, "time target variable time site variable"]:
        """The covariance of the field at `targets` with that at `sites`, over all times."""
        if self.markov:
            loading = self.readout(sites, targets, steps, 0).loading
            form = self.readable_space(sites)
            cross = prior.cross_covariance(form, steps, loading.reshape(-1, form.states))
            shape = (steps, *loading.shape[:2], steps, -1, len(sites))
            return cross.reshape(shape).swapaxes(4, 5)
        ahead = self.autocovariance(targets, sites, steps)
        behind = self.autocovariance(sites, targets, steps)
        flat = (x.reshape(steps, x.shape[1] * x.shape[2], -1) for x in (ahead, behind))
        return toeplitz.expand(*flat).reshape(*ahead.shape[:3], steps, *ahead.shape[3:])

    def prior_variance(self, sites: Sites, targets: Sites, steps: int) -> Array:
        """The variance at `targets`; broadcasts to `(time, target, variable)`."""
        if not self.markov:
            return jnp.einsum("mvmv->mv", self.autocovariance(targets, targets, 1)[0])
        loading, rest = self.readout(sites, targets, steps, 0)
        covs = prior.state_covariances(self.readable_space(sites), steps)
        return jnp.einsum("mva,tab,mvb->tmv", loading, covs, loading) + rest

    def simulate(
        self, key: PRNGKeyArray, sites: Sites, extra: Sites | None, steps: int, count: int
    ) -> Float[Array, "time site variable draw"]:
        """Joint draws at the `sites`, followed by any `extra` ones that are not among them."""
        sites = sites if extra is None else sites.join(extra)
        if self.markov:
            draws = simulate_columns(key, self.state_space(sites), steps, count).observations
            return draws.reshape(steps, -1, len(sites), count).swapaxes(1, 2)
        autocov = self.autocovariance(sites, sites, steps)
        series = autocov.shape[1] * autocov.shape[2]
        shocks = jax.random.normal(key, (steps, series, count))
        draws = toeplitz.colour(autocov.reshape(steps, series, series), shocks)
        return draws.reshape(steps, len(sites), -1, count)

    def simulate_at(
        self, key: PRNGKeyArray, events: Events, count: int
    ) -> Float[Array, "event variable draw"]:
        """Joint draws at any places and times."""
        cov = self.covariance(events, events)
        root = symmetric_root(cov.reshape(len(events) * cov.shape[1], -1))
        return (root @ jax.random.normal(key, (len(root), count))).reshape(len(events), -1, count)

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
        """Joint draws at the sites and at the targets, which `index` finds as in `simulate`."""
        draws = self.simulate(key, sites, extra, steps, count)
        return draws[:, : len(sites)], draws[:, index]


def check_part(part: Any, kind: type, owner: str, argument: str, example: str) -> None:
    """Raise unless a constructor's argument is an instance of the right kind."""
    if not isinstance(part, kind):
        raise TypeError(f"{owner}'s {argument} must be something like {example}, not {part!r}")
