"""The posterior of the signal, trend included, at any sites: arrays in, arrays out."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from stjax.models.model import Model
from stjax.models.pairs import as_seen_from
from stjax.models.problem import Centring, Observations, Problem, by_variable, driven_mean, observe
from stjax.numerics import compiling
from stjax.numerics.gls import Regression, regress
from stjax.numerics.parameters import is_off, replace
from stjax.solvers.choice import SOLVERS, choose
from stjax.solvers.posterior import SINGULAR
from stjax.solvers.request import Moments, Request, chunks
from stjax.solvers.solver import Field, Solver, Task, window
from stjax.space.sites import Sites
from stjax.starg.block_filter import block_solver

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


def solver_for(model: Model, problem: Problem, task: Task, preferred: str) -> Solver:
    """The solver that the user named if it can do the task, or else the cheapest."""
    if (blocks := block_solver(preferred)) is not None:
        return blocks
    usable = preferred in SOLVERS and not isinstance(
        SOLVERS[preferred].plan(model, problem, task), str
    )
    return choose(model, problem, task, preferred if usable else "auto").solver


@compiling.jit
def condition_on(
    solver: Solver,
    model: Model,
    problem: Problem,
    lead: int | None,
    horizon: int,
    earlier: Carry | None,
) -> Conditioned:
    observations, centring = observe(model, problem, earlier and earlier.centring)
    after = earlier and earlier.after
    posterior = solver.posterior(model.parts, observations, lead, horizon, after)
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
    fit = jax.vmap(lambda gram: _regression(gram, held, lead is None))(
        carry.gram[None] if grams is None else grams
    )
    return Conditioned(posterior.field, fit, carry, earlier)


def _regression(gram: Array, held: int, uncertain: bool) -> Regression:
    """The last `held` coefficients stay at 0, though if `uncertain` they still add variance."""
    fit = regress(gram, len(gram) - 1)
    if not held:
        return fit
    free = np.arange(len(fit.root)) < len(fit.root) - held
    root = fit.root * free
    fit = fit._replace(coefficients=root @ (root.T @ gram[:-1, -1:]))
    return fit if uncertain else fit._replace(root=root, null=fit.null * free)


def _left(means: Array, design: Array, count: int) -> Array:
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
    fit = (
        given.regression
        if len(given.regression.root) == 1
        else window(given.regression, first, count)
    )
    mean, added, unknown = _combine(means, design, fit)
    mean = mean[..., 0] + design @ given.carry.centring.shift
    if inputs:
        mean += driven_mean(
            model, targets, inputs, given.earlier and given.earlier.centring.memory
        )[0][-count:]
    return jnp.where(unknown, jnp.nan, mean), jnp.where(
        unknown, jnp.inf, jnp.maximum(variance + added, 0)
    )


@compiling.jit
def fitted_columns(
    solver: Solver,
    model: Model,
    observations: Observations,
    horizon: int,
    targets: Sites,
    design: Any,
    first: Any,
    count: int,
) -> Array:
    """The posterior mean for each of several columns of centred data."""
    posterior = solver.posterior(model.parts, observations, None, horizon, None)
    fit = regress(posterior.gram, len(posterior.gram) - observations.data.shape[3])
    means, _ = posterior.field.during(first, count).at(
        model.parts, observations.sites, targets, first
    )
    return _combine(means, design, jax.tree.map(lambda x: x[None], fit))[0]


def spanned(design: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """A design at `steps`, laid out over every time from the first of them to the last."""
    if len(design) == 1:
        return design
    full = np.zeros((np.ptp(steps) + 1, *design.shape[1:]))
    full[steps - steps.min()] = design
    return full


def moments_at(given: Conditioned, model: Model, sites: Sites, request: Request) -> Moments:
    """The `(time, target, variable)` mean and variance, on the model's scale, chunk by chunk."""
    if not np.isfinite(given.carry.logdet):
        raise ValueError(SINGULAR)
    offset = int(given.earlier.steps) if given.earlier else 0
    steps, variables = request.steps, given.carry.centring.shift.shape[1]
    count, inputs = int(np.ptp(steps)) + 1, request.inputs(offset)
    mean, variance = np.empty((2, len(steps), len(request.sites), variables))
    width = given.field.width(sites, count) + 3 * len(given.carry.gram)
    for chunk in chunks(len(request.sites), _CHUNK // (count * variables * width)):
        design = spanned(request.design(chunk), steps)
        first = np.array(steps.min() - offset)
        found = _moments(
            given, model, sites, request.sites.take(chunk), design, inputs, first, count
        )
        mean[:, chunk], variance[:, chunk] = (np.asarray(x)[steps - steps.min()] for x in found)
    return mean, variance


def new_sites(model: Model, problem: Problem, targets: Sites) -> np.ndarray:
    """Which targets are not among the problem's sites. Raises if the model cannot reach them."""
    new = ~np.isin(targets.identity, problem.sites.identity)
    for name, part in model.components.items() if new.any() else []:
        reason = part.why_no_new_sites()
        if not (reason or part.marginal or all(other.reads_out for other in model.parts)):
            reason = "another component needs them to join the network, which would change this one"
        if reason:
            raise ValueError(
                f"{name or type(part).__name__} cannot be predicted at new sites: {reason}"
            )
    return new


def reads_out(model: Model, problem: Problem) -> bool:
    """Whether new sites can be predicted without joining the network."""
    return all(part.reads_out for part in as_seen_from(problem.sites, model.parts))


def with_sites(model: Model, problem: Problem, extra: Sites) -> tuple[Model, Problem]:
    """The same model and data, on a network with more sites at which nothing is seen."""
    if model.noise_by == "site" and not is_off(model.noise):
        model = replace(model, noise=np.pad(model.noise, ((0, len(extra)), (0, 0)), "mean"))
    return model, problem.joined(extra)


def predict_arrays(
    model: Model, problem: Problem, request: Request, lead: int | None, preferred: str = "auto"
) -> Moments:
    """Condition on the problem's data, and return the mean and variance at the targets."""
    horizon = max(int(request.steps.max()) + 1 - problem.shape[0], 0)

    def run(model: Model, problem: Problem, request: Request) -> Moments:
        solver = solver_for(model, problem, "smooth" if lead is None else "filter", preferred)
        given = condition_on(solver, model, problem, lead, horizon, None)
        return moments_at(given, model, problem.sites, request)

    new = new_sites(model, problem, request.sites)
    if not new.any() or reads_out(model, problem):
        return run(model, problem, request)
    mean, variance = np.empty((2, len(request.steps), len(new), problem.shape[2]))
    for chunk in chunks(len(new), max(problem.shape[1], 16)):
        # Every target joins, as a stand-in if it is already there, so all chunks have one shape.
        sites = request.sites.take(chunk)
        spare = max(sites.identity.max(), problem.sites.identity.max()) + 1 + np.arange(len(chunk))
        part = request._replace(
            sites=replace(sites, identity=np.where(new[chunk], spare, sites.identity)),
            design=lambda index, chunk=chunk: request.design(chunk[index]),
        )
        mean[:, chunk], variance[:, chunk] = run(
            *with_sites(model, problem, replace(sites, identity=spare)), part
        )
    return mean, variance
