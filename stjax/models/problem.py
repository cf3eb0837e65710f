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
from stjax.models.transforms import Untransformed
from stjax.numerics.gls import regress
from stjax.numerics.parameters import is_off, replace
from stjax.space.events import Events, as_events
from stjax.space.sites import Sites

PSEUDO = "pseudo-variance"
"""As a known variance: one for every cell, which the Laplace approximation will supply."""


class Problem(eqx.Module):
    """A panel, with all that a model reads from its labels turned into numbers.

    Attributes:
        values: `(time, site, variable)` on the data's scale, with NaN for gaps.
        design: The trend's orthonormal columns, `(time or 1, site or 1, term)`.
        design_logdet: `log|W|`, where `W` maps their coefficients to those of the terms.
        inputs: Exogenous series by name.
        known: Known noise variances `(time or 1, site or 1, variable or 1)`, or `None`.
        offset: A known term of the mean, `(time or 1, site or 1, 1)`, or `None`; as is `trials`.
        trend: `(term, variable)` coefficients at which predictions hold the trend, or `None`.
        step: How long a step lasts: in days for dates, and otherwise in the times' own unit.
    """

    values: Any
    sites: Sites
    design: Any
    design_logdet: Any
    inputs: dict[str, Any]
    known: Any
    gaps: Gaps = eqx.field(static=True)
    offset: Any = None
    trials: Any = None
    trend: Any = None
    step: float = eqx.field(static=True, default=1.0)

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.values.shape[-3:]

    def with_values(self, values: np.ndarray) -> "Problem":
        return replace(self, values=values, gaps=count_gaps(values))

    def _cellwise(self, change: Callable[[Any], Any]) -> dict[str, Any]:
        """The arrays beside `values` that run over times and sites, each changed."""
        names = ("design", "known", "offset", "trials")
        return jax.tree.map(change, {name: getattr(self, name) for name in names})

    def take(self, index: np.ndarray) -> "Problem":
        """At some of the sites, which keep their identities."""

        def cut(array: Any) -> Any:
            return array if array.shape[1] == 1 else array[:, index]

        part = replace(self, sites=self.sites.take(index), **self._cellwise(cut))
        return part.with_values(self.values[:, index])

    def without(self, index: np.ndarray) -> "Problem":
        """With gaps in place of the readings at some of the sites."""
        values = np.array(self.values)
        values[:, index] = np.nan
        if isinstance(
            self.sites, Events
        ):  # No solver of Points reads `gaps`; folds share programs.
            return replace(self, values=values)
        return self.with_values(values)

    def as_events(self) -> "Problem":
        """In the form of Points: one row, of every cell."""

        def flat(array: Any) -> Any:
            whole = np.broadcast_to(array, (*self.shape[:2], array.shape[2]))
            return whole.reshape(1, self.shape[0] * self.shape[1], array.shape[2])

        events = as_events(self.sites, self.shape[0], self.step)
        return replace(self, sites=events, **self._cellwise(flat)).with_values(flat(self.values))

    def until(self, steps: int) -> "Problem":
        """The first `steps` times."""
        if isinstance(self.sites, Events):
            return self.without(np.flatnonzero(self.sites.step >= steps))
        inputs = {name: series[:steps] for name, series in self.inputs.items()}
        part = replace(self, inputs=inputs, **self._cellwise(lambda x: x[:steps]))
        return part.with_values(self.values[:steps])

    def joined(self, extra: Sites) -> "Problem":
        """With more sites, at which nothing is seen."""

        def pad(array: Any) -> Any:
            if array.shape[1] == 1:
                return array
            return np.pad(array, ((0, 0), (0, len(extra)), (0, 0)), "edge")

        whole = replace(self, sites=self.sites.join(extra), **self._cellwise(pad))
        blank = np.full((self.shape[0], len(extra), self.shape[2]), np.nan)
        return whole.with_values(np.concatenate([self.values, blank], axis=1))


class Observations(eqx.Module):
    """What a solver conditions on: zero-mean Gaussian data, up to a regression on the design.

    Attributes:
        data: `(time, site, variable, column)`, 0 in gaps. A likelihood has one column.
        noise: Variances that broadcast to `(time, site, variable)`, or `0.0` for none.
    """

    data: Float[Array, "time site variable column"]
    seen: Bool[Array, "time site variable"]
    design: Array
    sites: Sites
    noise: Any
    gaps: Gaps = eqx.field(static=True)

    @property
    def terms(self) -> int:
        """The number of trend coefficients, which are ordered `(term, variable)`."""
        return self.design.shape[2] * self.seen.shape[2]

    def columns(self) -> Float[Array, "time site variable column"]:
        """The trend's columns followed by the data's."""
        design = by_variable(self.design, self.seen.shape[2])
        return jnp.concatenate(
            [jnp.broadcast_to(design, (*self.seen.shape, self.terms)), self.data], axis=3
        )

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


def noise_variance(noise: Any, known: Any) -> Any:
    """Estimated plus known variances, with three axes, or `0.0` if there are neither."""
    if is_off(noise):
        return 0.0 if known is None else known
    noise = noise.reshape((1,) * (3 - noise.ndim) + noise.shape)
    return noise if known is None else noise + known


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
        log_jacobian = jnp.where(seen, model.transform.log_slope(values, seen), 0).sum()
    mean, memory = driven_mean(model, problem.sites, problem.inputs, earlier and earlier.memory)
    mean = mean if problem.offset is None else mean + problem.offset
    values = jnp.where(seen, model.transform.forward(values) - mean, 0)
    design = jnp.asarray(problem.design)
    shift = problem.trend if earlier is None else earlier.shift
    shift = _least_squares(design, values, seen) if shift is None else shift
    if design.shape[2]:
        values = jnp.where(seen, values - (design[..., None] * shift).sum(axis=2), 0)
    noise = noise_variance(model.noise, problem.known)
    observations = Observations(values[..., None], seen, design, problem.sites, noise, problem.gaps)
    return observations, Centring(shift, memory, log_jacobian)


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
