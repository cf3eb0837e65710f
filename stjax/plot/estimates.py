"""Estimates beside what they estimate: variograms, and the replicates of a study."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes

from stjax.data.labels import listing
from stjax.geostat.empirical import Covariogram, Variogram
from stjax.geostat.variogram_fit import VariogramFit
from stjax.plot import canvas
from stjax.plot.canvas import BLUE, INK, ORANGE

if TYPE_CHECKING:
    from stjax.study.results import Study

_BOX: dict[str, Any] = {
    "patch_artist": True,
    "boxprops": {"facecolor": (BLUE, 0.3), "edgecolor": BLUE},
    "medianprops": {"color": INK},
    "flierprops": {"marker": ".", "markersize": 3},
}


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
    result: "Study | Mapping[Any, Study]",
    parameters: str | Sequence[str] | None = None,
    *,
    columns: int = 4,
    axes: Any = None,
) -> np.ndarray:
    """A box plot of the estimates of each parameter, with a dashed line at the truth.

    Fits that failed are left out, and counted under their box.

    Args:
        result: From `st.study`. The scenarios of a grid, or of a dict, stand side by side.
        parameters: Rows of the study's table, or the start of their names; by default all.
    """
    studies = result if isinstance(result, Mapping) else {"": result}
    known = list(dict.fromkeys(label for each in studies.values() for label in each.entries))
    labels = known if parameters is None else _matching(known, parameters)
    ticks = [_tick(key, each) for key, each in studies.items()]
    axes = canvas.several(axes, len(labels), columns, (1.7 + 0.7 * len(studies), 2.8))
    for ax, label in zip(axes, labels, strict=True):
        for place, each in enumerate(studies.values()):
            if entry := each.entries.get(label):
                estimates = entry.estimate[each.converged & np.isfinite(entry.estimate)]
                ax.boxplot(estimates, positions=[place], widths=0.5, **_BOX)
                ends = [place - 0.45, place + 0.45]
                ax.plot(ends, [entry.truth] * 2, "--", color=ORANGE, zorder=3, label="truth")
        ax.set_xticks(range(len(ticks)), ticks, fontsize="small")
        ax.set_xlim(-0.5, len(ticks) - 0.5)
        canvas.label(ax, label).title.set_fontsize("medium")
    return axes


def _matching(known: list[str], parameters: str | Sequence[str]) -> list[str]:
    labels = []
    for name in [parameters] if isinstance(parameters, str) else parameters:
        found = [k for k in known if k == name or k.startswith((f"{name}.", f"{name}["))]
        if not found:
            raise ValueError(f"the study has no parameter {name!r}, only {listing(known)}")
        labels += found
    return list(dict.fromkeys(labels))


def _tick(key: Any, result: "Study") -> str:
    failed = int((~result.converged).sum())
    lines = [*(key if isinstance(key, tuple) else [key]), f"{failed} failed" if failed else ""]
    return "\n".join(filter(None, map(canvas.plain, lines)))
