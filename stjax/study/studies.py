"""`study`: simulate and fit many replicates, over a grid of scenarios."""

import os
import warnings
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np

from stjax.estimation.report import FitWarning
from stjax.estimation.wald import normal_quantile
from stjax.numerics.arrays import in_float64
from stjax.study.checkpoint import Checkpoint
from stjax.study.devices import check_count
from stjax.study.replicates import Records
from stjax.study.results import Study, StudyGrid
from stjax.study.scenarios import Label, Scenario, expand, key_bits
from stjax.study.workers import check_client, run_tasks


@in_float64
def study(
    key: Any,
    truth: Any = None,
    like: Any = None,
    n: int = 1000,
    *,
    model: Any = None,
    method: Any = "ml",
    fixed: Any = (),
    solver: Any = "auto",
    approximation: Any = "auto",
    scenarios: Mapping[Hashable, Mapping[str, Any]] | None = None,
    level: float = 0.95,
    optimizer: Any = None,
    max_steps: int = 1000,
    penalty: Callable[[Any], Any] | None = None,
    priors: Mapping[str, Any] | None = None,
    batch_size: int | None = None,
    vectorize: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    client: Any = None,
    progress: bool | None = None,
) -> Any:
    """Simulate `n` data sets, fit each, and return a `Study`; or a `StudyGrid` of them.

    Replicate `i` is the fit to `st.simulate(jax.random.fold_in(key, i), truth, like)`. Any of
    `truth`, `like`, `model`, `method`, `fixed`, `solver` and `approximation` may be a dict by
    label, and `method`, `solver` and `approximation` a list; every combination is then run, with
    the same key.

    Args:
        key: A JAX key or an integer seed.
        truth: The model that generates the data, with a value for every parameter.
        like: A Panel or Points, whose sites, times, covariates and gaps the data sets share. If
            it is censored, each is censored at its limits.
        model: The model to fit; by default the truth. Its numbers are the starting values of
            every replicate. Those that are `None` come from one further, pilot, data set.
        approximation: `"auto"` chooses once for all the replicates, by the check of `st.fit` on
            the pilot data at the starting values.
        scenarios: One more axis of the grid: for each label, a dict of the arguments that change
            together. It may set all those above but the key, and those of `st.fit`.
        level: Of the intervals whose coverage is counted.
        batch_size: How many data sets are held at once, over all local devices.
        vectorize: Fit a device's share of a batch in step, by `vmap`; by default not on a CPU.
        checkpoint: A folder in which each batch is kept as it finishes. The same study goes on
            from there, even with another `n`, batch size or cluster.
        client: A `dask.distributed.Client`, whose workers then run the batches.

    The other arguments are those of `st.fit`.

    Warns:
        FitWarning: If any fit failed.
    """
    n, bits = check_count("n", n), key_bits(key)
    normal_quantile(level)
    check_client(client)
    arguments = {"truth": truth, "like": like, "model": model, "method": method, "fixed": fixed}
    arguments |= {"solver": solver, "optimizer": optimizer, "max_steps": max_steps}
    arguments |= {"penalty": penalty, "priors": priors, "approximation": approximation}
    axes, points = expand(arguments, scenarios)
    ready = {}
    for label, point in points.items():
        try:
            ready[label] = Scenario.of(bits, (batch_size, vectorize, client), **point)
        except (ValueError, TypeError) as error:
            if axes:
                error.args = (f"in scenario {_show(label)}: {error}",)
            raise
    records = _run(ready, n, checkpoint, client, progress)
    studies = {k: Study(ready[k], found, level) for k, found in zip(ready, records, strict=True)}
    for label, result in studies.items():
        if trouble := result.trouble():
            where = f"In scenario {_show(label)}, " if axes else ""
            message = f"{where}{trouble}. The table counts them, and leaves them out; see .status."
            warnings.warn(message, FitWarning, stacklevel=3)
    return StudyGrid(axes, studies) if axes else studies[()]


def _show(label: Label) -> str:
    return ", ".join(map(repr, label))


def _run(
    scenarios: dict[Label, Scenario], n: int, checkpoint: Any, client: Any, progress: bool | None
) -> list[Records]:
    """The first `n` replicates of each scenario, fitting those that the checkpoint lacks."""
    store = None
    if checkpoint is not None:
        store = Checkpoint(checkpoint, {_show(k): s.identity() for k, s in scenarios.items()})
    jobs = [scenario.job for scenario in scenarios.values()]
    batches = [store.read(number) if store else [] for number in range(len(jobs))]
    tasks = []
    for number, job in enumerate(jobs):
        finished = [i for batch in batches[number] for i in batch.replicate]
        left, size = np.setdiff1d(np.arange(n), finished), job.batching.size
        pieces = (left[first : first + size] for first in range(0, len(left), size))
        tasks += [(number, piece, len(piece)) for piece in pieces]

    def keep(position: int, batch: Records) -> None:
        number = tasks[position][0]
        batches[number].append(batch)
        if store:
            store.write(number, batch)

    run_tasks(jobs, tasks, keep, client, progress, n * len(jobs) - sum(task[2] for task in tasks))
    return [Records.join(parts, n) for parts in batches]
