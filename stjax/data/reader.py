"""Panels from clean wide and long CSV files."""

from typing import Any

import pandas as pd

from stjax.data.covariates import reduced
from stjax.data.labels import listing
from stjax.data.panel import Panel


def read(source: Any, sites: Any, value: Any = None, *, step: Any = None) -> Panel:
    """A Panel from a table whose first column is the time, and a table of stations."""
    stations = pd.read_csv(sites, converters={"station": str}).set_index("station")
    table = pd.read_csv(source, converters={"station": str})
    table = table.set_index(table.columns[0])
    variables, covariates = value, {}
    if "station" in table:
        names = [str(name) for name in table.columns if name != "station"]
        variables = names if value is None else [value] if isinstance(value, str) else list(value)
        if value is None and len(names) > 1:
            raise ValueError(f"say which of {listing(names)} to model, with value=")
        ids = table["station"].unique()
        wide: Any = table.pivot(columns="station")
        times = wide.index
        values = pd.concat([wide[name][ids] for name in variables], axis=1).to_numpy()
        values = values.reshape(len(times), -1, len(ids)).swapaxes(1, 2)
        covariates = {n: reduced(wide[n][ids].to_numpy()) for n in names if n not in variables}
    else:
        values, times, ids = table, table.index, table.columns
    lonlat = "lon" in stations
    coords = stations.loc[ids, ["lon", "lat"] if lonlat else ["x", "y"]]
    return Panel(
        values,
        coords,
        lonlat=lonlat,
        times=times,
        sites=ids,
        variables=variables,
        covariates=covariates,
        site_table=stations,
        step=step,
    )
