"""Mapping a function over a batch, in one compiled program that is sharded over local devices."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from stjax.numerics.compiling import compiled
from stjax.numerics.lapack import one_matrix_at_a_time

_LANES, _CELLS = 32, 2**23
"""A device takes this many data sets at a time, or fewer if they would hold more cells."""


class Batching(NamedTuple):
    """How the work is cut up. No result depends on it, beyond rounding.

    Attributes:
        size: The most data sets in a batch, over all the devices of a process.
        vectorize: Whether a device fits its share in step, by `vmap`, or one after another.
            `None` is `vmap` on accelerators only: on a CPU it is no faster, and every lane would
            wait for the slowest.
    """

    size: int
    vectorize: bool | None

    @classmethod
    def of(cls, size: int | None, vectorize: bool | None, cells: int, client: Any) -> "Batching":
        """With a default size for data sets of this many cells."""
        if size is None:
            devices = jax.local_device_count() if client is None else 1
            size = devices * int(np.clip(_CELLS // cells, 1, _LANES))
        return cls(check_count("batch_size", size), vectorize)


def check_count(name: str, count: Any) -> int:
    if isinstance(count, bool) or not isinstance(count, int | np.integer) or count < 1:
        raise ValueError(f"{name} is {count!r}, but it must be a whole number from 1")
    return int(count)


def map_batch(
    function: Callable[[Any, Any], Any],
    shared: Any,
    items: Any,
    batching: Batching,
    *,
    light: bool = False,
) -> Any:
    """`function(shared, item)` along the first axis of the arrays in `items`, as NumPy arrays.

    There may be fewer items than `batching.size`; the same compiled program serves. A `light`
    function is one that takes longer to compile than to run for thousands of items.
    """
    devices = jax.local_devices()[: batching.size]
    lanes = -(-batching.size // len(devices))
    arrays, static = eqx.partition(items, eqx.is_array)
    count = len(jax.tree.leaves(arrays)[0])
    # Dealing the items round like cards keeps every device busy in a batch that is not full.
    slots = np.arange(lanes * len(devices)).reshape(lanes, -1).T
    dealt = jax.tree.map(lambda x: np.asarray(x)[np.minimum(slots.ravel(), count - 1)], arrays)
    on_cpu = devices[0].platform == "cpu"
    vectorize = not on_cpu if batching.vectorize is None else batching.vectorize
    found = compiled(_sharded, quickly=light)(
        function,
        shared,
        eqx.combine(dealt, static),
        (slots < count).sum(axis=1),
        Mesh(np.array(devices), ("batch",)),
        vectorize,
    )
    return jax.tree.map(lambda x: np.asarray(x)[np.argsort(slots.ravel())[:count]], found)


def _sharded(
    function: Callable[[Any, Any], Any],
    shared: Any,
    items: Any,
    counts: Any,
    mesh: Mesh,
    vectorize: bool,
) -> Any:
    """Each device runs loops of its own, so it never waits for another within a batch."""
    arrays, static = eqx.partition((shared, items), eqx.is_array)

    @jax.jit
    def one(shared: Any, item: Any) -> Any:
        return function(*eqx.combine((shared, item), static))

    def on_device(shared: Any, items: Any, count: Any) -> Any:
        each = functools.partial(one, shared)
        whole = jax.vmap(each) if vectorize else lambda items: _in_turn(each, items, count[0])
        side_by_side = vectorize or mesh.size > 1
        return one_matrix_at_a_time(whole, items) if side_by_side else whole(items)

    split = PartitionSpec("batch")
    specs = (PartitionSpec(), split, split)
    mapped = jax.shard_map(on_device, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
    return mapped(arrays[0], arrays[1], counts)


def _in_turn(function: Callable[[Any], Any], items: Any, count: Any) -> Any:
    """`lax.map` over the first `count` items only, so that padding costs nothing."""

    def result(index: Any) -> Any:
        return function(jax.tree.map(lambda x: x[index], items))

    def step(index: Any, results: Any) -> Any:
        return jax.tree.map(lambda stack, x: stack.at[index].set(x), results, result(index))

    lanes = len(jax.tree.leaves(items)[0])
    blank = jax.tree.map(lambda x: jnp.zeros((lanes, *x.shape), x.dtype), jax.eval_shape(result, 0))
    return lax.fori_loop(0, count, step, blank)
