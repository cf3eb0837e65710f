"""Running batches in this process, or on the workers of a Dask cluster."""

import contextlib
import functools
import pickle
from collections.abc import Callable, Generator, Sequence
from typing import Any

from stjax.numerics.arrays import in_float64
from stjax.numerics.progress import progress_bar

Task = tuple[int, Any, int]
"""The number of a job, the argument to call it with, and how many fits that makes."""


def check_client(client: Any) -> None:
    if client is not None and not all(hasattr(client, name) for name in ("submit", "cancel")):
        raise TypeError(
            f"client is {client!r}, but it must be a dask.distributed.Client; install that with "
            "pip install 'stjax[dask]'"
        )


def run_tasks(
    jobs: Sequence[Callable[[Any], Any]],
    tasks: Sequence[Task],
    keep: Callable[[int, Any], None],
    client: Any,
    progress: bool | None,
    done: int = 0,
) -> None:
    """Call `keep(position, result)` once for each task, in the order in which they finish.

    `done` fits from an earlier run count towards the progress bar.
    """
    results = _here(jobs, tasks) if client is None else _on_cluster(jobs, tasks, client)
    total = done + sum(size for _, _, size in tasks)
    bar = progress_bar(None, "fitting", progress, total=total, initial=done, unit=" fits")
    with bar, contextlib.closing(results):
        for position, result in results:
            keep(position, result)
            bar.update(tasks[position][2])


def _here(jobs: Sequence[Any], tasks: Sequence[Task]) -> Generator[tuple[int, Any]]:
    for position, (job, argument, _) in enumerate(tasks):
        yield position, jobs[job](argument)


def _on_cluster(
    jobs: Sequence[Any], tasks: Sequence[Task], client: Any
) -> Generator[tuple[int, Any]]:
    from distributed import as_completed

    from stjax.study.shipping import dumps  # cloudpickle comes with Dask

    # A job is sent as a task and not scattered, so the scheduler can make it again if the worker
    # that holds it dies.
    sent = {
        job: client.submit(bytes, dumps(jobs[job]), pure=False)
        for job in dict.fromkeys(job for job, _, _ in tasks)
    }
    waiting = {
        client.submit(fit_batch, sent[job], dumps(argument), pure=False): position
        for position, (job, argument, _) in enumerate(tasks)
    }
    try:
        for future in as_completed(list(waiting), loop=client.loop):
            yield waiting[future], future.result()
            del waiting[future]
            future.release()
    finally:
        if client.status == "running":
            client.cancel([*waiting, *sent.values()])


@in_float64
def fit_batch(job: bytes, argument: bytes) -> Any:
    """What a worker runs, and the name of its tasks on the dashboard."""
    return _unpacked(job)(pickle.loads(argument))


@functools.lru_cache(maxsize=4)
def _unpacked(job: bytes) -> Any:
    """One copy for all the batches, since a new copy of a user's function would compile again."""
    return pickle.loads(job)
