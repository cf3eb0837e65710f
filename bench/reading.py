"""`st.read` beside `pandas.read_csv`, on a clean CSV of ten million rows.

python -m bench.reading [ROWS]
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from bench import measure

SITES = 1000


def write(folder, rows):
    """A long table of hourly readings, and its stations. Returns the sum of the readings."""
    rng = np.random.default_rng(0)
    ids = [f"S{number:04}" for number in range(SITES)]
    places = {"station": ids, "lon": rng.uniform(5, 15, SITES), "lat": rng.uniform(45, 55, SITES)}
    pd.DataFrame(places).to_csv(folder / "stations.csv", index=False)
    total = 0.0
    with (folder / "readings.csv").open("w") as file:
        file.write("time,station,value\n")
        for hour in pd.date_range("2020-01-01", periods=rows // SITES, freq="h").astype(str):
            values = rng.normal(20, 5, SITES).round(3)
            total += values.sum()
            pairs = zip(ids, values.tolist(), strict=True)
            file.write("".join([f"{hour},{name},{value}\n" for name, value in pairs]))
    return total


def with_pandas(folder):
    start = time.perf_counter()
    frame = pd.read_csv(f"{folder}/readings.csv")
    return time.perf_counter() - start, float(frame["value"].sum())


def with_stjax(folder):
    from stjax import read

    start = time.perf_counter()
    data = read(f"{folder}/readings.csv", sites=f"{folder}/stations.csv")
    return time.perf_counter() - start, float(data.values.sum())


def main(rows=10_000_000):
    found = {}
    with tempfile.TemporaryDirectory() as folder:
        total = write(Path(folder), rows)
        size = Path(folder, "readings.csv").stat().st_size
        print(f"{rows:,} rows, {size / 1e6:.0f} MB, pandas {pd.__version__}\n")
        for name, reader in {"pandas.read_csv": with_pandas, "st.read": with_stjax}.items():
            (seconds, read), _, peak = measure.in_new_process(reader, folder)
            np.testing.assert_allclose(read, total, rtol=1e-10)
            found[name] = seconds, peak
    seconds, peak = found["pandas.read_csv"]
    measure.print_table(
        [
            {
                "reader": name,
                "seconds": s,
                "ratio": s / seconds,
                "peak, GB": p,
                "its ratio": p / peak,
            }
            for name, (s, p) in found.items()
        ]
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
