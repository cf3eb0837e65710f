"""The large and scattered reference sets, split as they are scored. Imports no JAX."""

import os
from pathlib import Path

import numpy as np
import pandas as pd


def table(name, **options):
    plain = Path(os.environ["STJAX_DATA"]) / f"{name}.csv"
    return pd.read_csv(plain if plain.exists() else f"{plain}.gz", **options)


def split(name):
    """Tables to fit and to predict, with the readings in `value` and any time in `t`."""
    if name == "gsod_july2011":
        stations = table(f"{name}_stations", dtype={"station": str})
        stations["split"] = np.where(np.arange(len(stations)) % 10, "train", "test")
        # An elevation that is not known counts as the median.
        height = stations["elevation_m"].where(stations["elevation_m"] > -999)
        stations["elevation_m"] = height.fillna(height.median())
        rows = table(name, dtype={"station": str}).merge(stations, on="station")
        rows["t"] = pd.to_datetime(rows["date"]).dt.day
    else:
        rows = table(name)
    rows = rows.rename(columns=dict.fromkeys(("temp", "tempc", "z"), "value"))
    rows = rows.dropna(subset="value")
    return rows[rows["split"] == "train"], rows[rows["split"] == "test"]


def points(rows):
    import stjax as st

    lonlat = "lon" in rows
    coords = rows[["lon", "lat"] if lonlat else ["x", "y"]]
    times = rows["t"].to_numpy() if "t" in rows else None
    known = rows[["elevation_m"]] if "elevation_m" in rows else None
    return st.Points(rows["value"], coords, times, lonlat, known)


def scores(observed, mean, lower, upper):
    observed, mean, lower, upper = (np.ravel(x) for x in (observed, mean, lower, upper))
    seen = np.isfinite(observed)
    errors = (mean - observed)[seen]
    return {
        "RMSE": float(np.sqrt((errors**2).mean())),
        "MAE": float(abs(errors).mean()),
        "coverage": float(((lower <= observed) & (observed <= upper))[seen].mean()),
    }


def scored(found, observed):
    """`scores` of stjax's predictions."""
    return scores(observed, *(found[name].values for name in ("prediction", "lower", "upper")))


def shown(found):
    digits = {"RMSE": "{:.4g}", "MAE": "{:.4g}", "coverage": "{:.1%}"}
    return {name: digits[name].format(value) for name, value in found.items()}
