"""Progress bars that appear, on stderr, only once a job has proved long."""

import sys
from collections.abc import Iterable
from typing import Any

from tqdm import tqdm


class _Lines:
    """A log cannot redraw a line, so it gets whole ones, and seldom."""

    def write(self, text: str) -> None:
        if text.strip():
            print(text.strip(), file=sys.stderr, flush=True)


def progress_bar(
    items: Iterable[Any] | None, label: str, show: bool | None = None, **options: Any
) -> tqdm:
    """`show=None` waits five seconds, `True` shows at once, and `False` never does."""
    delay = 0 if show else 5
    if not (sys.stderr.isatty() or "ipykernel" in sys.modules):
        options |= {"file": _Lines(), "mininterval": 30}
    options = {"mininterval": 0.5} | options
    return tqdm(items, label, delay=delay, disable=show is False, leave=False, **options)
