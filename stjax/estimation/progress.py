"""Progress bars that appear, on stderr, only once a job has proved long."""

from collections.abc import Iterable
from typing import Any

from tqdm import tqdm


def progress_bar(
    items: Iterable[Any] | None, label: str, show: bool | None = None, **options: Any
) -> tqdm:
    """`show=None` waits five seconds, `True` shows at once, and `False` never does."""
    delay = 0 if show else 5
    return tqdm(
        items, label, delay=delay, disable=show is False, leave=False, mininterval=0.5, **options
    )
