"""What the page says of a fit. A section that a model cannot give says why, and the rest go on."""

import dis
import os
import traceback
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from stjax.data.clock import CALENDAR
from stjax.data.points import Points
from stjax.data.times import show
from stjax.data.unplaced import UNPLACED
from stjax.estimation.approximating import NAMES
from stjax.geostat.variograms import variogram
from stjax.models import starting
from stjax.models.encoder import Encoder
from stjax.models.formula import STEP
from stjax.models.hurdle import Hurdle
from stjax.models.model import Model
from stjax.numerics.memory import TooLargeError
from stjax.plot import curves, fields, network, residuals, terms
from stjax.plot.picking import quantity
from stjax.plot.report import document
from stjax.plot.report.document import figure, paragraph
from stjax.posterior.places import grid
from stjax.posterior.simulating import simulate
from stjax.saving.archive import replacing
from stjax.solvers.neighbours.solver import Neighbours

_DRAWS, _MOST_DRAWN, _CELLS, _STEPS = 19, 1500, 60, 14
Blocks = Iterator[str]


def write(fit: Any, path: str | os.PathLike[str], variable: str | None, title: str | None) -> Path:
    """See `FitReport.__call__`."""
    path, names = Path(path).expanduser(), list(fit.data.variables)
    if not path.parent.is_dir():
        raise ValueError(f"cannot write {str(path)!r}: there is no folder {str(path.parent)!r}")
    if variable not in (None, *names):
        raise ValueError(f"there is no variable {variable!r}, only {', '.join(map(repr, names))}")
    shown = variable or names[0]
    sections = {name: _gathered(make(fit, shown)) for name, make in _SECTIONS.items()}
    sections = {name: blocks for name, blocks in sections.items() if blocks}
    text = document.page(title or f"A fit of {shown}", sections)
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8")
    return path


def _gathered(section: Blocks) -> list[str]:
    blocks, fault = [], None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            for block in section:
                blocks.append(block)
        except (ValueError, TooLargeError) as error:
            if _is_refusal(error):
                blocks.append(paragraph(f"Not shown: {error}.", note=True))
            else:
                fault = "".join(traceback.format_exception(error, limit=-3))
                blocks.append(
                    paragraph(f"A fault in stjax stopped this section: {error}.", note=True)
                )
    if fault:
        warnings.warn(f"a fault in stjax left the report incomplete: {fault}", RuntimeWarning, 4)
    own = (str(w.message) for w in caught if w.category.__module__.startswith("stjax"))
    return blocks + [paragraph(text, note=True) for text in dict.fromkeys(own)]


def _is_refusal(error: Exception) -> bool:
    """Whether stjax raised `error` on purpose, and it is no slip that NumPy or another caught."""
    trace = error.__traceback__
    while trace is not None and trace.tb_next is not None:
        trace = trace.tb_next
    if trace is None or not trace.tb_frame.f_globals.get("__name__", "").startswith("stjax."):
        return False
    # Compiled code has no frame, so its errors too end in ours, but not at a `raise`.
    return dis.opname[trace.tb_frame.f_code.co_code[trace.tb_lasti]] == "RAISE_VARARGS"


def _check_placed(data: Any) -> None:
    if data.coord_names == UNPLACED:
        raise ValueError("the data have no coordinates")


def _network(fit: Any, variable: str) -> Blocks:
    data = fit.data.select(variables=[variable])
    seen = np.isfinite(data.values)
    yield paragraph(f"{fit.facts()['Data']}. {1 - seen.mean():.1%} of the cells are gaps.")
    _check_placed(data)
    yield figure(
        lambda canvas: network.overview(data, canvas.subplots(1, 2, width_ratios=[1, 1.4])),
        (10, 4.2),
        "The places, and when they were read",
    )


def _estimates(fit: Any, variable: str) -> Blocks:
    summary = fit.summary()
    yield document.facts(summary.facts)
    yield document.table(summary.cells())
    yield from (paragraph(note, note=True) for note in summary.notes)
    if fit.choice is not None:
        yield from map(paragraph, fit.choice.reasons)
        yield document.table(fit.candidates.round({"loglik": 1, "score": 1}), 9, index=False)
        yield from map(document.code, filter(None, [fit.choice.python, fit.choice.toml]))


def _effects(fit: Any, variable: str) -> Blocks:
    if not any(
        isinstance(part.model, Model) and part.model.has_effects for part in fit.parts.values()
    ):
        return
    count = len(terms.panels_of(fit))
    rows, columns = -(-count // 3), min(count, 3)

    def draw(canvas: Any) -> None:
        axes = [canvas.add_subplot(rows, columns, k + 1) for k in range(count)]
        terms.effects(fit, variable=variable, axes=axes)

    yield figure(draw, (3.4 * columns, 3 * rows), "The effect of each covariate, with its interval")


def _check(fit: Any, variable: str) -> Blocks:
    found = fit.check()
    yield paragraph(
        "The data, beside data sets drawn from the model; 99% of those lie in the band."
    )
    yield document.table(found.drop(columns="finding").dropna(subset="data"))
    yield from (paragraph(text, note=True) for text in found["finding"][~found["ok"]])


def _variogram(fit: Any, variable: str) -> Blocks:
    """Data sets drawn from the model go through the same steps as the data, whatever the model."""
    fit = list(fit.parts.values())[-1]  # Of a hurdle, the amounts.
    model, data = fit.model, fit.encoder.origin
    _check_placed(data)
    if not isinstance(model, Model):
        raise ValueError("this model cannot be simulated")
    if len(data.coords) > _MOST_DRAWN and (
        isinstance(data, Points) or fit.solver == Neighbours.name
    ):
        some = np.sort(np.random.default_rng(0).permutation(len(data.coords))[:_MOST_DRAWN])
        data = data.select(some) if isinstance(data, Points) else data.select(data.sites[some])
    encoder = Encoder(model, data)

    def measured(readings: Any) -> pd.DataFrame:
        left = starting.detrended(model, encoder.problem(readings)).reshape(data.shape)
        return variogram(data.with_censored(None).with_values(left), variable=variable).to_frame()

    found = measured(data)
    drawn = [measured(simulate(seed, model, data))["semivariance"] for seed in range(_DRAWS)]
    yield paragraph(
        "Half the mean squared difference between readings at one time, on the model's scale and "
        f"less the trend. The band spans {_DRAWS} data sets drawn from the fitted model: under "
        "it, about nine dots in ten lie inside."
    )
    yield figure(
        lambda canvas: network.variogram_band(
            found, np.array(drawn), data.lonlat, canvas.subplots()
        ),
        (7, 3.8),
        "The variogram of the data beside those of the model",
    )


def _residuals(fit: Any, variable: str) -> Blocks:
    found = fit.residuals()
    yield paragraph("If the model holds, each station's are independent and standard normal.")
    yield figure(
        lambda canvas: residuals.views(found, variable, 20, canvas.subplots(2, 2)),
        (10, 6.4),
        "Four views of the standardised residuals",
    )


def _validation(fit: Any, variable: str) -> Blocks:
    places = len(np.unique(fit.data.coords, axis=0))
    slow = fit.approximation in NAMES and places > 5
    by = "rolling" if places < 3 else "blocks" if slow else "site"
    try:
        scores = fit.cross_validate(by)
    except TooLargeError:
        scores = fit.cross_validate(by := "blocks")
    what = {"rolling": "each later time", "blocks": "each of five regions", "site": "each station"}
    yield paragraph(
        f"The readings of {what[by]} are predicted from the rest, with the parameters held at "
        "their estimates. Coverage is that of 95% intervals."
    )
    yield document.table(scores.table)
    yield figure(
        lambda canvas: residuals.validation(scores, variable=variable, ax=canvas.subplots()),
        (5, 4.4),
        "Held-out readings against their predictions",
    )


def _needed(fit: Any) -> list[str]:
    """The covariates that a prediction reads, beside those that places and times give."""
    given, read = {*fit.data.coord_names, STEP, *CALENDAR, "site"}, []
    for part in fit.parts.values():
        given |= {*part.model.factors, *part.model.known_variance, *part.model.input_names}
        read += part.encoder.covariates
    return [name for name in dict.fromkeys(read) if name not in given]


def _typical(values: np.ndarray) -> Any:
    series = pd.Series(values.ravel()).dropna()
    return series.mode()[0] if values.dtype == object else float(series.median())


def _mapped(fit: Any, time: Any) -> tuple[Any, str]:
    """Predictions on a grid, or else at the stations; and what was assumed for them."""
    data, times = fit.data, None if time is None else [time]
    _check_placed(data)
    typical = {name: _typical(data.covariate(name)) for name in _needed(fit)}
    try:
        if data.coords.shape[1] != 2 or getattr(data, "lattice_shape", None):
            raise ValueError("the data have their own cells")
        at = grid(data, _CELLS)
        held = ", ".join(
            f"{k} at {v:.4g}" if isinstance(v, float) else f"{k} at {v}" for k, v in typical.items()
        )
        text = f" The covariates are unknown between stations, so the map holds {held}: the median."
        return fit.predict(at, times=times, covariates=typical or None), text if typical else ""
    except ValueError as error:
        if not _is_refusal(error):
            raise
        return fit.predict(times=times), ""


def _map(fit: Any, variable: str) -> Blocks:
    data, time = fit.data, None
    if isinstance(data, Points):
        time = None if data.times is None else data.times.max()
    else:
        counts = np.isfinite(data.values).sum(axis=(1, 2))
        time = data.times[np.flatnonzero(counts >= np.median(counts))[-1]]
    found, assumed = _mapped(fit, time)
    yield paragraph(f"The signal{'' if time is None else f' at {show(time)}'}.{assumed}")
    yield _maps(fit, found, variable)


def _maps(fit: Any, found: Any, variable: str) -> str:
    marked = not isinstance(fit.data, Points) and found.sizes["site"] > fit.data.shape[1] <= 500
    options = {"variable": variable, "stations": fit.data if marked else None}
    return figure(
        lambda canvas: fields.maps(found, axes=canvas.subplots(1, 2), **options),
        (10, 4.6),
        "Maps of the prediction and of its standard deviation",
    )


def _forecast(fit: Any, variable: str) -> Blocks:
    data = fit.data
    if data.times is None or data.times.nunique() < 2:
        raise ValueError("the data are of one time")
    if isinstance(data, Points):
        time = fit.history.future_times(1)[0]
        found, assumed = _mapped(fit, time)
        yield paragraph(f"The signal at {show(time)}, after the data.{assumed}")
        yield _maps(fit, found, variable)
        return
    recent = np.isfinite(quantity(data, variable=variable).to_numpy()[-4 * _STEPS :]).sum(axis=0)
    site = data.sites[recent.argmax()]
    steps = min(_STEPS, max(data.shape[0] // 4, 1)) if isinstance(fit.model, Model | Hurdle) else 1
    changing = {n: data.covariate(n) for n in _needed(fit) if len(data.covariate(n)) > 1}
    future = {
        n: _typical(values[:, min(recent.argmax(), values.shape[1] - 1)])
        for n, values in changing.items()
    }
    fan = fit.fan(steps, [str(site)], covariates=future or None, noise=True)
    text = f"Readings at {site}, the station with the most recent ones, for {steps} times ahead."
    held = f" It holds {', '.join(future)} at the station's median." if future else ""
    yield paragraph(text + held)
    yield figure(
        lambda canvas: curves.fan_after(
            data, site, fan, 4 * steps, None, variable, canvas.subplots()
        ),
        (9, 3.6),
        "The last readings of one station, and a fan of forecasts",
    )


_SECTIONS: dict[str, Callable[[Any, str], Blocks]] = {
    "Network": _network,
    "Estimates": _estimates,
    "Effects": _effects,
    "Check": _check,
    "Variogram": _variogram,
    "Residuals": _residuals,
    "Cross-validation": _validation,
    "Map": _map,
    "Forecast": _forecast,
}
