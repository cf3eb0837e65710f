"""Groups of flags that several commands share."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from typer import Option


def flag(text: str, metavar: str | None = None, *names: str) -> Any:
    """An option whose help says what its default is, where that is worth saying."""
    return Option(*names, help=text, metavar=metavar, show_default=False)


Text = str | None
Texts = list[str] | None


@dataclasses.dataclass(frozen=True)
class Format:
    """How to read any table. The names are those of `st.read`."""

    time: Annotated[
        Texts, flag("The time column, its parts as A,B or year=A,day=B, or 'none'.", "COLUMN")
    ] = None
    site: Annotated[Text, flag("The column of station ids; A+B joins several.", "COLUMN")] = None
    coords: Annotated[Texts, flag("The coordinate columns, such as lon,lat, or 'none'.", "X,Y")] = (
        None
    )
    lonlat: Annotated[
        bool | None, flag("Whether the coordinates are degrees.", None, "--lonlat/--planar")
    ] = None
    dayfirst: Annotated[
        bool | None, flag("How to read 01/02/2005.", None, "--dayfirst/--monthfirst")
    ] = None
    timezone: Annotated[Text, flag("That of times that state none.", "ZONE")] = None
    missing: Annotated[
        Texts, flag("A marker of gaps, such as -9999; repeat for more, or 'none'.", "TEXT")
    ] = None
    decimal: Annotated[Text, flag("The decimal mark.", ".|,")] = None
    delimiter: Annotated[Text, flag("The character between cells, or 'tab'.", "CHAR")] = None
    encoding: Annotated[Text, flag("That of text files, such as cp1251.", "NAME")] = None
    sheet: Annotated[Text, flag("The Excel sheet, by name or counted from 0.", "NAME")] = None
    header: Annotated[Text, flag("The line with the column names, from 1; or 3,4.", "LINE")] = None
    names: Annotated[Text, flag("The column names, if the file has none.", "A,B,C")] = None


@dataclasses.dataclass(frozen=True)
class Layout:
    """What readings need besides: their stations, and what to do with flaws."""

    sites: Annotated[Path | None, flag("The stations, with their coordinates.", "FILE")] = None
    value: Annotated[
        Texts, flag("The column of readings in a long table; repeat for more.", "COLUMN")
    ] = None
    variable: Annotated[
        Texts, flag("The column that names each row's variable, or 'none'.", "COLUMN")
    ] = None
    only: Annotated[
        Texts, flag("Read only the rows that hold this; repeat for more.", "COLUMN=TEXT")
    ] = None
    censored: Annotated[
        Texts, flag("The column that marks bounds, as by < and >, or 'none'.", "COLUMN")
    ] = None
    limit: Annotated[
        Texts, flag("The column with the limits of censored readings, or 'none'.", "COLUMN")
    ] = None
    step: Annotated[Text, flag("The time step, such as 1h, 1D, MS or a number.", "STEP")] = None
    duplicates: Annotated[
        str, flag("What to do with repeated readings.", "error|mean|first|last")
    ] = "error"
    unlocated: Annotated[
        str, flag("What to do with stations that have no coordinates.", "error|drop")
    ] = "error"
    scattered: Annotated[
        bool | None, flag("Read as points, or as a panel.", None, "--scattered/--panel")
    ] = None
    lattice: Annotated[
        bool, flag("Arrange the sites as the cells of a lattice.", None, "--lattice")
    ] = False
    sites_delimiter: Annotated[Text, flag("--delimiter for the stations.", "CHAR")] = None
    sites_sheet: Annotated[Text, flag("--sheet for the stations.", "NAME")] = None
    sites_header: Annotated[Text, flag("--header for the stations.", "LINE")] = None
    sites_names: Annotated[Text, flag("--names for the stations.", "A,B,C")] = None


@dataclasses.dataclass(frozen=True)
class Fitting:
    """The options of `st.fit`. One that is given overrides the model file's."""

    fixed: Annotated[
        Texts, flag("Hold a parameter at the model's value; repeat for more.", "NAME")
    ] = None
    method: Annotated[Text, flag("ml (the default), reml, or the model's own.", "NAME")] = None
    solver: Annotated[Text, flag("Force one, such as 'neighbours(count=60)'.", "NAME")] = None
    max_steps: Annotated[int | None, flag("The most evaluations of the likelihood.", "N")] = None
    approximation: Annotated[
        Text, flag("For a family; auto checks Laplace's, by default.", "auto|laplace|ep")
    ] = None

    def given(self) -> dict[str, Any]:
        return {k: v for k, v in dataclasses.asdict(self).items() if v not in (None, [])}


@dataclasses.dataclass(frozen=True)
class Choosing:
    """The options of `st.auto`. The last two also serve the default model."""

    auto: Annotated[bool, flag("Choose the model from the data.", None, "--auto")] = False
    budget: Annotated[float | None, flag("For --auto; 600 by default.", "SECONDS")] = None
    covariate: Annotated[
        Texts, flag("One that --auto may use; repeat for more, or 'none'.", "COLUMN")
    ] = None
    mesh: Annotated[float | None, flag("Put the fields on a mesh with this cutoff.", "LENGTH")] = (
        None
    )
    graph: Annotated[Path | None, flag("Pairs of neighbouring districts, as CSV.", "FILE")] = None


@dataclasses.dataclass(frozen=True)
class Where:
    """The places of a prediction, and what is predicted there."""

    at: Annotated[Path | None, flag("A table of places, with their covariates.", "FILE")] = None
    grid: Annotated[int | None, flag("A grid over the sites, N cells across.", "N")] = None
    station: Annotated[Texts, flag("A fitted station; repeat for more.", "ID")] = None
    covariates: Annotated[
        Path | None, flag("A table of covariates by time, or by time and station.", "FILE")
    ] = None
    noise: Annotated[
        bool, flag("Predict readings, with their noise, and not the signal.", None, "--noise")
    ] = False
    parameter_error: Annotated[
        bool, flag("Allow for the parameters being estimates.", None, "--parameter-error")
    ] = False
    median: Annotated[bool, flag("Add a column for the median.", None, "--median")] = False
    level: Annotated[float, flag("The coverage of the intervals; 0.95 by default.", "P")] = 0.95
    variable: Annotated[Text, flag("The one to draw; the first by default.", "NAME")] = None

    def intervals(self) -> dict[str, Any]:
        """The arguments that say what to predict."""
        return {k: getattr(self, k) for k in ("noise", "level", "parameter_error", "median")}


@dataclasses.dataclass(frozen=True)
class Output:
    """Where results go."""

    out: Annotated[
        list[Path] | None,
        flag(
            "A file to write, of the kind that its ending says; repeat for more.",
            "FILE",
            "--out",
            "-o",
        ),
    ] = None
    json: Annotated[bool, flag("Print the result as JSON.", None, "--json")] = False
    quiet: Annotated[bool, flag("Show no progress.", None, "--quiet", "-q")] = False


def flattened(command: Callable[..., None]) -> Callable[..., None]:
    """`command` with a flag for each field of those of its arguments that are groups."""
    groups: dict[str, Any] = {}
    flat: list[inspect.Parameter] = []
    for name, given in inspect.signature(command).parameters.items():
        members = [given]
        if dataclasses.is_dataclass(given.annotation):
            groups[name] = given.annotation
            members = inspect.signature(groups[name]).parameters.values()
        flat += [member.replace(kind=member.KEYWORD_ONLY) for member in members]

    @functools.wraps(command)
    def run(**flags: Any) -> None:
        built = {
            name: kind(**{field.name: flags.pop(field.name) for field in dataclasses.fields(kind)})
            for name, kind in groups.items()
        }
        command(**flags, **built)

    run.__dict__["__signature__"] = inspect.Signature(flat)
    run.__annotations__ = {member.name: member.annotation for member in flat}
    return run
