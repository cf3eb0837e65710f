"""`fit_many`: one model fitted to each of many panels, in compiled batches."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd

from stjax.data.gaps import Gaps
from stjax.data.labels import listing
from stjax.data.readings import Data
from stjax.estimation.estimator import Estimates, Estimator, Options
from stjax.estimation.report import FitWarning
from stjax.estimation.setup import Setup
from stjax.estimation.staging import has_stages
from stjax.models.model import Model
from stjax.models.problem import Problem
from stjax.numerics.arrays import in_float64, is_traced
from stjax.numerics.parameters import replace
from stjax.solvers.neighbours.solver import Neighbours
from stjax.study.devices import Batching, map_batch
from stjax.study.results import Tabled
from stjax.study.scenarios import check_model, options_for
from stjax.study.staged import on_host
from stjax.study.workers import check_client, run_tasks
from stjax.workflow.results.fit import Fit

Item = tuple[Estimator, Problem]


class Fits(Tabled):
    """A `Fit` for each panel. Iterate over them, or index by position or by the panels' labels.

    Attributes:
        estimates: By the names of `fit.params`, panels first, as is `stderr`.
    """

    def __init__(self, fits: dict[Hashable, Fit]) -> None:
        self._fits, self.labels = fits, list(fits)
        self.converged = np.array([fit.converged for fit in self])
        self.loglik = np.array([fit.loglik for fit in self])

    def __getitem__(self, label: Any) -> Fit:
        if label in self._fits:
            return self._fits[label]
        if isinstance(label, int | np.integer) and -len(self) <= label < len(self):
            return self._fits[self.labels[label]]
        raise KeyError(f"no panel {label!r}; there are {listing(self.labels)}")

    def __iter__(self) -> Iterator[Fit]:
        return iter(self._fits.values())

    def __len__(self) -> int:
        return len(self._fits)

    @property
    def estimates(self) -> dict[str, np.ndarray]:
        return _stack([fit.params for fit in self])

    @property
    def stderr(self) -> dict[str, np.ndarray]:
        return _stack([fit.stderr for fit in self])

    @property
    def table(self) -> pd.DataFrame:
        """Each `fit.table()`, indexed by panel and parameter, with whether the fit converged."""
        tables = [fit.table().assign(converged=fit.converged) for fit in self]
        keys = pd.Index(self.labels, tupleize_cols=False)
        return pd.concat(tables, keys=keys, names=["panel", "parameter"])

    def _heading(self) -> str:
        return f"{len(self)} fits, of which {self.converged.sum()} converged"

    def _shown(self) -> pd.DataFrame:
        estimates = self.table["estimate"].unstack(sort=False)
        return estimates.assign(loglik=self.loglik, converged=self.converged)


def _stack(named: list[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    return {name: np.stack([values[name] for values in named]) for name in named[0]}


@in_float64
def fit_many(
    model: Model,
    panels: Iterable[Data] | Mapping[Any, Data],
    *,
    fixed: str | Iterable[str] = (),
    method: str = "ml",
    solver: str | Neighbours = "auto",
    optimizer: Any = None,
    max_steps: int = 1000,
    penalty: Callable[[Any], Any] | None = None,
    priors: Mapping[str, Any] | None = None,
    batch_size: int | None = None,
    vectorize: bool | None = None,
    client: Any = None,
    progress: bool | None = None,
) -> Fits:
    """What `st.fit` gives for each of a list or dict of Panels or Points.

    Each has its own sites, times, gaps and starting values. Panels of one shape share a compiled
    program. The other arguments are those of `st.fit` and `st.study`.

    Warns:
        FitWarning: Once, naming the panels whose fits have warnings of their own.
    """
    check_model("model", model)
    check_client(client)
    others = {"optimizer": optimizer, "penalty": penalty, "priors": priors}
    options = options_for(model, fixed, max_steps, method=method, solver=solver, **others)
    setups = _setups(model, panels, options)
    jobs, tasks, members = [], [], []
    for group in _alike(setups):
        cells = next(iter(group.values()))[1].values.size
        batching, labels = Batching.of(batch_size, vectorize, cells, client), list(group)
        for first in range(0, len(labels), batching.size):
            members.append(labels[first : first + batching.size])
            arrays = [eqx.filter(group[label], eqx.is_array) for label in members[-1]]
            tasks.append((len(jobs), list(map(jax.tree.leaves, arrays)), len(arrays)))
        jobs.append(functools.partial(_fit_batch, group[labels[0]], batching))
    fits: dict[Hashable, Any] = dict.fromkeys(setups)

    def keep(position: int, found: Estimates) -> None:
        for row, label in enumerate(members[position]):
            fits[label] = _finish(setups[label], jax.tree.map(lambda x, row=row: x[row], found))

    run_tasks(jobs, tasks, keep, client, progress)
    if troubled := [label for label, fit in fits.items() if fit.report.problems]:
        message = (
            f"{len(troubled)} of {len(fits)} fits have warnings, in their summaries: panels "
            f"{listing(troubled)}. The first: {fits[troubled[0]].report.problems[0]}"
        )
        warnings.warn(message, FitWarning, stacklevel=3)
    return Fits(fits)


def _setups(model: Model, panels: Any, options: Options) -> dict[Hashable, Setup]:
    if not isinstance(panels, Iterable):
        raise TypeError(
            f"panels must be a list or dict of Panels or Points, not {type(panels).__name__}"
        )
    setups = {}
    for label, panel in panels.items() if isinstance(panels, Mapping) else enumerate(panels):
        if is_traced(panel):
            raise TypeError("st.fit_many cannot be traced; it compiles its own batches")
        try:
            setups[label] = Setup.of(model, panel, options)
        except (ValueError, TypeError) as error:
            error.args = (f"in panel {label!r}: {error}",)
            raise
    if not setups:
        raise ValueError("panels is empty; give at least one")
    return setups


def _alike(setups: dict[Hashable, Setup]) -> Iterator[dict[Hashable, Item]]:
    """Groups that differ only in the numbers that they hold, each sized for its most gaps."""
    groups: dict[Any, dict[Hashable, Setup]] = {}
    for label, setup in setups.items():
        leaves, structure = jax.tree.flatten((setup.estimator, replace(setup.problem, gaps=None)))
        kinds = tuple((x.shape, x.dtype) if eqx.is_array(x) else x for x in leaves)
        groups.setdefault((structure, kinds), {})[label] = setup
    for group in groups.values():
        gaps = Gaps(*np.max([setup.problem.gaps for setup in group.values()], axis=0).tolist())
        yield {k: (s.estimator, replace(s.problem, gaps=gaps)) for k, s in group.items()}


def _fit_batch(template: Item, batching: Batching, items: list[list[Any]]) -> Estimates:
    """`items` are the arrays of each panel; all else, such as a penalty, comes from `template`."""
    arrays, static = eqx.partition(template, eqx.is_array)
    if has_stages(template[0]):
        unflatten = jax.tree.structure(arrays).unflatten
        found = [on_host(*eqx.combine(unflatten(item), static)) for item in items]
        return jax.tree.map(lambda *fits: np.stack(fits), *found)
    stacked = jax.tree.structure(arrays).unflatten(map(np.stack, zip(*items, strict=True)))
    return map_batch(_fit, None, eqx.combine(stacked, static), batching)


def _fit(_: None, item: Item) -> Estimates:
    return item[0].run(item[1])


def _finish(setup: Setup, found: Estimates) -> Fit:
    fit = Fit(*setup.finish(found))
    if not np.isfinite(found.loglik):
        problem = (
            "The likelihood is not finite at the starting values, so there are no estimates; give "
            "the model noise or a nugget, or other starts."
        )
        fit.report = dataclasses.replace(fit.report, problems=(problem,))
    return fit
