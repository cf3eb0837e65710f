"""The effects of a fit's covariates, and a mesh."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection

from stjax.data.labels import find
from stjax.plot import canvas
from stjax.plot.canvas import BLUE, GREY, INK, ORANGE
from stjax.posterior.effects import covariates_with_effects
from stjax.space.markov import markov_kernels
from stjax.space.mesh import Mesh

_MOST_LABELS, _MOST_TICKS = 25, 500


def panels_of(fit: Any, names: str | Sequence[str] | None = None) -> list[tuple[str, Any, str]]:
    """For each effect that is to be drawn: the model of a hurdle, its fit, and the covariate."""
    wanted = [names] if isinstance(names, str) else names
    return [
        (owner, part, name)
        for owner, part in fit.parts.items()
        for name in wanted or covariates_with_effects(part._predictor)
    ]


def effects(
    fit: Any,
    names: str | Sequence[str] | None = None,
    *,
    level: float = 0.95,
    variable: str | None = None,
    axes: Any = None,
) -> np.ndarray:
    """A panel for `fit.effect` of each covariate in the trend, or of those in `names`.

    A curve has its interval as a band and the data as ticks. Levels are sorted by their effect.
    """
    if not (panels := panels_of(fit, names)):
        raise ValueError("the trend reads no covariate, so there is no effect to draw")
    axes = canvas.several(axes, len(panels), 3, (4.2, 3.2))
    column = 0 if variable is None else find(fit.data.variables, [variable], "variable")[0]
    for ax, (owner, part, name) in zip(axes, panels, strict=True):
        found = part.effect(name, level=level).isel(variable=column)
        x, (mean, lower, upper) = (
            found[name].values,
            (found[k].values for k in ("prediction", "lower", "upper")),
        )
        ax.axhline(0, color=GREY, linewidth=0.8)
        if x.dtype == object or name in part.model.factors or len(x) < 50:
            order = np.argsort(mean) if name in part.model.factors else np.arange(len(x))
            ax.vlines(np.arange(len(x)), lower[order], upper[order], color=BLUE, alpha=0.6)
            ax.plot(mean[order], ".", color=INK)
            labels = [canvas.plain(f"{v:g}" if isinstance(v, float) else v) for v in x[order]]
            shown = range(len(x)) if len(x) <= _MOST_LABELS else []
            ax.set_xticks(shown, [labels[k] for k in shown], rotation=90 if len(x) > 6 else 0)
        else:
            ax.fill_between(x, lower, upper, color=BLUE, alpha=0.22, linewidth=0)
            ax.plot(x, mean, color=BLUE)
            ticks = np.nanquantile(part.encoder.own.covariate(name), np.linspace(0, 1, _MOST_TICKS))
            ax.plot(ticks, 0 * ticks, "|", color=INK, alpha=0.3, transform=ax.get_xaxis_transform())
        scale = found.attrs["scale"]
        canvas.label(ax, owner, name, "effect" if scale == "none" else f"effect, {scale} scale")
    return axes


def mesh(source: Any, data: Any = None, *, ax: Axes | None = None) -> Axes:
    """A `Mesh`, or that of a fit, with any barrier shaded and the places of the `data` marked."""
    if not isinstance(source, Mesh):
        meshes = [field.domain for field in markov_kernels(getattr(source, "model", source))]
        if not (meshes := [each for each in meshes if isinstance(each, Mesh)]):
            raise ValueError(f"{type(source).__name__} is no Mesh, and no fit that has one")
        source, data = meshes[0], getattr(source, "data", None) if data is None else data
    ax, corners = canvas.one(ax, (6.0, 5.4)), source.nodes[source.triangles]
    places = None if data is None else np.array(getattr(data, "coords", data), dtype=float)
    if source.lonlat:
        # Each triangle is drawn whole, within half a turn of the mesh's middle.
        middle = np.degrees(np.arctan2(*source.position.mean(axis=0)[1::-1]))
        corners[:, 0, 0] = _near(corners[:, 0, 0], middle)
        corners[..., 0] = _near(corners[..., 0], corners[:, :1, 0])
        if places is not None:
            places[:, 0] = _near(places[:, 0], middle)
    ax.add_collection(PolyCollection(list(corners[source.barrier]), facecolors="#d9cfb8"))
    ax.add_collection(LineCollection(list(corners[:, [0, 1, 2, 0]]), colors=GREY, linewidths=0.4))
    if places is not None:
        ax.plot(*places.T, ".", color=ORANGE, markersize=2.5)
    ax.autoscale_view()
    ax.set_aspect(1 / np.cos(np.radians(corners[..., 1].mean())) if source.lonlat else 1)
    names = getattr(data, "coord_names", ("lon", "lat") if source.lonlat else ("x", "y"))
    return canvas.label(ax, f"{len(source.nodes):,} nodes", *names)


def _near(longitudes: np.ndarray, centre: Any) -> np.ndarray:
    return centre + (longitudes - centre + 180) % 360 - 180
