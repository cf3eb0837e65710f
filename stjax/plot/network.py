"""The data beside the model: where and when they were read, and their variogram."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from stjax.data.points import Data, Points
from stjax.plot import canvas
from stjax.plot.canvas import BLUE, INK
from stjax.plot.picking import quantity
from stjax.plot.surface import Surface

_MOST_COLUMNS = 1500


def overview(data: Data, axes: Any) -> None:
    """A map of each place's mean reading; and the gaps, or for Points the count over time."""
    readings = quantity(data)
    means = readings.mean("time") if "time" in readings.dims else readings
    Surface(means).draw(axes[0], means, readings.name, cmap="viridis")
    axes[0].set_title("Readings" if isinstance(data, Points) else "Mean reading")
    if isinstance(data, Points):
        timed = data.times is not None and data.times.nunique() > 1
        values = readings.to_numpy()
        axes[1].hist(data.times if timed else values[np.isfinite(values)], 50, color=BLUE)
        canvas.label(axes[1], "Times" if timed else "Values", "", "readings")
        if timed and data.times is not None:
            canvas.time_axis(axes[1], data.times)
        return
    seen = np.isfinite(readings.to_numpy())
    first = np.unique(np.linspace(0, len(seen), _MOST_COLUMNS, endpoint=False).astype(int))
    share = np.add.reduceat(seen, first, dtype=float) / np.diff(first, append=len(seen))[:, None]
    order = np.argsort(-seen.sum(axis=0), kind="stable")
    rows = 1 + np.arange(len(order))
    style = {"cmap": "Blues", "vmin": 0, "vmax": 1.4, "rasterized": True}
    axes[1].pcolormesh(data.times[first], rows, share[:, order].T, **style)
    canvas.label(axes[1], "Readings in blue, gaps in white", "", "stations, the fullest first")
    canvas.time_axis(axes[1], data.times)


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
