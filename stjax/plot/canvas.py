"""Axes to draw on, and the colours and labels that all figures share."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates, ticker
from matplotlib.axes import Axes

BLUE, ORANGE, INK, GREY = "#1f6fb2", "#d95f02", "#222222", "#8c8c8c"


def one(ax: Axes | None, size: tuple[float, float] = (6.4, 4.0)) -> Axes:
    """`ax`, or the axes of a new figure."""
    return several(None if ax is None else [ax], 1, 1, size)[0]


def several(axes: Any, count: int, columns: int, size: tuple[float, float]) -> np.ndarray:
    """A flat array of `count` axes: those given, or those of a new figure, each `size` inches."""
    if axes is not None:
        axes = np.ravel(np.asarray(axes, dtype=object))
        if len(axes) < count:
            raise ValueError(f"this figure needs {count} axes, but {len(axes)} were given")
        return axes[:count]
    from matplotlib import pyplot

    columns = min(columns, count)
    rows = -(-count // columns)
    figure = pyplot.figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return np.array([figure.add_subplot(rows, columns, i + 1) for i in range(count)], dtype=object)


def plain(text: Any) -> str:
    """A user's label, which matplotlib must not read as mathematics."""
    return str(text).replace("$", r"\$")


def label(ax: Axes, title: Any = "", x: Any = "", y: Any = "") -> Axes:
    ax.set(title=plain(title), xlabel=plain(x), ylabel=plain(y))
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def time_axis(ax: Axes, times: pd.Index) -> None:
    """Short tick labels for dates, and whole ones for whole numbers."""
    if isinstance(times, pd.DatetimeIndex):
        locator = dates.AutoDateLocator(times.tz, minticks=3, maxticks=8)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, times.tz))
    else:
        ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=times.dtype.kind == "i"))
        ax.set_xlabel("time")
