"""What the reader understood: notes for `stjax inspect`, and warnings where it had to guess."""

import contextlib
import contextvars
import inspect
import warnings
from collections.abc import Iterator

from stjax.io.options import ReadWarning

Notes = list[tuple[str, str]]
_NOTES: contextvars.ContextVar[Notes | None] = contextvars.ContextVar("notes", default=None)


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
