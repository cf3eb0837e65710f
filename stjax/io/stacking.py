"""Several Datasets as one. Each is decoded by its own attributes before they are joined."""

import re
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from stjax.data.limits import check_cells
from stjax.io.account import guess
from stjax.io.formats import netcdf
from stjax.io.options import Options
from stjax.io.timing.axes import along_time, in_common_units, time_dimension

if TYPE_CHECKING:
    import xarray as xr

Named = tuple[str, "xr.Dataset"]


def joined_datasets(parts: list[Named], options: Options) -> Named:
    """One Dataset from those of several periods, stations or variables, and its name."""
    import xarray as xr

    if len(parts) == 1:
        return parts[0]
    name = f"{parts[0][0]} and {len(parts) - 1} more"
    check_cells(sum(v.size for _, data in parts for v in data.data_vars.values()), name)
    datasets = _on_common_axes([_decoded(data, where, options) for where, data in parts])
    try:
        merged = xr.merge(datasets, compat="no_conflicts", join="outer", combine_attrs="override")
    except ValueError as error:
        overlap = "" if options.duplicates == "error" else "; duplicates= cannot settle that"
        reason = str(error).splitlines()[0].partition(" You can skip")[0]
        raise ValueError(f"{name} do not fit together: {reason}{overlap}") from None
    for label, variable in merged.variables.items():
        variable.encoding = next(d[label].encoding for d in datasets if label in d.variables)
    return name, merged


def compare_units(units: dict[str, tuple[str, str]], data: "xr.Dataset", where: str) -> None:
    """Warn if a variable has other units than in an earlier file. `units` keeps those so far."""
    for name, variable in data.variables.items():
        unit = str(variable.attrs.get("units", ""))
        if not unit or " since " in unit:
            continue
        first, source = units.setdefault(str(name), (unit, where))
        if _plain_unit(first) != _plain_unit(unit):
            guess(
                f"{name!r} has the units {first!r} in {source} and {unit!r} in {where}, but the "
                "numbers are joined as they are; convert them if those differ"
            )


def _plain_unit(unit: str) -> str:
    return re.sub(r"deg(rees?)?|elsius|elvin|ast|orth|[\s_°^*]", "", unit.lower())


def _decoded(data: "xr.Dataset", where: str, options: Options) -> "xr.Dataset":
    """The Dataset with its gaps as NaN and its times as dates, and no attribute left to apply."""
    data = along_time(data.drop_vars(netcdf.auxiliary(data, mappings=False))).copy()
    time = time_dimension(data, where, options)
    for name, variable in data.variables.items():
        if name in data.dims or variable.dtype.kind not in "iuf":
            continue
        if options.masks:
            numbers = netcdf.valid(
                variable.to_numpy().astype(float), variable, f"{where}, {name!r}"
            )
            if np.isnan(numbers).any():
                variable.data = numbers.astype(np.result_type(variable.dtype, np.float32))
        variable.attrs = {k: v for k, v in variable.attrs.items() if not k.startswith("valid_")}
        variable.encoding = {}
    if time is None or time not in data.variables:
        return data
    return data.assign_coords({time: in_common_units(data[time], options, where)})


def _on_common_axes(datasets: list["xr.Dataset"]) -> list["xr.Dataset"]:
    """The Datasets with coordinates made equal where they differ only by rounding."""
    datasets = list(datasets)
    for name in {name for data in datasets for name in netcdf.placing(data)}:
        having = [at for at, d in enumerate(datasets) if name in d and d[name].dtype.kind == "f"]
        known = pd.Index([], dtype=float)
        for at in sorted(having, key=lambda at: -datasets[at][name].dtype.itemsize):
            variable = datasets[at][name].variable.to_base_variable()
            values = variable.to_numpy().astype(float).ravel()
            if len(known):
                rounding = max(float(np.finfo(variable.dtype).eps), 1e-12)
                tolerance = rounding * np.abs(known).max()
                nearest = known.get_indexer(pd.Index(values), "nearest", tolerance=tolerance)
                values = np.where(nearest >= 0, known.to_numpy()[nearest], values)
            known = pd.Index(np.union1d(known, values[np.isfinite(values)]))
            same = variable.copy(data=values.reshape(variable.shape))
            datasets[at] = datasets[at].assign_coords({name: same})
    return datasets
