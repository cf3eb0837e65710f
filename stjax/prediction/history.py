"""The rows that a fit has seen."""

import functools
from typing import Any

import numpy as np
import pandas as pd

from stjax.data import Panel, read
from stjax.data.times import show


class History:
    """Panels that follow one another. Adding one costs nothing; they are joined only on demand."""

    def __init__(self, latest: Panel, earlier: "History | None" = None) -> None:
        self.latest = latest
        self.chain: Any = (latest, earlier and earlier.chain)
        self.offset: int = earlier.steps if earlier else 0
        self.steps: int = self.offset + latest.shape[0]

    @functools.cached_property
    def whole(self) -> Panel:
        pieces, link = [], self.chain
        while link:
            piece, link = link
            pieces.append(piece)
        pieces.reverse()
        while len(pieces) > 1:
            pairs = (pieces[i : i + 2] for i in range(0, len(pieces), 2))
            pieces = [functools.reduce(Panel.append, pair) for pair in pairs]
        return pieces[0]

    def describe(self, origin: Panel, observed: int) -> str:
        """For a summary. `origin` is the first of the panels."""
        gaps = self.steps * origin.shape[1] * origin.shape[2] - observed
        return (
            f"{', '.join(origin.variables)}; {self.steps} times from {show(origin.times[0])} at "
            f"{origin.shape[1]} sites; {observed} readings, {gaps} gaps"
            + "; distances in km"
            * origin.lonlat
        )

    def following(self, rows: Any) -> Panel:
        """`rows` at the fitted sites and variables, starting one step after the last time."""
        latest = self.latest
        if isinstance(rows, pd.DataFrame | str) or hasattr(rows, "__fspath__"):
            options = {"coords": latest.coord_names, "lonlat": latest.lonlat, "step": latest.step}
            rows = read(rows, sites=latest.site_table.rename_axis("site").reset_index(), **options)
        elif not isinstance(rows, Panel):
            values, shape = np.asarray(rows, dtype=float), latest.shape[1:]
            if shape not in (values.shape[-2:], (*values.shape[-1:], 1)):
                raise ValueError(
                    f"the new rows have shape {values.shape}, but need "
                    f"(time, {shape[0]}, {shape[1]})"
                )
            values = values.reshape(-1, *shape)
            labels = {"sites": latest.sites, "variables": latest.variables, "step": latest.step}
            times = latest.future_times(len(values))
            rows = Panel(
                values,
                latest.coords,
                lonlat=latest.lonlat,
                times=times,
                coord_names=latest.coord_names,
                **labels,
            )
        joined = latest.select(times=slice(latest.times[-1], None)).append(rows)
        return joined.select(times=slice(joined.times[1], None))
