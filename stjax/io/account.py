"""What the reader understood: notes for `stjax inspect`, and warnings where it had to guess."""

import contextlib
import contextvars
import dataclasses
import inspect
import warnings
from collections.abc import Iterable, Iterator

from stjax.io.options import OF_ONE_FILE, SCOPES, Options, ReadWarning

Notes = list[tuple[str, str]]
_NOTES: contextvars.ContextVar[Notes | None] = contextvars.ContextVar("notes", default=None)


@dataclasses.dataclass
class _Arguments:
    given: set[str]
    applied: set[str]


_ARGUMENTS: contextvars.ContextVar[_Arguments | None] = contextvars.ContextVar("used", default=None)


@contextlib.contextmanager
def checking(given: Iterable[str] = ()) -> Iterator[None]:
    """Warn of each of these arguments that nothing within has `applied`.

    Blocks may nest, where several files share arguments. Then an argument counts as applied if it
    was to any of them, unless it describes one file.
    """
    outer, own = _ARGUMENTS.get(), _Arguments(set(given), set())
    token = _ARGUMENTS.set(own)
    try:
        yield
    finally:
        _ARGUMENTS.reset(token)
    unused = own.given - own.applied
    if outer is not None:
        outer.given |= own.given - set(OF_ONE_FILE)
        outer.applied |= own.applied - set(OF_ONE_FILE)
        unused &= set(OF_ONE_FILE)
    for name in sorted(unused):
        guess(f"{name}= has no effect here, as it applies to {SCOPES[name]}; leave it out")


def applied(options: Options, *names: str) -> None:
    """Record that these arguments, if `options` has them, met something that they apply to."""
    if (arguments := _ARGUMENTS.get()) is not None:
        arguments.applied.update(name for name in names if getattr(options, name) is not None)


@contextlib.contextmanager
def inspecting() -> Iterator[Notes]:
    """Collect the `(topic, text)` notes of a read, in which stations need no coordinates."""
    notes: Notes = []
    token = _NOTES.set(notes)
    try:
        yield notes
    finally:
        _NOTES.reset(token)


def is_inspecting() -> bool:
    return _NOTES.get() is not None


def note(topic: str, text: str) -> None:
    """Record something that the source made plain."""
    notes = _NOTES.get()
    if notes is not None and (topic, text) not in notes:
        notes.append((topic, text))


def guess(text: str) -> None:
    """Record an assumption, and warn of it at the line that called the reader."""
    note("assumed", text)
    if is_inspecting():
        return
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("stjax."):
        level, frame = level + 1, frame.f_back
    warnings.warn(text, ReadWarning, stacklevel=level)
