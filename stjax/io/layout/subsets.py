"""`only=` and `variable=`: the part of a table or of a Dataset that is asked for."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stjax.data.columns import pick
from stjax.data.labels import listed, listing
from stjax.io.account import applied, note
from stjax.io.options import Options
from stjax.io.stations import plain_id
from stjax.io.tables.table import Table, as_text

if TYPE_CHECKING:
    import xarray as xr


def only_rows(table: Table) -> Table:
    """The rows that `only=` asks for."""
    applied(table.options, "only")
    for given, wanted in (table.options.only or {}).items():
        name = pick(table.columns, given, table.name)
        codes, texts = table.distinct(name)
        table = table.take(_wanted(texts, wanted, name, table.name)[codes])
    return table


def only_cells(
    data: "xr.Dataset", where: str, options: Options
) -> tuple["xr.Dataset", list["xr.Variable"]]:
    """The Dataset cut to what `only=` asks for along a dimension, and masks for the other asks."""
    applied(options, "only")
    masks = {}
    for given, wanted in (options.only or {}).items():
        name = pick(map(str, data.variables), given, where)
        variable = data[name].variable.to_base_variable()
        codes, cells = pd.factorize(pd.Index(variable.to_numpy().ravel()), use_na_sentinel=False)
        cells = cells if cells.dtype.kind == "M" else np.asarray(cells)
        keep = _wanted([as_text(cell) for cell in cells], wanted, name, where)[codes]
        if variable.ndim == 1:
            data = data.isel({variable.dims[0]: keep})
        elif variable.ndim:
            # As a variable, the mask is cut along with the rest by a later ask.
            masks[name] = f"{name} is wanted"
            data = data.assign({masks[name]: (variable.dims, keep.reshape(variable.shape))})
    return data.drop_vars(masks.values()), [data[name].variable for name in masks.values()]


def split_variables(data: "xr.Dataset", options: Options) -> "xr.Dataset":
    """The Dataset with a variable for each label of the dimension that `variable=` names."""
    given = listed(options.variable)
    if given == ["variable"] and "variable" not in data.dims:  # `as_dataset` has split it
        applied(options, "variable")
    if len(given) != 1 or given[0] not in data.dims:
        return data
    applied(options, "variable")
    dim = given[0]
    stacked = [name for name in data.data_vars if dim in data[name].dims and data[name].ndim > 1]
    split = {
        f"{label} {name}" if len(stacked) > 1 else label: data[name].isel({dim: at}, drop=True)
        for name in stacked
        for at, label in enumerate(map(as_text, data[dim].to_numpy()))
    }
    return data.drop_dims(dim).assign(split)


def _wanted(texts: list[str], wanted: Any, name: str, where: str) -> np.ndarray:
    """Which of a column's distinct texts are asked for."""
    wanted = [as_text(cell) for cell in listed(wanted)]
    if not wanted:
        raise ValueError(f"only= gives no value for column {name!r}")
    keep = np.zeros(len(texts), dtype=bool)
    for text in wanted:
        found = [at for at, t in enumerate(texts) if t == text]
        found = found or [at for at, t in enumerate(texts) if plain_id(t) == plain_id(text)]
        if not found:
            raise ValueError(f"{where} has no {text!r} in column {name!r}, only {listing(texts)}")
        keep[found] = True
    note("rows", f"those with {listing(wanted)} in {name!r}")
    return keep
