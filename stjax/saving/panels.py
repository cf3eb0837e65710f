"""A Panel or Points as plain values, and back."""

import datetime
import re
import zoneinfo
from typing import Any

import numpy as np
import pandas as pd

from stjax.data.index import Index
from stjax.data.panel import Panel
from stjax.data.points import Points
from stjax.data.readings import Data
from stjax.data.times import Step, regular_axis


def _times_record(times: Any, step: Step | None) -> dict[str, Any]:
    """Dates are in UTC if they have a zone."""
    zone = getattr(times, "tz", None)
    return {
        "times": np.asarray(times if zone is None else times.tz_convert(None)),
        "zone": None if zone is None else _zone_record(zone),
        "step": None if step is None else (step.unit, step.size, step.day),
    }


def _times(record: dict[str, Any]) -> dict[str, Any]:
    times, zone = pd.Index(record["times"]), record["zone"]
    if zone is not None:
        times = pd.DatetimeIndex(times, tz="UTC").tz_convert(_zone(zone))
    return {"times": times, "step": record["step"] and Step(*record["step"])}


def to_record(data: Data) -> dict[str, Any]:
    index, labels = data.index, data.index.labels
    place = {"coords": np.asarray(data.coords), "coord_names": list(data.coord_names)}
    place |= {"lonlat": data.lonlat}
    if data.censored is not None:
        place["censored"] = np.asarray(data.censored, np.int8)

    if labels.shapes:
        rings = [ring for each in labels.shapes.values() for ring in each]
        counts = {name: list(map(len, each)) for name, each in labels.shapes.items()}
        place |= {"rings": counts, "vertices": np.vstack(rings)}

    def columns(names: tuple[str, ...]) -> dict[str, np.ndarray]:
        return {name: np.asarray(index.covariate(name)) for name in names}

    if index.listed:
        times, step = labels.times, labels.step
        if times is not None and step is not None:
            step = regular_axis(times.unique().sort_values()[:1], step, 1)[0].step
        return {
            "points": np.asarray(data.values),
            **place,
            **({} if times is None else _times_record(times, step)),
            "sites": None if labels.sites is None else labels.sites.to_numpy(dtype=object),
            "variables": data.variables.tolist(),
            "covariates": {name: row[0] for name, row in columns(index.layout.by_site).items()},
        }
    assert labels.sites is not None
    return {
        "values": np.asarray(data.values),
        **place,
        "lattice": index.layout.lattice,
        **_times_record(labels.times, labels.step),
        "sites": [
            label if isinstance(label, str | int | float) else str(label)
            for label in labels.sites.tolist()
        ],
        "variables": data.variables.tolist(),
        "site_covariates": columns((*data.coord_names, *index.layout.by_site)),
        "covariates": columns(index.layout.timed),
    }


def from_record(record: dict[str, Any]) -> Data:
    data = _without_shapes(record)
    if "rings" not in record:
        return data
    ends = np.cumsum([count for counts in record["rings"].values() for count in counts])
    rings = iter(np.split(record["vertices"], ends[:-1]))
    shapes = {name: [next(rings) for _ in counts] for name, counts in record["rings"].items()}
    return data.with_index(data.index.changed(shapes=shapes))


def _without_shapes(record: dict[str, Any]) -> Data:
    shared = {name: record[name] for name in ("lonlat", "sites", "variables", "coord_names")}
    shared["censored"] = record.get("censored")
    shared |= _times(record) if "times" in record else {}
    if "points" in record:
        return Points(record["points"], record["coords"], covariates=record["covariates"], **shared)
    data = Panel(record["values"], record["coords"], **shared)
    # With one time or one site, the constructor could not tell the kinds of covariate apart.
    index = Index(
        data.coords,
        data.index.labels,
        {k: v for k, v in record["site_covariates"].items() if k not in data.coord_names},
        record["covariates"],
        lonlat=data.lonlat,
        coord_names=data.coord_names,
        lattice=record["lattice"],
    )
    return data.with_index(index)


def _zone_record(zone: datetime.tzinfo) -> str | int:
    """A name in the time zone database, or a fixed offset in seconds."""
    if (offset := zone.utcoffset(None)) is not None:
        return int(offset.total_seconds())
    name = re.sub(r"^tzfile\('(?:.*zoneinfo/)?(.*)'\)$", r"\1", str(zone))
    if name not in zoneinfo.available_timezones():
        raise ValueError(f"the time zone {zone} has no name to save; use one like 'Europe/Berlin'")
    return name


def _zone(record: str | int) -> datetime.tzinfo:
    if isinstance(record, str):
        return zoneinfo.ZoneInfo(record)
    return datetime.timezone(datetime.timedelta(seconds=record))
