"""GeoJSON points and polygons, as a table with a row for each."""

import json
import re
from collections.abc import Mapping
from typing import Any

import pandas as pd

from stjax.data import limits
from stjax.data.columns import SITE_NAMES, is_degrees, named, words
from stjax.io.account import note
from stjax.io.formats.refusals import damaged
from stjax.space import polygons

# WGS 84, ETRS89, NAD83, GDA94 and GDA2020. Files that name no system are in the first.
_IN_DEGREES = re.compile(r"CRS:?84|\b(4326|4258|4269|4283|7844|4979)\b")
FEATURE_ID = "feature_id"
"""The column of the features' own ids, where they may only number the rows."""

SHAPE = "(polygon)"
"""The column that carries each polygon's rings, as JSON. Its coordinates are its centroid's."""


class NotPoints(ValueError):
    """A feature is a line or no geometry at all; or a polygon, where only points will do."""


def is_json(data: bytes) -> bool:
    return bool(re.match(rb'\s*(\{\s*["}]|\[\s*[\[{\]])', data[:4096]))


def features_in(source: Any) -> Mapping[str, Any] | None:
    """GeoJSON that is already parsed, as a dict or through `__geo_interface__`."""
    if isinstance(source, dict):
        return source if source.get("type") in ("FeatureCollection", "Feature") else None
    if not hasattr(type(source), "__geo_interface__"):
        return None
    system = getattr(source, "crs", None)
    degrees = system is None or getattr(system, "is_geographic", False)
    return dict(source.__geo_interface__) | ({} if degrees else {"crs": "projected"})


def parsed(data: bytes, name: str, site: Any = None) -> pd.DataFrame:
    limits.check_bytes(len(data), name, limits.MAX_JSON_BYTES)
    try:
        content = json.loads(data)
    except (ValueError, RecursionError) as error:
        raise damaged(name, "JSON", error) from None
    if (features := features_in(content)) is None:
        raise ValueError(f"{name} is JSON but no GeoJSON FeatureCollection; save it as CSV")
    note("file", f"{name}: GeoJSON")
    return as_frame(features, name, site)


def axes_of(content: Mapping[str, Any]) -> tuple[str, str]:
    """The names of the coordinates: `lon` and `lat`, or `x` and `y` in a projected system."""
    system = content.get("crs")
    return ("lon", "lat") if not system or _IN_DEGREES.search(str(system)) else ("x", "y")


def as_frame(
    content: Mapping[str, Any], name: str, site: Any = None, *, areas: bool = True
) -> pd.DataFrame:
    """The properties of each feature, with its coordinates. `site` is the argument of `read`."""
    axes, rows = axes_of(content), []
    for number, feature in enumerate(content.get("features", [content]) or []):
        try:
            rows.append(_row(feature, axes, areas))
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise NotPoints(
                f"{name}, feature {number}: not a GeoJSON point ({error}); give each station one "
                "Point"
            ) from None
    frame = pd.DataFrame(rows)
    if FEATURE_ID not in frame or (site != "id" and _may_count_rows(frame)) or site == FEATURE_ID:
        return frame
    ids = frame.pop(FEATURE_ID)
    return frame.assign(id=frame["id"].fillna(ids) if "id" in frame else ids)


def _may_count_rows(frame: pd.DataFrame) -> bool:
    """Whether the features' ids are small numbers, as geopandas makes of its index, and the
    properties may hold the real ones."""
    ids = [str(given) for given in frame[FEATURE_ID]]
    if not all(re.fullmatch(r"0|[1-9]\d*", text) for text in ids):
        return False
    others = [str(name) for name in frame if name != FEATURE_ID]
    rival = named(others, SITE_NAMES) or any({"id", "code"} & set(words(n)) for n in others)
    return min(map(int, ids)) < (1000 if rival else 1)


def _row(feature: Mapping[str, Any], axes: tuple[str, str], areas: bool) -> dict[str, Any]:
    row = {
        name: json.dumps(cell) if isinstance(cell, dict | list) else cell
        for name, cell in (feature.get("properties") or {}).items()
        if axes[0] == "x" or not is_degrees(name)
    }
    if "id" in feature:
        row.setdefault(FEATURE_ID, feature["id"])
    geometry = feature.get("geometry") or {"type": "Point", "coordinates": []}
    kind, point = geometry["type"], geometry.get("coordinates") or []
    if kind == "MultiPoint" and len(point) == 1:
        kind, point = "Point", point[0]
    if areas and kind in ("Polygon", "MultiPolygon") and point:
        rings = polygons.rings_of(geometry)
        row[SHAPE] = json.dumps([ring.tolist() for ring in rings])
        kind, point = "Point", polygons.centroid(rings, axes[0] == "lon").tolist()
    if kind != "Point":
        raise ValueError(f"it is a {kind}")
    return row | dict(zip(axes, point[:2] or [float("nan")] * 2, strict=True))
