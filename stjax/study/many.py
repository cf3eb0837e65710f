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
from stjax.models.hurdle import Hurdle, as_hurdle, split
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
from stjax.workflow.estimating import options_of_part
from stjax.workflow.results.fit import Fit
from stjax.workflow.results.hurdle import HurdleFit

Item = tuple[Estimator, Problem]
Member = tuple[Hashable, str]
"""A panel's label, and the name of a hurdle's part or else nothing."""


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
    model: Model | Hurdle,
    panels: Iterable[Data] | Mapping[Any, Data],
    *,
    fixed: str | Iterable[str] = (),
    method: str = "ml",
    solver: str | Neighbours = "auto",
    optimizer: Any = None,
    max_steps: int = 1000,
    penalty: Callable[[Any], Any] | None = None,
    priors: Mapping[str, Any] | None = None,
    approximation: str = "auto",
    batch_size: int | None = None,
    vectorize: bool | None = None,
    client: Any = None,
    progress: bool | None = None,
) -> Fits:
    """What `st.fit` gives for each of a list or dict of Panels or Points.

    Each has its own sites, times, gaps and starting values. Panels of one shape share a compiled
    program. One for which the Laplace approximation fails its check is then fitted again by itself.
    The other arguments are those of `st.fit` and `st.study`.

    Warns:
        FitWarning: Once, naming the panels whose fits have warnings of their own.
    """
    hurdle = as_hurdle(model)
    for part in [model] if hurdle is None else hurdle.models.values():
        check_model("model", part)
    check_client(client)
    others = {"optimizer": optimizer, "penalty": penalty, "priors": priors}
    others["approximation"] = approximation
    options = options_for(hurdle or model, fixed, max_steps, method=method, solver=solver, **others)
    labelled = _labelled(panels)
    setups = _setups(hurdle or model, labelled, options)
    jobs, tasks, members = [], [], []
    for group in _alike(setups):
        cells = next(iter(group.values()))[1].values.size
        batching, labels = Batching.of(batch_size, vectorize, cells, client), list(group)
        for first in range(0, len(labels), batching.size):
            members.append(labels[first : first + batching.size])
            arrays = [eqx.filter(group[label], eqx.is_array) for label in members[-1]]
            tasks.append((len(jobs), list(map(jax.tree.leaves, arrays)), len(arrays)))
        jobs.append(functools.partial(_fit_batch, group[labels[0]], batching))
    estimates: dict[Member, Estimates] = {}

    def keep(position: int, found: Estimates) -> None:
        for row, label in enumerate(members[position]):
            estimates[label] = jax.tree.map(lambda x, row=row: x[row], found)

    run_tasks(jobs, tasks, keep, client, progress)
    parts = {member: _finish(setup, estimates[member]) for member, setup in setups.items()}
    if hurdle is None:
        fits: dict[Hashable, Fit] = {label: parts[label, ""] for label in labelled}
    else:
        fits = {
            label: HurdleFit.of(parts[label, "presence"], parts[label, "amount"], panel)
            for label, panel in labelled.items()
        }
    if troubled := [label for label, fit in fits.items() if fit.report.problems]:
        message = (
            f"{len(troubled)} of {len(fits)} fits have warnings, in their summaries: panels "
            f"{listing(troubled)}. The first: {fits[troubled[0]].report.problems[0]}"
        )
        warnings.warn(message, FitWarning, stacklevel=3)
    return Fits(fits)


def _labelled(panels: Any) -> dict[Hashable, Data]:
    if not isinstance(panels, Iterable):
        raise TypeError(
            f"panels must be a list or dict of Panels or Points, not {type(panels).__name__}"
        )
    pairs = panels.items() if isinstance(panels, Mapping) else enumerate(panels)
    labelled: dict[Hashable, Data] = dict(pairs)
    if not labelled:
        raise ValueError("panels is empty; give at least one")
    if is_traced(*labelled.values()):
        raise TypeError("st.fit_many cannot be traced; it compiles its own batches")
    return labelled


def _setups(
    model: Model | Hurdle, panels: dict[Hashable, Data], options: Options
) -> dict[Member, Setup]:
    names = model.models if isinstance(model, Hurdle) else ()
    own = {"": options} | {name: options_of_part(options, name) for name in names}
    setups = {}
    for label, panel in panels.items():
        where = f"in panel {label!r}"
        try:
            parts = split(model, panel) if isinstance(model, Hurdle) else [("", model, panel)]
            for name, part, readings in list(parts):
                where = f"in panel {label!r}" + (f", in the hurdle's {name} model" if name else "")
                setups[label, name] = Setup.of(part, readings, own[name])
        except (ValueError, TypeError) as error:
            error.args = (f"{where}: {error}",)
            raise
    return setups


def _alike(setups: dict[Member, Setup]) -> Iterator[dict[Member, Item]]:
    """Groups that differ only in the numbers that they hold, each sized for its most gaps."""
    groups: dict[Any, dict[Member, Setup]] = {}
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
    """Where `st.fit` would raise, this warns, so that one panel costs no other its fit."""
    fitted = setup.finish(found)
    if not np.isfinite(found.loglik):
        problem = (
            "The likelihood is not finite at the starting values, so there are no estimates; give "
            "the model noise or a nugget, or other starts."
        )
        report = dataclasses.replace(fitted.report, problems=(problem,))
        return Fit(*fitted._replace(report=report))
    try:
        return Fit(*setup.checked(fitted, False))
    except ValueError as error:
        if not setup.provisional:
            raise
        kept = setup._replace(provisional=False).checked(fitted, False)
        return Fit(*kept.with_remarks(problems=[f"Expectation propagation failed: {error}."]))
