"""Figures that ask a fit for what they show."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from stjax.data.labels import find, listing
from stjax.data.panel import Panel
from stjax.numerics.arrays import in_float64
from stjax.plot import canvas
from stjax.plot.curves import fan_after
from stjax.plot.residuals import views
from stjax.plot.surface import Surface
from stjax.posterior import places
from stjax.posterior.targets import targets_of

if TYPE_CHECKING:
    from stjax.workflow.results.fit import Fit


def forecast(
    fit: "Fit",
    steps: int,
    site: Any = None,
    *,
    history: int | None = None,
    levels: Sequence[float] = (0.5, 0.8, 0.95),
    noise: bool = True,
    parameter_error: bool = False,
    covariates: Any = None,
    actual: Panel | None = None,
    variable: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A station's last readings, and a fan of forecasts for the `steps` times after them.

    Args:
        site: A fitted station, the first by default. For another place, give `series` a list of
            `fit.forecast(steps, at, level=...)`.
        history: How many past times to show; by default four times `steps`, and at least 20.
        noise: Forecast readings, which is what the past is drawn as, or else the signal.
        parameter_error, covariates: As in `fit.forecast`.
        actual: Later readings, to set beside the forecast.
    """
    data = fit.data
    if not isinstance(data, Panel):
        raise TypeError(
            "a fan needs a Panel's station; for Points, use plot.maps(fit.forecast(...))"
        )
    site = data.sites[0 if site is None else find(data.sites, [site], "site")[0]]
    options: dict[str, Any] = {"at": [str(site)], "covariates": covariates, "noise": noise}
    if parameter_error:
        fan = [fit.forecast(steps, level=p, parameter_error=True, **options) for p in levels]
    else:
        fan = fit.fan(steps, levels=levels, **options)
    history = max(4 * steps, 20) if history is None else history
    return fan_after(data, site, fan, history, actual, variable, ax)


def diagnostics(
    fit: "Fit | xr.DataArray", *, variable: str | None = None, lags: int = 20, axes: Any = None
) -> np.ndarray:
    """Four views of standardised one-step residuals, from a fit or from its `residuals()`.

    They show the residuals over time, their quantiles against the normal's, their autocorrelation,
    and their root mean square at each site. Under the model, each site's are independent standard
    normal, though neighbours' at one time are correlated. For Points, a histogram stands in place
    of the autocorrelation.
    """
    found = fit if isinstance(fit, xr.DataArray) else fit.residuals()
    return views(found, variable, lags, axes)


@in_float64
def principal_fields(
    fit: "Fit",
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
    first = None if data.times is None else data.times[:1]
    where = targets_of(fit.history, data, at, first, None, recent=False)
    functions = np.asarray(basis.matrix(fit.encoder.sites(where)))
    principal = [i for i, name in enumerate(basis.names) if name.startswith("principal")]
    chosen = (principal or list(range(basis.size)))[:count]
    if count < 1:
        raise ValueError(f"count is {count}, but it must be 1 or more")
    surface = Surface(where.label(np.zeros((*where.shape, data.shape[-1]))).isel(variable=0))
    width, height = surface.size
    axes = canvas.several(axes, len(chosen), 3, (0.7 * width, 0.7 * height))
    for ax, index in zip(axes, chosen, strict=True):
        limit = abs(functions[:, index]).max()
        surface.draw(ax, functions[:, index], "", outline, cmap="RdBu_r", vmin=-limit, vmax=limit)
        if at is not None:
            surface.mark(ax, data)
        canvas.label(ax, basis.names[index])
    return axes
