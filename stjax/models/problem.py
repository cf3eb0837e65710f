"""The data as arrays with no labels, so that new data of the same shape reuses compiled code."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from stjax.data.gaps import Gaps, count_gaps
from stjax.models.model import Model
from stjax.models.noise import Noise
from stjax.models.transforms import Untransformed
from stjax.numerics.arrays import Numbers, is_traced, namespace
from stjax.numerics.gls import Integrated, regress
from stjax.numerics.parameters import is_off, replace
from stjax.space.events import Events, as_events
from stjax.space.sites import Sites


class ReadingError(ValueError):
    """Something is wrong at one `(time, site, variable)` cell, which only labels can name."""

    def __init__(self, template: str, cell: tuple[int, int, int]) -> None:
        self.template, self.cell = template, cell
        super().__init__(self.about(f"the cell {cell}"))

    def about(self, where: str) -> str:
        return self.template.replace("{where}", where)


class Problem(eqx.Module):
    """Data, with all that a model reads from their labels turned into numbers.

    A list of readings is one row of cells, whose `sites` are `Events`.

    Attributes:
        values: `(time, site, variable)` on the data's scale, with NaN for gaps.
        design: The trend's orthonormal columns, `(time or 1, site or 1, term)`.
        design_logdet: `log|W|`, where `W` maps their coefficients to those of the terms.
        inputs: Exogenous series by name.
        known: Known noise variances `(time or 1, site or 1, variable or 1)`, or `None`.
        offset: A known term of the mean, `(time or 1, site or 1, 1)`, or `None`; as is `trials`.
        censored: Like `values`: -1 or 1 where a reading is only a bound; `None` if none is.
        trend: `(term, variable)` coefficients at which predictions hold the trend, or `None`.
        step: How long a step lasts: in days for dates, and otherwise in the times' own unit.
        effects: Like `design`: regressors whose coefficients are standard normal, or `None`.
    """

    values: Numbers
    sites: Sites
    design: Numbers
    design_logdet: Numbers
    inputs: dict[str, Numbers]
    known: Numbers | None
    gaps: Gaps = eqx.field(static=True)
    offset: Numbers | None = None
    trials: Numbers | None = None
    trend: Numbers | None = None
    step: float = eqx.field(static=True, default=1.0)
    censored: Numbers | None = None
    effects: Numbers | None = None

    @property
    def shape(self) -> tuple[int, int, int]:
        *_, steps, sites, variables = self.values.shape
        return steps, sites, variables

    @property
    def regressors(self) -> Numbers:
        """Any `effects`, and then the `design`."""
        return self.design if self.effects is None else side_by_side(self.effects, self.design)

    @property
    def events(self) -> Events | None:
        """The sites, if they are those of a list."""
        return self.sites if isinstance(self.sites, Events) else None

    def with_values(self, values: Numbers, added: int = 0) -> "Problem":
        """Traced values are taken to have at most `added` more gaps."""
        if self.events is not None:
            return replace(self, values=values, gaps=Gaps(values.size, values.size))
        more = Gaps(*(count + added for count in self.gaps))
        return replace(self, values=values, gaps=more if is_traced(values) else count_gaps(values))

    def map_cells(self, change: Callable[[Numbers, float], Numbers]) -> "Problem":
        """With `change(array, fill)` for each array, beside `values`, that runs over the cells.

        `fill` is a harmless value for it in a gap.
        """
        fills = {"design": 0.0, "known": 1.0, "offset": 0.0, "trials": 0.0, "censored": 0.0}
        fills["effects"] = 0.0
        arrays = {name: array for name in fills if (array := getattr(self, name)) is not None}
        return replace(self, **{name: change(array, fills[name]) for name, array in arrays.items()})

    def take(self, index: np.ndarray) -> "Problem":
        """At some of the sites, which keep their identities."""
        part = self.map_cells(lambda array, _: array if array.shape[1] == 1 else array[:, index])
        return replace(part, sites=self.sites.take(index)).with_values(self.values[:, index])

    def without(self, index: np.ndarray) -> "Problem":
        """With gaps in place of the readings at some of the sites."""
        values = np.array(self.values)
        values[:, index] = np.nan
        return self.with_values(values)

    def as_events(self) -> "Problem":
        """As a list of every cell."""
        steps, sites, _ = self.shape

        def flat(array: Numbers, _: float = 0.0) -> Numbers:
            whole = namespace(array).broadcast_to(array, (steps, sites, array.shape[2]))
            return whole.reshape(1, steps * sites, array.shape[2])

        events = as_events(self.sites, steps, self.step)
        return replace(self.map_cells(flat), sites=events).with_values(flat(self.values))

    def during(self, times: slice) -> "Problem":
        """At some consecutive times of a grid."""
        inputs = {name: series[times] for name, series in self.inputs.items()}
        part = self.map_cells(lambda array, _: array if len(array) == 1 else array[times])
        return replace(part, inputs=inputs, sites=self.sites.during(times)).with_values(
            self.values[times]
        )

    def until(self, steps: int) -> "Problem":
        """The first `steps` times."""
        if self.events is not None:
            return self.without(np.flatnonzero(self.events.step >= steps))
        return self.during(slice(steps))

    def joined(self, extra: Sites) -> "Problem":
        """With more sites, at which nothing is seen."""

        def pad(array: Numbers, fill: float) -> Numbers:
            widths = (0, 0), (0, len(extra)), (0, 0)
            return namespace(array).pad(array, widths, constant_values=fill)

        whole = self.map_cells(
            lambda array, fill: array if array.shape[1] == 1 else pad(array, fill)
        )
        added = self.shape[0] * len(extra) * self.shape[2]
        whole = replace(whole, sites=self.sites.join(extra))
        return whole.with_values(pad(self.values, np.nan), added)


class Observations(eqx.Module):
    """What a solver conditions on: zero-mean Gaussian data, up to a regression on the design.

    Attributes:
        data: `(time, site, variable, column)`, 0 in gaps. A likelihood has one column.
        noise: Variances that broadcast to `(time, site, variable)`, or `0.0` for none.
        penalised: How many of the design's first columns are those of random effects.
    """

    data: Float[Array, "time site variable column"]
    seen: Bool[Array, "time site variable"]
    design: Array
    sites: Sites
    noise: Any
    gaps: Gaps = eqx.field(static=True)
    penalised: int = eqx.field(static=True, default=0)

    @property
    def terms(self) -> int:
        """The number of trend coefficients, which are ordered `(term, variable)`."""
        return self.design.shape[2] * self.seen.shape[2]

    def integrated(self, reml: bool) -> Integrated:
        """The columns whose coefficients a likelihood integrates out."""
        fixed = self.terms - self.penalised
        return Integrated(self.penalised + reml * fixed, self.penalised, fixed + self.data.shape[3])

    def with_prior(self, gram: Array) -> Array:
        """A Gram matrix that ends in these columns, plus the precision of the random effects."""
        return self.integrated(False).with_prior(gram)

    def columns(self) -> Float[Array, "time site variable column"]:
        """The trend's columns followed by the data's."""
        design = by_variable(self.design, self.seen.shape[2])
        return jnp.concatenate(
            [jnp.broadcast_to(design, (*self.seen.shape, self.terms)), self.data], axis=3
        )

    def take(self, index: Array) -> "Observations":
        """At some of the sites."""

        def cut(array: Any) -> Any:
            return array if is_off(array) or array.shape[1] == 1 else jnp.asarray(array)[:, index]

        arrays = {name: cut(getattr(self, name)) for name in ("data", "seen", "design", "noise")}
        return replace(self, sites=self.sites.take(index), **arrays)

    def extended(self, steps: int) -> "Observations":
        """With `steps` more times, at which nothing is seen."""

        def pad(array: Any, mode: str = "constant") -> Any:
            if is_off(array) or (mode == "edge" and len(array) == 1):
                return array
            return jnp.pad(array, [(0, steps)] + [(0, 0)] * (array.ndim - 1), mode)

        return replace(
            self,
            data=pad(self.data),
            seen=pad(self.seen),
            design=pad(self.design, "edge"),
            noise=pad(self.noise, "edge"),
        )


def side_by_side(first: Numbers, second: Numbers) -> Numbers:
    """The columns of two `(time or 1, site or 1, term)` designs."""
    xp, cells = namespace(first, second), np.broadcast_shapes(first.shape[:2], second.shape[:2])
    return xp.concatenate([xp.broadcast_to(x, (*cells, x.shape[2])) for x in (first, second)], 2)


def by_variable(design: Any, variables: int) -> Any:
    """`(time, site, variable, coefficient)` columns that give each variable its own trend."""
    spread = design[:, :, None, :, None] * np.eye(variables)[:, None, :]
    return spread.reshape(*design.shape[:2], variables, design.shape[2] * variables)


class Centring(NamedTuple):
    """What `observe` took out of the data.

    Attributes:
        shift: `(term, variable)` least-squares coefficients, to be added to a solver's.
        memory: For each component with inputs, the state of its mean after the last time.
        log_jacobian: Of the transform.
    """

    shift: Array
    memory: tuple[Any, ...]
    log_jacobian: Array


def driven_mean(
    model: Model, sites: Sites, inputs: dict[str, Any], memory: tuple[Any, ...] | None = None
) -> tuple[Any, tuple[Any, ...]]:
    """The components' response to their inputs, and the memory from which later times go on."""
    driven = [part for part in model.parts if part.input_names]
    memory = (None,) * len(driven) if memory is None else memory
    results = [part.response(sites, inputs, m) for part, m in zip(driven, memory, strict=True)]
    return sum(mean for mean, _ in results), tuple(state for _, state in results)


def noise_variance(model: Model, problem: Problem) -> Numbers | float:
    """That of each reading, with three axes, or `0.0` if there is none."""
    return Noise.of(model, problem.known).at(problem.sites.identity)


def has_bounds(model: Model, problem: Problem) -> bool:
    """Whether some readings may be only bounds: censored, or at a floor."""
    return model.floor is not None or problem.censored is not None


def is_gaussian(model: Model, problem: Problem) -> bool:
    """Whether the readings need no pseudo-readings to stand for them."""
    return model.family is None and not has_bounds(model, problem)


def bounds(model: Model, problem: Problem) -> Numbers:
    """-1 where a latent value is at most its reading's, 1 where it is at least that, or else 0."""
    xp = namespace(problem)
    side = xp.zeros(problem.values.shape) + (0 if problem.censored is None else problem.censored)
    side = side if model.floor is None else xp.where(problem.values <= model.floor, -1, side)
    return xp.where(xp.isnan(problem.values), 0, side)


def observe(
    model: Model, problem: Problem, earlier: Centring | None = None, *, complete: bool = False
) -> tuple[Observations, Centring]:
    """Transform and centre the data, going on from `earlier` rows if there are any.

    Taking out a least-squares trend first changes no result. It keeps a large mean from
    cancelling in the Gram matrix. With `complete`, no gap is looked for, which saves copies of
    the data; a NaN then spreads.
    """
    seen = jnp.ones(problem.values.shape, bool) if complete else ~jnp.isnan(problem.values)
    values = jnp.where(seen, problem.values, 1)
    log_jacobian = jnp.zeros((), values.dtype)
    if not isinstance(model.transform, Untransformed):  # XLA would sum an array of zeros
        exact, points = seen, values
        if has_bounds(model, problem):  # These have a probability, and not a density.
            exact &= bounds(model, problem) == 0
            points = jnp.where(exact, values, 1)
        log_jacobian = jnp.where(exact, model.transform.log_slope(points, exact), 0).sum()
    mean, memory = driven_mean(model, problem.sites, problem.inputs, earlier and earlier.memory)
    mean = mean if problem.offset is None else mean + problem.offset
    values = jnp.where(seen, model.transform.forward(values) - mean, 0)
    design = jnp.asarray(problem.design)
    shift = problem.trend if earlier is None else earlier.shift
    shift = _least_squares(design, values, seen) if shift is None else shift
    if design.shape[2]:
        values = jnp.where(seen, values - (design[..., None] * shift).sum(axis=2), 0)
    noise = noise_variance(model, problem)
    penalised = 0 if problem.effects is None else problem.effects.shape[2]
    design = jnp.asarray(problem.regressors)
    observations = Observations(
        values[..., None], seen, design, problem.sites, noise, problem.gaps, penalised
    )
    return observations, Centring(jnp.asarray(shift), memory, log_jacobian)


def _least_squares(design: Array, values: Array, seen: Array) -> Float[Array, "term variable"]:
    terms = design.shape[2]
    if not terms:
        return jnp.zeros((0, values.shape[2]))
    flat = tuple(axis for axis in (0, 1) if design.shape[axis] == 1)
    rows = design.reshape(-1, terms)

    def solve(total: Array, count: Array) -> Array:
        weighted = jnp.column_stack([rows * count.reshape(-1, 1), total.ravel()])
        return regress(rows.T @ weighted, terms).coefficients[:, 0]

    sums = (x.astype(values.dtype).sum(axis=flat, keepdims=True) for x in (values, seen))
    return jax.vmap(solve, 2, 1)(*map(jax.lax.stop_gradient, sums))
