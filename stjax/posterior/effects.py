"""The partial effect of one covariate, on the scale of the link or the transform."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stjax.data.covariates import is_text, missing, numbers_or_text
from stjax.data.labels import listing
from stjax.data.targets import Targets
from stjax.models.transforms import Untransformed
from stjax.posterior.distributions import Transformed
from stjax.posterior.parts import PartsPredictor
from stjax.posterior.predictor import Predictor

if TYPE_CHECKING:
    import xarray as xr

_POINTS, _MOST_AVERAGED = 100, 1000


def covariates_with_effects(predictor: Predictor) -> list[str]:
    effects = [part for part in predictor.model.parts if part.is_effect]
    read = [name for part in effects for name in (*part.cell_covariates, *part.factors)]
    return list(dict.fromkeys([*predictor.encoder.trend.covariates, *read]))


def effect(
    predictor: Predictor, name: str, values: Any, others: Mapping[str, Any], level: float
) -> "xr.Dataset":
    """See `Fit.effect`."""
    import xarray as xr

    model, encoder, known = predictor.model, predictor.encoder, covariates_with_effects(predictor)
    for unknown in (each for each in (name, *others) if each not in known):
        raise ValueError(f"the trend does not read {unknown!r}; it reads {listing(known)}")
    own = encoder.cells(predictor.data)
    seen = np.isfinite(predictor.data.cells).any(axis=2)
    columns = {k: np.broadcast_to(np.asarray(own.covariate(k)), seen.shape)[seen] for k in known}
    held = {k: others.get(k, _typical(column)) for k, column in columns.items()}
    distinct, grouped = np.sort(pd.unique(columns[name])), name in model.factors
    if values is None:
        levels = grouped or is_text(distinct) or f"C({name}" in (model.trend or "")
        values = distinct if levels else np.linspace(distinct[0], distinct[-1], _POINTS)
    values = numbers_or_text(np.ravel(values))
    if not len(values) or missing(values).any():
        raise ValueError(f"the values of {name!r} must be one or more, with none missing")

    def at(values: np.ndarray) -> Targets:
        """The first reading's place and time, again and again."""
        time, site = (np.repeat(axis[0], len(values)) for axis in np.nonzero(seen))
        index = own.index.at_places(site) if own.listed else own.index.as_list(time, site)
        given: dict[str, Any] = {k: numbers_or_text([value])[None] for k, value in held.items()}
        return Targets(index, own.origin, own.index).holding(given | {name: values[None]})

    def belongs(part: Any) -> bool:
        return name in part.factors or (name in part.cell_covariates and not part.factors)

    shown = {
        k or "field" for k, part in model.components.items() if part.is_effect and belongs(part)
    }
    some = distinct[
        np.linspace(0, len(distinct) - 1, min(len(distinct), _MOST_AVERAGED)).astype(int)
    ]
    origin = np.asarray(encoder.trend.design(encoder.lookup(at(some)))).mean(axis=(0, 1))
    parts = PartsPredictor.of(predictor, frozenset({*shown, "trend"}))
    parts = parts.about(origin)
    mean, variance = map(np.asarray, parts.moments(at(values), None))
    found = Transformed(mean[0], variance[0], Untransformed()).summary(level)
    coords = {name: values, "variable": encoder.origin.variables.to_numpy()}
    arrays = {key: ((name, "variable"), cells) for key, cells in found.items()}
    return xr.Dataset(arrays, coords, {"level": level, "scale": model.scale.name})


def _typical(column: np.ndarray) -> Any:
    """A value that the data have: the commonest text, or the lower median."""
    return (
        pd.Series(column).mode()[0] if is_text(column) else np.quantile(column, 0.5, method="lower")
    )
