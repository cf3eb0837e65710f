"""The errors that all formats share."""

import importlib.util
import re

_POINTS, _GRIDS, _TABLES = "GeoJSON or CSV", "NetCDF", "CSV or Parquet"
# How files of other formats begin, and what to save each as.
_FOREIGN = {
    rb"SQLite format 3\x00": ("a GeoPackage or another SQLite database", _POINTS),
    rb"\x00\x00\x27\x0a": ("a shapefile", _POINTS),
    rb"[\x03\x83\x8b\x30].[\x01-\x0c][\x01-\x1f].{8}\x00\x00": ("a dBASE table", _POINTS),
    rb"fgb\x03": ("a FlatGeobuf file", _POINTS),
    rb"(\xef\xbb\xbf)?\s*<(\?xml|kml|gpx)\b": ("XML, such as KML, GML or GPX", _POINTS),
    rb"II[*+]\x00|MM\x00[*+]": ("a GeoTIFF or another TIFF image", _GRIDS),
    rb"(?i:\s*ncols\s+\d+\s+nrows\s)": ("an Esri ASCII grid", _GRIDS),
    rb"GRIB...[\x01\x02]": ("a GRIB file", _GRIDS),
    rb"\x0e\x03\x13\x01": ("an HDF4 file", _GRIDS),
    rb"ARROW1\x00": ("an Arrow or Feather file", _TABLES),
    rb"(RD[AX]\d\n)?X\n\x00\x00": ("a file of R's", _TABLES),
    rb"MATLAB \d\.\d MAT": ("a MATLAB file", _TABLES),
    rb"BZh\d1AY|\xfd7zXZ|7z\xbc\xaf|\x28\xb5\x2f\xfd|Rar!\x1a": ("an archive", "gzip or zip"),
    rb"%PDF-": ("a PDF document", _TABLES),
}


def check_format(head: bytes, name: str) -> None:
    """Refuse a file whose first bytes are those of a format that is not read."""
    for signature, (kind, instead) in _FOREIGN.items():
        if re.match(signature, head, re.DOTALL):
            raise ValueError(f"{name} is {kind}, which stjax does not read; save it as {instead}")


def require(module: str, extra: str, name: str) -> None:
    """Refuse the file `name` if the package that reads it is not installed."""
    if importlib.util.find_spec(module) is None:
        raise ValueError(f"reading {name} needs the {extra} extra: pip install 'stjax[{extra}]'")


def damaged(name: str, kind: str, error: Exception | str) -> ValueError:
    reason = " ".join(str(error).split())[:200]
    return ValueError(f"{name} cannot be read as {kind}; is it cut short or damaged? ({reason})")
