"""`read`: a Panel or Points from a file, a DataFrame or xarray data."""

import contextlib
import dataclasses
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd

from stjax.data.labels import listed
from stjax.data.limits import MAX_CELLS, max_rows
from stjax.data.panel import Panel
from stjax.data.points import Points
from stjax.data.times import UnevenError, regular_axis
from stjax.io.account import checking, guess, note
from stjax.io.formats import netcdf
from stjax.io.formats.files import is_xarray, load
from stjax.io.layout.choosing import from_table
from stjax.io.layout.gridded import from_xarray
from stjax.io.layout.long import MovingError, Records
from stjax.io.layout.ragged import as_long_frame
from stjax.io.layout.scattered import as_points
from stjax.io.options import OF_ONE_FILE, Options
from stjax.io.places import load_places
from stjax.io.qualifiers import exported_as_signed
from stjax.io.readings import Readings
from stjax.io.several import expanded, joined_tables, name_unused_keys
from stjax.io.shapes import with_shapes
from stjax.io.stacking import compare_units, joined_datasets
from stjax.io.tables.building import as_table
from stjax.io.tables.table import Table


def read(
    source: Any,
    sites: Any = None,
    value: Any = None,
    *,
    time: Any = None,
    site: Any = None,
    variable: Any = None,
    only: Mapping[str, Any] | None = None,
    coords: Any = None,
    lonlat: bool | None = None,
    step: Any = None,
    dayfirst: bool | None = None,
    timezone: Any = None,
    missing: Any = None,
    duplicates: Literal["error", "mean", "first", "last"] = "error",
    unlocated: Literal["error", "drop"] = "error",
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    header: Any = None,
    names: Any = None,
    scattered: bool | None = None,
    censored: Any = None,
    limit: Any = None,
) -> Any:
    """A Panel from a wide or long table, or from xarray data; or Points, where no Panel fits.

    What the source leaves open raises a ValueError that names the place and the argument that
    settles it. An argument that the source has no use for draws a ReadWarning, as does a column of
    flags, limits, times of day or zones that is not used.

    Args:
        source: The path of a text, Excel, Parquet or NetCDF file, an open file, a DataFrame, a
            Dataset or a DataArray. Or several: a list, a pattern such as `"data/*.csv"`, or a dict
            by station.
        sites: A table of stations with coordinates and covariates, in any of those forms or as
            GeoJSON, whose polygons are kept. Not needed if `source` has coordinates.
        value: The column or columns of readings in a long table; the others become covariates.
            For a wide table, a name for its variable. Where a column names the variables, some
            of those.
        time: The time column, or a list such as `["date", "hour"]`; `[]` if there is none. A
            dict says what each holds, as `{"year": "JJ", "month": "MM", "day": "VALUE*"}`; a list
            or pattern there is of columns that the time runs across.
        site: The column of station ids, or several that make an id together.
        variable: The column or columns that name each row's variable; `[]` if there is none.
        only: The rows to read, by what their columns hold, as `{"POC": 1}`. For xarray data,
            the cells, by what other variables hold.
        coords: The coordinate columns. By default longitude and latitude, or else x and y.
            `[]` says that there are none, as for districts whose neighbours are known.
        lonlat: Whether the coordinates are degrees, if their names do not say.
        step: The time step, such as `"1h"`, `"1D"`, `"MS"` or a number.
        dayfirst: Whether 01/02/2005 is in February.
        timezone: The zone of times that state none. Those that do are converted to it.
        missing: Further markers of a gap, such as `-9999` or `["M", -99]`. `[]` says that every
            number is a real value.
        duplicates: What to do with several readings for one station and time. Points keep
            them all, unless this says how to join them.
        unlocated: What to do with a station that has no coordinates.
        decimal: The decimal mark, `"."` or `","`.
        delimiter: The character between the cells of `source`.
        encoding: That of text files with no byte-order mark.
        sheet: The sheet of `source`, by name or counted from 0.
        header: The line of `source` that has the column names, counted from 1; or a list.
        names: The column names, if `source` has no header, or in place of that at `header`.
        scattered: `True` asks for Points and `False` for a Panel. By default, Points are for
            uneven times, moving stations, and places that seldom recur in a large table.
        censored: The column that says which readings are only bounds, by `<` and `>`, by -1, 0
            and 1, or by true for below the limit. A list gives one for each column of readings,
            and `[]` says that there is none. Cells such as `<0.5` need no column.
        limit: The column with the limit of each censored reading whose own cell has no number;
            or a list, as for `censored`.
    """
    options = Options(
        time=time,
        site=site,
        variable=variable,
        only=only,
        coords=coords,
        lonlat=lonlat,
        step=step,
        dayfirst=dayfirst,
        timezone=timezone,
        missing=missing,
        decimal=decimal,
        delimiter=delimiter,
        encoding=encoding,
        sheet=sheet,
        header=header,
        names=names,
        duplicates=duplicates,
        unlocated=unlocated,
        scattered=scattered,
        censored=censored,
        limit=limit,
    )
    with checking(options.given):
        stations = None
        if sites is not None:
            shared = dataclasses.replace(options, **dict.fromkeys(OF_ONE_FILE))
            stations = load_places(sites, "the table of sites", shared)
        data = _panel_or_points(*_readings(source, stations, value, options), options)
        return with_shapes(data, stations)


def _panel_or_points(name: str, found: Readings | Records, options: Options) -> Panel | Points:
    step = options.step
    if options.scattered or (isinstance(found, Records) and found.table.options.scattered):
        return as_points(found, name, step)
    if options.scattered is None and step is None and (reason := _why_no_panel(found)):
        return _instead(found, name, reason)
    if not isinstance(found, Records):
        return found.panel(name, step)
    panel = found.arranged().panel(name, step)
    gaps = np.isnan(panel.values).mean()
    if options.scattered is None and gaps > 0.5 and _seldom_recur(found):
        guess(
            f"{name} is read as a Panel of {panel.shape[0]:,} times at {panel.shape[1]:,} places, "
            f"{gaps:.0%} of it gaps, as few places recur; scattered=True reads it as Points, and "
            "scattered=False confirms the Panel"
        )
    return panel


def _seldom_recur(rows: Records) -> bool:
    """Whether there are several times, and most of a fair number of places have one row only."""
    counts = np.bincount(rows.place)
    single = counts <= len(rows.levels)
    return len(counts) >= 10 and single.mean() > 0.5 and pd.Index(rows.times).nunique() > 1


def _why_no_panel(found: Readings | Records) -> str | None:
    """Why the readings are scattered. A flaw in a regular table is left for the Panel to name."""
    times, sites = pd.Index(found.times), len(found.stations.frame)
    distinct = times.unique()
    sparse = isinstance(found, Records) and 10 * len(times) < len(distinct) * sites
    if (
        sparse
        and len(distinct) * sites * (len(found.variables) + len(found.covariates)) > MAX_CELLS
    ):
        return "its places seldom recur"
    if isinstance(found, Records) and (sparse or not found.named) and _seldom_recur(found):
        # Samples taken side by side have no cells of their own in a Panel.
        cells = pd.MultiIndex.from_arrays([times, found.place, found.kinds])
        if found.table.options.duplicates == "error" and cells.has_duplicates:
            return "its places seldom recur"
    return _why_uneven(distinct, sites, sparse)


def _why_uneven(times: pd.Index, sites: int, sparse: bool) -> str | None:
    try:
        regular_axis(times, None, max_rows(sites))
    except UnevenError:
        return "its times are not evenly spaced"
    except ValueError:
        return "its places seldom recur" if sparse else None
    return None


def _instead(found: Readings | Records, name: str, reason: str) -> Points:
    points = as_points(found, name, None)
    if points.sites is None:
        note("kind", f"Points, as {reason}")
    else:
        guess(
            f"{name} is read as Points, as {reason}; scattered=True confirms that, and "
            "scattered=False shows what keeps it from being a Panel"
        )
    return points


def _readings(
    source: Any, sites: Table | None, value: Any, options: Options
) -> tuple[str, Readings | Records]:
    """The name of the source and its readings."""
    several = expanded(source)
    tables, datasets, keys, units = [], [], [], {}
    with contextlib.ExitStack() as opened:
        for label, part in several or [(None, source)]:
            name, content = load(part, label or "the data", options)
            own, flags, signed = options, frozenset(), frozenset()
            if is_xarray(content):
                if content is not part:
                    opened.callback(content.close)
                data = netcdf.unpacked(netcdf.as_dataset(content, value))
                compare_units(units, data, name)
                if (content := as_long_frame(data, name, value, options)) is None:
                    datasets.append((name, data))
                    keys += listed(label)
                    continue
                readings = content.attrs.get("readings", [])
                value = readings if len(readings) == 1 else value
                own = netcdf.with_stated_degrees(data, options) if sites is None else options
                flags, signed = netcdf.flags(data), exported_as_signed(data)
            table = as_table(name, content, own)
            tables.append((label, dataclasses.replace(table, flags=flags, signed=signed)))
            del content
        if datasets and tables:
            raise ValueError(
                f"{datasets[0][0]} and {tables[0][1].name} differ in layout; read them apart"
            )
        if datasets:
            name_unused_keys(keys)
            name, data = joined_datasets(datasets, options)
            return name, from_xarray(data, name, sites, value, options)
    table = joined_tables(tables, sites) if several else tables[0][1]
    try:
        return table.name, from_table(table, sites, value)
    except MovingError as error:
        if options.scattered is False or not error.usual:
            raise
    note("kind", "Points, as the stations move")
    table = dataclasses.replace(table, options=dataclasses.replace(table.options, scattered=True))
    return table.name, from_table(table, sites, value)
