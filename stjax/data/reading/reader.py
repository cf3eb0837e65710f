"""`read`: a Panel from a file, a DataFrame or xarray data."""

import dataclasses
from typing import Any, Literal

from stjax.data.panel import Panel
from stjax.data.reading.files import is_xarray, load
from stjax.data.reading.gridded import from_xarray
from stjax.data.reading.layouts import from_table
from stjax.data.reading.options import Options
from stjax.data.reading.table import as_table


def read(
    source: Any,
    sites: Any = None,
    value: Any = None,
    *,
    time: Any = None,
    site: str | None = None,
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
    header: int | None = None,
) -> Panel:
    """A Panel from a wide or long table, or from xarray data.

    What the source leaves open raises a ValueError that names the place and the argument that
    settles it.

    Args:
        source: The path of a text, Excel, Parquet or NetCDF file, an open file, a DataFrame, a
            Dataset or a DataArray.
        sites: A table of stations with coordinates and covariates, in any of those forms. Not
            needed if `source` has coordinates.
        value: The column or columns of readings in a long table; the others become covariates.
            For a wide table, a name for its variable.
        time: The time column, or a list such as `["date", "hour"]`; `[]` if there is none.
        site: The column of station ids.
        coords: The coordinate columns. By default longitude and latitude, or else x and y.
        lonlat: Whether the coordinates are degrees, if their names do not say.
        step: The time step, such as `"1h"`, `"1D"`, `"MS"` or a number.
        dayfirst: Whether 01/02/2005 is in February.
        timezone: The zone of times that state none. Those that do are converted to it.
        missing: Further markers of a gap, such as `-9999` or `["M", -99]`. `[]` says that every
            number is a real value.
        duplicates: What to do with several readings for one station and time.
        unlocated: What to do with a station that has no coordinates.
        decimal: The decimal mark, `"."` or `","`.
        delimiter: The character between the cells of `source`.
        encoding: That of text files with no byte-order mark.
        sheet: The sheet of `source`, by name or counted from 0.
        header: The line of `source` that has the column names, counted from 1.
    """
    options = Options(
        time=time,
        site=site,
        coords=coords,
        lonlat=lonlat,
        dayfirst=dayfirst,
        timezone=timezone,
        missing=missing,
        decimal=decimal,
        delimiter=delimiter,
        encoding=encoding,
        sheet=sheet,
        header=header,
        duplicates=duplicates,
        unlocated=unlocated,
    )
    stations = None
    if sites is not None:
        shared = dataclasses.replace(options, delimiter=None, sheet=None, header=None)
        stations = as_table(*load(sites, "the table of sites", shared), shared)
    name, content = load(source, "the data", options)
    if not is_xarray(content):
        return from_table(as_table(name, content, options), stations, value).panel(name, step)
    try:
        return from_xarray(content, name, stations, value, options).panel(name, step)
    finally:
        if content is not source:
            content.close()
