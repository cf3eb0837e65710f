"""Maps: of predictions and their uncertainty, still or moving over time."""

from typing import Any

import numpy as np
from matplotlib.animation import FuncAnimation
from matplotlib.axes import Axes

from stjax.data.panel import Panel
from stjax.plot import canvas
from stjax.plot.picking import at_time, caption, quantity
from stjax.plot.surface import Surface


def map(
    values: Any,
    what: str = "prediction",
    *,
    time: Any = None,
    variable: str | None = None,
    stations: Panel | None = None,
    outline: Any = None,
    shapes: Any = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """A map of one time: coloured cells if the sites lie on a grid, and dots if they do not.

    Args:
        values: Predictions, any array over `site`, or a Panel of readings.
        what: Which array of the predictions, such as `"sd"` or `"upper"`.
        time: A label, the last by default, or `"mean"` for the mean over time.
        variable: The first by default.
        stations: A Panel whose sites are marked.
        outline: The `(corner, 2)` coordinates of a border, outside which cells are hidden.
        shapes: Data that were read with polygons, which are filled in place of the dots.
        style: For matplotlib, such as `cmap`, `vmin` and `vmax`.
    """
    field, title = at_time(quantity(values, what, variable), time)
    surface = Surface(field, shapes)
    ax = canvas.one(ax, surface.size)
    surface.draw(ax, field, field.name, outline, **_colours(what) | style)
    if stations is not None:
        surface.mark(ax, stations)
    ax.set_title(title)
    return ax


def maps(predictions: Any, *, axes: Any = None, **options: Any) -> np.ndarray:
    """Two maps, the prediction and its standard deviation, with the options of `map`.

    Colours and their limits apply to the first.
    """
    size = Surface(quantity(predictions, "sd", options.get("variable"))).size
    axes = canvas.several(axes, 2, 2, size)
    map(predictions, ax=axes[0], **options)
    shared = {k: v for k, v in options.items() if k not in ("cmap", "norm", "vmin", "vmax")}
    map(predictions, "sd", ax=axes[1], **shared)
    for ax, name in zip(axes, ("Prediction", "Uncertainty"), strict=True):
        ax.set_title(", ".join(filter(None, [name, ax.get_title()])))
    return axes


def animate(
    values: Any,
    what: str = "prediction",
    *,
    variable: str | None = None,
    stations: Panel | None = None,
    outline: Any = None,
    fps: float = 6,
    ax: Axes | None = None,
    **style: Any,
) -> FuncAnimation:
    """`map` at each time in turn, on one colour scale.

    Write it with `.save("field.gif")`, or show `HTML(animation.to_jshtml())` in a notebook.
    """
    field = quantity(values, what, variable)
    if "time" not in field.dims:
        raise ValueError("an animation needs values over time")
    surface, frames, times = Surface(field), field.to_numpy(), field.indexes["time"]
    shown = canvas.one(ax, surface.size)
    style = surface.limits(frames, outline, _colours(what) | style)
    artist = surface.draw(shown, frames[0], field.name, outline, **style)
    if stations is not None:
        surface.mark(shown, stations)

    def advance(index: int) -> list[Any]:
        artist.set_array(np.ma.masked_invalid(surface.arrange(frames[index])))
        return [artist, shown.set_title(caption(times[index]))]

    advance(0)
    figure: Any = shown.figure
    return FuncAnimation(figure.figure, advance, len(frames), interval=1000 / fps)


def _colours(what: str) -> dict[str, Any]:
    return {"cmap": "magma_r" if what == "sd" else "viridis"}
