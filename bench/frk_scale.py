"""Time and memory against the number of sites, for `AdaptiveFRK` and its exact twin.

    python -m bench.frk_scale [sites ...]

There are 50 times, 101 basis functions and 20% gaps. Each row is a new process, which simulates,
fits, and predicts every time at as many new places as there are sites. Times include compiling.
"""

import sys
import time

import numpy as np

import stjax as st
from bench.measure import in_new_process, print_hardware, print_table

STEPS, RESOLUTIONS = 50, (2, 4, 9)


def run(method, sites):
    """Wall seconds to fit and to predict, CPU seconds of both, and the error in the true signal."""
    rng, basis = np.random.default_rng(0), st.Bisquare(RESOLUTIONS)
    coords = rng.random((2 * sites, 2))
    coords[:2] = [[0, 0], [1, 1]]
    variances = np.repeat([1.0, 0.5, 0.2], np.square(RESOLUTIONS))
    truth = st.Model(st.LowRank(basis, st.AR(1, ar=0.8, cov=variances)), noise=0)
    signal = st.simulate(0, truth, st.Panel(np.zeros((STEPS, 2 * sites)), coords)).values[..., 0]
    values = signal[:, :sites] + rng.normal(size=(STEPS, sites))
    data = st.Panel(np.where(rng.random(values.shape) < 0.2, np.nan, values), coords[:sites])
    twin = st.Model(st.LowRank(basis, st.AR(1)))

    start, cpu = time.perf_counter(), time.process_time()
    fit = st.fit(st.AdaptiveFRK(basis) if method == "AdaptiveFRK" else twin, data, progress=False)
    fitted = time.perf_counter()
    found = fit.predict(coords[sites:])["prediction"].values[..., 0]
    return {
        "fit, s": fitted - start,
        "predict, s": time.perf_counter() - fitted,
        "CPU, s": time.process_time() - cpu,
        "signal RMSE": float(np.sqrt(np.mean((found - signal[:, sites:])[STEPS // 10 :] ** 2))),
        "converged": fit.converged,
    }


def main(sizes):
    print_hardware()
    rows = []
    for method in ("AdaptiveFRK", "LowRank"):
        first = None
        for sites in sizes:
            found, _, peak = in_new_process(run, method, sites)
            first = first or found
            wall = [row["fit, s"] + row["predict, s"] for row in (found, first)]
            growth = f"{wall[0] / wall[1]:.1f}, {found['CPU, s'] / first['CPU, s']:.1f}"
            more = {"peak GB": peak, "growth: wall, CPU": growth}
            rows.append({"method": method, "sites": f"{sites:,}"} | found | more)
            print(rows[-1], file=sys.stderr)
    print_table(rows)


if __name__ == "__main__":
    main([int(size) for size in sys.argv[1:]] or [10_000, 100_000])
