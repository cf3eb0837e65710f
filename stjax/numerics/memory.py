"""How much memory a computation may plan for."""

import contextlib
import contextvars
import os
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import jax

USABLE = 0.8
"""The share of a machine's memory that may be planned for."""

_ASSUMED = contextvars.ContextVar[float | None]("assumed_memory", default=None)


class TooLargeError(MemoryError, ValueError):
    """The request needs more memory or time than this machine has."""

    def __init__(self, cause: str, remedy: str | None = None) -> None:
        super().__init__(cause if remedy is None else f"{cause}; {remedy}")
        self.cause = cause


def memory_limit() -> float:
    """Bytes that a solver may plan for: `STJAX_MEMORY_GB`, or else most of the device's memory."""
    if (stated := stated_limit() or _ASSUMED.get()) is not None:
        return stated
    device = (jax.devices()[0].memory_stats() or {}).get("bytes_limit")
    return USABLE * (device or min([_physical(), *_group_limits(Path("/"))]))


@contextlib.contextmanager
def assuming_memory(limit: float) -> Iterator[None]:
    """Plan for this many bytes, whatever the machine has, unless `STJAX_MEMORY_GB` is set."""
    token = _ASSUMED.set(limit)
    try:
        yield
    finally:
        _ASSUMED.reset(token)


def stated_limit() -> float | None:
    """`STJAX_MEMORY_GB` in bytes, if it is set."""
    text = os.environ.get("STJAX_MEMORY_GB", "").strip()
    try:
        if not text or float(text) > 0:
            return float(text) * 1e9 if text else None
    except ValueError:
        pass
    raise ValueError(
        f"STJAX_MEMORY_GB is {text!r}, but it must be a positive number of gigabytes with no "
        "unit, such as 8"
    )


def _physical() -> int:
    if sys.platform == "win32":
        import psutil

        return psutil.virtual_memory().total
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


def _group_limits(root: Path) -> Iterator[int]:
    """The limits of this process's control groups, version 1 or 2, and of all those above them.

    Containers set theirs at the top; Slurm and systemd set theirs part of the way down.
    """
    mount = root / "sys/fs/cgroup"
    for line in _text(root / "proc/self/cgroup").splitlines() or ["0::/", "0:memory:/"]:
        _, controllers, path = line.split(":", 2)
        if not controllers:
            top, name = mount, "memory.max"
        elif "memory" in controllers.split(","):
            top, name = mount / "memory", "memory.limit_in_bytes"
        else:
            continue
        group = PurePosixPath(path.lstrip("/"))
        for folder in (group, *group.parents):
            if (text := _text(top / folder / name)).isdigit():
                yield int(text)


def _text(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""
