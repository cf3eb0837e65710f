"""The arguments that settle what a file leaves open."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import pandas as pd

from stjax.data.labels import listed
from stjax.data.zones import as_zone

OF_ONE_FILE = ("delimiter", "sheet", "header", "names")
"""The arguments that describe one file, and so are not shared with the table of sites."""

SCOPES = {
    "site": "tables and lists of stations",
    "variable": "a column or a dimension that names the variables",
    "only": "tables and xarray data",
    "limit": "censored readings",
    "step": "readings that have times",
    "timezone": "readings that have times",
    "dayfirst": "dates that are written as text",
    "decimal": "numbers that are written as text",
    "delimiter": "text files",
    "encoding": "text files",
    "sheet": "Excel workbooks",
    "header": "text files and Excel workbooks",
    "names": "text files and Excel workbooks",
}
"""What each argument applies to, for those that some sources have no use for."""


class ReadWarning(UserWarning):
    """A file was read on an assumption that the user should check."""


@dataclasses.dataclass(frozen=True)
class Options:
    """The keyword arguments of `read`, which describes them."""

    time: Any = None
    site: Any = None
    variable: Any = None
    only: Mapping[str, Any] | None = None
    coords: Any = None
    lonlat: bool | None = None
    step: Any = None
    dayfirst: bool | None = None
    timezone: Any = None
    missing: Any = None
    decimal: str | None = None
    delimiter: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None
    header: Any = None
    names: Any = None
    duplicates: str = "error"
    unlocated: str = "error"
    scattered: bool | None = None
    censored: Any = None
    limit: Any = None

    def __post_init__(self) -> None:
        choices = {
            "decimal": (None, ".", ","),
            "dayfirst": (None, True, False),
            "lonlat": (None, True, False),
            "scattered": (None, True, False),
            "duplicates": ("error", "mean", "first", "last"),
            "unlocated": ("error", "drop"),
        }
        for name, allowed in choices.items():
            if getattr(self, name) not in allowed:
                raise ValueError(f"{name} must be one of {allowed}, not {getattr(self, name)!r}")
        if self.delimiter is not None and len(self.delimiter) != 1:
            raise ValueError(f"delimiter must be one character, not {self.delimiter!r}")
        if self.only is not None and not isinstance(self.only, Mapping):
            raise ValueError(f"only must map columns to values, as {{'POC': 1}}, not {self.only!r}")
        if self.header is not None and not listed(self.header):
            raise ValueError("header must be a line or a list of lines; with none, give names=")
        try:
            object.__setattr__(self, "timezone", as_zone(self.timezone))
            pd.Timestamp(0, tz=self.timezone)
        except (KeyError, TypeError, ValueError, OSError):
            raise ValueError(
                f"unknown timezone {self.timezone!r}; use a name such as 'UTC' or 'Europe/Berlin'"
            ) from None

    @property
    def given(self) -> list[str]:
        """The arguments in `SCOPES` that ask for something."""
        return [name for name in SCOPES if listed(getattr(self, name))]

    @property
    def unplaced(self) -> bool:
        """Whether `coords=[]` says that the sites have no coordinates."""
        return self.coords is not None and not listed(self.coords)

    @property
    def masks(self) -> bool:
        """Whether numbers may stand for gaps, which `missing=[]` denies."""
        return self.missing is None or bool(listed(self.missing))

    @property
    def column_names(self) -> list[str]:
        """The columns that the user has named."""
        time = list(self.time.values()) if isinstance(self.time, Mapping) else self.time
        given = (time, self.site, self.coords, self.variable, self.censored, self.limit)
        return [str(name) for argument in given for name in listed(argument)]
