"""From files and flags to readings and saved fits."""

import dataclasses
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

import stjax as st
from stjax.cli.options import Format, Layout
from stjax.data.times import show
from stjax.io.account import checking, guess
from stjax.io.options import OF_ONE_FILE
from stjax.io.several import expanded

_ONE_FILE_ARGUMENT = re.compile(rf"\b({'|'.join(OF_ONE_FILE)})=")


def arguments(form: Format) -> dict[str, Any]:
    """The arguments of `st.read`."""
    sheet, delimiter = form.sheet, form.delimiter
    return dataclasses.asdict(form) | {
        "time": _time(form.time),
        "header": _lines(form.header),
        "names": _split([form.names] if form.names else None),
        "coords": [] if form.coords == ["none"] else _split(form.coords),
        "missing": [] if form.missing == ["none"] else form.missing or None,
        "delimiter": "\t" if delimiter in ("tab", r"\t") else delimiter,
        "sheet": int(sheet) if sheet and re.fullmatch(r"\d\d?", sheet) else sheet,
    }


def _time(given: list[str] | None) -> Any:
    """Columns, or with `PART=COLUMN` what each holds."""
    names = [] if given == ["none"] else _split(given)
    return _pairs(names, "--time") if names and any("=" in name for name in names) else names


def _pairs(texts: list[str], flag: str) -> dict[str, Any]:
    """`NAME=VALUE` texts as a dict. A name that is repeated gets a list."""
    pairs: dict[str, list[str]] = {}
    for text in texts:
        name, equals, value = text.partition("=")
        if not equals:
            raise ValueError(
                f"{flag} has {text!r}, where a name, an equals sign and a value are due"
            )
        pairs.setdefault(name.strip(), []).append(value.strip())
    return {name: values[0] if len(values) == 1 else values for name, values in pairs.items()}


def _lines(given: str | None) -> Any:
    if given is None:
        return None
    if not re.fullmatch(r"\d+(, ?\d+)*", given):
        raise ValueError(
            f"the header must be a line such as 3, or lines such as 3,4, not {given!r}"
        )
    lines = [int(line) for line in given.split(",")]
    return lines if len(lines) > 1 else lines[0]


def files(paths: Iterable[Path | None]) -> list[Path]:
    """The files meant by paths and by patterns that the shell has left alone."""
    given = [path for path in paths if path is not None]
    return [Path(file) for path in given for _, file in expanded(path) or [(None, path)]]


def _split(names: list[str] | None) -> list[str] | None:
    """Names that were given one to a flag, or all in one with commas between."""
    return (
        [part.strip() for part in names[0].split(",")]
        if names and len(names) == 1
        else names or None
    )


def _sites(path: Path, form: Format) -> pd.DataFrame:
    options = {
        k: v for k, v in arguments(form).items() if k not in ("time", "dayfirst", "timezone")
    }
    return st.read_sites(path, **options)


def panel(path: Path | list[Path], layout: Layout, form: Format) -> Any:
    """The readings in a file, or in several."""
    path = path[0] if isinstance(path, list) and len(path) == 1 else path
    own = {name: getattr(layout, f"sites_{name}") for name in OF_ONE_FILE}

    def stations(path: Path) -> pd.DataFrame:
        try:
            return _sites(path, dataclasses.replace(form, site=None, **own))
        except ValueError as error:
            raise ValueError(_ONE_FILE_ARGUMENT.sub(r"sites_\g<0>", str(error))) from None

    sites: Any = layout.sites
    apart = [name for name, given in own.items() if given is not None]
    if apart and sites is None:
        guess(f"sites_{apart[0]}= has no effect here, as it applies to the file of --sites")
    value = layout.value[0] if layout.value and len(layout.value) == 1 else layout.value or None
    options = {
        name: getattr(layout, name) for name in ("step", "duplicates", "unlocated", "scattered")
    }
    for name in ("variable", "censored", "limit"):
        columns = getattr(layout, name)
        options[name] = [] if columns == ["none"] else _split(columns)
    options["only"] = _pairs(layout.only, "--only") if layout.only else None
    options |= arguments(form)
    if form.site and "+" in form.site:
        options["site"] = form.site.split("+")
    with checking():
        sites = stations(sites) if apart and sites is not None else sites
        try:
            data = st.read(path, sites, value, **options)
        except ValueError as error:
            # If the stations are at fault, reading them alone names the flag that is theirs.
            if isinstance(sites, Path) and _ONE_FILE_ARGUMENT.search(str(error)):
                stations(sites)
            raise
    if layout.lattice and isinstance(data, st.Points):
        raise ValueError("these readings are scattered, so they make no --lattice")
    return data.as_lattice() if layout.lattice else data


def saved_fit(path: Path) -> Any:
    """A saved fit of a field."""
    fit = st.load(path)
    if not hasattr(fit, "predict"):
        raise ValueError(f"{path.name} holds a bare StateSpace; use it from Python, with st.load")
    return fit


def time_label(text: str, data: Any) -> Any:
    """A time as it was typed, or the number that it spells if the data's times are numbers."""
    if isinstance(data.times, pd.DatetimeIndex):
        return text.strip()
    try:
        return float(text)
    except ValueError:
        raise ValueError(
            f"time {text!r} is not a number, as the times of the data are: they start at "
            f"{show(data.times[0])}"
        ) from None
