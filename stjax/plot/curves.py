"""One site over time: readings, predictions and forecast fans."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from stjax.data.panel import Panel
from stjax.plot import canvas
from stjax.plot.canvas import BLUE, GREY, INK
from stjax.plot.picking import pick, quantity

_SIZE = (8.0, 3.4)


def series(
    values: Panel | xr.Dataset | Sequence[xr.Dataset],
    site: Any = None,
    *,
    data: Panel | None = None,
    variable: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A site's predictions with their interval, or its readings.

    Args:
        values: Predictions; a list of them at several levels, which makes a fan; or a Panel.
        site: The first by default.
        data: Readings to show as dots, over the times of the predictions.
        variable: The first by default.
    """
    bands: list[Any] = list(values) if isinstance(values, list | tuple) else [values]

    def line(source: Any, what: str = "prediction") -> xr.DataArray:
        return pick(quantity(source, what, variable), "site", site)

    centre = line(bands[0])
    if "time" not in centre.dims:
        raise ValueError("a series needs values over time")
    ax, times, name = canvas.one(ax, _SIZE), centre.indexes["time"], centre["site"].item()
    if isinstance(values, Panel):
        ax.plot(times, centre, ".-", color=INK, linewidth=0.8, markersize=2)
    else:
        bands.sort(key=lambda band: -band.attrs.get("level", 0))
        for depth, band in enumerate(bands):
            ends = line(band, "lower").to_numpy(), line(band, "upper").to_numpy()
            level = f"{100 * band.attrs['level']:g}%" if "level" in band.attrs else "interval"
            style: Any = {"color": BLUE, "alpha": 0.18 + 0.24 * depth / len(bands), "label": level}
            if len(times) > 1:
                ax.fill_between(times, *ends, linewidth=0, **style)
            else:
                ax.vlines(times, *ends, linewidth=8, **style)
        marker = "o" if len(times) == 1 else ""
        ax.plot(times, centre, color=BLUE, linewidth=1.4, marker=marker, label="prediction")
        if data is not None:
            shown = centre["variable"].item() if "variable" in centre.coords else variable
            readings = pick(quantity(data, variable=shown), "site", name).to_numpy()
            inside = (data.times >= times.min()) & (data.times <= times.max())
            if inside.any():
                dots = data.times[inside], readings[inside]
                ax.plot(*dots, ".", color=INK, markersize=4, label="readings")
        _legend(ax)
    canvas.time_axis(canvas.label(ax, name, y=centre.name), times)
    return ax


def fan_after(
    data: Panel,
    site: Any,
    fan: Sequence[xr.Dataset],
    history: int,
    actual: Panel | None,
    variable: str | None,
    ax: Axes | None,
) -> Axes:
    """A station's last `history` readings, then its forecasts at several levels."""
    first = max(data.shape[0] - max(history, 1), 0)
    past = data.select(sites=[site], times=slice(data.times[first], None))
    ax = series(past, variable=variable, ax=ax)
    ax.axvline(np.asarray(data.times, dtype=object)[-1], color=GREY, linewidth=0.8, linestyle=":")
    return series(fan, site, data=actual, variable=variable, ax=ax)


def _legend(ax: Axes) -> None:
    """In a strip above the curves, where it hides none of them."""
    ax.margins(x=0.01, y=0.16)
    ax.legend(loc="upper left", ncols=5, frameon=False, fontsize="small", borderaxespad=0)
