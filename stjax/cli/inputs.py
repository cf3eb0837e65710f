"""From files and flags to panels, places, times and covariates."""

import dataclasses
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import stjax as st
from stjax.cli.options import Format, Layout, Where
from stjax.data import find_coordinates
from stjax.data.columns import SITE_NAMES, named, pick
from stjax.data.limits import MAX_CELLS, MAX_TIMES
from stjax.data.times import show
from stjax.io.formats.files import is_xarray, load
from stjax.io.options import Options
from stjax.io.several import expanded
from stjax.io.stations import site_ids
from stjax.io.tables import cells
from stjax.io.tables.building import as_table
from stjax.io.tables.table import INDEX
from stjax.io.timing.finding import find_time
from stjax.io.timing.joining import read_times
from stjax.posterior.places import as_places

_OF_ONE_FILE = ("delimiter", "sheet", "header", "names")
_ONE_FILE_ARGUMENT = re.compile(rf"\b({'|'.join(_OF_ONE_FILE)})=")
_MOST_GRID_CELLS = 2000


def _options(form: Format) -> dict[str, Any]:
    """The arguments of `st.read`."""
    sheet, delimiter = form.sheet, form.delimiter
    return dataclasses.asdict(form) | {
        "time": _time(form.time),
        "header": _lines(form.header),
        "names": _split([form.names] if form.names else None),
        "coords": _split(form.coords),
        "missing": [] if form.missing == ["none"] else form.missing or None,
        "delimiter": "\t" if delimiter in ("tab", r"\t") else delimiter,
        "sheet": int(sheet) if sheet and re.fullmatch(r"\d\d?", sheet) else sheet,
    }


def _time(given: list[str] | None) -> Any:
    """Columns, or with `PART=COLUMN` what each holds."""
    names = [] if given == ["none"] else _split(given)
    return _pairs(names, "--time") if names and any("=" in name for name in names) else names


def _pairs(texts: list[str], flag: str) -> dict[str, Any]:
    """`NAME=VALUE` texts as a dict. A name that is repeated gets a list."""
    pairs: dict[str, list[str]] = {}
    for text in texts:
        name, equals, value = text.partition("=")
        if not equals:
            raise ValueError(
                f"{flag} has {text!r}, where a name, an equals sign and a value are due"
            )
        pairs.setdefault(name.strip(), []).append(value.strip())
    return {name: values[0] if len(values) == 1 else values for name, values in pairs.items()}


def _lines(given: str | None) -> Any:
    if given is None:
        return None
    if not re.fullmatch(r"\d+(, ?\d+)*", given):
        raise ValueError(
            f"the header must be a line such as 3, or lines such as 3,4, not {given!r}"
        )
    lines = [int(line) for line in given.split(",")]
    return lines if len(lines) > 1 else lines[0]


def files(paths: Iterable[Path | None]) -> list[Path]:
    """The files meant by paths and by patterns that the shell has left alone."""
    given = [path for path in paths if path is not None]
    return [Path(file) for path in given for _, file in expanded(path) or [(None, path)]]


def _split(names: list[str] | None) -> list[str] | None:
    """Names that were given one to a flag, or all in one with commas between."""
    return (
        [part.strip() for part in names[0].split(",")]
        if names and len(names) == 1
        else names or None
    )


def _sites(path: Path, form: Format) -> pd.DataFrame:
    options = {k: v for k, v in _options(form).items() if k not in ("time", "dayfirst", "timezone")}
    return st.read_sites(path, **options)


def panel(path: Path | list[Path], layout: Layout, form: Format) -> Any:
    """The readings in a file, or in several."""
    path = path[0] if isinstance(path, list) and len(path) == 1 else path
    own = {name: getattr(layout, f"sites_{name}") for name in _OF_ONE_FILE}

    def stations(path: Path) -> pd.DataFrame:
        try:
            return _sites(path, dataclasses.replace(form, site=None, **own))
        except ValueError as error:
            raise ValueError(_ONE_FILE_ARGUMENT.sub(r"sites_\g<0>", str(error))) from None

    sites: Any = layout.sites
    if sites is not None and any(given is not None for given in own.values()):
        sites = stations(sites)
    value = layout.value[0] if layout.value and len(layout.value) == 1 else layout.value or None
    options = {
        name: getattr(layout, name) for name in ("step", "duplicates", "unlocated", "scattered")
    }
    options["variable"] = [] if layout.variable == ["none"] else _split(layout.variable)
    options["only"] = _pairs(layout.only, "--only") if layout.only else None
    options |= _options(form)
    if form.site and "+" in form.site:
        options["site"] = form.site.split("+")
    try:
        data = st.read(path, sites, value, **options)
    except ValueError as error:
        # If the stations are at fault, reading them alone names the flag that is theirs.
        if isinstance(sites, Path) and _ONE_FILE_ARGUMENT.search(str(error)):
            stations(sites)
        raise
    if layout.lattice and isinstance(data, st.Points):
        raise ValueError("these readings are scattered, so they make no lattice")
    return data.as_lattice() if layout.lattice else data


def saved_fit(path: Path) -> Any:
    """A saved fit of a field."""
    fit = st.load(path)
    if not hasattr(fit, "predict"):
        raise ValueError(f"{path.name} holds a bare StateSpace; use it from Python, with st.load")
    return fit


def places(where: Where, form: Format, data: Any) -> Any:
    """The `at` of `predict`."""
    if (where.at is not None) + (where.grid is not None) + bool(where.station) > 1:
        raise ValueError("give only one of --at, --grid and --station")
    if where.grid is not None:
        if not 2 <= where.grid <= _MOST_GRID_CELLS:
            raise ValueError(f"--grid is {where.grid}, but it must be from 2 to {_MOST_GRID_CELLS}")
        return st.grid(data, where.grid)
    if where.at is None:
        return where.station or None
    form = dataclasses.replace(form, lonlat=data.lonlat)
    if not form.coords:
        try:
            return _sites(where.at, dataclasses.replace(form, coords=list(data.coord_names)))
        except ValueError:
            return _sites(where.at, form)
    table = _sites(where.at, form)
    found = find_coordinates(table, _split(form.coords), lonlat=data.lonlat).names
    if len(found) != len(data.coord_names):
        raise ValueError(f"--coords must name {len(data.coord_names)} columns, as the data have")
    return table.assign(
        **{new: table[old] for new, old in zip(data.coord_names, found, strict=True)}
    )


def site_labels(at: Any, data: st.Panel) -> pd.Index:
    return data.sites if at is None else as_places(at, data).sites


def time_label(text: str, data: Any) -> Any:
    """A time as it was typed, or the number that it spells if the data's times are numbers."""
    if isinstance(data.times, pd.DatetimeIndex):
        return text.strip()
    try:
        return float(text)
    except ValueError:
        raise ValueError(
            f"time {text!r} is not a number, as the times of the data are: they start at "
            f"{show(data.times[0])}"
        ) from None


def steps_of(texts: list[str], data: st.Panel) -> np.ndarray:
    """The positions of times and ranges `FIRST..LAST`. An end left out is that of the data."""
    steps = []
    for text in texts:
        first, dots, last = text.partition("..")
        ends = zip((first, last if dots else first), (0, data.shape[0] - 1), strict=True)
        low, high = (data.steps_to([time_label(t, data)])[0] if t else end for t, end in ends)
        if low > high:
            raise ValueError(f"the times {text!r} end before they start")
        check_size(max(high + 1, high - low), data.shape[1])
        steps.append(np.arange(low, high + 1))
    return np.unique(np.concatenate(steps))


def times_among(texts: list[str], data: st.Points) -> pd.Index:
    """For Points: times as they are typed, and for a range the data's own within it."""
    if data.times is None:
        raise ValueError("the data have no times, so --times does not apply")
    found = []
    for text in texts:
        first, dots, last = text.partition("..")
        ends = [time_label(t, data) if t else None for t in (first, last)]
        own: Any = data.select(times=slice(*ends)).times if dots else ends[:1]
        found.append(data.clock.axis.comparable(own))
    return found[0].append(found[1:]).unique().sort_values()


def check_size(times: int, sites: int) -> None:
    if times > MAX_TIMES or int(times) * sites > MAX_CELLS:
        raise ValueError(
            f"{times:,} times at {sites:,} sites are too many to predict at once; the limits are "
            f"{MAX_TIMES:,} times and {MAX_CELLS:,} cells"
        )


def covariates(
    path: Path, form: Format, data: st.Panel, steps: np.ndarray, sites: pd.Index
) -> dict[str, np.ndarray]:
    """A table's columns at these steps and sites, each `(time, 1 or site)`, or else NaN."""
    options = Options(**_options(form))
    name, content = load(path, "the covariates", options)
    if is_xarray(content):
        with content as opened:
            content = opened.to_dataframe().reset_index()
    table = as_table(name, content, options)
    if not (time := find_time(table)):
        raise ValueError(f"{name} has no column of times; name it with time=")
    others = [column for column in table.columns if column not in (*time.values(), INDEX)]
    site = [pick(others, form.site, name)] if form.site else named(others, SITE_NAMES)[:1]
    ids = site_ids(table, site[0]) if site else None
    given = data.steps_to(read_times(table, time, ids))
    keys = pd.MultiIndex.from_arrays([given, np.full(len(table), "") if ids is None else ids])
    if keys.has_duplicates:
        raise ValueError(
            f"{table.place(int(keys.duplicated().argmax()))}: a second row for one time; remove it"
            + ", or name the column of stations with site=" * (not site)
        )
    wanted = pd.MultiIndex.from_product([steps, sites.astype(str) if site else [""]])
    rows = keys.get_indexer(wanted).reshape(len(steps), -1)
    return {
        column: np.where(rows >= 0, cells.covariate(table, column)[rows], np.nan)
        for column in others
        if column not in site
    }
