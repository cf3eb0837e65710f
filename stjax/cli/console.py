"""What the command says: results on stdout; progress, warnings and errors on stderr."""

import contextlib
import functools
import io
import os
import re
import shlex
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any

import typer

from stjax.cli import cache

_PATIENCE = 2.0
"""Seconds before a stage is announced in a log. Bad input fails sooner, with its one line."""

_SPELLINGS = {
    "dayfirst=True": "--dayfirst",
    "dayfirst=False": "--monthfirst",
    "dayfirst=": "--dayfirst or --monthfirst",
    "lonlat=True": "--lonlat",
    "lonlat=False": "--planar",
    "lonlat=": "--lonlat or --planar",
    "scattered=True": "--scattered",
    "scattered=False": "--panel",
    "refit=True": "--refit",
}
_ARGUMENT = re.compile(r"(?<![\w'\"])([a-z_]+)=(\{.*?\}|\[.*?\]|'[^']*'|[\w.+-]*\w|)")


def say(text: str, file: Any = None) -> None:
    """One line on stderr, with no character that a terminal would act on."""
    line = "".join(c if c.isprintable() else "?" for c in " ".join(text.split()))
    print(line, file=file or sys.stderr, flush=True)


@contextlib.contextmanager
def stage(text: str) -> Iterator[None]:
    """Say what is being done: at once to a terminal, and elsewhere if it takes a while."""
    timer = threading.Timer(0 if sys.stderr.isatty() else _PATIENCE, say, [f"{text} ..."])
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        timer.join()


@contextlib.contextmanager
def with_streams() -> Iterator[None]:
    """Stand in for the streams that a process with no console lacks."""
    with (
        contextlib.redirect_stdout(sys.stdout or io.StringIO()),
        contextlib.redirect_stderr(sys.stderr or io.StringIO()),
    ):
        yield


@contextlib.contextmanager
def tidy_exit() -> Iterator[None]:
    """Within, a signal that ends the process first removes the files that are half written.

    Python handles a signal only between compiled calls, so elsewhere it is left to end the
    process at once.
    """
    from stjax.saving.archive import discard_drafts

    def end(number: int, _: FrameType | None) -> None:
        discard_drafts()
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)

    ending = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    if threading.current_thread() is not threading.main_thread():
        ending = []
    ending = [number for number in ending if signal.getsignal(number) is signal.SIG_DFL]
    for number in ending:
        signal.signal(number, end)
    try:
        yield
    finally:
        for number in ending:
            signal.signal(number, signal.SIG_DFL)


def with_flags(message: str, flags: frozenset[str]) -> str:
    """A message of the library, with the arguments that it names spelled as these flags."""

    def spelled(match: re.Match[str]) -> str:
        name, value = match.groups()
        if name not in flags:
            return match[0]
        if name in ("time", "only") and value.startswith("{"):
            pairs = re.findall(r"'(.*?)': '(.*?)'", value)
            return f"--{name} {shlex.quote(','.join(map('='.join, pairs)))}"
        value = {"[": value[1:-1].replace(", ", ",") or "none", "{": "FILE"}.get(value[:1], value)
        value = re.sub(r"'([\w/:+.-]+)'", r"\1", value)
        return _SPELLINGS.get(match[0], f"--{name.replace('_', '-')} {value}".strip())

    message = _ARGUMENT.sub(spelled, message)
    for python, command in {
        "raise max_steps": "raise --max-steps",
        "see fit.check()": "see `stjax check`",
        "give priors={}": "put priors = {} under [fit] in a model file",
        "as_lattice()": "--lattice",
        "estimate with st.fit": "estimate with `stjax fit`",
    }.items():
        message = re.sub(rf"(\w*\.)?{re.escape(python)}", command, message)
    return message


def guarded(command: Callable[..., None], flags: frozenset[str]) -> Callable[..., None]:
    """`command` with compiled programs cached, and its warnings and refusals as single lines."""

    @functools.wraps(command)
    def run(**given: Any) -> None:
        stderr = sys.stderr

        def warn(message: Any, *_: Any) -> None:
            say(f"stjax: warning: {with_flags(str(message), flags)}", stderr)

        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")
        progress = io.StringIO() if given.get("quiet") else stderr
        try:
            with warnings.catch_warnings(), contextlib.redirect_stderr(progress):
                warnings.showwarning = warn  # pyright: ignore[reportAttributeAccessIssue]
                cache.enable()
                command(**given)
                sys.stdout.flush()
        except BrokenPipeError:
            # The reader, such as `head`, has had enough; Python must not flush to it on exit.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        except (ValueError, OSError, MemoryError, ImportError) as error:
            if os.environ.get("STJAX_DEBUG"):
                raise
            say(f"stjax: error: {with_flags(str(error), flags) or 'out of memory'}")
            raise typer.Exit(1) from None

    return run
