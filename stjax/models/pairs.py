"""A model as a covariance between pairs of readings, wherever and whenever they were taken."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from stjax.models.component import Component
from stjax.models.model import Model
from stjax.models.problem import Problem
from stjax.space.events import Events
from stjax.space.markov import markov_kernels
from stjax.space.sites import Sites


def why_no_pairs(model: Model, events: Events) -> str | None:
    """Why a bound model has no covariance between these events, or `None` if it has."""
    for name, part in model.components.items():
        if reason := part.why_no_pairs(events):
            return f"{name or type(part).__name__} {reason}"
    return None


def check_pairs(model: Model, targets: Events) -> None:
    if reason := why_no_pairs(model, targets):
        raise ValueError(f"these targets cannot be predicted: {reason}")


def covariance(parts: Sequence[Component], first: Events, second: Events) -> Float[Array, "a b"]:
    """Of the sum of the components, between cells in the order `(event, variable)`."""
    total = jnp.asarray(sum(part.covariance(first, second) for part in parts))
    return total.reshape(total.shape[0] * total.shape[1], -1)


def variances(parts: Sequence[Component], events: Events) -> Float[Array, "event variable"]:
    """The diagonal of `covariance`."""
    singles = jax.tree.map(lambda leaf: leaf[:, None], events)
    return jax.vmap(lambda one: jnp.diag(covariance(parts, one, one)))(singles)


def prior_variance(model: Model, problem: Problem) -> Float[Array, "time site variable"]:
    """Of the sum of the components at each cell, before any reading; a diffuse start adds none."""
    sites, steps = problem.sites, problem.shape[0]
    parts = as_seen_from(sites, model.parts)
    total = sum(part.prior_variance(sites, sites, steps) for part in parts)
    return jnp.broadcast_to(total, problem.shape)


class AtEvents(Component):
    """A component as a field of a single time, whose sites are events."""

    part: Component

    def autocovariance(self, first: Sites, second: Sites, lags: int) -> Array:
        assert isinstance(first, Events) and isinstance(second, Events) and lags == 1
        return self.part.covariance(first, second)[None]

    def cross_cov(self, sites: Sites, targets: Sites, steps: int) -> Array:
        return self.autocovariance(targets, sites, steps)[:, :, :, None]

    def prior_variance(self, sites: Sites, targets: Sites, steps: int) -> Array:
        assert isinstance(targets, Events)
        return variances([self.part], targets)

    def simulate(
        self, key: PRNGKeyArray, sites: Sites, extra: Sites | None, steps: int, count: int
    ) -> Array:
        events = sites if extra is None else sites.join(extra)
        assert isinstance(events, Events)
        return self.part.simulate_at(key, events, count)[None]

    def draws_by_matrix(self, sites: Sites) -> bool:
        part = self.part.unscaled
        if part.is_effect or markov_kernels(part):
            return False
        low = part.low_rank()
        return not (low and (low[1].constant or getattr(sites, "step", None) is not None))


def as_seen_from(sites: Sites, parts: Sequence[Component]) -> tuple[Component, ...]:
    """The components as they are, or wrapped in `AtEvents` if the sites are events."""
    return tuple(map(AtEvents, parts)) if isinstance(sites, Events) else tuple(parts)
