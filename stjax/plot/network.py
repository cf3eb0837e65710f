"""The data beside the model: where and when they were read, and their variogram."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from stjax.data.points import Points
from stjax.data.readings import Data
from stjax.plot import canvas
from stjax.plot.canvas import BLUE, INK
from stjax.plot.picking import caption, quantity
from stjax.plot.surface import Surface

_MOST_COLUMNS = 1500


def overview(data: Data, axes: Any) -> None:
    """A map of each place's mean reading; and the gaps, or for Points the count over time."""
    readings = quantity(data)
    means = readings.mean("time") if "time" in readings.dims else readings
    Surface(means).draw(axes[0], means, readings.name, cmap="viridis")
    if isinstance(data, Points):
        axes[0].set_title("Readings")
        _histogram(readings.to_numpy(), data.times, axes[1])
    else:
        axes[0].set_title("Mean reading")
        _gaps(np.isfinite(readings.to_numpy()), readings.indexes["time"], axes[1])


def _histogram(values: np.ndarray, times: pd.Index | None, ax: Axes) -> None:
    """Of the times, or of the values if they are of one time."""
    if times is None or times.nunique() < 2:
        ax.hist(values[np.isfinite(values)], 50, color=BLUE)
        canvas.label(ax, "Values", "", "readings")
    else:
        ax.hist(times, 50, color=BLUE)
        canvas.time_axis(canvas.label(ax, "Times", "", "readings"), times)


def _gaps(seen: np.ndarray, times: pd.Index, ax: Axes) -> None:
    """Which `(time, site)` cells hold a reading."""
    first = np.unique(np.linspace(0, len(seen), _MOST_COLUMNS, endpoint=False).astype(int))
    share = np.add.reduceat(seen, first, dtype=float) / np.diff(first, append=len(seen))[:, None]
    order = np.argsort(-seen.sum(axis=0), kind="stable")
    # Cells are given by their edges, since the width of a lone one cannot be told from its middle.
    rows = 0.5 + np.arange(len(order) + 1)
    style = {"cmap": "Blues", "vmin": 0, "vmax": 1.4, "rasterized": True}
    if len(times) == 1:
        ax.pcolormesh([-0.5, 0.5], rows, share[:, order].T, **style)
        ax.set_xticks([0], [caption(times[0])])
    else:
        step = times[-1] - times[-2]
        edges = times[first].append(times[-1:] + step) - step / 2
        ax.pcolormesh(edges, rows, share[:, order].T, **style)
        canvas.time_axis(ax, times)
    canvas.label(ax, "Readings in blue, gaps in white", "", "stations, the fullest first")


def variogram_band(found: pd.DataFrame, drawn: np.ndarray, lonlat: bool, ax: Axes) -> None:
    """A variogram's bins, over the range and the mean of `(draw, bin)` semivariances."""
    distance = found["distance"]
    ends = drawn.min(axis=0), drawn.max(axis=0)
    ax.fill_between(distance, *ends, color=BLUE, alpha=0.22, linewidth=0, label="the model's draws")
    ax.plot(distance, drawn.mean(axis=0), color=BLUE, label="their mean")
    sizes = 8 + 50 * found["pairs"] / found["pairs"].max()
    ax.scatter(distance, found["semivariance"], sizes, color=INK, label="the data", zorder=3)
    ax.set(xlim=(0, None), ylim=(0, None))
    ax.legend(frameon=False, fontsize="small", loc="lower right")
    canvas.label(ax, "", "distance, km" if lonlat else "distance", "semivariance")
