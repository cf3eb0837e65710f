"""Running a function on each device's own shard, inside a user's `jax.shard_map`.

There JAX types each array by the mesh axes over which it varies. A loop whose carry starts from
a constant then fails that check, and a gradient taken at a constant is summed over the devices.
stjax never communicates between devices, so `per_shard` traces a function as if nothing varied
and binds it as one primitive, whose results vary wherever an argument does. Its rules follow
"JAX Internals: primitives" in JAX's manual.
"""

import functools
import itertools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from stjax.numerics.arrays import is_traced
from stjax.numerics.lapack import unbatched

F = TypeVar("F", bound=Callable[..., Any])


def per_shard(function: F) -> F:
    """`function` of pytrees, made to work on arguments that vary over a mesh.

    On any others it is simply called. `compiling.jit` applies this to all that it compiles.
    """

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        if not jax.sharding.get_abstract_mesh().manual_axes:
            return function(*args, **kwargs)
        return _call(lambda args, kwargs: function(*args, **kwargs), args, kwargs)

    return cast(F, call)


def _varying_axes(array: Any) -> frozenset[Hashable]:
    return jax.typeof(array).manual_axis_type.varying


def _unvarying(aval: Any) -> jax.ShapeDtypeStruct:
    sharding = None if aval.sharding.mesh.empty else aval.sharding
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, sharding=sharding, weak_type=aval.weak_type)


def _call(function: Callable[..., Any], *args: Any) -> Any:
    traced, rest = eqx.partition(args, is_traced)
    arrays, structure = jax.tree.flatten(traced)
    axes = frozenset().union(*map(_varying_axes, arrays))
    if not axes:
        return function(*args)
    others = []

    def flat(*arrays: Array) -> list[Array]:
        result = function(*eqx.combine(jax.tree.unflatten(structure, arrays), rest))
        traced, other = eqx.partition(result, is_traced)
        leaves, tree = jax.tree.flatten(traced)
        others.append((tree, other))
        return leaves

    def varying(*arrays: Any) -> list[Array]:
        missing = (tuple(sorted(axes - _varying_axes(x), key=str)) for x in arrays)
        return [lax.pcast(x, names, to="varying") for x, names in zip(arrays, missing, strict=True)]

    closed = jax.make_jaxpr(flat)(*(_unvarying(jax.typeof(x)) for x in arrays))
    types = tuple(jax.make_jaxpr(varying)(*map(_unvarying, closed.out_avals)).out_avals)
    results = _per_shard.bind(*varying(*closed.consts, *arrays), jaxpr=closed.jaxpr, types=types)
    [(tree, other)] = others
    return eqx.combine(jax.tree.unflatten(tree, results), other)


def _evaluate(jaxpr: Jaxpr, operands: Sequence[Any]) -> list[Array]:
    count = len(jaxpr.constvars)
    results = jaxpr_as_fun(ClosedJaxpr(jaxpr, operands[:count]))(*operands[count:])
    return [jnp.asarray(result) for result in results]


def _lower(context: Any, *operands: Any, jaxpr: Jaxpr, **_: Any) -> Any:
    unvarying = context.replace(
        avals_in=[operand.aval for operand in (*jaxpr.constvars, *jaxpr.invars)],
        avals_out=[result.aval for result in jaxpr.outvars],
    )
    safe = unbatched(jaxpr)
    return mlir.lower_fun(lambda *operands: _evaluate(safe, operands))(unvarying, *operands)


def _jvp(
    primals: Sequence[Any], tangents: Sequence[Any], *, jaxpr: Jaxpr, **_: Any
) -> tuple[Any, Any]:
    """Linearises in one call and applies the linear map in another, which can be transposed."""
    moves = [not isinstance(tangent, ad.Zero) for tangent in tangents]

    def linearised(moving: list[Any], still: list[Any]) -> Any:
        def parted(moving: list[Any]) -> Any:
            return eqx.partition(_evaluate(jaxpr, eqx.combine(moving, still)), eqx.is_inexact_array)

        inexact, linear, exact = jax.linearize(parted, moving, has_aux=True)
        closed = jax.make_jaxpr(linear)(moving)
        return eqx.combine(inexact, exact), closed.jaxpr, closed.consts

    results, linear, residuals = _call(linearised, *eqx.partition(list(primals), moves))
    operands = [*residuals, *itertools.compress(tangents, moves)]
    changes = iter(_call(functools.partial(_evaluate, linear), operands))
    return results, [
        next(changes) if eqx.is_inexact_array(x) else ad.Zero(jax.typeof(x).to_tangent_aval())
        for x in results
    ]


def _transpose(cotangents: Sequence[Any], *operands: Any, jaxpr: Jaxpr, **_: Any) -> list[Any]:
    unknown = [_unvarying(x.aval) if ad.is_undefined_primal(x) else None for x in operands]
    known = [None if ad.is_undefined_primal(operand) else operand for operand in operands]
    given = [None if isinstance(cotangent, ad.Zero) else cotangent for cotangent in cotangents]

    def transposed(known: list[Any], given: list[Any]) -> list[Any]:
        def linear(unknown: list[Any]) -> list[Any]:
            results = _evaluate(jaxpr, eqx.combine(unknown, known))
            return [None if g is None else x for g, x in zip(given, results, strict=True)]

        return jax.linear_transpose(linear, unknown)(given)[0]

    return _call(transposed, known, given)


def _batch(
    operands: Sequence[Any], axes: Sequence[Any], *, jaxpr: Jaxpr, **_: Any
) -> tuple[Any, Any]:
    results = _call(jax.vmap(lambda *operands: _evaluate(jaxpr, operands), tuple(axes)), *operands)
    return results, [0] * len(results)


_per_shard = Primitive("stjax_per_shard")
_per_shard.multiple_results = True
_per_shard.def_effectful_abstract_eval(lambda *_, jaxpr, types: (types, jaxpr.effects))
mlir.register_lowering(_per_shard, _lower)
ad.primitive_jvps[_per_shard] = _jvp
ad.primitive_transposes[_per_shard] = _transpose
batching.primitive_batchers[_per_shard] = _batch
