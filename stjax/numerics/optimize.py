"""Minimising a negative log-likelihood by L-BFGS, with a stopping rule that needs no units.

The same code runs eagerly on NumPy, calling one compiled function, and wholly under `jit` for
batched studies. A minimum counts only when the Newton decrement `gᵀ H⁻¹ g`, the squared distance
to it in standard errors, is small by the true Hessian and not just by the optimiser's estimate.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

from stjax.numerics import compiling
from stjax.numerics.arrays import is_traced, namespace

CONVERGED = 1e-5
"""The largest Newton decrement of a converged fit: 0.003 standard errors."""
FLAT = 1e-2
"""A curvature below this is a standard error above 10 on the unconstrained scale."""

_STOP, _ROUNDS, _TRIALS, _LONGEST = 1e-7, 10, 25, 2.0
_FEW, _MANY, _ROUGH = 6, 25, 1e-3


class Steps(NamedTuple):
    """Those of the differences that measure a Hessian, and whether one-sided ones may be final."""

    central: float
    one_sided: float
    short: bool


SHORT, LONG = Steps(1e-4, 1e-6, True), Steps(3e-3, 3e-3, False)
"""For a gradient that is exact to rounding, and for one from an iteration."""


class Point(NamedTuple):
    """A place, with the loss, its gradient, a vector of `reported` quantities and any extras."""

    x: Any
    loss: Any
    gradient: Any
    reported: Any
    extra: Any


Function = Callable[[Any], Point]


class Curvature(NamedTuple):
    """The Hessian's eigenvalues and eigenvectors, and the Jacobian of the reported quantities."""

    values: Any
    vectors: Any
    jacobian: Any

    def floor(self) -> Any:
        """Curvatures up to this count as none; differences cannot resolve much smaller ones."""
        return namespace(self).maximum(FLAT, 1e-9 * self.values.max(initial=0))

    def root(self) -> Any:
        """`R` with `R Rᵀ = H⁻¹`, where curvatures count by their size and at least the floor."""
        return self.vectors / namespace(self).maximum(abs(self.values), self.floor()) ** 0.5

    def decrement(self, gradient: Any) -> Any:
        return ((gradient @ self.root()) ** 2).sum()

    def is_minimum(self, gradient: Any) -> Any:
        return (self.decrement(gradient) < CONVERGED) & (self.values > -self.floor()).all()


class Minimum(NamedTuple):
    point: Point
    curvature: Curvature
    converged: Any
    evaluations: Any


def _loop(unfinished: Callable[[Any], Any], step: Callable[[Any], Any], state: Any) -> Any:
    if is_traced(state):
        return lax.while_loop(unfinished, step, state)
    while unfinished(state):
        state = step(state)
    return state


def _select(condition: Any, chosen: Any, other: Any) -> Any:
    if not is_traced(condition):
        return chosen if condition else other
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def _blank(function: Function, x: Any) -> Point:
    """A point at `x` that any other beats. Under `jit` this saves compiling one more evaluation."""
    if not is_traced(x):
        return Point(x, np.float64(np.inf), 0 * x, np.zeros(0), None)
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, x))
    return zeros._replace(x=x, loss=zeros.loss + np.inf)


def _usable(point: Point) -> Any:
    xp = namespace(point)
    return xp.isfinite(point.loss) & xp.isfinite(point.gradient).all()


def curvature(function: Function, x: Any, steps: Steps = SHORT) -> Curvature:
    """By central differences of the exact gradient, good to about eight digits.

    They reuse the compiled gradient; compiling its derivative takes longer than most fits.
    """
    places = x + steps.central * np.vstack([np.eye(len(x)), -np.eye(len(x))])

    def measure(place: Any) -> Any:
        return _measured(function(place))

    both = lax.map(measure, places) if is_traced(x) else np.array(list(map(measure, places)))
    return _from_jacobian((both[: len(x)] - both[len(x) :]).T / (2 * steps.central))


def _is_clear(jacobian: Any, hessian: Curvature) -> Any:
    """Whether one-sided differences will do: the Hessian is far from singular, and from its own
    rounding error."""
    size = jacobian.shape[1]
    noise = abs(jacobian[:size] - jacobian[:size].T).max()
    return hessian.values[0] > 1 + 1e-4 * hessian.values[-1] + 1e3 * noise


def _measured(point: Point) -> Any:
    return namespace(point).concatenate([point.gradient, point.reported])


def _curvature_at(function: Function, point: Point, steps: Steps) -> Curvature:
    """Eagerly. With few parameters, one-sided differences are usually enough, at half the cost."""
    if steps.short and len(point.x) <= _FEW and _usable(point):
        moved = [_measured(function(x)) for x in point.x + steps.one_sided * np.eye(len(point.x))]
        jacobian = (np.array(moved) - _measured(point)).T / steps.one_sided
        if _is_clear(jacobian, hessian := _from_jacobian(jacobian)):
            return hessian
    return curvature(function, point.x, steps)


def _from_jacobian(jacobian: Any) -> Curvature:
    """From the Jacobian of the gradient, stacked on that of the reported quantities."""
    xp, size = namespace(jacobian), jacobian.shape[1]
    hessian = (jacobian[:size] + jacobian[:size].T) / 2
    # Where it cannot be measured, report a saddle, which is never taken for convergence.
    hessian = xp.where(xp.isfinite(jacobian).all(), hessian, -np.eye(size))
    values, vectors = xp.linalg.eigh(hessian)
    return Curvature(values, vectors, jacobian[size:])


_LBFGS = optax.scale_by_lbfgs(memory_size=30)
_advance = compiling.jit(_LBFGS.update)


@functools.cache
def _fresh_memory(size: int) -> Any:
    shapes = jax.eval_shape(_LBFGS.init, np.zeros(size))
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)


class _Search(NamedTuple):
    best: Point
    place: Any
    memory: Any
    direction: Any
    step: Any
    overshot: Any
    trials: Any
    evaluations: Any
    done: Any


def _descent(
    start: Point, scale: Any, evaluations: Any, enough: float = _STOP
) -> tuple[_Search, Callable[[_Search], Any], Callable[[_Search, Point], _Search]]:
    """L-BFGS in the coordinates `x = start.x + scale @ place`, an evaluation at a time.

    Returns its first state, the `x` that a state asks for, and the step that takes the answer in.
    """
    xp = namespace(start)

    def wanted(now: _Search) -> Any:
        return start.x + scale @ (now.place + now.step * now.direction)

    def longest(direction: Any) -> Any:
        return _LONGEST / xp.maximum(abs(scale @ direction).max(), 1e-300)

    def step(now: _Search, trial: Point) -> _Search:
        place = now.place + now.step * now.direction
        derivative, first = now.best.gradient @ scale @ now.direction, ~now.direction.any()
        rounding = 1e-14 * abs(trial.loss)
        lower = _usable(trial) & (
            trial.loss <= now.best.loss + 1e-4 * now.step * derivative + rounding
        )
        flatter = trial.gradient @ scale @ now.direction >= 0.9 * derivative
        counted = now._replace(evaluations=now.evaluations + 1, trials=now.trials + 1)

        gradient = xp.nan_to_num(trial.gradient) @ scale
        ascent, memory = _advance(gradient, now.memory, place)
        direction = -xp.asarray(ascent)
        # optax shortens its first step to length 1, but with a good `scale` it is Newton's.
        whole = xp.where(first, xp.maximum(xp.linalg.norm(gradient), 1), 1)
        moved = counted._replace(
            best=trial,
            place=place,
            memory=memory,
            direction=direction,
            step=xp.minimum(whole, longest(direction) / xp.where(first, 4, 1)),
            overshot=np.False_,
            trials=0,
            done=~(-gradient @ direction > enough),
        )

        excess = trial.loss - now.best.loss - now.step * derivative
        parabola = xp.nan_to_num(-derivative * now.step / (2 * excess), nan=0.0)
        shorter = now.step * xp.clip(parabola, 0.1, 0.5)
        retried = counted._replace(
            step=xp.where(lower, xp.minimum(4 * now.step, longest(now.direction)), shorter),
            overshot=now.overshot | ~lower,
            done=first | (counted.trials >= _TRIALS),
        )
        at_limit = now.step >= longest(now.direction)
        return _select(lower & (first | flatter | now.overshot | at_limit), moved, retried)

    zero, no = 0 * start.x, np.False_
    best = start._replace(loss=xp.full_like(start.loss, np.inf))
    search = _Search(
        best, zero, _fresh_memory(len(zero)), zero, np.float64(0), no, 0, evaluations, no
    )
    return search, wanted, step


def _descend(
    function: Function,
    start: Point,
    scale: Any,
    evaluations: Any,
    budget: int,
    enough: float = _STOP,
) -> _Search:
    search, wanted, step = _descent(start, scale, evaluations, enough)
    with np.errstate(all="ignore"):
        while not search.done and search.evaluations < budget:
            search = step(search, function(wanted(search)))
    return search


class _Probing(NamedTuple):
    """The first `probes` rows of `table` hold what was measured around the search's end."""

    search: _Search
    probes: Any
    table: Any


def _traced_round(
    function: Function, last: Minimum, budget: int, careful: Any, steps: Steps
) -> tuple[_Search, Curvature, Any]:
    """A search and then the Hessian's differences, in one loop so that `function` compiles once.

    Unless `careful`, the differences are one-sided, at half the cost. The last result says whether
    they can be trusted.
    """
    search, wanted, step = _descent(last.point, last.curvature.root(), last.evaluations)
    size, identity = len(search.place), np.eye(len(search.place))

    def central(search: _Search) -> Any:
        return careful | (search.evaluations >= budget)

    def pass_(state: _Probing) -> _Probing:
        search, probes, table = state
        searching = ~search.done & (search.evaluations < budget)
        offset = jnp.where(central(search), steps.central, steps.one_sided)
        offset *= jnp.asarray(np.vstack([identity, -identity]))[probes]
        point = function(jnp.where(searching, wanted(search), search.best.x + offset))
        search = lax.cond(searching, step, lambda search, _: search, search, point)
        return _Probing(search, probes + ~searching, table.at[probes].set(_measured(point)))

    table = jnp.zeros((2 * size, size + len(last.point.reported)))
    search, _, table = lax.while_loop(
        lambda state: state.probes < size * (1 + central(state.search)),
        pass_,
        _Probing(search, 0, table),
    )
    jacobian = jnp.where(
        central(search),
        (table[:size] - table[size:]) / (2 * steps.central),
        (table[:size] - _measured(search.best)) / steps.one_sided,
    ).T
    hessian = _from_jacobian(jacobian)
    return search, hessian, central(search) | _is_clear(jacobian, hessian)


def _unmeasured(point: Point) -> Curvature:
    size = len(point.x)
    return Curvature(np.ones(size), np.eye(size), np.zeros((len(point.reported), size)))


class _Rounds(NamedTuple):
    found: Minimum
    rounds: Any
    done: Any


def minimise(
    function: Function, x: Any, budget: int, guess: Curvature | None = None, steps: Steps = SHORT
) -> Minimum:
    """L-BFGS, restarted in the Hessian's own coordinates until the Hessian confirms the minimum.

    A `guess` at the Hessian, such as that of similar data, shortens the first search.
    """

    def round_(state: _Rounds) -> _Rounds:
        last, rounds, _ = state
        if is_traced(x):
            # One-sided differences get one try, and none if the guess is nearly singular.
            values = last.curvature.values
            careful = (rounds > 0) | (values[0] < 1e-4 * values[-1]) | (not steps.short)
            search, hessian, trusted = _traced_round(function, last, budget, careful, steps)
        else:
            search = _descend(function, last.point, last.curvature.root(), last.evaluations, budget)
            hessian, trusted = _curvature_at(function, search.best, steps), True
        best = search.best
        converged = _usable(best) & hessian.is_minimum(best.gradient)
        stuck = ~(best.loss < last.point.loss) | (search.evaluations >= budget)
        found = Minimum(best, hessian, converged, search.evaluations)
        return _Rounds(found, rounds + 1, trusted & (converged | stuck))

    start = _blank(function, x)
    guess = _unmeasured(start) if guess is None else guess
    state = _Rounds(Minimum(start, guess, np.False_, 0), 0, np.False_)
    return _loop(lambda state: ~state.done & (state.rounds < _ROUNDS), round_, state).found


def minimise_roughly(function: Function, x: Any, budget: int, steps: Steps = SHORT) -> Minimum:
    """Eagerly, to about a tenth of a standard error, which nothing confirms.

    The curvature is that of the start, by one-sided differences.
    """
    start = function(x)
    hessian = _unmeasured(start)
    if len(x) <= _MANY and _usable(start):
        moved = [_measured(function(place)) for place in x + steps.one_sided * np.eye(len(x))]
        hessian = _from_jacobian((np.array(moved) - _measured(start)).T / steps.one_sided)
        hessian = hessian._replace(values=np.maximum(abs(hessian.values), 1))
    search = _descend(function, _blank(function, x), hessian.root(), 0, budget, _ROUGH)
    return Minimum(search.best, hessian, np.False_, search.evaluations)


class _Following(NamedTuple):
    """`idle` counts the evaluations since the last gain."""

    best: Point
    x: Any
    memory: Any
    evaluations: Any
    idle: Any


def minimise_with(
    function: Function,
    x: Any,
    budget: int,
    update: Callable[..., Any],
    memory: Any,
    steps: Steps = SHORT,
) -> Minimum:
    """Follow any optimiser, keeping the best point, until it stops improving.

    `update(point, memory)` returns the next place and memory.
    """
    xp = namespace(x)

    def step(state: _Following) -> _Following:
        best, x, memory, evaluations, idle = state
        point = function(x)
        gained = _usable(point) & (point.loss < best.loss - _STOP)
        best = _select(_usable(point) & (point.loss < best.loss), point, best)
        x, memory = update(point, memory)
        idle = xp.where(_usable(point), xp.where(gained, 0, idle + 1), budget)
        return _Following(best, xp.asarray(x), memory, evaluations + 1, idle)

    state = _Following(_blank(function, x), x, memory, 0, np.zeros((), int))
    best, _, _, evaluations, _ = _loop(
        lambda s: (s.evaluations < budget) & (s.idle < 100), step, state
    )
    hessian = curvature(function, best.x, steps)
    return Minimum(best, hessian, _usable(best) & hessian.is_minimum(best.gradient), evaluations)
