"""Giving a function a hand-written gradient without losing forward mode or Hessians."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array

from stjax.numerics.arrays import is_traced
from stjax.numerics.gls import Profile


def with_gradient(
    value: Callable[..., Profile], value_and_gradient: Callable[..., tuple[Profile, Any]]
) -> Callable[..., Profile]:
    """`value(inputs, *fixed)`, differentiated in `inputs` by `value_and_gradient(inputs, *fixed)`.

    The rule is a JVP, the inner product of the gradient with the tangent. JAX transposes that for
    reverse mode, and differentiates the gradient's own code for higher orders. A `custom_vjp`
    would allow neither `jax.jvp` nor `jax.hessian`.
    """

    def whole(moving: Any, still: Any, *fixed: Any) -> tuple[Profile, Any]:
        return value_and_gradient(eqx.combine(moving, still), *fixed)

    return with_moving_gradient(value, whole)


def with_moving_gradient(
    value: Callable[..., Profile], value_and_gradient: Callable[..., tuple[Profile, Any]]
) -> Callable[..., Profile]:
    """The same, where `value_and_gradient(moving, still, *fixed)` has the inputs in two parts.

    It need only differentiate the first, which are those that have a tangent.
    """
    function = eqx.filter_custom_jvp(value)

    @function.def_jvp
    def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Profile, Profile]:
        inputs, *fixed = primals
        moves = jax.tree.map(lambda _, tangent: tangent is not None, inputs, tangents[0])
        result, gradient = value_and_gradient(*eqx.partition(inputs, moves), *fixed)
        terms = jax.tree.map(_inner, tangents[0], gradient, is_leaf=lambda x: x is None)
        slope = sum(jax.tree.leaves(terms), jnp.zeros_like(result.value))
        return result, Profile(slope, jax.tree.map(jnp.zeros_like, result.regression))

    return function


def to_first_order(fast: Callable[[Any], Profile], plain: Callable[[Any], Profile]) -> Any:
    """`fast` for the value and the gradient, and its equal `plain` for higher derivatives."""

    def gradient_of(function: Callable[[Any], Profile]) -> Callable[..., tuple[Profile, Any]]:
        def value(moving: Any, still: Any) -> tuple[Array, Profile]:
            result = function(eqx.combine(moving, still))
            return result.value, result

        return lambda moving, still: jax.grad(value, has_aux=True)(moving, still)[::-1]

    gradient = eqx.filter_custom_jvp(gradient_of(fast))
    gradient.def_jvp(
        lambda primals, tangents: eqx.filter_jvp(gradient_of(plain), primals, tangents)
    )
    return with_moving_gradient(fast, gradient)


def _inner(tangent: Array | None, gradient: Array) -> Array | None:
    return None if tangent is None else (tangent * gradient).sum()


def shortcut(fast: Callable[..., Any], plain: Callable[..., Any]) -> Callable[..., Any]:
    """`fast`, differentiated and batched as `plain`. Both give the same arrays."""

    @eqx.filter_custom_jvp
    def function(*inputs: Any) -> Any:
        arrays, rest = eqx.partition(inputs, eqx.is_array)
        single = custom_vmap(lambda arrays: fast(*eqx.combine(arrays, rest)))

        @single.def_vmap
        def _(_: int, batched: Any, arrays: Any) -> tuple[Any, Any]:
            axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))
            results = jax.vmap(lambda arrays: plain(*eqx.combine(arrays, rest)), axes)(arrays)
            return results, jax.tree.map(lambda _: True, results)

        return single(arrays)

    @function.def_jvp
    def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        return eqx.filter_jvp(plain, primals, tangents)

    return function


def fixed_point(
    step: Callable[[Any], tuple[Any, Any]], start: Any, tolerance: float, most: int
) -> Any:
    """The array at which `step`, which returns the next one and the size of its move, settles.

    Under a trace, it is differentiated by the implicit function theorem and not by unrolling.
    """
    x, size = step(start)
    if not is_traced(x):
        for _ in range(most - 1):
            if not size > tolerance:
                break
            x, size = step(x)
        return x

    def iterate(advance: Callable[[Array], tuple[Array, Array]], x: Array, least: Any) -> Array:
        state = x, jnp.array(jnp.inf, x.dtype), 0
        return lax.while_loop(
            lambda state: (state[1] > least) & (state[2] < most),
            lambda state: (*advance(state[0]), state[2] + 1),
            state,
        )[0]

    def solve_linear(residual: Callable[[Array], Array], right: Array) -> Array:
        def advance(x: Array) -> tuple[Array, Array]:
            move = right - residual(x)
            return x + move, abs(move).max()

        return iterate(advance, right, tolerance**1.5 * abs(right).max())

    return lax.custom_root(
        lambda x: x - step(x)[0],
        lax.stop_gradient(x),
        lambda _, x: iterate(step, x, tolerance),
        lambda linear, right: lax.custom_linear_solve(linear, right, solve_linear, solve_linear),
    )
