"""The conditioning sets of the block Vecchia likelihood, and the stations that recur in them."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from stjax.models.component import Component
from stjax.numerics.arrays import Numbers
from stjax.numerics.parameters import replace
from stjax.solvers.neighbours import nearness
from stjax.solvers.solver import Parts
from stjax.space.events import Events
from stjax.space.neighbourhoods import coarse_to_fine
from stjax.space.sites import Sites

_CHUNK = 2**18
"""How many covariances one chunk holds, so that its matrices stay in the processor's cache."""

_SAMPLE = 160
"""How many sets of each level a rough fit uses."""

_FEW_STATIONS, _MOST_STATIONS = 400, 2000


class Stations(eqx.Module):
    """Stations that recur, and are few enough for one dense matrix over them all.

    Attributes:
        number: The station of each event.
        first: An event at each station.
    """

    number: Numbers
    first: Numbers

    @classmethod
    def of(cls, events: Events, held: np.ndarray, variables: int) -> Self | None:
        """`None` if that matrix would cost much more than the sets do."""
        names, first = np.unique(events.identity[held], return_index=True)
        size = len(names) * variables
        affordable = min(
            max(np.cbrt(1e4 * len(held) * variables**2), _FEW_STATIONS), _MOST_STATIONS
        )
        if len(held) < 2 * len(names) or size > affordable:
            return None
        return cls(names.searchsorted(events.identity).clip(max=len(names) - 1), held[first])


def is_static(part: Component, sites: Sites) -> bool:
    """Whether the component has one value for each station."""
    pair = part.separable() or part.low_rank()
    # The rows of one station may differ in their covariates.
    by_row = isinstance(sites, Events) and bool(part.site_covariates)
    return pair is not None and pair[1].constant and not by_row


def split_static(parts: Parts, sites: Sites, stations: Stations | None) -> tuple[Parts, Parts]:
    """The components that are integrated out exactly at the `stations`, and the others."""
    static = [stations is not None and is_static(part, sites) for part in parts]
    return (
        tuple(part for part, flag in zip(parts, static, strict=True) if flag),
        tuple(part for part, flag in zip(parts, static, strict=True) if not flag),
    )


class Sets(eqx.Module):
    """Blocks with their neighbours.

    Attributes:
        members: `(chunk, set, member)` indices of readings; -1 pads.
        weights: `(chunk, set)`. They are 1, unless a sample of the sets stands for all.
        size: How many of the members are the block, which comes last.
    """

    members: Numbers
    weights: Numbers
    size: int = eqx.field(static=True)
    stations: Stations | None = None

    def singly(self) -> Self:
        """In chunks of one set, which is how reverse mode must see them.

        It would run LAPACK calls side by side, and on a CPU two batches at once can deadlock.
        """
        members = self.members.reshape(-1, 1, self.members.shape[2])
        return replace(self, members=members, weights=self.weights.reshape(-1, 1))

    def cover(self, seen: Array) -> Array:
        """Whether every `(event, variable)` cell that is `seen` lies in a block."""
        blocks = self.members[..., -self.size :]
        return (seen[blocks] & (blocks >= 0)[..., None]).sum() == seen.sum()

    def map(self, function: Callable[..., Any], *more: Any) -> Any:
        """`function(members, weights, *more)` for each chunk in turn; zeros if it has no weight."""
        return jax.lax.map(
            lambda chunk: _unless_weightless(function, chunk), (self.members, self.weights, *more)
        )

    def accumulate(self, function: Callable[..., Any], add: Callable[..., Any], total: Any) -> Any:
        """`total = add(total, members, function(members, weights))` for each chunk in turn."""
        share = jax.checkpoint(lambda chunk: _unless_weightless(function, chunk))  # pyright: ignore[reportPrivateImportUsage]

        def step(total: Any, chunk: tuple[Array, Array]) -> tuple[Any, None]:
            return add(total, chunk[0], share(chunk)), None

        return jax.lax.scan(step, total, (jnp.asarray(self.members), jnp.asarray(self.weights)))[0]


def _unless_weightless(function: Callable[..., Any], chunk: tuple[Any, ...]) -> Any:
    def nothing(*chunk: Any) -> Any:
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *chunk))

    return jax.lax.cond(chunk[1].any(), function, nothing, *chunk)


def build_sets(
    events: Events,
    held: np.ndarray,
    speeds: tuple[float, ...],
    count: int,
    block: int,
    variables: int,
) -> tuple[Sets, np.ndarray]:
    """The sets of the events that are `held`; and the weights of a sample, which comes first."""
    order = coarse_to_fine(
        nearness.layouts(events.take(held), speeds), min(count, len(held)), block
    )
    members, level = np.hstack([order.neighbours, order.blocks]), order.level
    members = np.where(members >= 0, held[members], -1).astype(np.int32)
    counts = np.bincount(level)
    sampled = np.arange(len(level)) - (counts.cumsum() - counts)[level] < _SAMPLE
    share = sampled * np.maximum(counts / _SAMPLE, 1)[level]
    rows = np.argsort(~sampled, kind="stable")
    chunks = -(-len(members) // max(_CHUNK // (members.shape[1] * variables) ** 2, 1))
    shape = (chunks, -(-len(members) // chunks))

    def arranged(array: np.ndarray, blank: int) -> np.ndarray:
        padding = np.full((np.prod(shape) - len(array), *array.shape[1:]), blank, array.dtype)
        return np.concatenate([array[rows], padding]).reshape(*shape, *array.shape[1:])

    stations = Stations.of(events, held, variables)
    sets = Sets(arranged(members, -1), arranged(np.ones(len(level)), 0), block, stations)
    return sets, arranged(share, 0)
