"""The block Kalman filter: an approximation that filters a few rows of a lattice at a time.

Each block is filtered inside a window, which adds guard rows above and below. Its cells are
predicted from the window's past and from the window's earlier rows at the same time. Those
predictions multiply to a true density, which is exact once the windows cover the lattice.
"""

import math
import re
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from stjax.kalman.backward import states_given
from stjax.kalman.forms import delayed
from stjax.kalman.forward import Pass, cross_products, run_filter
from stjax.kalman.operators import Repeated
from stjax.kalman.statespace import System
from stjax.models.model import Model
from stjax.models.problem import Observations, Problem
from stjax.numerics.gls import Profile, profile
from stjax.numerics.lyapunov import stationary_cov
from stjax.solvers import costs
from stjax.solvers.columns import Smoothed
from stjax.solvers.solver import Parts, Plan, Task
from stjax.solvers.spectral import CellField
from stjax.solvers.structured import StructuredSolver
from stjax.starg.component import STARG
from stjax.starg.terms import companion, transposed

_BATCH_NUMBERS = 2**25
"""How many numbers the blocks that run side by side may hold."""
_MOST_TERMS = 100_000


class _Series(NamedTuple):
    """A window's data, with time first."""

    columns: Array
    seen: Array
    noise: Array


class Blocks(StructuredSolver):
    """`O(T R C³)` on `R x C` cells. It is never chosen unasked.

    Attributes:
        rows: Of a block.
        guard: Rows on each side of it.
        terms: The highest power in the series for `A_0⁻¹`. `None` sums it until it converges.
    """

    name: ClassVar[str] = "block"
    exact: ClassVar[bool] = False

    rows: int = eqx.field(static=True, default=4)
    guard: int = eqx.field(static=True, default=2)
    terms: int | None = eqx.field(static=True, default=None)

    @classmethod
    def plan(cls, model: Model, problem: Problem, task: Task) -> Plan | str:
        return "it is approximate; ask for it with method='block'"

    def cost(self, model: Model, problem: Problem, task: Task = "likelihood") -> Plan:
        if task in ("update", "precision"):
            raise ValueError("the block filter only estimates, smooths and filters")
        field, steps = _field(model.parts), problem.shape[0]
        blocks, width = self._windows(field)[0].shape
        step = costs.Work(products=30.0 * (max(field.p, 1) * width) ** 3)
        flops = costs.flops(step, times=blocks * steps)
        held = max(self._numbers(field, steps, task), _BATCH_NUMBERS)
        return Plan(self, flops, 8 * (held + 8 * steps * blocks * width * problem.design.shape[2]))

    def for_task(self, model: Model, problem: Problem, task: Task) -> "Blocks":
        self.cost(model, problem, task)
        return self

    def _numbers(self, field: STARG, steps: int, task: Task) -> int:
        """Roughly how many one window holds."""
        width = self._windows(field)[0].shape[1]
        kept = 20 * math.isqrt(steps) if task == "likelihood" else 5 * steps
        return kept * (max(field.p, 1) * width) ** 2 + 3 * (self.terms or 4) * width * field.sites

    def _windows(self, field: STARG) -> tuple[np.ndarray, np.ndarray]:
        """The `(block, cell)` sites of each window, ascending, and which are the block's own."""
        rows, columns = field.shape or (0, 0)
        height = min(self.rows + 2 * self.guard, rows)
        tops = np.arange(0, rows, self.rows)[:, None]
        first = tops - self.guard
        first = first if field.boundary == "torus" else first.clip(0, rows - height)
        covered = np.sort((first + np.arange(height)) % rows)
        cells = (covered[:, :, None] * columns + np.arange(columns)).reshape(len(tops), -1)
        return cells, cells // columns // self.rows == tops // self.rows

    def _system(self, field: STARG, cells: Array, columns: int) -> System:
        """The window's part of the reduced form."""
        units = (cells[:, None] == jnp.arange(field.sites)).astype(float)
        first, *later = (
            transposed(lambda x, row=row: field.neighbours.combine(row, x), units)
            for row in jnp.asarray(field.polynomial())
        )
        inverse = _series(first, units, self.terms)
        shocks = field.variance * inverse @ inverse.T
        transition = companion([-lag(inverse) @ units.T for lag in later] or [0 * shocks])
        cov = jnp.pad(shocks, (0, len(transition) - len(cells)))
        design = Repeated(jnp.eye(1, max(field.p, 1)), len(cells))
        return System(
            {"transition": transition, "state_cov": cov, "design": design},
            {},
            jnp.zeros((len(cov), columns)),
            stationary_cov(transition, cov) if field.stationary else cov,
        )

    def _each(
        self, run: Callable[..., Any], field: STARG, observations: Observations, task: Task
    ) -> Any:
        """`run(system, series, own)` for every window, by `vmap` in batches that fit in memory."""
        seen = observations.seen[:, :, 0]
        noise = jnp.broadcast_to(observations.noise, observations.seen.shape)[:, :, 0]
        whole = _Series(observations.columns()[:, :, 0], seen, noise)

        @jax.checkpoint
        def one(window: tuple[Array, Array]) -> Any:
            cells, own = window
            system = self._system(field, cells, whole.columns.shape[2])
            return run(system, _Series(*(x[:, cells] for x in whole)), own)

        cells, own = self._windows(field)
        most = max(_BATCH_NUMBERS // self._numbers(field, len(seen), task), 1)
        size = max(k for k in range(1, min(most, len(cells)) + 1) if not len(cells) % k)
        batches = tuple(x.reshape(-1, size, x.shape[1]) for x in (cells, own))
        return jax.tree.map(lambda x: lax.collapse(x, 0, 2), lax.map(jax.vmap(one), batches))

    def likelihood(self, parts: Parts, observations: Observations, reml: bool) -> Profile:
        logdets, grams = self._each(_in_segments, _field(parts), observations, "likelihood")
        return profile(logdets.sum(), grams.sum(axis=0), observations.integrated(reml))[0]

    def smooth(
        self, parts: Parts, observations: Observations, lead: int | None, horizon: int, after: Any
    ) -> Smoothed:
        def moments(system: System, series: _Series, own: Array) -> Any:
            system, run, logdet, grams = _filter(system, series, own)
            means, covs = states_given(system, run, lead)
            return means[:, : len(own)], jnp.diagonal(covs, 0, 1, 2)[:, : len(own)], logdet, grams

        field = _field(parts)
        *states, logdets, grams = self._each(
            moments, field, observations.extended(horizon), "smooth"
        )
        # Blocks and their own cells both ascend, so this lists the sites in order.
        block, cell = np.nonzero(self._windows(field)[1])
        grams = jnp.cumsum(grams.sum(axis=0), axis=0)
        return Smoothed(
            CellField(*(x[block, :, cell].swapaxes(0, 1) for x in states)),
            logdets.sum(),
            grams[-1],
            None if lead is None else delayed(grams, lead),
            None,
        )


def block_solver(method: str) -> Blocks | None:
    """The filter that `"block"` or `"block(rows=4, guard=2, terms=15)"` names, or else `None`."""
    found = re.fullmatch(r"block(?:\((.*)\))?", str(method).replace(" ", ""))
    if found is None:
        return None
    settings = {}
    for item in filter(None, (found[1] or "").split(",")):
        setting = re.fullmatch(r"(rows|guard|terms)=(\d+)", item)
        if setting is None or (setting[1] == "rows" and not int(setting[2])):
            raise ValueError(
                f"method has the setting {item!r}, but the block filter takes whole numbers, as "
                "in 'block(rows=4, guard=2, terms=15)', with rows from 1"
            )
        settings[setting[1]] = int(setting[2])
    return Blocks(**settings)


def _field(parts: Any) -> STARG:
    return parts[0]


def _series(first: Callable[[Array], Array], units: Array, terms: int | None) -> Array:
    """`Σ (I - A)^k` applied to `units`, where `first` applies `A`; NaN if it does not converge."""
    if terms is not None:
        return lax.fori_loop(0, terms, lambda _, total: units + total - first(total), units)

    def converged(apply: Callable[[Array], Array], start: Array) -> Array:
        small = 1e3 * jnp.finfo(start.dtype).eps * abs(start).max()

        def add(state: tuple[Array, Array, Any]) -> tuple[Array, Array, Any]:
            total, term, count = state
            return total + term, term - apply(term), count + 1

        total, term, _ = lax.while_loop(
            lambda s: (abs(s[1]).max() > small) & (s[2] < _MOST_TERMS), add, (0 * start, start, 0)
        )
        return jnp.where(abs(term).max() <= small, total, jnp.nan)

    return lax.custom_linear_solve(first, units, converged, converged)


def _filter(system: System, series: _Series, own: Array) -> tuple[System, Pass, Array, Array]:
    """Also the log-determinant, and each time's Gram matrix, of the block's own innovations."""
    system = system._replace(varying={"obs_var": series.noise})
    run = run_filter(system, series.columns, series.seen, steady=False)
    pivots = jnp.where(own & series.seen, jnp.diagonal(run.gains.whitener, 0, 1, 2), 1)
    innovations = run.innovations * own[:, None]
    grams = cross_products(innovations, innovations, by_time=True)
    return system, run, -2 * jnp.log(pivots).sum(), grams


def _in_segments(system: System, series: _Series, own: Array) -> tuple[Array, Array]:
    """The log-determinant and the Gram matrix. A gradient keeps only one segment's gains."""
    segments = math.isqrt(len(series.seen))

    def cut(array: Array) -> Array:
        padding = [(0, -len(array) % segments)] + [(0, 0)] * (array.ndim - 1)
        return jnp.pad(array, padding).reshape(segments, -1, *array.shape[1:])

    @jax.checkpoint
    def advance(start: tuple[Array, Array], piece: _Series) -> tuple[Any, Any]:
        _, run, logdet, grams = _filter(system._replace(mean=start[0], cov=start[1]), piece, own)
        return (run.next_mean, run.next_cov), (logdet, grams.sum(axis=0))

    logdets, grams = lax.scan(advance, (system.mean, system.cov), jax.tree.map(cut, series))[1]
    return logdets.sum(), grams.sum(axis=0)
