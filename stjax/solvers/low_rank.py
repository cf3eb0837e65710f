"""Collapse each time's observations to one for each basis function: `O(N r²)` a step.

With whitened basis functions `H` and data `Z` at one time, `HᵀH = BᵀB` and `HᵀZ = Bᵀ Y`. The state
sees only the `r` pseudo-observations `Y`, with design `B` and unit noise, and the rest of the data
adds `ZᵀZ - YᵀY` to the Gram matrix.
"""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array

from stjax.kalman import adjoint
from stjax.kalman.forms import Sequential, delayed
from stjax.kalman.operators import to_array
from stjax.kalman.statespace import System, add_models
from stjax.models.model import Model
from stjax.models.noise import Noise
from stjax.models.problem import Observations, Problem
from stjax.numerics.gls import Profile
from stjax.numerics.linalg import safe_power
from stjax.numerics.parameters import parameters, replace
from stjax.solvers import costs
from stjax.solvers.columns import Field, Smoothed
from stjax.solvers.dense import StateField, filter_inputs
from stjax.solvers.solver import Parts, Plan, Task
from stjax.solvers.structured import StructuredSolver
from stjax.space.sites import Sites


class Collapsed(NamedTuple):
    """For each time and variable: `B` (one time if all are alike), `Y`, `ZᵀZ - YᵀY`, `log|R|`, and
    whether anything is seen."""

    design: Array
    values: Array
    rest: Array
    logdet: Array
    seen: Array


def _is_error(part: Any) -> bool:
    """Whether a component is a spatial field that is new at each time."""
    pair = part.separable()
    return pair is not None and pair[1].white


def basis_functions(parts: Parts, sites: Sites) -> Array:
    return jnp.hstack([pair[0].matrix(sites) for part in parts if (pair := part.low_rank())])


def _error_cov(parts: Parts, first: Sites, second: Sites) -> Array:
    return sum(
        part.cross_cov(second, first, 1)[0, :, 0, 0, :, 0] for part in parts if _is_error(part)
    )  # pyright: ignore[reportReturnType]


def _error_factor(parts: Parts, observations: Observations) -> Array:
    sites = observations.sites
    noise = jnp.broadcast_to(observations.noise, (1, len(sites), 1)).ravel()
    return jnp.linalg.cholesky(_error_cov(parts, sites, sites) + jnp.diag(noise))


def factorise(information: Array) -> tuple[Array, Array]:
    """`B` with `BᵀB = information`, and the map from `HᵀZ` to `Y`; it may be singular.

    Its eigenvectors serve only as a fixed change of basis, in which the part that is not null is
    the identity and has a smooth Cholesky factor.
    """
    still = lax.stop_gradient(information)
    scale = safe_power(jnp.diag(still), -0.5)
    values, vectors = jnp.linalg.eigh(still * scale * scale[:, None])
    kept = values > 4 * len(values) * jnp.finfo(values.dtype).eps
    change = (scale[:, None] * vectors * safe_power(jnp.where(kept, values, 0), -0.5)).T
    factor = jnp.linalg.cholesky(change @ information @ change.T + jnp.diag(~kept))
    reduce = solve_triangular(factor, change, lower=True)
    return reduce @ information, reduce


def collapse(parts: Parts, observations: Observations) -> Collapsed:
    functions, seen = basis_functions(parts, observations.sites), observations.seen
    columns = jnp.where(seen[..., None], observations.columns(), 0).swapaxes(1, 2)
    if any(map(_is_error, parts)):
        factor = _error_factor(parts, observations)
        functions = solve_triangular(factor, functions, lower=True)
        flat = jnp.moveaxis(columns, 2, 0)
        flat = solve_triangular(factor, flat.reshape(len(flat), -1), lower=True).reshape(flat.shape)
        columns, weights = jnp.moveaxis(flat, 0, 2), jnp.ones((1, 1, len(factor)))
        logdet = seen.any(axis=1) * 2 * jnp.log(jnp.diag(factor)).sum()
    else:
        noise = jnp.broadcast_to(observations.noise, (len(observations.noise), *seen.shape[1:]))
        logdet = jnp.where(seen, jnp.log(noise), 0).sum(axis=1)
        weights = (
            jnp.where(seen, 1 / noise, 0) if observations.gaps.ragged else 1 / noise
        ).swapaxes(1, 2)

    # Only this is recomputed for the gradient. Tied eigenvectors could come out differently.
    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def information(weights: Array) -> Array:
        return (functions.T * weights) @ functions

    factors = lax.map(lambda w: factorise(information(w)), weights.reshape(-1, weights.shape[2]))
    design, reduce = (x.reshape(*weights.shape[:2], *x.shape[1:]) for x in factors)
    weighted = columns * weights[..., None]
    values = reduce @ jnp.einsum("nr,tvnj->tvrj", functions, weighted)
    rest = columns.swapaxes(2, 3) @ weighted - values.swapaxes(2, 3) @ values
    if not observations.gaps.ragged:
        unexpected = (seen.any(axis=1) & ~seen.all(axis=1)).any()
        values = jnp.where(unexpected, jnp.nan, values)
    return Collapsed(design, values, rest, logdet, seen.any(axis=1))


class ErrorField(Field):
    """The states, with a spatially correlated error that is kriged from each time's residuals.

    Attributes:
        factor: Of the covariance of error plus noise.
        columns: `(time, site, column)`.
        usable: The times whose own data may be used.
    """

    timed: ClassVar[tuple[str, ...]] = ("states", "columns", "usable")

    states: StateField
    factor: Array
    columns: Array
    usable: Array

    def at(self, parts: Parts, sites: Sites, targets: Sites, skip: Any) -> tuple[Array, Array]:
        def loading(where: Sites) -> Array:
            readouts = [p.readout(sites, where, 1, skip) for p in parts if p.low_rank()]
            return jnp.concatenate([readout.loading for readout in readouts], axis=2)

        cross = _error_cov(parts, targets, sites)
        weights = cho_solve((self.factor, True), cross.T).T
        prior = sum(p.prior_variance(sites, targets, 1) for p in parts if _is_error(p))
        means, variance = self.states.through(
            loading(targets) - jnp.tensordot(weights, loading(sites), 1)
        )
        means += jnp.einsum("mn,tnj->tmj", weights, self.columns)[:, :, None]
        variance -= (weights * cross).sum(axis=1)[:, None]
        blind_means, blind_variance = self.states.through(loading(targets))
        usable = self.usable[:, None, None]
        means = jnp.where(usable[..., None], means, blind_means)
        return means, prior + jnp.where(usable, variance, blind_variance)

    def width(self, sites: Sites, steps: int) -> int:
        return 2 * self.states.width(sites, steps) + 3 * len(sites) // steps


class LowRankSolver(StructuredSolver):
    """No `N x N` matrix, unless the model has a spatially correlated error.

    Attributes:
        reusable: Whether the collapse depends on the parameters only through the noise's size.
        unit: The collapse for unit noise, once prepared.
    """

    name: ClassVar[str] = "lowrank"

    reusable: bool = eqx.field(static=True)
    unit: Collapsed | None = None

    @classmethod
    def plan(cls, model: Model, problem: Problem, task: Task) -> Plan | str:
        pairs = [pair for part in model.parts if (pair := part.low_rank())]
        errors = sum(map(_is_error, model.parts))
        steps, sites, variables = problem.shape
        if not pairs or len(pairs) + errors < len(model.parts) or not model.markov:
            return "it needs Markov LowRank components, with at most an Independent field besides"
        noise, known = Noise.of(model, problem.known), problem.known is not None
        if errors and (problem.gaps.ragged or variables > 1 or known):
            return "a correlated error needs one variable, no known variances and no scattered gaps"
        if not errors and noise.is_off:
            return "it needs noise"
        if task == "precision":
            return "it has no site precisions"
        rank = sum(basis.size for basis, _ in pairs)
        outlines = [process.outline() for _, process in pairs]
        width = sum(form.states for form in outlines) + rank * variables
        columns = 1 + problem.design.shape[2] * variables + sum(len(f.diffuse) for f in outlines)
        distinct = steps if problem.gaps.ragged or known else 1
        collapsing = distinct * variables * rank**2 * (4 * sites + 40 * rank)
        whitening = errors * sites**2 * (sites + 6 * steps * columns)
        step = 4 * width**3 + 12 * columns * width**2 + 8 * sites * variables * rank * columns
        flops = costs.flops(costs.Work(products=collapsing + whitening))
        flops += costs.flops(costs.Work(products=step, kernels=7.5 * (rank > 3)), times=steps)
        numbers = (
            6 * sites * (rank + steps * variables * columns)
            + 5 * steps * width**2
            + 10 * errors * sites**2
        )
        moving = parameters([basis for basis, _ in pairs]) or parameters(model.transform)
        uniform = noise.is_one_parameter
        return Plan(
            cls(uniform and not (moving or errors or model.input_names)), flops, 8 * numbers
        )

    @property
    def prepares(self) -> bool:
        return self.reusable

    def prepared(self, parts: Parts, observations: Observations) -> "LowRankSolver":
        return replace(self, unit=collapse(parts, replace(observations, noise=jnp.ones((1, 1, 1)))))

    def _collapse(self, parts: Parts, observations: Observations) -> Collapsed:
        if self.unit is None:
            return collapse(parts, observations)
        noise = observations.noise[0, 0]
        sd = jnp.sqrt(noise)[:, None, None]
        logdet = observations.seen.sum(axis=1) * jnp.log(noise)
        design, values, rest, _, seen = self.unit
        return Collapsed(design / sd, values / sd, rest / sd**2, logdet, seen)

    def filter_inputs(
        self, parts: Parts, collapsed: Collapsed, after: Any = None
    ) -> tuple[System, Array, Array, Array]:
        """The pseudo-observations' system, columns and mask; and each time's rest of the Gram."""
        steps, variables = collapsed.seen.shape
        forms = [pair[1].state_space() for part in parts if (pair := part.low_rank())]
        blocks = [to_array(form.design).reshape(variables, -1, form.states) for form in forms]
        coefficients = jax.vmap(jax.scipy.linalg.block_diag)(*blocks)
        design = (collapsed.design @ coefficients).reshape(
            len(collapsed.design), -1, coefficients.shape[2]
        )
        form = add_models([replace(form, design=jnp.zeros((1, form.states))) for form in forms])
        form = replace(form, design=design[0] if len(design) == 1 else design)
        system, columns = filter_inputs(
            form, collapsed.values.reshape(steps, design.shape[1], -1), after
        )
        system.constant["obs_var"] = jnp.ones(design.shape[1])
        seen = jnp.repeat(collapsed.seen, coefficients.shape[1], axis=1)
        before = (len(form.diffuse), 0)
        return system, columns, seen, jnp.pad(collapsed.rest.sum(axis=1), ((0, 0), before, before))

    def likelihood(self, parts: Parts, observations: Observations, reml: bool) -> Profile:
        collapsed = self._collapse(parts, observations)
        system, columns, seen, rest = self.filter_inputs(parts, collapsed)
        flat = columns.shape[2] - 1 - observations.terms + observations.integrated(reml)
        result = adjoint.likelihood(system, columns, seen, flat, extra=rest.sum(axis=0))
        return result._replace(value=result.value - collapsed.logdet.sum() / 2)

    def smooth(
        self, parts: Parts, observations: Observations, lead: int | None, horizon: int, after: Any
    ) -> Smoothed:
        observations = observations.extended(horizon)
        collapsed = collapse(parts, observations)
        system, columns, seen, rest = self.filter_inputs(parts, collapsed, after)
        moments = Sequential().moments(system, columns, seen, lead)
        field: Field = StateField(moments.means, moments.covs)
        if any(map(_is_error, parts)):
            data = observations.columns()[:, :, 0]
            data = jnp.pad(data, ((0, 0), (0, 0), (columns.shape[2] - data.shape[2], 0)))
            usable = seen[:, 0] & (not lead)
            field = ErrorField(field, _error_factor(parts, observations), data, usable)
        grams = None if lead is None else moments.grams + delayed(jnp.cumsum(rest, axis=0), lead)  # pyright: ignore[reportOptionalOperand]
        logdet, gram = moments.logdet + collapsed.logdet.sum(), moments.gram + rest.sum(axis=0)
        return Smoothed(field, logdet, gram, grams, moments.after)
