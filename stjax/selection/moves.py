"""The model from which a search starts, and the changes that it tries, in order.

A move takes the best model so far, at its estimates, and returns one start for the changed model,
two where the likelihood often has two maxima, or none if the change does not apply.
"""

from collections import OrderedDict
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np

from stjax.data.readings import Data
from stjax.models.component import Component
from stjax.models.continuous import Continuous, Metric
from stjax.models.model import Model
from stjax.models.separable import Separable
from stjax.numerics.parameters import is_off, parameters, replace, with_parameters
from stjax.space.kernels import Anisotropic, Exponential, Matern, Matern52, White
from stjax.space.sites import Sites
from stjax.space.spde import SPDE
from stjax.starg.component import STARG
from stjax.time.simple import Independent, Static
from stjax.time.varfima import VARFIMA
from stjax.time.varma import AR

MOST_PLACES = 1500
"""Beyond this many sites or points, a matrix over them makes a fit take hours."""
_NOTHING = 5e-3


class Layout(NamedTuple):
    """What the moves need to know of the data. `extent` is the network's, in its own unit."""

    times: int
    stations: int
    readings: int
    axes: int
    extent: float
    scattered: bool
    lattice: bool

    @classmethod
    def of(cls, data: Data) -> "Layout":
        seen, scattered = np.isfinite(data.values), data.index.listed
        places = np.unique(data.coords, axis=0) if scattered else data.coords
        position = np.asarray(Sites.at(places, lonlat=data.lonlat).position)
        return cls(
            1 if data.times is None else data.times.nunique(),
            len(places) if scattered else int(seen.any(axis=(0, 2)).sum()),
            int(seen.any(axis=-1).sum()),
            data.coords.shape[1],
            float(np.linalg.norm(np.ptp(position, axis=0))),
            scattered,
            getattr(data, "lattice_shape", None) is not None,
        )

    @property
    def recurring(self) -> bool:
        """Whether places are read often enough to tell what lasts there."""
        if self.scattered:
            return self.times > 1 and 3 * self.stations < self.readings
        return self.times >= 5 and self.stations >= 5


def first_parts(layout: Layout) -> dict[str, Component]:
    """An exponential field, and a constant for each station if they are read again and again."""
    if not layout.scattered:
        memory = AR(1) if layout.times >= 5 else Independent()
        field = Separable(Exponential() if layout.stations >= 3 else White(), memory)
    else:
        field = Metric(Exponential()) if layout.times > 1 else Separable(Exponential(), Static())
    parts: dict[str, Component] = {"field": field}
    return parts | ({"station": Separable(White(), Static())} if layout.recurring else {})


def lean_parts(layout: Layout) -> dict[str, Component]:
    """The field alone, anew at each time: pseudo-readings make every state dear."""
    if layout.scattered or layout.stations < 3:
        return first_parts(layout)
    return {"field": Separable(Exponential(), Independent())}


def _with(model: Model, **changes: Any) -> Model:
    """With these components added, changed or, if `None`, dropped."""
    parts = OrderedDict((k, v) for k, v in (model.components | changes).items() if v is not None)
    return replace(model, components=parts)


def _field(model: Model) -> Any:
    return model.components["field"]


def _kernel(model: Model) -> Any:
    """The field's kernel, inside any stretch."""
    space = getattr(_field(model), "space", None)
    return space.kernel if isinstance(space, Anisotropic) else space


def _is_spatial(model: Model) -> bool:
    return isinstance(_kernel(model), Exponential | Matern | Matern52)


def _autoregression(model: Model) -> Any:
    time = getattr(_field(model), "time", None)
    return time if isinstance(time, AR) else None


def _cov(part: Any) -> np.ndarray:
    return np.atleast_2d(part.cov if isinstance(part, Metric) else part.time.cov)


def _small(model: Model) -> np.ndarray:
    """A covariance with which a new component can start without upsetting the others."""
    least = np.diag(_cov(_field(model))) / 20
    noise = least if is_off(model.noise) else np.atleast_2d(model.noise).mean(axis=0) / 2
    return np.diag(np.maximum(noise, least))


def _memory(model: Model, layout: Layout) -> list[Model]:
    field = _field(model)
    if not isinstance(getattr(field, "time", None), Independent) or layout.times < 5:
        return []
    return [_with(model, field=replace(field, time=AR(1, 0.3, 0.9 * _cov(field))))]


def _station(model: Model, layout: Layout) -> list[Model]:
    if "station" in model.components or not layout.recurring:
        return []
    return [_with(model, station=Separable(White(), Static(_small(model))))]


def _no_station(model: Model, layout: Layout) -> list[Model]:
    """Tried only if the stations' constants could be the mean of their passing errors."""
    if "station" not in model.components:
        return []
    passing = np.trace(_cov(_field(model)) + 2 * _small(model)) * layout.stations / layout.readings
    faint = np.trace(_cov(model.components["station"])) < passing
    return [_with(model, station=None)] if faint else []


def _static_field(model: Model, layout: Layout) -> list[Model]:
    if "station" not in model.components or layout.stations < 8 or not layout.extent:
        return []
    time = Static(_cov(model.components["station"]))
    ranges = layout.extent / 4, layout.extent / np.sqrt(layout.stations) / 2
    return [_with(model, station=Separable(Exponential(r, 0.4), time)) for r in ranges]


def _local(model: Model, layout: Layout) -> list[Model]:
    if not (layout.recurring and _is_spatial(model)) or layout.times < 15:
        return []
    if layout.scattered:
        time = Continuous(Exponential(), _small(model))
    else:
        time = AR(1, 0.6, _small(model), coefficients="diagonal")
    return [_with(model, local=Separable(White(), time))]


def _no_local(model: Model, layout: Layout) -> list[Model]:
    """It may have stood in for the shape of the kernel, which was tried after it."""
    reshaped = isinstance(getattr(_field(model), "space", None), Matern | Matern52 | Anisotropic)
    local: Any = model.components.get("local")
    if local is None or not reshaped:
        return []
    memory = min(np.max(getattr(local.time, "ar", 0)), 0.999)
    faint = np.trace(_cov(local)) / (1 - memory**2) < np.trace(_small(model)) / 10
    if not is_off(model.noise):  # It takes over what the local part held.
        model = replace(model, noise=model.noise + np.diag(_cov(local)))
    return [_with(model, local=None)] if memory < 0.5 or faint else []


def _separable(model: Model, layout: Layout) -> list[Model]:
    if not isinstance(field := _field(model), Metric):
        return []
    time = Continuous(Exponential(field.time_range), field.cov)
    return [_with(model, field=Separable(field.space, time))]


def _smoothness(model: Model, layout: Layout) -> list[Model]:
    if not _is_spatial(model) or layout.stations < 8:
        return []
    return [_with(model, field=replace(_field(model), space=Matern(_kernel(model).range, 0.5)))]


def _anisotropy(model: Model, layout: Layout) -> list[Model]:
    stretches = _is_spatial(model) or isinstance(_kernel(model), SPDE)
    if not stretches or layout.stations < 8 or layout.axes < 2:
        return []
    return [_with(model, field=replace(_field(model), space=Anisotropic(_field(model).space)))]


def _second_lag(model: Model, layout: Layout) -> list[Model]:
    if (time := _autoregression(model)) is None or layout.times < 30:
        return []
    longer = AR(2, np.concatenate([time.ar, 0 * time.ar]), time.cov)
    return [_with(model, field=replace(_field(model), time=longer))]


def _long_memory(model: Model, layout: Layout) -> list[Model]:
    if (time := _autoregression(model)) is None or layout.times < 200:
        return []
    fractional = VARFIMA(1, 0, 0.2, 0.6 * time.ar.sum(axis=0, keepdims=True), None, time.cov)
    return [_with(model, field=replace(_field(model), time=fractional))]


def _second_field(model: Model, layout: Layout) -> list[Model]:
    """A field at another scale: finer than the first, or broader."""
    if not _is_spatial(model) or layout.stations < 20:
        return []
    field, cov, starts = _field(model), _cov(_field(model)), []
    reach = min(float(_kernel(model).range), layout.extent / 2)
    for distance, slowness in ((reach / 6, 1.0), (min(8 * reach, layout.extent), 8.0)):
        space = Exponential(distance)
        if isinstance(field.space, Anisotropic):
            space = Anisotropic(space, field.space.angle, field.space.ratio)
        if isinstance(field, Metric):
            second = Metric(space, slowness * field.time_range, cov / 4)
        elif _autoregression(model) is None and not isinstance(field.time, VARFIMA):
            second = Separable(space, replace(field.time, cov=cov / 4))
        else:
            time = AR(1, 1 - 0.4 / slowness, _small(model), coefficients="diagonal")
            second = Separable(space, time)
        starts.append(_with(model, second=second))
    return starts


def _own_noise(model: Model, layout: Layout) -> list[Model]:
    plenty = layout.readings >= 100 * layout.stations and layout.stations > 1
    if layout.scattered or is_off(model.noise) or model.noise_by == "site" or not plenty:
        return []
    return [replace(model, noise_by="site", noise=np.maximum(model.noise, np.diag(_small(model))))]


def _lattice(model: Model, layout: Layout) -> list[Model]:
    if not layout.lattice or layout.times < 5 or isinstance(_field(model), STARG):
        return []
    return [replace(model, components=lattice_parts(), noise=None, noise_by="variable")]


def lattice_parts(lags: int = 1) -> OrderedDict[str, Component]:
    return OrderedDict(field=STARG(lags, boundary="reflect"))


def _wider_lattice(model: Model, layout: Layout) -> list[Model]:
    wanted = isinstance(_field(model), STARG) and layout.times >= 15
    return [replace(model, components=lattice_parts(2))] if wanted else []


Move = Callable[[Model, Layout], list[Model]]

GROWTH: dict[str, Move] = {"memory in time": _memory, "a station effect": _station}
"""From `lean_parts` to `first_parts`."""

MOVES: dict[str, Move] = {
    "dropping the station effect": _no_station,
    "space and time separable": _separable,
    "a local AR(1)": _local,
    "Matérn smoothness": _smoothness,
    "anisotropy": _anisotropy,
    "dropping the local AR(1)": _no_local,
    # Without a local part the field lasts too long, and hides what truly lasts.
    "a static field": _static_field,
    "a second lag": _second_lag,
    "long memory": _long_memory,
    "a second field": _second_field,
    "noise by station": _own_noise,
    "a lattice autoregression": _lattice,
    "a second lattice lag": _wider_lattice,
}


ON_A_DOMAIN: dict[str, Move] = {
    "memory in time": _memory,
    "dropping the static field": _no_station,
    "anisotropy": _anisotropy,
    "a second lag": _second_lag,
}
"""For fields on a mesh or a graph."""


def off_the_edges(model: Model, stated: Collection[str], fixed: frozenset[str]) -> Model:
    """Noise or a nugget that the trials drove to nothing is switched off, unless it was stated."""
    values = {}
    for name, value, _ in parameters(model):
        if name.endswith("nugget") and name not in fixed:
            gone = "components" not in stated and value < _NOTHING
            values[name] = 0.0 if gone else np.clip(value, 1e-6, 1 - 1e-6)
    local: Any = None if {"noise", "components"} & set(stated) else model.components.get("local")
    if local is not None and np.all(model.noise < _NOTHING * np.diag(local.time.cov)):
        model = replace(model, noise=0.0, noise_by="variable")
    return with_parameters(model, values)


def revived(model: Model) -> Model:
    """With some noise again: a search cannot leave the edge, where the likelihood is flat."""
    if model.noise is None or is_off(model.noise) or isinstance(_field(model), STARG):
        return model
    return replace(model, noise=np.maximum(model.noise, np.diag(_cov(_field(model))) / 200))


def capped(model: Model) -> Model | None:
    """With ν = 5/2, if the field's ν has run far beyond: it may have no maximum, only a ridge."""
    kernel, field = _kernel(model), _field(model)
    if not isinstance(kernel, Matern) or kernel.nu < 4:
        return None
    space: Any = Matern52(kernel.range * np.sqrt(kernel.nu / 2.5))
    if isinstance(field.space, Anisotropic):
        space = replace(field.space, kernel=space)
    return _with(model, field=replace(field, space=space))
