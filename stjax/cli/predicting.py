"""`stjax predict`, `forecast` and `cv`."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import stjax as st
from stjax.cli import console, inputs, outputs
from stjax.cli.options import Format, Output, Where
from stjax.data.labels import find

_KINDS = (*outputs.TABLES, ".png", ".gif")
_MOST_SERIES = 4


def predict(
    saved: Path,
    times: list[str] | None,
    lead: int | None,
    where: Where,
    form: Format,
    output: Output,
) -> None:
    destination = outputs.Destination(output, _KINDS, [saved, where.at, where.covariates])
    fit = inputs.saved_fit(saved)
    if isinstance(fit.data, st.Points):
        when = inputs.times_among(times, fit.data) if times else None
        return _from_points(destination, fit, when, lead, where, form)
    steps = inputs.steps_of(times, fit.data) if times else np.arange(fit.data.shape[0])
    if destination.kinds == {".png"} and not where.station:
        steps = steps[-1:]
    destination.check_frames(len(steps))
    at, options = _request(fit, steps, where, form)
    with console.stage("predicting"):
        found = fit.predict(at, times=fit.data.times_at(steps), lead=lead, **options)

    def draw(ax: Any, site: Any) -> None:
        st.plot.series(found, site, data=fit.data, variable=where.variable, ax=ax)

    _deliver(destination, found, fit.data, where, draw if where.station else None)


def forecast(saved: Path, count: int, where: Where, form: Format, output: Output) -> None:
    destination = outputs.Destination(output, _KINDS, [saved, where.at, where.covariates])
    if count < 1:
        raise ValueError(f"--steps is {count}, but it must be 1 or more")
    destination.check_frames(count)
    fit = inputs.saved_fit(saved)
    inputs.check_size(count, fit.data.shape[1])
    if isinstance(fit.data, st.Points):
        return _from_points(destination, fit, fit.history.future_times(count), None, where, form)
    at, options = _request(fit, fit.data.shape[0] + np.arange(count), where, form)
    with console.stage("forecasting"):
        found = fit.forecast(count, at, **options)

    def draw(ax: Any, site: Any) -> None:
        column = find(found.indexes["site"], [site], "site")
        given = (options["covariates"] or {}).items()
        own = {name: array[:, column] if array.shape[1] > 1 else array for name, array in given}
        levels = [level for level in (0.5, 0.8) if level < where.level] + [where.level]
        shared = {"noise": where.noise, "variable": where.variable, "covariates": own or None}
        st.plot.forecast(fit, count, site, levels=levels, ax=ax, **shared)

    stations = where.at is None and where.grid is None
    _deliver(destination, found, fit.data, where, draw if stations else None)


def _from_points(
    destination: outputs.Destination, fit: Any, times: Any, lead: Any, where: Where, form: Format
) -> None:
    """A table in `--at` may have a column `time`, and then lists the targets one by one."""
    _check_variable(where.variable, fit.data)
    if where.covariates:
        raise ValueError("for scattered data, give covariates as columns of the table in --at")
    at = inputs.places(where, form, fit.data)
    if times is not None:
        inputs.check_size(len(times), len(fit.data if at is None else at))
        destination.check_frames(len(times))
    with console.stage("predicting"):
        found = fit.predict(at, times=times, lead=lead, **where.intervals())
    _deliver(destination, found, fit.data, where, None)


def _request(fit: Any, steps: np.ndarray, where: Where, form: Format) -> tuple[Any, dict[str, Any]]:
    """The places, and the other arguments that `predict` and `forecast` share."""
    _check_variable(where.variable, fit.data)
    at = inputs.places(where, form, fit.data)
    sites = inputs.site_labels(at, fit.data)
    inputs.check_size(len(steps), len(sites))
    given = where.covariates and inputs.covariates(where.covariates, form, fit.data, steps, sites)
    return at, {"covariates": given, **where.intervals()}


def _check_variable(variable: str | None, data: st.Panel) -> None:
    if variable is not None:
        find(data.variables, [variable], "variable")


def _deliver(
    destination: outputs.Destination,
    found: Any,
    data: st.Panel,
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
    fit = inputs.saved_fit(saved)
    _check_variable(variable, fit.data)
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
