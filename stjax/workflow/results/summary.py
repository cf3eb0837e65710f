"""The summary of a fit, as text and as HTML."""

import dataclasses
import html
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np
import pandas as pd

from stjax.models.encoder import Encoder
from stjax.models.model import Model
from stjax.models.noise import Noise


@dataclasses.dataclass(frozen=True, repr=False)
class Summary:
    """Facts about a fit, a `table` with a row for each distinct entry of a parameter, and notes."""

    facts: Mapping[str, str]
    table: pd.DataFrame
    notes: Sequence[str]

    def cells(self) -> pd.DataFrame:
        """The table as it is printed."""

        def number(value: float) -> str:
            return "-" if np.isnan(value) else f"{value:.5g}"

        cells = self.table.drop(columns="fixed").map(number)
        cells.loc[self.table["fixed"], cells.columns[1:]] = ["fixed", "", ""]
        return cells.rename(columns={"stderr": "std. error", "lower": "2.5%", "upper": "97.5%"})

    def __str__(self) -> str:
        width = max(map(len, self.facts))
        facts = [
            textwrap.fill(f"{name:<{width}}  {value}", 100, subsequent_indent=" " * (width + 2))
            for name, value in self.facts.items()
        ]
        table = self.cells().to_string(col_space=11, index_names=False) if len(self.table) else ""
        blocks = ["\n".join(facts), table, "\n".join(textwrap.fill(n, 100) for n in self.notes)]
        return "\n\n".join(filter(None, blocks))

    __repr__ = __str__

    def __contains__(self, text: str) -> bool:
        return text in str(self)

    def _repr_html_(self) -> str:
        left = 'style="text-align:left"'
        facts = "".join(
            f"<tr><th {left}>{html.escape(name)}</th><td {left}>{html.escape(value)}</td></tr>"
            for name, value in self.facts.items()
        )
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)
        return f"<table>{facts}</table>{self.cells().to_html(index_names=False)}{notes}"


def entries(
    name: str, values: np.ndarray, labels: Sequence[Sequence[str]] | None = None
) -> list[tuple[str, tuple[int, ...]]]:
    """The label and index of each entry worth a row: not a repeat, nor a structural zero."""
    rows, seen = [], set()
    for index in np.ndindex(values.shape):
        # Entries that are tied together agree only up to rounding.
        value = float(f"{values[index]:.11g}")
        if labels is None and values.ndim > 1 and values.size > 1:
            off_diagonal = values.shape[-1] == values.shape[-2] and index[-1] != index[-2]
            mirrored = values.ndim == 2 and off_diagonal and np.allclose(values, values.T, 1e-12, 0)
            if (off_diagonal and value == 0) or (mirrored and index[0] > index[1]):
                continue
            if not off_diagonal and (index[:-2], value) in seen:
                continue
            seen.add((index[:-2], value))
        parts = [
            str(i if labels is None else labels[axis][i])
            for axis, i in enumerate(index)
            if values.shape[axis] > 1
            or (labels is not None and axis == 0 and name.endswith("trend"))
        ]
        rows.append((f"{name}[{', '.join(parts)}]" if parts else name, index))
    return rows


def describe(module: Any) -> str:
    """A module's structure without its values, such as `Separable(Exponential, AR(1))`."""
    parts = []
    for field in dataclasses.fields(module):
        value = getattr(module, field.name)
        members = value.values() if isinstance(value, Mapping) else [value]
        if field.name in ("p", "q", "r", "resolutions", "period", "degree", "boundary"):
            shown = str(list(value) if isinstance(value, tuple) else value)
            parts += [] if value is None else [shown]
        elif field.name == "truncate" and value is not None:
            parts.append(f"truncate={value}")
        elif not field.metadata.get("constant"):
            parts += [describe(member) for member in members if isinstance(member, eqx.Module)]
    return type(module).__name__ + (f"({', '.join(parts)})" if parts else "")


def axis_labels(model: Model, encoder: Encoder, name: str) -> Sequence[Sequence[str]] | None:
    """Names along each axis of a parameter, where there are any."""
    owner, _, own = name.rpartition(".")
    if owner in model.components and (found := model.components[owner].labels(own)):
        return found
    noise = [variables := list(encoder.origin.variables)]
    if name == "noise" and Noise.of(model, None).by_station:
        noise.insert(0, list(map(str, encoder.origin.index.as_stations().labels.sites)))  # pyright: ignore[reportArgumentType]
    return {"trend": [encoder.trend.names, variables], "noise": noise}.get(name)
