"""Regression splines in JAX, differentiable in the data that place their knots.

`bs` is the Cox-de Boor recursion for B-splines. `cr` and `cc` are the natural and cyclic cubic
splines whose coefficients are their values at the knots, as in mgcv (Wood, Generalized Additive
Models). The arguments are formulaic's.
"""

import operator
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from stjax.models.expressions import Block, Expression, Rows, Sample

_EXTRAPOLATIONS = ("raise", "clip", "na", "zero", "extend")


class Bounds(eqx.Module):
    """The ends of a spline, and what happens beyond them."""

    lower: Float[Array, ""]
    upper: Float[Array, ""]
    extrapolation: str = eqx.field(static=True)

    def __init__(
        self, x: Array, counted: Array, lower: float | None, upper: float | None, extrapolation: str
    ) -> None:
        if extrapolation not in _EXTRAPOLATIONS:
            raise ValueError(
                f"extrapolation must be one of {', '.join(_EXTRAPOLATIONS)}, not {extrapolation!r}"
            )
        self.lower = jnp.where(counted, x, np.inf).min() if lower is None else _number(lower)
        self.upper = jnp.where(counted, x, -np.inf).max() if upper is None else _number(upper)
        self.extrapolation = extrapolation

    def exclude(self, x: Array) -> Bool[Array, " row"]:
        # The value that set a bound is computed again for its row, and may round differently.
        rounding = 4 * jnp.finfo(x.dtype).eps * (abs(self.lower) + abs(self.upper))
        return (x < self.lower - rounding) | (x > self.upper + rounding)

    def clipped(self, x: Array) -> Float[Array, " row"]:
        if self.extrapolation == "extend":
            return x
        return jnp.where(self.exclude(x), jnp.clip(x, self.lower, self.upper), x)

    def applied(self, basis: Array, x: Array, rows: Rows) -> Float[Array, "row column"]:
        """The `basis` at `clipped(x)`, with the rule for rows beyond the bounds."""
        if self.extrapolation in ("raise", "na"):
            rows.undefined.append(self.exclude(x))
        if self.extrapolation == "zero":
            return jnp.where(self.exclude(x)[:, None], 0, basis)
        return basis

    def around(self, inner: Array, repeats: int = 1) -> Float[Array, " knot"]:
        return jnp.concatenate(
            [jnp.full(repeats, self.lower), inner, jnp.full(repeats, self.upper)]
        )


def _number(value: float) -> Float[Array, ""]:
    return jnp.asarray(float(value))


def _quantiles(x: Array, counted: Array, count: int) -> Float[Array, " count"]:
    """Those that cut the counted values into `count + 1` equal parts."""
    return jnp.nanquantile(jnp.where(counted, x, np.nan), np.linspace(0, 1, count + 2)[1:-1])


class BSpline(Block):
    argument: Expression
    bounds: Bounds
    knots: Float[Array, " knot"]
    degree: int = eqx.field(static=True)

    @property
    def spans_intercept(self) -> bool:
        return 0 in self.keys

    def __call__(self, rows: Rows) -> Float[Array, "row column"]:
        x = self.argument(rows).astype(float)
        basis = _cox_de_boor(x, self.bounds, self.knots, self.degree)
        return self.bounds.applied(basis if self.spans_intercept else basis[:, 1:], x, rows)


@jax.jit(static_argnames="degree")
def _cox_de_boor(x: Array, bounds: Bounds, knots: Array, degree: int) -> Array:
    x = bounds.clipped(x)[:, None]
    place = x if bounds.extrapolation == "extend" else jnp.clip(x, bounds.lower, bounds.upper)
    intervals = np.arange(len(knots) - 1)
    starts = jnp.where(intervals == degree, -np.inf, knots[:-1])
    ends = jnp.where(intervals == len(intervals) - degree - 1, np.inf, knots[1:])
    basis = ((place >= starts) & (place < ends)).astype(x.dtype)
    for order in range(1, degree + 1):
        width = knots[order:] - knots[:-order]
        share = jnp.where(width == 0, 0, (x - knots[:-order]) / jnp.where(width == 0, 1, width))
        basis = share[:, :-1] * basis[:, :-1] + (1 - share[:, 1:]) * basis[:, 1:]
    return basis


def bs(
    sample: Sample,
    x: Expression,
    df: int | None = None,
    knots: Sequence[float] | None = None,
    degree: int = 3,
    include_intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    extrapolation: str = "raise",
) -> BSpline:
    if df is not None and knots is not None:
        raise ValueError("give df or knots, not both")
    if operator.index(degree) < 0:
        raise ValueError(f"the degree must be at least 0, not {degree}")
    values, counted = sample.values(x)
    bounds = Bounds(values, counted, lower_bound, upper_bound, extrapolation)
    inner = jnp.asarray(np.array(knots or [], dtype=float))
    if df:
        fewest = degree + bool(include_intercept)
        if df < fewest:
            raise ValueError(f"df must be at least {fewest}, not {df}")
        if extrapolation != "extend":
            counted &= ~bounds.exclude(values)
        inner = _quantiles(values, counted, df - fewest)
    keys = tuple(range(0 if include_intercept else 1, len(inner) + degree + 1))
    return BSpline(x, bounds, bounds.around(inner, degree + 1), degree, keys=keys)


class CubicSpline(Block):
    """`free` spans the values at the knots that meet the constraints."""

    argument: Expression
    bounds: Bounds
    knots: Float[Array, " knot"]
    free: Float[Array, "value column"]
    cyclic: bool = eqx.field(static=True)

    def __call__(self, rows: Rows) -> Float[Array, "row column"]:
        x = self.argument(rows).astype(float)
        basis = cardinal(self.bounds.clipped(x), self.knots, self.cyclic) @ self.free
        rows.undefined.append(jnp.broadcast_to((jnp.diff(self.knots) <= 0).any(), x.shape))
        return self.bounds.applied(basis, x, rows)


def _second_derivatives(widths: Array, cyclic: bool) -> Float[Array, "value value"]:
    """The matrix that takes a spline's values at the knots to its second derivatives there."""
    count = len(widths) if cyclic else len(widths) + 1
    interval = np.full((count, count), -1)
    for k in reversed(range(len(widths))):
        interval[k, (k + 1) % count] = interval[(k + 1) % count, k] = k
    after = widths if cyclic else jnp.append(widths, 1)
    before, between = jnp.roll(after, 1), widths[interval]
    left = jnp.where(interval >= 0, between / 6, jnp.diag((before + after) / 3))
    right = jnp.where(interval >= 0, 1 / between, jnp.diag(-1 / before - 1 / after))
    if cyclic:
        return jnp.linalg.solve(left, right)
    return jnp.pad(jnp.linalg.solve(left[1:-1, 1:-1], right[1:-1]), ((1, 1), (0, 0)))


@jax.jit(static_argnames="cyclic")
def cardinal(x: Array, knots: Array, cyclic: bool) -> Float[Array, "row value"]:
    """The splines that are 1 at one knot and 0 at the others."""
    first, last, widths = knots[0], knots[-1], jnp.diff(knots)
    if cyclic:
        x = jnp.where((x < first) | (x > last), first + (x - first) % (last - first), x)
    curvature = _second_derivatives(widths, cyclic)
    interval, values = (x[:, None] > knots[1:-1]).sum(axis=1), jnp.eye(len(curvature))
    width = widths[interval]

    def part(knot: Array, distance: Array, beyond: Array) -> Array:
        """That of one end of each row's interval, at `distance` from the other end."""
        cubic = jnp.where(beyond, 0, distance**3 / width) - width * distance
        return (distance / width)[:, None] * values[knot] + cubic[:, None] / 6 * curvature[knot]

    left = part(interval, knots[interval + 1] - x, x > last)
    return left + part((interval + 1) % len(values), x - knots[interval], x < first)


def cr(
    sample: Sample,
    x: Expression,
    df: int | None = None,
    knots: Sequence[float] | None = None,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    constraints: Sequence[float] | Sequence[Sequence[float]] | str | None = None,
    cyclic: bool = False,
    extrapolation: str = "extend",
) -> CubicSpline:
    if (df is None) == (knots is None):
        raise ValueError("give either df or knots")
    if isinstance(constraints, str) and constraints != "center":
        raise ValueError(f"constraints must be 'center' or numbers, not {constraints!r}")
    n_constraints = 0 if constraints is None else len(np.atleast_2d(constraints))
    values, counted = sample.values(x)
    bounds = Bounds(values, counted, lower_bound, upper_bound, extrapolation)
    if df is None:
        inner = jnp.asarray(np.unique(np.array(knots, dtype=float)))
    else:
        fewest = 1 if cyclic or n_constraints else 2
        if df < fewest:
            raise ValueError(f"df must be at least {fewest}, not {df}")
        ordered = jnp.sort(jnp.where(counted & ~bounds.exclude(values), values, np.inf))
        distinct = jnp.isfinite(ordered) & jnp.append(True, ordered[1:] != ordered[:-1])
        inner = _quantiles(ordered, distinct, df - 2 + n_constraints + bool(cyclic))
    all_knots, n_values = bounds.around(inner), len(inner) + (1 if cyclic else 2)
    if constraints is None:
        free = jnp.eye(n_values)
    elif isinstance(constraints, str):
        if extrapolation == "na":
            counted &= ~bounds.exclude(values)
        free = _complement(counted @ cardinal(bounds.clipped(values), all_knots, bool(cyclic)))
    else:
        matrix = np.atleast_2d(np.array(constraints, dtype=float))
        if matrix.shape[1:] != (n_values,):
            raise ValueError(f"each constraint must have {n_values} numbers")
        free = jnp.asarray(np.linalg.qr(matrix.T, mode="complete").Q[:, n_constraints:])
    keys = tuple(range(1, free.shape[1] + 1))
    return CubicSpline(x, bounds, all_knots, free, bool(cyclic), keys=keys)


def _complement(vector: Float[Array, " n"]) -> Float[Array, "n n-1"]:
    """The orthonormal complement that a QR factorisation gives, by its Householder reflection."""
    normal = vector.at[0].add(jnp.copysign(jnp.linalg.norm(vector), vector[0]))
    return (jnp.eye(len(vector)) - 2 * jnp.outer(normal, normal) / (normal @ normal))[:, 1:]


def whitening(x: np.ndarray, knots: np.ndarray, cyclic: bool) -> Float[np.ndarray, "value column"]:
    """Mixtures of the `cardinal` splines, in which the penalty `∫ f″²` is a sum of squares.

    Over `x` they are orthogonal to the functions that it leaves free, and their squares sum to 1
    on average. That is a smooth as a random effect (Wood 2017, section 5.8).
    """
    widths = np.diff(knots)
    bends = np.asarray(_second_derivatives(jnp.asarray(widths), cyclic))
    left, right = bends[: len(widths)], np.roll(bends, -1, axis=0)[: len(widths)]
    # The second derivative is linear between two knots.
    penalty = sum((part.T * widths) @ part / 6 for part in (left, right, left + right))
    free = np.ones((len(bends), 1)) if cyclic else np.column_stack([knots**0, knots - knots.mean()])
    sizes, directions = np.linalg.eigh(penalty)
    mixing = directions[:, free.shape[1] :] / np.sqrt(sizes[free.shape[1] :])
    basis = np.asarray(cardinal(x, knots, cyclic))
    mixing -= free @ np.linalg.lstsq(basis @ free, basis @ mixing)[0]
    return mixing / np.sqrt(((basis @ mixing) ** 2).sum(axis=1).mean())
