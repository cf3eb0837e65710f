"""Universal kriging from a solver's columns: the signal, trend included, at any targets."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from stjax.models.model import Model
from stjax.models.problem import Centring, Observations, Problem, by_variable, driven_mean, observe
from stjax.numerics import compiling
from stjax.numerics.arrays import Numbers, is_traced, namespace
from stjax.numerics.gls import Regression, regress
from stjax.solvers.columns import Field, window
from stjax.solvers.posterior import SINGULAR
from stjax.solvers.request import Moments, Request, chunks
from stjax.space.events import Events
from stjax.space.sites import Sites

if TYPE_CHECKING:
    from stjax.solvers.structured import StructuredSolver

_CHUNK = 2**23
"""How many numbers one chunk of targets may hold."""


class Carry(NamedTuple):
    """All that later rows need of the `steps` earlier ones."""

    after: Any
    logdet: Array
    gram: Array
    centring: Centring
    observed: Array
    steps: Any


class Conditioned(NamedTuple):
    """A field with the regression on its columns; one for each time if there is a lead."""

    field: Field
    regression: Regression
    carry: Carry
    earlier: Carry | None


@compiling.jit
def condition_on(
    solver: "StructuredSolver",
    model: Model,
    problem: Problem,
    lead: int | None,
    horizon: int,
    earlier: Carry | None,
) -> Conditioned:
    observations, centring = observe(model, problem, earlier and earlier.centring)
    after = earlier and earlier.after
    posterior = solver.smooth(model.parts, observations, lead, horizon, after)
    steps = jnp.array(len(problem.values), int)
    carry = Carry(
        posterior.after, posterior.logdet, posterior.gram, centring, observations.seen.sum(), steps
    )
    grams = posterior.grams
    if earlier is not None:
        grams = grams + earlier.gram  # pyright: ignore[reportOptionalOperand]
        jacobian = centring.log_jacobian + earlier.centring.log_jacobian
        sums = {
            k: getattr(carry, k) + getattr(earlier, k)
            for k in ("logdet", "gram", "observed", "steps")
        }
        carry = carry._replace(centring=centring._replace(log_jacobian=jacobian), **sums)
    held = 0 if problem.trend is None else problem.trend.size
    grams = observations.with_prior(carry.gram[None] if grams is None else grams)
    fit = jax.vmap(lambda gram: trend_regression(gram, held, lead is None))(grams)
    return Conditioned(posterior.field, fit, carry, earlier)


def trend_regression(gram: Array, held: int, uncertain: bool) -> Regression:
    """The last `held` coefficients stay at 0, though if `uncertain` they still add variance."""
    fit = regress(gram, len(gram) - 1)
    if not held:
        return fit
    free = np.arange(len(fit.root)) < len(fit.root) - held
    root = fit.root * free
    fit = fit._replace(coefficients=root @ (root.T @ gram[:-1, -1:]))
    return fit if uncertain else fit._replace(root=root, null=fit.null * free)


def _left(means: Array, design: Array, count: int) -> Array:
    """The regressors at the targets, less what the field predicts of them."""
    design = by_variable(design, means.shape[2])
    return jnp.pad(design, [(0, 0)] * 3 + [(count - design.shape[3], 0)]) - means[..., :count]


def _combine(means: Array, design: Array, fit: Regression) -> tuple[Array, Array, Array]:
    """Predictions for the data columns, the variance that `fit` adds, and where it is infinite.

    `fit` has a first axis of times, or of length 1.
    """
    count = fit.root.shape[1]

    def at_one_time(means: Array, left: Array, fit: Regression) -> tuple[Array, Array, Array]:
        return (
            means + left @ fit.coefficients,
            ((left @ fit.root) ** 2).sum(-1),
            fit.undetermined(left),
        )

    arguments = means[..., count:], _left(means, design, count)
    if len(fit.root) == 1:
        return at_one_time(*arguments, jax.tree.map(lambda x: x[0], fit))
    return jax.vmap(at_one_time)(*arguments, fit)


@compiling.jit
def _moments(
    given: Conditioned,
    model: Model,
    sites: Sites,
    targets: Sites,
    design: Any,
    inputs: Any,
    first: Any,
    count: int,
) -> tuple[Array, Array]:
    skip = first + (given.earlier.steps if given.earlier else 0)
    means, variance = given.field.during(first, count).at(model.parts, sites, targets, skip)
    fit = given.regression
    if len(fit.root) > 1 and isinstance(targets, Events):
        # Each target has the regression of its own time.
        by_target = jnp.broadcast_to(design, (1, len(targets), design.shape[2])).swapaxes(0, 1)
        found = _combine(
            means.swapaxes(0, 1), by_target, jax.tree.map(lambda x: x[targets.step], fit)
        )
        mean, added, unknown = (each.swapaxes(0, 1) for each in found)
    else:
        fit = fit if len(fit.root) == 1 else window(fit, first, count)
        mean, added, unknown = _combine(means, design, fit)
    shift = given.carry.centring.shift
    mean = mean[..., 0] + design[..., design.shape[2] - len(shift) :] @ shift
    if inputs:
        mean += driven_mean(
            model, targets, inputs, given.earlier and given.earlier.centring.memory
        )[0][-count:]
    variance = jnp.maximum(variance + added, 0)
    return jnp.where(unknown, jnp.nan, mean), jnp.where(unknown, jnp.inf, variance)


@compiling.jit
def fitted_columns(
    solver: "StructuredSolver",
    model: Model,
    observations: Observations,
    horizon: int,
    targets: Sites,
    design: Any,
    first: Any,
    count: int,
    effects: Array,
) -> Array:
    """The posterior mean for each of several columns of centred data.

    `effects` holds the `(effect, column)` prior means of the random effects' coefficients.
    """
    posterior = solver.smooth(model.parts, observations, None, horizon, None)
    gram = observations.with_prior(posterior.gram)
    regressors = len(gram) - observations.data.shape[3]
    rows = regressors - observations.terms + np.arange(len(effects))
    fit = regress(gram.at[rows, regressors:].add(effects), regressors)
    means, _ = posterior.field.during(first, count).at(
        model.parts, observations.sites, targets, first
    )
    return _combine(means, design, jax.tree.map(lambda x: x[None], fit))[0]


def spanned(design: Numbers, steps: np.ndarray) -> Numbers:
    """A design at `steps`, laid out over every time from the first of them to the last."""
    if len(design) == 1:
        return design
    rows = np.zeros(np.ptp(steps) + 1, int)
    rows[steps - steps.min()] = np.arange(len(steps))
    return design[rows]


def moments_at(given: Conditioned, model: Model, sites: Sites, request: Request) -> Moments:
    """At the targets, chunk by chunk. Under a trace, a singular covariance gives NaN."""
    logdet = given.carry.logdet
    if not is_traced(logdet) and not np.isfinite(logdet):
        raise ValueError(SINGULAR)
    offset = int(given.earlier.steps) if given.earlier else 0
    steps, variables = request.steps, given.carry.centring.shift.shape[1]
    count, inputs = int(np.ptp(steps)) + 1, request.inputs(offset)
    first, rows, targets = np.array(steps.min() - offset), steps - steps.min(), len(request.sites)
    width = given.field.width(sites, count) + 3 * len(given.carry.gram)
    width += 3 * len(given.carry.gram) ** 2 if isinstance(sites, Events) else 0
    pieces = []
    for chunk in chunks(targets, _CHUNK // (count * variables * width)):
        design, part = spanned(request.design(chunk), steps), request.sites.take(chunk)
        found = _moments(given, model, sites, part, design, inputs, first, count)
        pieces.append([namespace(found).asarray(each)[rows] for each in found])
    join = namespace(pieces).concatenate
    found = Moments(*(join(each, axis=1)[:, :targets] for each in zip(*pieces, strict=True)))
    if is_traced(logdet):
        return Moments(*(jnp.where(jnp.isfinite(logdet), each, jnp.nan) for each in found))
    return found
