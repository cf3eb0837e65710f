"""Results as CSV, NetCDF, pictures and JSON. Every file is written atomically."""

import csv
import functools
import io
import json
import math
import os
import sys
import warnings
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stjax.cli import console
from stjax.cli.options import Output
from stjax.data.times import show
from stjax.saving.archive import replacing

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

TABLES = (".csv", ".nc")
_LAST = (".png", ".gif", ".html", ".toml")
_DPI = 130
_MOST_FRAMES = 1000

Writer = Callable[[Path], None]


class Destination:
    """The files that a command is to write, checked before its work begins.

    Args:
        kinds: The endings that the command can write.
        sources: The files that it reads, which must not be written over.
        default: A file to write unless another of its kind is named.
    """

    def __init__(
        self,
        output: Output,
        kinds: tuple[str, ...],
        sources: Iterable[Path | None] = (),
        default: Path | None = None,
    ) -> None:
        self.json, self.paths = output.json, [path.expanduser() for path in output.out or []]
        if default is not None and default.suffix not in self.kinds:
            self.paths.insert(0, default)
        existing = [s.expanduser() for s in sources if s is not None and s.expanduser().exists()]
        for path in self.paths:
            if path.suffix.lower() not in kinds:
                endings = " or ".join(filter(None, [", ".join(kinds[:-1]), kinds[-1]]))
                reason = f"its name must end in {endings}"
            elif not path.parent.is_dir():
                reason = f"there is no folder {str(path.parent)!r}"
            elif path.is_dir():
                reason = "it is a folder"
            elif not os.access(path.parent, os.W_OK):
                reason = "its folder is read-only"
            elif path.exists() and any(path.samefile(source) for source in existing):
                reason = "it is one of the inputs; choose another name with --out"
            else:
                continue
            raise ValueError(f"cannot write {str(path)!r}: {reason}")

    @property
    def kinds(self) -> set[str]:
        return {path.suffix.lower() for path in self.paths}

    def needs(self, flag: str, kinds: tuple[str, ...]) -> None:
        """Warn that `flag` has no effect, unless a file of one of these kinds is written."""
        if not self.kinds & set(kinds):
            warnings.warn(
                f"{flag} has no effect here, as it applies to {' and '.join(kinds)} files",
                stacklevel=2,
            )

    def check_frames(self, count: int) -> None:
        """An animation is held in memory, at about a megabyte for each time."""
        if ".gif" in self.kinds and count > _MOST_FRAMES:
            raise ValueError(f"a .gif takes at most {_MOST_FRAMES} times, but there are {count}")

    def deliver(
        self, writers: Mapping[str, Writer], facts: Mapping[str, Any], text: str = ""
    ) -> None:
        """Write each file by the writer of its kind; then print `text`, or `facts` as JSON."""
        if text and not self.json:
            print(text, flush=True)
        # What may prove impossible to make comes last, so that it costs no other result.
        for path in sorted(self.paths, key=lambda path: path.suffix.lower() in _LAST):
            with console.stage(f"writing {path}"), console.tidy_exit(), replacing(path) as draft:
                writers[path.suffix.lower()](draft)
            console.say(f"wrote {path}")
        if self.json:
            files = [str(path) for path in self.paths]
            print(json.dumps(_plain({**facts, "files": files}), allow_nan=False))

    def deliver_rows(
        self,
        rows: Callable[[], pd.DataFrame],
        writers: Mapping[str, Writer],
        facts: Mapping[str, Any],
    ) -> None:
        """For a result that is a long table, which is printed if no file is named."""
        if not self.paths and not self.json:
            # Redirected output is a file, and the system's code page may lack a station's letters.
            if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
                sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
            return _write_csv(rows(), sys.stdout)
        facts = facts if self.paths else {**facts, "rows": rows()}
        self.deliver({".csv": csv_of(rows), **writers}, facts)


def long_table(found: "xr.Dataset") -> pd.DataFrame:
    """A row for each time, site and variable, or each point and variable, with its coordinates."""
    dims = [name for name in ("time", "site", "point", "variable") if name in found.dims]
    table = found.to_dataframe(dim_order=dims).reset_index()
    places = [str(name) for name in found.coords if name not in found.dims]
    return table.loc[:, [*dims[:-1], *places, "variable", *map(str, found.data_vars)]]


def csv_of(rows: Callable[[], pd.DataFrame]) -> Writer:
    def write(path: Path) -> None:
        table = rows()
        texts = [table.columns, *(table[name].unique() for name in _text_columns(table))]
        # Without the mark, Excel reads UTF-8 in the local code page.
        marked = any(not str(text).isascii() for column in texts for text in column)
        with path.open("w", encoding="utf-8-sig" if marked else "utf-8", newline="") as file:
            _write_csv(table, file)

    return write


def _write_csv(table: pd.DataFrame, file: IO[str]) -> None:
    safe = table.copy(deep=False)
    for name in _text_columns(table):
        safe[name] = table[name].map(functools.cache(as_text), na_action="ignore")
    safe.columns = [as_text(name) for name in table.columns]
    # A bare carriage return ends a spreadsheet's row, but only this quoting covers it everywhere.
    safe.to_csv(file, index=False, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)


def _text_columns(table: pd.DataFrame) -> list[Any]:
    return [name for name, dtype in table.dtypes.items() if dtype.kind not in "biufM"]


def as_text(value: Any) -> str:
    """Text that a spreadsheet will not run as a formula."""
    text = str(value)
    risky = text.startswith(("\t", "\r")) or text.lstrip().startswith(("=", "+", "-", "@"))
    return "'" + text if risky else text


def netcdf_of(dataset: Callable[[], "xr.Dataset"]) -> Writer:
    def write(path: Path) -> None:
        found = dataset().copy()
        for name, values in list(found.variables.items()):
            if getattr(values.dtype, "tz", None) is not None:
                utc = pd.DatetimeIndex(found[name].to_index()).tz_convert(None)
                found[name] = (values.dims, utc, {"time_zone": "UTC"})
            elif values.dtype.kind not in "biufM":
                texts = np.where(pd.isna(values.values), "", values.values).astype(str)
                found[name] = (values.dims, texts.astype(object))
        found.to_netcdf(path)

    return write


def picture_of(draw: Callable[["Figure"], Any], size: tuple[float, float]) -> Writer:
    """`draw` fills a figure that no window knows of, and may return an animation."""

    def write(path: Path) -> None:
        from matplotlib.figure import Figure

        figure = Figure(size, layout="constrained")
        drawn = draw(figure)
        if path.suffix.lower() == ".gif":
            drawn.save(path, writer="pillow", dpi=80)
        else:
            figure.savefig(path, dpi=_DPI, bbox_inches="tight")

    return write


def _plain(value: Any) -> Any:
    """JSON's own types, with `null` for a number that is not finite."""
    if isinstance(value, pd.DataFrame):
        value = value.to_dict("records")
    if isinstance(value, np.ndarray | np.generic | pd.Index):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(member) for key, member in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(member) for member in value]
    if isinstance(value, pd.Timestamp):
        return show(value).replace(" ", "T")
    return None if isinstance(value, float) and not math.isfinite(value) else value
