"""The arrays and tables that data are made from, brought into one order by their labels."""

import contextlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from stjax.data.aligning import Axis, arrange, has_names, indexes, is_labelled, unmasked
from stjax.data.columns import SITE_NAMES, coordinate_pairs, named
from stjax.data.labels import as_labels, listing
from stjax.data.limits import max_rows
from stjax.data.times import TimeAxis, as_times, regular_axis
from stjax.numerics.arrays import as_float

KINDS = ("time", "site", "variable")


class _Unsaid(int):
    """False, unless the names of the coordinates say otherwise."""

    def __repr__(self) -> str:
        return "False"


UNSAID: Any = _Unsaid(0)
"""The default of `lonlat`."""


def as_floats(array: Any, name: str) -> Any:
    try:
        return as_float(np.nan if array is None else unmasked(array))
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of numbers: {error}") from None


def as_flags(censored: Any) -> Any:
    """`censored=`, unless it is true and false, which do not say on which side a reading lies."""
    kinds = getattr(censored, "dtypes", None)
    if kinds is None and not hasattr(censored, "dtype"):
        censored = np.asarray(censored)
    kinds = np.ravel(censored.dtype if kinds is None else kinds)
    if any(pd.api.types.is_bool_dtype(kind) for kind in kinds):
        raise TypeError(
            "censored is true and false, but it must say which way: -1 where the reading is at "
            "most the value, and 1 where it is at least that; for a limit of detection, give "
            "-1 * below"
        )
    return censored


def as_values(values: Any, axes: list[Axis], *, partial: bool = False) -> Any:
    """`(time, site, variable)` floats."""
    values = as_floats(arrange(values, axes, "values", partial=partial), "values")
    if values.ndim not in (2, 3) or values.size == 0:
        raise ValueError(
            f"values have shape {values.shape}; they need (time, site) or (time, site, variable), "
            "with at least one of each"
        )
    return values[:, :, None] if values.ndim == 2 else values


def labelled_values(values: Any, given: Mapping[str, Any]) -> tuple[Any, dict[str, pd.Index]]:
    """The values in the order of the labels `given` for each kind of axis.

    Also the labels that they have themselves, for the kinds that were not given.
    """
    if not is_labelled(values):
        return as_values(values, []), {}
    axes = [Axis(kind) for kind in KINDS]
    for at, kind in enumerate(KINDS):
        if (labels := given[kind]) is not None:
            rows = labels.index if isinstance(labels, pd.Series) and kind == "time" else None
            index = as_times(labels) if kind == "time" else _as_index(labels)
            convert = TimeAxis(index, None).comparable if kind == "time" else None
            axes[at] = Axis(kind, index, rows, convert, renames=True)
    own = {kind: index for kind, index in indexes(values, axes).items() if given[kind] is None}
    return as_values(values, axes), own


def _as_index(labels: Any) -> pd.Index:
    return pd.Index([labels] if isinstance(labels, str) else list(labels))


def variable_names(variables: Any, count: int) -> pd.Index:
    if variables is None:
        variables = [f"value{i + 1}" for i in range(count)] if count > 1 else "value"
    return as_labels(variables, count, "variable").astype(str)


def times_in(index: pd.Index | None) -> pd.Index | None:
    """`index`, if it holds times."""
    if index is not None and has_names(index):
        with contextlib.suppress(ValueError, TypeError):
            as_times(index)
            return index
    return None


def in_time_order(data: Any) -> np.ndarray:
    """Floats with time first. Labelled times are sorted, and those skipped become gaps."""
    axes = [Axis(kind) for kind in KINDS]
    own = indexes(data, axes)
    values = as_floats(arrange(data, axes, "the data") if "time" in own else data, "the data")
    if (index := times_in(own.get("time"))) is None:
        return values
    times = as_times(index)
    rows = np.argsort(times.argsort(kind="stable"))
    # Business days skip none, and uneven times can have no step to skip.
    if not getattr(times.sort_values(), "inferred_freq", None):
        with contextlib.suppress(ValueError):
            rows = regular_axis(index, None, max_rows(values[0].size))[1]
    ordered = np.full((rows.max() + 1, *values.shape[1:]), np.nan)
    ordered[rows] = values
    return ordered


def site_axis(
    sites: Any, shape: Any, own: Any, coords: Any, table: Any, covariates: Mapping[str, Any]
) -> Axis:
    """The sites, and the order in which tables of them are to be read.

    Without `sites`, they are named by `own`, the labels of the values, or else by the index of
    `table` or `coords`. If nothing names them, the first labels met at least set the order.
    """
    count = shape[1]
    if sites is not None:
        rows = sites.index if isinstance(sites, pd.Series) else None
        return Axis("site", as_labels(sites, count, "site"), rows)
    own = None if isinstance(own, pd.RangeIndex) else own
    if table is not None:
        listed = own is not None and (Axis("site", own).find(table.index) >= 0).any()
        return Axis("site", as_labels(own if listed else table.index, count, "site"))
    if own is not None and own.is_unique and own.nlevels == 1:
        return Axis("site", own)
    rows = coords.index if isinstance(coords, pd.DataFrame) and len(coords) == count else None
    if rows is not None and has_names(rows) and rows.is_unique:
        return Axis("site", rows)
    rows = first_rows(covariates, "site", shape) if rows is None else rows
    return Axis("site", pd.RangeIndex(count), rows)


def first_rows(covariates: Mapping[str, Any], kind: str, shape: Any) -> pd.Index | None:
    """The first labels that any covariate has for all the times, or for all the sites."""
    counts = {"time": shape[0], "site": shape[1]}
    axes = [Axis(name, pd.RangeIndex(count)) for name, count in counts.items()]
    for column in covariates.values():
        index = indexes(column, axes).get(kind)
        if index is not None and len(index) == counts[kind] and type(index) is not pd.RangeIndex:
            return index
    return None


def coordinate_table(coords: Any) -> Any:
    """`coords` as a DataFrame indexed by site if they have any labels, else as they are."""
    if hasattr(coords, "data_vars"):
        coords = coords.to_dataframe()
    elif hasattr(coords, "to_pandas") and getattr(coords, "ndim", 0) in (1, 2):
        coords = coords.to_pandas()
    elif isinstance(coords, Mapping) or getattr(getattr(coords, "dtype", None), "names", None):
        coords = pd.DataFrame(coords)
    if isinstance(coords, pd.Series):
        return coords.to_frame()
    if not isinstance(coords, pd.DataFrame):
        return coords
    if len(coords) <= 3 and coordinate_pairs(coords.index):
        coords = coords.T
    coords = coords.rename(columns=str)
    ids = named(coords.columns, SITE_NAMES)
    return coords.set_index(ids[0]) if ids else coords


def in_degrees(coords: Any, lonlat: bool) -> bool:
    """`lonlat` if it was given, or else whether a table has only longitudes and latitudes."""
    if lonlat is not UNSAID or not isinstance(coords, pd.DataFrame):
        return bool(lonlat)
    pairs = coordinate_pairs(coords.columns)
    return bool(pairs) and all(pair.lonlat for pair in pairs) and coords.shape[1] == 2


def as_coords(coords: Any, sites: Axis, lonlat: bool, names: Any) -> tuple[Any, tuple[str, ...]]:
    """`(site, axis)` floats, east before north wherever names tell, and each axis's name."""
    assert sites.labels is not None
    n_sites, kind = len(sites.labels), f"{sites.kind}s"
    if isinstance(coords, pd.DataFrame):
        rows = sites.positions(coords.index, "coords", partial=False)
        coords = coords[_coordinate_columns(coords, lonlat, names)]
        coords = coords if rows is None else coords.iloc[rows]
        # pandas 2 refuses a NaN for whole numbers even where none is missing.
        coords = coords.to_numpy(na_value=np.nan) if np.any(coords.isna()) else coords.to_numpy()
    coords = as_floats(coords, "coords")
    coords = coords[:, None] if coords.ndim == 1 else coords
    axes = (2,) if lonlat else (1, 2, 3)
    if coords.shape not in [(n_sites, count) for count in axes]:
        raise ValueError(
            f"coords have shape {coords.shape}; the {n_sites} {kind} in values need "
            + (f"({n_sites}, 2): longitude, latitude" if lonlat else f"({n_sites}, 1 to 3 axes)")
        )
    if names is None:
        names = ("lon", "lat") if lonlat else ("x", "y", "z")[: coords.shape[1]]
    if len(set(names)) != coords.shape[1] or len(names) != coords.shape[1]:
        raise ValueError(f"coord_names {listing(names)} must name each axis of coords once")
    names = tuple(str(name) for name in names)
    if lonlat and (names[::-1], True) in coordinate_pairs(names):
        return coords[:, ::-1], names[::-1]
    return coords, names


def _coordinate_columns(table: pd.DataFrame, lonlat: bool, names: Any) -> list[str]:
    columns = list(table.columns)
    if names is not None and set(map(str, names)) <= set(columns):
        return list(map(str, names))
    pairs = sorted(coordinate_pairs(columns), key=lambda pair: pair.lonlat != lonlat)
    if not pairs:
        return columns
    pair = list(pairs[0].names)
    for given in coordinate_pairs(names or ()):
        pair = pair[::-1] if names and given.names[0] == names[-1] else pair
    rest = [column for column in columns if column not in pair]
    return pair + rest if len(rest) == 1 and not lonlat else pair


def in_order_of(rows: pd.Index | None, thing: Any) -> Any:
    """A Series or a DataFrame that has exactly these `rows`, in their order; else as it is."""
    if rows is None or not isinstance(thing, pd.Series | pd.DataFrame) or thing.index.equals(rows):
        return thing
    same = rows.is_unique and len(thing) == len(rows) and rows.isin(thing.index).all()
    return thing.loc[rows] if same else thing


def lattice_arrays(values: Any, covariates: Any) -> tuple[Any, dict[str, Any], pd.Index | None]:
    """A lattice's values with time first, covariates whose maps lie as theirs do, and its times."""
    covariates = {} if covariates is None else dict(covariates.items())
    if not hasattr(values, "indexes") or values.ndim not in (3, 4):
        return as_floats(values, "values"), covariates, None
    own = indexes(values, [Axis(kind) for kind in ("time", "site", "site", "variable")])
    values = values.transpose(*(dim for dim in values.dims if dim == own["time"].name), ...)
    for name, array in covariates.items():
        if hasattr(array, "indexes") and set(values.dims[1:3]) <= set(array.dims):
            cells = {dim: values.indexes[dim] for dim in array.indexes if dim in values.indexes}
            try:
                array = array.sel(cells).transpose(*(d for d in values.dims if d in array.dims))
            except KeyError as error:
                raise ValueError(
                    f"covariate {name!r} is not on the grid of the values: {error.args[0]}"
                ) from None
            covariates[name] = array.to_numpy()
    return as_floats(values, "values"), covariates, times_in(values.indexes.get(values.dims[0]))
