"""Estimates beside what they estimate: variograms, and the replicates of a study."""

from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes

from stjax.data.labels import listing
from stjax.inference.summary import entries
from stjax.plot import canvas
from stjax.plot.canvas import BLUE, INK, ORANGE
from stjax.space.variogram import Covariogram, Variogram
from stjax.space.variogram_fit import VariogramFit


def variogram(
    empirical: Variogram | Covariogram,
    fitted: VariogramFit | Sequence[VariogramFit] = (),
    *,
    ax: Axes | None = None,
) -> Axes:
    """A variogram's or covariogram's bins, sized by their pairs, with any fitted curves.

    Each direction and each time lag has its own colour.
    """
    if not isinstance(empirical, Variogram | Covariogram):
        raise TypeError(f"cannot draw a {type(empirical).__name__}; give st.variogram(data)")
    fits = [fitted] if isinstance(fitted, VariogramFit) else list(fitted)
    table, ax = empirical.to_frame(), canvas.one(ax, (6.0, 3.8))
    what = "semivariance" if isinstance(empirical, Variogram) else "covariance"
    keys = [key for key in ("direction", "lag") if key in table]
    groups: list[Any] = list(table.groupby(keys)) if keys else [((), table)]
    shades = matplotlib.colormaps["viridis"](np.linspace(0, 0.85, len(groups)))
    distances = np.linspace(0, 1.03 * table["distance"].max(), 200)
    for index, (key, bins) in enumerate(groups):
        where, colour = dict(zip(keys, key, strict=True)), shades[index] if keys else BLUE
        words = [f"lag {v}" if k == "lag" else f"{np.degrees(v):.0f}°" for k, v in where.items()]
        sizes = 8 + 50 * bins["pairs"] / table["pairs"].max()
        ax.scatter(bins["distance"], bins[what], sizes, color=colour, label=", ".join(words))
        curves = [] if where.get("lag") else fits
        if keys and not curves:
            ax.plot(bins["distance"], bins[what], color=colour, linewidth=0.8)
        for number, fit in enumerate(curves):
            curve = fit.curve(distances, where.get("direction"))
            ax.plot(
                distances,
                curve if what == "semivariance" else fit.sill - curve,
                color=colour if keys else f"C{number + 1}",
                linestyle=("-", "--", ":", "-.")[number % 4],
                label=None if index else type(fit.kernel).__name__,
            )
    ax.update_datalim([(0, 0)])
    ax.autoscale_view()
    if keys or fits:
        ax.legend(frameon=False, fontsize="small")
    return canvas.label(ax, "", "distance", what)


def study(
    result: Any,
    parameters: str | Sequence[str] | None = None,
    *,
    columns: int = 4,
    axes: Any = None,
) -> np.ndarray:
    """A box plot of the estimates of each parameter, with a line at the truth.

    Replicates that did not converge are left out, and counted under their box.

    Args:
        result: From `st.study`; or a dict of such results, whose boxes then stand side by side.
        parameters: Names, or prefixes of names. By default all that vary over the replicates.
    """
    studies = result if isinstance(result, dict) else {"": result}
    found = {key: _replicates(each, parameters) for key, each in studies.items()}
    labels = list(dict.fromkeys(label for each in found.values() for label in each))
    if not labels:
        known = listing(next(iter(studies.values())).estimates)
        raise ValueError(f"no such parameter has converged estimates; the study has {known}")
    axes = canvas.several(axes, len(labels), columns, (1.8 + 0.6 * len(studies), 2.8))
    ticks = []
    for key, each in studies.items():
        failed = int((~np.asarray(each.converged)).sum())
        ticks.append(canvas.plain(key) + f"\n{failed} failed" * (failed > 0))
    for ax, label in zip(axes, labels, strict=True):
        for place, (key, each) in enumerate(studies.items()):
            if label not in found[key]:
                continue
            ax.boxplot(found[key][label], positions=[place], widths=0.5, **_BOX)
            truth = each.table["truth"].get(label, np.nan)
            ax.hlines(truth, place - 0.45, place + 0.45, ORANGE, "--", zorder=3, label="truth")
        ax.set_xticks(range(len(ticks)), ticks)
        canvas.label(ax, label).title.set_fontsize("medium")
    return axes


_BOX: dict[str, Any] = {
    "patch_artist": True,
    "boxprops": {"facecolor": (BLUE, 0.3), "edgecolor": BLUE},
    "medianprops": {"color": INK},
    "flierprops": {"marker": ".", "markersize": 3},
}


def _replicates(result: Any, parameters: str | Sequence[str] | None) -> dict[str, np.ndarray]:
    """The converged estimates of each distinct entry that is asked for."""
    wanted = [parameters] if isinstance(parameters, str) else parameters
    found = {}
    for name, values in result.estimates.items():
        values = np.asarray(values)[np.asarray(result.converged)]
        asked = wanted is None or any(f"{name}.".startswith(f"{w}.") for w in wanted)
        for label, index in entries(name, values.mean(axis=0)) if asked and len(values) else []:
            column = values[:, *index]
            if np.ptp(column) > 0:
                found[label] = column
    return found
