"""One variable's readings, and the trend surface that classical geostatistics takes from them."""

from typing import Any

import numpy as np
import pandas as pd

from stjax.data import Panel, Points
from stjax.data.export import site_table
from stjax.data.index import Index
from stjax.data.labels import find, listed
from stjax.data.limits import check_cells
from stjax.space.bases import Polynomial
from stjax.space.longitudes import continuous, unbroken
from stjax.space.sites import Sites


def as_panel(data: Any) -> Any:
    """Points as a Panel with a row for each step, or for each tenth of an uneven period.

    Readings of a station that share a row become separate sites. Anything else is left as it is.
    """
    if not isinstance(data, Points):
        return data
    row = np.zeros(len(data), int)
    if data.times is not None:
        row = data.clock.periods(data.index.time)[0]
    station = pd.Series(data.index.station)
    column = station.groupby([station, station.groupby([station, row]).cumcount()]).ngroup()
    first = np.unique(column, return_index=True)[1]
    shape = (row.max() + 1, len(first), len(data.variables))
    check_cells(int(np.prod(shape)), "these points, arranged by time and place,")
    values = np.full(shape, np.nan)
    values[row, column] = data.values
    censored = None
    if data.is_censored:
        censored = np.zeros(shape)
        censored[row, column] = data.censored
    table = site_table(data.index)
    steady = table.loc[:, (table.groupby(column).nunique() <= 1).all()].iloc[first]
    named = data.sites is not None and pd.Index(data.sites[first]).is_unique
    return Panel(
        values,
        data.coords[first],
        lonlat=data.lonlat,
        sites=np.asarray(data.sites)[first] if named else None,
        variables=data.variables,
        covariates={
            name: steady[name].to_numpy()[None] for name in steady if name not in data.coord_names
        },
        coord_names=data.coord_names,
        censored=censored,
    )


def readings_of(data: Panel, variable: str | None) -> np.ndarray:
    """The `(time, site)` readings of one variable."""
    if not isinstance(data, Panel):
        raise TypeError(f"data is a {type(data).__name__}; make a Panel with st.read or st.Panel")
    if variable is None and len(data.variables) > 1:
        raise ValueError(f"the data have {list(data.variables)}; choose one with variable=")
    index = 0 if variable is None else find(data.variables, [variable], "variable")[0]
    values = np.asarray(data.values, dtype=float)[:, :, index]
    if np.isnan(values).all():
        raise ValueError(f"the data hold no reading of {data.variables[index]!r}")
    return values


def count_bounds(data: Panel, variable: str | None) -> int:
    """How many of the readings that `readings_of` gives are censored."""
    if data.censored is None:
        return 0
    index = 0 if variable is None else find(data.variables, [variable], "variable")[0]
    return int(np.count_nonzero(np.asarray(data.censored)[:, :, index]))


def site_covariates(places: Index, data: Index) -> pd.DataFrame:
    """The site table of `places`, with its coordinates named and counted as in `data`."""
    axes = list(np.asarray(places.coords).T)
    if data.lonlat:
        axes[0] = continuous(axes[0], unbroken(np.asarray(data.coords)[:, 0]))
    return site_table(places).assign(**dict(zip(data.coord_names, axes, strict=True)))


def surface_design(
    trend: Polynomial, sites: Sites, table: pd.DataFrame, covariates: Any, where: str
) -> np.ndarray:
    columns = [np.asarray(trend.matrix(sites))]
    for name in listed(covariates):
        if name not in table:
            raise ValueError(f"no site covariate {name!r} in {where}, only {list(table.columns)}")
        if not pd.api.types.is_numeric_dtype(table[name]):
            raise ValueError(f"{name!r} in {where} is text; code it as columns of 0 and 1")
        columns.append(table[name].to_numpy(dtype=float))
        if (bad := ~np.isfinite(columns[-1])).any():
            raise ValueError(f"{name!r} is missing at site {str(table.index[bad][0])!r} in {where}")
    return np.column_stack(columns)
