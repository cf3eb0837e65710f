"""Maps: of predictions and their uncertainty, of basis functions, and moving over time."""

from typing import Any

import numpy as np
from matplotlib.animation import FuncAnimation
from matplotlib.axes import Axes

from stjax.data.labels import listing
from stjax.data.panel import Panel
from stjax.numerics.arrays import in_float64
from stjax.plot import canvas
from stjax.plot.picking import at_time, caption, quantity
from stjax.plot.surface import Surface
from stjax.prediction import places, targets
from stjax.workflow.results.fit import Fit


def map(
    values: Any,
    what: str = "prediction",
    *,
    time: Any = None,
    variable: str | None = None,
    stations: Panel | None = None,
    outline: Any = None,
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
        style: For matplotlib, such as `cmap`, `vmin` and `vmax`.
    """
    field, title = at_time(quantity(values, what, variable), time)
    surface = Surface(field)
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


@in_float64
def principal_fields(
    fit: Fit,
    count: int = 6,
    *,
    component: str | None = None,
    at: Any = None,
    outline: Any = None,
    axes: Any = None,
) -> np.ndarray:
    """Maps of the first `count` principal fields, or of the functions of any other basis.

    Args:
        component: The name of one with a basis; the first by default.
        at: Where to draw them, as in `predict`. By default a grid over the sites, or the sites
            themselves if the basis reaches no others.
    """
    parts = getattr(fit.model, "components", {"": fit.model})
    bases = {name: getattr(part, "basis", None) for name, part in parts.items()}
    bases = {name: basis for name, basis in bases.items() if basis is not None}
    if not bases or component not in (None, *bases):
        raise ValueError(
            f"name a component with a basis, such as LowRank(PrincipalFields(), ...); those of "
            f"this model are {listing(bases)}"
        )
    basis, data = bases[component or next(iter(bases))], fit.encoder.origin
    anywhere = basis.interpolates and not fit.model.site_covariates
    if at is None and anywhere and len(data.coord_names) == 2:
        at = places.grid(data, 60)
    where = targets.Targets(fit.encoder, data, at, np.arange(1))
    functions = np.asarray(basis.matrix(where.sites))
    principal = [i for i, name in enumerate(basis.names) if name.startswith("principal")]
    chosen = (principal or list(range(basis.size)))[:count]
    if count < 1:
        raise ValueError(f"count is {count}, but it must be 1 or more")
    surface = Surface(quantity(where.places))
    width, height = surface.size
    axes = canvas.several(axes, len(chosen), 3, (0.7 * width, 0.7 * height))
    for ax, index in zip(axes, chosen, strict=True):
        limit = abs(functions[:, index]).max()
        surface.draw(ax, functions[:, index], "", outline, cmap="RdBu_r", vmin=-limit, vmax=limit)
        if at is not None:
            surface.mark(ax, data)
        canvas.label(ax, basis.names[index])
    return axes


def _colours(what: str) -> dict[str, Any]:
    return {"cmap": "magma_r" if what == "sd" else "viridis"}
