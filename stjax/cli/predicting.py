"""`stjax predict`, `forecast` and `cv`."""

import contextlib
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import stjax as st
from stjax.cli import console, inputs, outputs, targets
from stjax.cli.options import Format, Output, Where
from stjax.data.labels import find
from stjax.data.readings import Data
from stjax.io.account import checking
from stjax.io.options import Options

_KINDS = (*outputs.TABLES, ".png", ".gif")
_MOST_SERIES = 4


class _Request(NamedTuple):
    """The targets of a prediction. With no `times`, each row of `at` or of the data has its own."""

    at: Any
    times: pd.Index | None
    covariates: dict[str, np.ndarray] | None


def predict(
    saved: Path,
    times: list[str] | None,
    lead: int | None,
    shown: dict[str, Any],
    risk: float | None,
    where: Where,
    form: Format,
    output: Output,
) -> None:
    """`shown` holds any `parts` and `scale`."""
    if risk is not None and (shown or where.noise or where.median):
        raise ValueError("--risk goes with none of --part, --link, --noise and --median")
    destination = outputs.Destination(output, _KINDS, [saved, where.at, where.covariates])
    fit = inputs.saved_fit(saved)
    series = bool(where.station) and isinstance(fit.data, st.Panel)
    when = targets.times_of(times, fit.data) if times else None
    at, when, covariates = _request(fit.data, when, where, form, destination, series=series)
    with console.stage("predicting"):
        options: dict[str, Any] = {"times": when, "lead": lead, "covariates": covariates}
        if risk is not None:
            options |= {"level": where.level, "parameter_error": where.parameter_error}
            found = fit.relative_risk(at, limit=risk, **options)
        elif at is None and not (times or shown) and lead is None and covariates is None:
            found = fit.smooth(**where.intervals())
        else:
            found = fit.predict(at, **options, **shown, **where.intervals())

    def draw(ax: Any, site: Any) -> None:
        st.plot.series(found, site, data=fit.data, variable=where.variable, ax=ax)

    _deliver(destination, found, fit.data, where, draw if series else None)


def total(
    saved: Path,
    times: list[str] | None,
    weights: str | None,
    by: str | None,
    where: Where,
    form: Format,
    output: Output,
) -> None:
    destination = outputs.Destination(output, outputs.TABLES, [saved, where.at, where.covariates])
    if where.noise or where.median:
        raise ValueError("a total is the mean of the signal, so it takes no --noise or --median")
    fit = inputs.saved_fit(saved)
    when = targets.times_of(times, fit.data) if times else None
    at, when, covariates = _request(fit.data, when, where, form, destination, series=True)
    options = {"level": where.level, "parameter_error": where.parameter_error}
    with contextlib.suppress(TypeError, ValueError):
        weights = float(weights)  # pyright: ignore[reportArgumentType, reportAssignmentType]
    with console.stage("summing"):
        found = fit.total(at, weights, by, times=when, covariates=covariates, **options)
    facts = {"level": where.level, "method": found.attrs["method"]}
    writers = {".nc": outputs.netcdf_of(lambda: found)}
    destination.deliver_rows(lambda: found.to_dataframe().reset_index(), writers, facts)


def forecast(saved: Path, count: int, where: Where, form: Format, output: Output) -> None:
    destination = outputs.Destination(output, _KINDS, [saved, where.at, where.covariates])
    if count < 1:
        raise ValueError(f"--steps is {count}, but it must be 1 or more")
    destination.check_frames(count)
    fit = inputs.saved_fit(saved)
    targets.check_size(count, fit.data.shape[1])
    regular = isinstance(fit.data, st.Panel)
    series = regular and where.at is None and where.grid is None
    when = (fit.data if regular else fit.history).future_times(count)
    at, _, covariates = _request(
        fit.data, when, where, form, destination, series=series, whole=True
    )
    with console.stage("forecasting"):
        found = fit.forecast(count, at, covariates=covariates, **where.intervals())

    def draw(ax: Any, site: Any) -> None:
        column = find(found.indexes["site"], [site], "site")
        given = (covariates or {}).items()
        own = {name: array[:, column] if array.shape[1] > 1 else array for name, array in given}
        st.plot.forecast(
            fit,
            count,
            site,
            levels=[level for level in (0.5, 0.8) if level < where.level] + [where.level],
            noise=where.noise,
            parameter_error=where.parameter_error,
            covariates=own or None,
            variable=where.variable,
            ax=ax,
        )

    _deliver(destination, found, fit.data, where, draw if series else None)


def _request(
    data: Data,
    times: pd.Index | None,
    where: Where,
    form: Format,
    destination: outputs.Destination,
    *,
    series: bool,
    whole: bool = False,
) -> _Request:
    """What the flags ask for, once it is known not to be too much.

    Args:
        series: Whether a picture shows series, and not maps.
        whole: Whether every time is needed even if only the last is drawn.
    """
    _check_variable(where.variable, data, destination)
    if where.level != Where.level and destination.kinds and not series:
        destination.needs("--level", outputs.TABLES)
    if where.median and destination.kinds:
        destination.needs("--median", outputs.TABLES)
    with checking(Options(**inputs.arguments(form)).given):
        at: Any = targets.places(where, form, data, timed=times is None)
        own = at is None and times is None and isinstance(data, st.Points)
        if own or targets.lists_times(at):
            if ".gif" in destination.kinds:
                raise ValueError("a .gif needs the same places at each time; give --times")
            rows = (data.times, data.index.labels.sites)
            if at is not None:
                rows = (at["time"], at.get("site"))
            return _Request(at, None, _covariates(where, form, data, *rows, paired=True))
        wanted = times
        if wanted is None and data.times is not None:
            wanted = data.times.unique().sort_values()
            # Uneven times are no default, and the fit says so.
            times = wanted if isinstance(data, st.Panel) or where.covariates else None
        if times is not None and destination.kinds == {".png"} and not (series or whole):
            times = wanted = times[-1:]
        count = 1 if wanted is None else len(wanted)
        destination.check_frames(count)
        sites = len(np.unique(data.coords, axis=0)) if at is None else len(at)
        targets.check_size(count, sites * len(data.variables))
        if where.covariates is None:
            return _Request(at, times, None)
        if at is None and isinstance(data, st.Points) and data.sites is not None:
            at = list(dict.fromkeys(data.sites))
        own_names = data.index.labels.sites
        names = own_names if at is None else at.index if isinstance(at, pd.DataFrame) else at
        return _Request(at, times, _covariates(where, form, data, times, names, paired=False))


def _covariates(
    where: Where, form: Format, data: Data, times: Any, sites: Any, *, paired: bool
) -> dict[str, np.ndarray] | None:
    if where.covariates is None:
        return None
    if times is None:
        raise ValueError(
            "the data have no times, so give covariates as columns of the file of --at"
        )
    return targets.covariates(where.covariates, form, data, pd.Index(times), sites, paired=paired)


def _check_variable(variable: str | None, data: Data, destination: outputs.Destination) -> None:
    if variable is not None:
        find(data.variables, [variable], "variable")
        destination.needs("--variable", (".png", ".gif"))


def _deliver(
    destination: outputs.Destination,
    found: Any,
    data: Data,
    where: Where,
    draw_series: Callable[[Any, Any], None] | None,
) -> None:
    """The picture shows the first sites by `draw_series`, or without it a pair of maps."""
    sites = found.indexes["site"][:_MOST_SERIES] if draw_series else []
    marked = (where.grid or where.at) and len(data.coords) <= 1000
    style: dict[str, Any] = {"variable": where.variable, "stations": data if marked else None}

    def draw(figure: Any) -> None:
        if draw_series is None:
            st.plot.maps(found, axes=figure.subplots(1, 2), **style)
            return
        for ax, site in zip(figure.subplots(len(sites), squeeze=False).flat, sites, strict=True):
            draw_series(ax, site)

    writers = {
        ".nc": outputs.netcdf_of(lambda: found),
        ".png": outputs.picture_of(draw, (8, 0.4 + 2.6 * len(sites)) if draw_series else (11, 5)),
        ".gif": outputs.picture_of(
            lambda figure: st.plot.animate(found, ax=figure.subplots(), **style), (7, 5)
        ),
    }
    facts = {"sizes": dict(found.sizes), "level": where.level}
    destination.deliver_rows(lambda: outputs.long_table(found), writers, facts)


def cross_validate(
    saved: Path,
    blocks: str | None,
    start: str | None,
    variable: str | None,
    options: dict[str, Any],
    output: Output,
) -> None:
    destination = outputs.Destination(output, (*outputs.TABLES, ".png"), [saved])
    if options["by"] != "rolling" and (start is not None or options["horizon"] != 1):
        raise ValueError("--horizon and --start apply only with --by rolling")
    if options["by"] == "rolling" and blocks is not None:
        warnings.warn("--blocks has no effect with --by rolling; leave it out", stacklevel=1)
    fit = inputs.saved_fit(saved)
    _check_variable(variable, fit.data, destination)
    with console.stage("cross-validating"):
        scores = fit.cross_validate(
            blocks=int(blocks) if blocks and blocks.isdecimal() else blocks,
            start=None if start is None else inputs.time_label(start, fit.data),
            **options,
        )
    found = scores.predictions
    writers = {
        ".csv": outputs.csv_of(lambda: outputs.long_table(found).dropna(subset="crps")),
        ".nc": outputs.netcdf_of(lambda: found),
        ".png": outputs.picture_of(
            lambda figure: st.plot.validation(scores, variable=variable, ax=figure.subplots()),
            (5.2, 4.8),
        ),
    }
    facts = {"level": options["level"], "scores": scores.table.to_dict("index")}
    destination.deliver(writers, facts, repr(scores))
