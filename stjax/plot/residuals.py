"""How well a fit describes its data: one-step residuals, and held-out predictions."""

from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from stjax.plot import canvas
from stjax.plot.canvas import BLUE, GREY, INK, ORANGE
from stjax.plot.picking import quantity
from stjax.plot.surface import Surface
from stjax.posterior.residuals import autocorrelations
from stjax.posterior.scores import Validation

FEWEST_TIMES = 3
"""That a Panel must have for its residuals to be drawn."""


def views(found: xr.DataArray, variable: str | None, lags: int, axes: Any) -> np.ndarray:
    """Of a fit's `residuals()`; see `plot.diagnostics`."""
    residuals = quantity(found, "", variable)
    if "point" not in found.dims:
        return _four_views(residuals, lags, axes)
    times = found["time"].to_index() if "time" in found.coords else None
    return _scattered_views(residuals, times, axes)


def _four_views(residuals: xr.DataArray, lags: int, axes: Any) -> np.ndarray:
    """Of one variable's residuals over `(time, site)`; see `plot.diagnostics`."""
    values = residuals.to_numpy()
    if values.ndim != 2 or len(values) < FEWEST_TIMES or np.isfinite(values).sum() < 3:
        raise ValueError("diagnostics need residuals at three times or more; use cross_validate")
    axes = canvas.several(axes, 4, 2, (5.0, 3.2))
    _over_time(axes[0], values, residuals.indexes["time"])
    _quantiles(axes[1], values[np.isfinite(values)])
    _autocorrelation(axes[2], values, max(min(lags, len(values) // 2), 1))
    size = (residuals**2).mean("time") ** 0.5
    reach = float(np.clip(abs(size - 1).max(), 0.25, 1))
    Surface(size).draw(axes[3], size, "", cmap="coolwarm", vmin=1 - reach, vmax=1 + reach)
    axes[3].set_title("Root mean square by site")
    return axes


def _scattered_views(residuals: xr.DataArray, times: Any, axes: Any) -> np.ndarray:
    """The same for Points. `times` has one for each residual, or is `None`."""
    values = residuals.to_numpy().ravel()
    if np.isfinite(values).sum() < 3:
        raise ValueError("diagnostics need three residuals or more")
    axes = canvas.several(axes, 4, 2, (5.0, 3.2))
    along = np.arange(len(values)) if times is None else times
    axes[0].plot(along, values, ".", color=BLUE, markersize=2, alpha=0.5, rasterized=True)
    _bounds(axes[0], 1)
    canvas.label(axes[0], "Residuals", "row" if times is None else "", "standard deviations")
    if times is not None:
        canvas.time_axis(axes[0], times)
    _quantiles(axes[1], values[np.isfinite(values)])
    grid = np.linspace(-4, 4, 41)
    axes[2].hist(values[np.isfinite(values)].clip(-4, 4), grid, density=True, color=BLUE, alpha=0.5)
    axes[2].plot(grid, [NormalDist().pdf(z) for z in grid], "--", color=ORANGE, linewidth=0.9)
    canvas.label(axes[2], "Against the normal density", "standard deviations")
    Surface(residuals).draw(axes[3], values, "", cmap="coolwarm", vmin=-3, vmax=3)
    axes[3].set_title("Residuals by place")
    return axes


def _band(ax: Axes, x: Any, values: np.ndarray) -> None:
    """The median and the middle 90% over the sites of `(x, site)` values."""
    low, middle, high = pd.DataFrame(values.T).quantile([0.05, 0.5, 0.95]).to_numpy()
    ax.fill_between(x, low, high, color=BLUE, alpha=0.25, linewidth=0, label="90% of sites")
    ax.plot(x, middle, color=BLUE, linewidth=1, marker="." if len(x) < 50 else "", label="median")
    ax.axhline(0, color=INK, linewidth=0.6)


def _bounds(ax: Axes, sd: float) -> None:
    for sign, name in ((1, "90% under the model"), (-1, None)):
        bound = sign * NormalDist(0, sd).inv_cdf(0.95)
        ax.axhline(bound, color=ORANGE, linewidth=0.9, linestyle="--", label=name)


def _over_time(ax: Axes, values: np.ndarray, times: pd.Index) -> None:
    _band(ax, times, values)
    _bounds(ax, 1)
    canvas.time_axis(canvas.label(ax, "Residuals over time", y="standard deviations"), times)


def _quantiles(ax: Axes, values: np.ndarray) -> None:
    # Even steps in the normal quantile keep the tails whole and thin only the middle.
    normal, count = NormalDist(), len(values)
    steps = np.linspace(-1, 1, 400) * normal.inv_cdf(1 - 0.5 / count)
    ranks = np.unique([round(normal.cdf(z) * count - 0.5) for z in steps]).clip(0, count - 1)
    expected = [normal.inv_cdf((rank + 0.5) / count) for rank in ranks]
    ax.axline((0, 0), slope=1, color=ORANGE, linewidth=0.9, linestyle="--")
    ax.plot(expected, np.sort(values)[ranks], ".", color=BLUE, markersize=4)
    canvas.label(ax, "Quantiles", "normal", "residuals")


def _autocorrelation(ax: Axes, values: np.ndarray, lags: int) -> None:
    _band(ax, np.arange(1, lags + 1), autocorrelations(values, lags)[0])
    counts = np.isfinite(values).sum(axis=0)
    _bounds(ax, np.median(counts[counts > 0]) ** -0.5)
    ax.locator_params("x", integer=True)
    ax.legend(frameon=False, fontsize="small")
    canvas.label(ax, "Autocorrelation", "lag, in time steps")


def validation(scores: Validation, *, variable: str | None = None, ax: Axes | None = None) -> Axes:
    """Held-out readings against their predictions, with the scores."""
    predicted, observed = (
        quantity(scores.predictions, what, variable) for what in ("prediction", "observed")
    )
    x, y = predicted.to_numpy().ravel(), observed.to_numpy().ravel()
    x, y = x[np.isfinite(x + y)], y[np.isfinite(x + y)]
    ax, row = canvas.one(ax, (4.8, 4.4)), scores.table.loc[predicted.name]
    if len(x) > 2000:
        ax.hexbin(x, y, gridsize=60, bins="log", mincnt=1, cmap="viridis", linewidths=0.1)
    else:
        ax.plot(x, y, ".", color=BLUE, alpha=0.6)
    ax.axline((y.mean(), y.mean()), slope=1, color=GREY, linewidth=0.9, linestyle="--")
    title = (
        f"RMSE {row['rmse']:.3g}; {row['coverage']:.1%} inside "
        f"{100 * scores.predictions.attrs['level']:g}% intervals"
    )
    return canvas.label(ax, title, f"predicted {predicted.name}", "held-out reading")
