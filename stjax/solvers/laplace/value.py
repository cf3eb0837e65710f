"""The approximate log-likelihood, and its gradient from one adjoint pass and one more solve.

This is the Laplace approximation (Rasmussen and Williams 2006, sections 3.4 and 5.5.1).
At the mode, with pseudo-readings `z = eta + D ℓ'` and `g` their Gaussian likelihood:

    log p(y) ≈ log g(z) + Σ [log p(y | eta) - log N(z; eta, D)]

The mode moves with the parameters, which matters only through `D`. With `s` the gradient in `eta`
by that route, `t = (K⁻¹ + H)⁻¹ s` and `b = K⁻¹ t`, it adds `bᵀ dK ℓ' + bᵀ dmean + tᵀ dℓ'`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from stjax.numerics.derivatives import with_gradient
from stjax.numerics.gls import Profile
from stjax.numerics.parameters import replace
from stjax.solvers.laplace.latent import Latent
from stjax.solvers.laplace.mode import Mode, corrected, excess, find_mode


class Approximation(NamedTuple):
    """The log-likelihood, which is `-inf` where no mode was found. Only it carries derivatives."""

    value: Array
    mode: Mode


def _expanded(latent: Latent, mode: Mode) -> tuple[Array, Array, Array]:
    """The centred pseudo-readings, their variances, and the terms to add to their likelihood."""
    variances, score = latent.variances(mode.eta), latent.score(mode.eta)
    terms = latent.log_density(mode.eta) + (variances * score**2 + jnp.log(variances)) / 2
    return mode.eta - latent.mean + variances * score, variances, terms.sum()


def _checked(value: Array, mode: Mode) -> Approximation:
    return Approximation(jnp.where(mode.found & jnp.isfinite(value), value, -jnp.inf), mode)


def _value(latent: Latent, start: Array) -> Approximation:
    mode = find_mode(latent, start)
    centred, variances, terms = _expanded(latent, mode)
    return _checked(latent.gaussian(centred, variances).value + terms, mode)


def _value_and_gradient(latent: Latent, start: Array) -> tuple[Approximation, Any]:
    mode, family = find_mode(latent, start), latent.family
    centred, variances, terms = _expanded(latent, mode)

    def adjoint(centred: Array) -> Any:
        gaussian = eqx.filter_value_and_grad(lambda x: x[0].gaussian(*x[1:]).value)
        return gaussian((latent, centred, variances))

    (value, (of_field, of_data, of_variances)), turned = jax.linearize(adjoint, centred)
    # What is left of the gradient in a variance is that of the determinants alone.
    of_variances = jnp.where(latent.seen, of_variances + (1 / variances - of_data**2) / 2, 0)
    moved = jnp.zeros_like(centred)
    if not family.constant_information:
        pull = jax.vjp(latent.variances, mode.eta)[1](of_variances)[0]
        if not family.concave:

            def solve(centred: Array) -> Array:
                return -turned(centred)[1][1]

            rough = variances * (pull - solve(variances * pull))
            pull += excess(latent, mode.eta) * corrected(latent, mode.eta, solve, rough)
        more_field, more_data, _ = turned(variances * pull)[1]
        moved = variances * (pull + more_data)
        of_field, of_data = jax.tree.map(jnp.add, of_field, more_field), of_data + more_data

    def cellwise(latent: Latent) -> tuple[Array, Array, Array]:
        eta = mode.eta
        return latent.log_density(eta).sum(), latent.variances(eta), latent.score(eta)

    (of_cells,) = eqx.filter_vjp(cellwise, latent)[1]((jnp.ones_like(value), of_variances, moved))
    gradient = replace(jax.tree.map(jnp.add, of_field, of_cells), mean=-of_data)
    return _checked(value + terms, mode), gradient


def differentiated(value: Any, value_and_gradient: Any) -> Callable[..., Approximation]:
    """`with_gradient`, for results that hold a mode where a `Profile` has its regression."""

    def as_profile(*inputs: Any) -> tuple[Profile, Any]:
        found, gradient = value_and_gradient(*inputs)
        return Profile(*found), gradient

    function = with_gradient(lambda *inputs: Profile(*value(*inputs)), as_profile)
    return lambda *inputs: Approximation._make(function(*inputs))


approximate = differentiated(_value, _value_and_gradient)
"""`approximate(latent, start)`, where `start` is as in `find_mode`."""
