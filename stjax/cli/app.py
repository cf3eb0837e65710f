"""The commands and their flags. Each loads the code that does its work only when it is run."""

import sys
from collections.abc import Callable, Sequence
from inspect import signature
from pathlib import Path
from typing import Annotated, Any

import typer

import stjax
from stjax.cli import console
from stjax.cli.options import (
    Choosing,
    Fitting,
    Format,
    Layout,
    Output,
    Text,
    Texts,
    Where,
    flag,
    flattened,
)

app = typer.Typer(
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["--help", "-h"], "max_content_width": 100},
)


def _file(metavar: str, text: str) -> Any:
    return typer.Argument(metavar=metavar, help=text, show_default=False)


Data = Annotated[
    list[Path],
    _file("DATA...", "Readings: CSV, Excel, Parquet or NetCDF. Several files make one network."),
]
Saved = Annotated[Path, _file("FIT", "A file from `stjax fit` or fit.save.")]
Truth = Annotated[Path, _file("MODEL", "A saved fit, or a .toml file that gives every parameter.")]
Like = Annotated[
    Path | None, flag("Data whose sites, times and gaps to copy; by default the fit's.", "FILE")
]
Seed = Annotated[int, flag("Of the random numbers; 0 by default.", "N")]


def _command(function: Callable[..., None]) -> Callable[..., None]:
    flat = flattened(function)
    flags = frozenset(signature(flat).parameters)
    return app.command()(console.guarded(flat, flags))


@app.callback(invoke_without_command=True)
def _root(
    context: typer.Context,
    version: Annotated[bool, flag("Print the version.", None, "--version")] = False,
) -> None:
    """Fit, map and forecast fields measured over space and time.

    \b
      stjax fit pm10.csv --sites stations.csv --auto
      stjax report pm10.stjax
      stjax predict pm10.stjax --at places.csv --times 2005-02-09 -o map.png
      stjax forecast pm10.stjax --steps 7 -o week.csv
    """
    if version or context.invoked_subcommand is None:
        print(f"stjax {stjax.__version__}" if version else context.get_help())
        raise typer.Exit


@_command
def inspect(
    data: Data,
    *,
    json: Annotated[bool, flag("Print the result as JSON.", None, "--json")] = False,
    layout: Layout,
    form: Format,
) -> None:
    """Print what is understood of the readings, and what is assumed, without fitting."""
    from stjax.cli import inspecting

    inspecting.inspect(data, layout, form, json)


@_command
def fit(
    data: Data,
    *,
    model: Annotated[Path | None, flag("A .toml file that describes the model.", "FILE")] = None,
    choosing: Choosing,
    trend: Annotated[Text, flag("Such as 'altitude + harmonic(365.25)'.", "FORMULA")] = None,
    transform: Annotated[Text, flag("Of the readings.", "none|log|sqrt|boxcox")] = None,
    floor: Annotated[float | None, flag("The least reading, such as 0 for rain.", "VALUE")] = None,
    family: Annotated[Text, flag("Such as poisson, binomial or delta_gamma.", "NAME")] = None,
    offset: Annotated[Text, flag("A known term, such as 'log(population)'.", "FORMULA")] = None,
    output: Output,
    fitting: Fitting,
    layout: Layout,
    form: Format,
) -> None:
    """Fit a model to readings, print its summary, and save it.

    The default model is a field with exponential correlation in space and AR(1) in time, plus a
    constant for each station, plus noise. Beyond 1500 places it is fitted by the neighbours solver.
    Districts get fields on their graph, and a family at many places gets fields on a mesh.
    --auto chooses the model instead, and keeps whatever --model and the other flags state.

    --out takes .stjax (the fit; by default named after DATA), .csv or .nc (the parameters), .png
    (residual diagnostics), .html (the report) and .toml (the model, at its estimates).
    """
    from stjax.cli import fitting as work

    changes = {"trend": trend, "transform": transform, "family": family, "offset": offset}
    work.fit(data, model, changes | {"floor": floor}, choosing, fitting, layout, form, output)


@_command
def check(saved: Saved, *, output: Output) -> None:
    """Check a fit against its own data.

    It sets statistics of data drawn from the model beside those of the readings, with convergence
    and the quality of any approximation. --out takes .csv (the table).
    """
    from stjax.cli import fitting as work

    work.check(saved, output)


@_command
def report(
    saved: Saved,
    *,
    variable: Annotated[Text, flag("The one to draw; the first by default.", "NAME")] = None,
    title: Annotated[Text, flag("Of the page.", "TEXT")] = None,
    output: Output,
) -> None:
    """Write one page on a fit: its data, estimates, checks, a map and a forecast.

    --out takes .html, by default named after FIT. The page needs no other file.
    """
    from stjax.cli import fitting as work

    work.report(saved, variable, title, output)


@_command
def predict(
    saved: Saved,
    *,
    times: Annotated[
        Texts, flag("A time, or FIRST..LAST; repeat for more. By default all fitted.", "TIME")
    ] = None,
    lead: Annotated[int | None, flag("Use only data from this many steps before.", "N")] = None,
    part: Annotated[Texts, flag("Only this component, or trend; repeat for more.", "NAME")] = None,
    link: Annotated[bool, flag("On the scale of the link or transform.", None, "--link")] = False,
    risk: Annotated[
        float | None, flag("The relative risk, and its chance of being above this.", "LIMIT")
    ] = None,
    where: Where,
    output: Output,
    form: Format,
) -> None:
    """Fill gaps, or predict at other places and times.

    With no --at, --grid or --station, it predicts at all the fitted stations. With no --times or
    --lead either, --noise gives each censored reading's own distribution. If the file of --at has
    a column of times, each row is one target.

    --out takes .csv, .nc, .png (maps of the last time, or the series of --station) and .gif (the
    map over time). Without it, the table is printed.
    """
    from stjax.cli import predicting

    shown = ({"parts": part} if part else {}) | ({"scale": "link"} if link else {})
    predicting.predict(saved, times, lead, shown, risk, where, form, output)


@_command
def total(
    saved: Saved,
    *,
    times: Annotated[Texts, flag("A time, or FIRST..LAST; repeat for more.", "TIME")] = None,
    weights: Annotated[
        Text, flag("Such as a cell's area; 1 by default.", "NUMBER|COLUMN|mean")
    ] = None,
    by: Annotated[Text, flag("A total for each level of this.", "COLUMN")] = None,
    where: Where,
    output: Output,
    form: Format,
) -> None:
    """Sum the signal over places at each time, as for a survey's index.

    --out takes .csv and .nc. Without it, the table is printed.
    """
    from stjax.cli import predicting

    predicting.total(saved, times, weights, by, where, form, output)


@_command
def forecast(
    saved: Saved,
    *,
    steps: Annotated[int, flag("How many times ahead; 7 by default.", "N")] = 7,
    where: Where,
    output: Output,
    form: Format,
) -> None:
    """Predict the times after the data.

    --out takes .csv, .nc, .png (fans for the first stations; with --at or --grid, maps of the last
    time) and .gif (the map over time). Without it, the table is printed.
    """
    from stjax.cli import predicting

    predicting.forecast(saved, steps, where, form, output)


@_command
def cv(
    saved: Saved,
    *,
    by: Annotated[str, flag("What to hold out; site by default.", "site|blocks|rolling")] = "site",
    blocks: Annotated[Text, flag("How many blocks, or a site covariate.", "N|COLUMN")] = None,
    horizon: Annotated[int, flag("How far rolling forecasts reach; 1 by default.", "N")] = 1,
    start: Annotated[Text, flag("The first time that they score.", "TIME")] = None,
    refit: Annotated[bool, flag("Estimate again for each fold.", None, "--refit")] = False,
    level: Annotated[float, flag("The coverage of the intervals; 0.95 by default.", "P")] = 0.95,
    variable: Annotated[Text, flag("The one to draw; the first by default.", "NAME")] = None,
    output: Output,
) -> None:
    """Score predictions of readings that are held out.

    --out takes .csv or .nc (each prediction beside its reading) and .png (one against the other).
    """
    from stjax.cli import predicting

    options = {"by": by, "horizon": horizon, "refit": refit, "level": level}
    predicting.cross_validate(saved, blocks, start, variable, options, output)


@_command
def simulate(
    truth: Truth,
    *,
    like: Like = None,
    seed: Seed = 0,
    output: Output,
    layout: Layout,
    form: Format,
) -> None:
    """Draw a data set from a model.

    --out takes .csv and .nc, which `stjax fit` reads, .png (the last time and the first station)
    and .gif. Without it, the table is printed.
    """
    from stjax.cli import simulating

    simulating.simulate(truth, like, seed, layout, form, output)


@_command
def study(
    truth: Truth,
    *,
    like: Like = None,
    n: Annotated[int, flag("How many replicates; 100 by default.", "N", "--n", "-n")] = 100,
    seed: Seed = 0,
    model: Annotated[
        Path | None, flag("A .toml model to fit, if not the true one.", "FILE")
    ] = None,
    batch_size: Annotated[int | None, flag("How many data sets to hold at once.", "N")] = None,
    checkpoint: Annotated[Path | None, flag("A folder from which to resume.", "FOLDER")] = None,
    output: Output,
    fitting: Fitting,
    layout: Layout,
    form: Format,
) -> None:
    """Simulate and fit many data sets, and report bias and coverage.

    --out takes .csv (the table), .nc (the table and every replicate's estimates) and .png (box
    plots).
    """
    from stjax.cli import simulating

    options = {"n": n, "batch_size": batch_size, "checkpoint": checkpoint}
    simulating.study(truth, like, seed, model, options, fitting, layout, form, output)


@_command
def demo(*, output: Output) -> None:
    """Fit a year of US temperatures, test the fit, and draw it.

    --out takes .png (by default stjax-demo.png) and .stjax (the fit).
    """
    from stjax.cli import demonstration

    demonstration.run(output)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command. Returns 0, or 1 for bad input, 2 for bad usage and 130 if interrupted."""
    with console.with_streams():
        return _run(sys.argv[1:] if arguments is None else list(arguments))


def _run(arguments: list[str]) -> int:
    try:
        return app(arguments, prog_name="stjax", standalone_mode=False) or 0
    except (typer.Abort, KeyboardInterrupt):
        return 130
    except Exception as error:
        # Typer's usage errors have no public base class across its releases.
        describe = getattr(error, "format_message", None)
        if describe is None:
            raise
        command = getattr(getattr(error, "ctx", None), "command_path", "stjax")
        console.say(f"stjax: error: {describe().rstrip('.')} (see `{command} --help`)")
        return 2
