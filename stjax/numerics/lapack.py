"""Keeping batched LAPACK calls from deadlocking on a CPU.

jaxlib 0.10 shares a batch of matrices among the threads of XLA's pool, and waits for them on one
of those threads. With as many such calls at once as there are cores, as when each core is a
device, no thread is left to do the work. A call on a single matrix does not use the pool.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Primitive, jaxpr_as_fun
from jax.interpreters import mlir
from jaxtyping import Array

_LAPACK = {
    lax.linalg.cholesky_p,
    lax.linalg.eig_p,
    lax.linalg.eigh_p,
    lax.linalg.householder_product_p,
    lax.linalg.lu_p,
    lax.linalg.qr_p,
    lax.linalg.schur_p,
    lax.linalg.svd_p,
    lax.linalg.triangular_solve_p,
}


def one_matrix_at_a_time(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)`, on pytrees of arrays. It cannot be differentiated or mapped afterwards."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    results = jaxpr_as_fun(unbatched(closed))(*jax.tree.leaves(args))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def unbatched(program: Any) -> Any:
    """A jaxpr in which each batched LAPACK call, however deeply nested, is a loop on a CPU."""
    done: dict[int, Jaxpr] = {}

    def rewritten(value: Any) -> Any:
        if isinstance(value, ClosedJaxpr) and value.jaxpr is not value:
            return ClosedJaxpr(rewritten(value.jaxpr), value.consts)
        if isinstance(value, Jaxpr):
            if id(value) not in done:
                done[id(value)] = value.replace(eqns=[equation(eqn) for eqn in value.eqns])
            return done[id(value)]
        if isinstance(value, tuple) and any(isinstance(x, Jaxpr | ClosedJaxpr) for x in value):
            return getattr(value, "_make", tuple)(map(rewritten, value))
        return value

    def equation(eqn: JaxprEqn) -> JaxprEqn:
        if eqn.primitive in _LAPACK and math.prod(_shape(eqn.invars[0])[:-2]) > 1:
            return eqn.replace(primitive=_loop, params={"original": eqn})
        return eqn.replace(params={name: rewritten(value) for name, value in eqn.params.items()})

    return rewritten(program)


def _shape(variable: Any) -> tuple[int, ...]:
    return variable.aval.shape


def _at_once(*operands: Array, original: JaxprEqn) -> list[Array]:
    return jax.tree.leaves(original.primitive.bind(*operands, **original.params))


def _in_turn(*operands: Array, original: JaxprEqn) -> list[Array]:
    batch = operands[0].shape[:-2]
    rows = [x.reshape(math.prod(batch), *x.shape[len(batch) :]) for x in operands]
    results = lax.map(lambda row: _at_once(*row, original=original), rows)
    return [x.reshape(*batch, *x.shape[1:]) for x in results]


_loop = Primitive("stjax_lapack_loop")
_loop.multiple_results = True
_loop.def_abstract_eval(lambda *_, original: [result.aval for result in original.outvars])
mlir.register_lowering(_loop, mlir.lower_fun(_at_once))
mlir.register_lowering(_loop, mlir.lower_fun(_in_turn), platform="cpu")
