"""What every layout is turned into, and from there into a Panel."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from stjax.data.panel import Panel
from stjax.io.stations import Stations


@dataclasses.dataclass(frozen=True)
class Readings:
    """`(time, site, variable)` arrays as in `Bounded`, with a row of `stations` for each site."""

    values: np.ndarray
    sides: np.ndarray
    times: Any
    variables: list[str]
    stations: Stations
    covariates: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    lattice_shape: tuple[int, int] | None = None

    def panel(self, where: str, step: Any) -> Panel:
        """The Panel. `where` names the source in messages."""
        if np.isnan(self.values).all():
            raise ValueError(f"{where} has no readings: every value is missing")
        frame, (names, lonlat), sites_name = self.stations
        covariates = dict(self.covariates)
        for name in set(covariates) & set(frame.columns):
            given, known = covariates.pop(name), frame[name].to_numpy()
            if name not in names and not (pd.isna(given) | (given == known)).all():
                raise ValueError(
                    f"column {name!r} is in both {where} and {sites_name}, with different values; "
                    "rename one"
                )
        options: dict[str, Any] = {
            "coords": frame[list(names)],
            "lonlat": lonlat,
            "times": self.times,
            "sites": frame.index.astype(str),
            "variables": self.variables,
            "covariates": covariates,
            "site_table": frame,
            "step": step,
            "coord_names": names,
        }
        shape = (len(self.times), *(self.lattice_shape or [len(frame)]), -1)
        if self.sides.any():
            options["censored"] = self.sides.reshape(shape)
        try:
            make = Panel if self.lattice_shape is None else Panel.lattice
            return make(self.values.reshape(shape), **options)
        except ValueError as error:
            at_fault = sites_name if str(error).startswith("station") else where
            raise ValueError(f"{at_fault}: {error}") from None


def at_rows(stations: Stations, rows: np.ndarray) -> Stations:
    """The stations at these positions in the table."""
    return stations._replace(frame=stations.frame.iloc[rows])
