"""The likelihood of independent modes, with derivatives that stay right when eigenvalues tie.

The eigenvectors `U` are held fixed, and the kernel enters as `Uᵀ C U = diag(weights) + E`. The
coupling `E` is 0, but its derivatives are not, and `K = blockdiag(K_k) + E ⊗ G`. Expanding the
likelihood in `E` needs no derivative of `eigh`.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from stjax.kalman.adjoint import mix
from stjax.kalman.forward import cross_products
from stjax.numerics.derivatives import with_gradient
from stjax.numerics.gls import Flat, Profile, Regression, profile
from stjax.solvers.gaps.table import (
    Holes,
    correct,
    coupling_gradient,
    divided_differences,
    precision_table,
    table_gradient,
)
from stjax.solvers.modewise import ModewiseFilter

_Arguments = tuple[ModewiseFilter, Float[Array, "mode mode"] | None, Array]
"""The filters, the coupling (`None` if the modes do not depend on parameters), and the columns."""


def _value(inputs: _Arguments, holes: Holes | None, weights: Any, flat: Flat) -> Profile:
    filters, _, columns = inputs
    extra = 0.0
    if holes is not None:
        columns, extra, *_ = correct(
            filters, columns, holes, precision_table(filters, holes, columns.shape)
        )
    logdet, gram, _ = filters.forward(columns)
    return profile(logdet.sum() + extra, gram, flat)[0]


def _complete(inputs: _Arguments, extra: Any, flat: Flat) -> tuple[Profile, _Arguments]:
    filters, coupling, columns = inputs
    logdet, gram, tape = filters.forward(columns)
    result, mixing = profile(logdet.sum() + extra, gram, flat)
    of_filters, solved, between = filters.backward(tape, mixing)
    return result, (of_filters, None if coupling is None else between / 2, -mix(solved, mixing.T))


def _by_adjoint(
    inputs: _Arguments, holes: Holes | None, weights: Any, flat: Flat
) -> tuple[Profile, _Arguments]:
    """Gaps are filled at their optimum, so the filling itself adds nothing to the gradient."""
    if holes is None:
        return _complete(inputs, 0.0, flat)
    filters, coupling, columns = inputs
    arrays, rest = eqx.partition(filters, eqx.is_inexact_array)
    table, linear = jax.linearize(
        lambda arrays: precision_table(eqx.combine(arrays, rest), holes, columns.shape), arrays
    )
    correction = correct(filters, columns, holes, table)
    result, (of_filters, of_coupling, of_columns) = _complete(
        (filters, coupling, correction.filled), correction.logdet, flat
    )
    (more,) = jax.linear_transpose(linear, arrays)(table_gradient(holes, correction, table))
    if of_coupling is not None:
        unit = jax.jvp(
            lambda change: eqx.filter(filters.shifted(change), eqx.is_inexact_array),
            (0 * weights,),
            (1 + 0 * weights,),
        )[1]
        of_coupling += coupling_gradient(holes, correction, table, linear(unit), weights)
    return result, (eqx.apply_updates(of_filters, more), of_coupling, of_columns)


def _by_expansion(
    inputs: _Arguments, holes: Holes | None, traces: Array, flat: Flat
) -> tuple[Profile, _Arguments]:
    """The same by autodiff of an expansion that is exact to second order in the coupling."""
    count = 0 if holes is None else len(holes.slots)

    def expansion(inputs: _Arguments) -> tuple[Array, Profile]:
        filters, coupling, columns = inputs
        assert coupling is not None
        columns = columns if holes is None else holes.before(columns)
        solved = filters.solve(columns)
        predictive_gain = filters.shared(solved) @ coupling
        gram = cross_products(columns - predictive_gain, solved) + cross_products(
            predictive_gain, filters.solve(predictive_gain)
        )
        logdet = filters.logdet().sum() + (coupling * coupling * traces).sum() / 2
        value, fit = profile(logdet, (gram + gram.T) / 2, count + flat)[0]
        own = slice(count, None)
        fit = Regression(
            fit.coefficients[own], fit.root[own, own], fit.null[own, own], fit.pivots[own]
        )
        return value, Profile(value, fit)

    gradient, result = eqx.filter_grad(expansion, has_aux=True)(inputs)
    return result, gradient


def _traces(filters: ModewiseFilter, weights: Array) -> Float[Array, "mode mode"]:
    """`-tr(K_k⁻¹ G K_l⁻¹ G)`: divided differences of the slope of `log|K|` in the weight."""
    slope = jax.grad(lambda change: filters.shifted(change).logdet().sum())
    slopes, bends = jax.jvp(slope, (0 * weights,), (1 + 0 * weights,))
    return divided_differences(slopes[:, None], bends[:, None], weights, slopes)


@jax.custom_jvp
def _last_derivative(weights: Array) -> Array:
    return weights


@_last_derivative.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise NotImplementedError(
        "the eigen solver has first and second derivatives only; use solver='dense' for higher ones"
    )


@eqx.filter_custom_jvp
def _gradient(
    inputs: _Arguments, holes: Holes | None, weights: Array, flat: Flat
) -> tuple[Profile, _Arguments]:
    result, gradient = _by_adjoint(inputs, holes, weights, flat)
    return result, eqx.filter(gradient, eqx.is_inexact_array)


@_gradient.def_jvp
def _hessian(primals: Any, tangents: Any) -> Any:
    inputs, holes, weights, flat = primals
    traces = _traces(inputs[0], _last_derivative(weights))
    return eqx.filter_jvp(lambda x: _by_expansion(x, holes, traces, flat), (inputs,), tangents[:1])


_fixed = with_gradient(_value, _by_adjoint)
_coupled = with_gradient(_value, _gradient)


def likelihood(
    filters: ModewiseFilter,
    columns: Array,
    flat: Flat,
    holes: Holes | None = None,
    rotated: Array | None = None,
) -> Profile:
    """The likelihood of `(time, variable, column, mode)` data; the first `flat` are integrated out.

    `rotated` is `Uᵀ C U` if the modes are the eigenvectors of a kernel that has parameters.
    """
    if rotated is None:
        return _fixed((filters, None, columns), holes, None, flat)
    coupling = (rotated + rotated.T) / 2 * (1 - jnp.eye(len(rotated)))
    return _coupled(
        (filters, coupling - lax.stop_gradient(coupling), columns), holes, jnp.diag(rotated), flat
    )
