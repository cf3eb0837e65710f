"""How time and memory grow with the problem. Part of `bench.speed`."""

import time

import jax
import numpy as np

import stjax as st
from bench import measure, workloads


def longer_series():
    rows = []
    for sites, steps, gaps in [(100, 300, 0), (69, 365, 0.08), (3, 10958, 0.014)]:
        calls = {
            n: workloads.network_gradient(workloads.simulated(sites, n, gaps=gaps), workloads.ONE)
            for n in (steps, 10 * steps)
        }
        jax.block_until_ready([call() for call in calls.values()])
        short, long = measure.medians(calls).values()
        work = f"{sites} sites x {steps}, {gaps:.1%} gaps"
        rows.append(
            {
                "value + gradient": work,
                "ms": 1e3 * short,
                "10 x the steps, ms": 1e3 * long,
                "ratio": long / short,
            }
        )
    measure.print_table(rows)


def large_gradient():
    gradient = workloads.network_gradient(workloads.simulated(200, 10_000, gaps=0.1), workloads.ONE)
    elapsed, result = measure.seconds(gradient)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result))
    return elapsed


def large_map():
    """The seconds of a first fit and a first prediction, and of second ones."""
    data = workloads.simulated(21, 365, workloads.TWO)
    places = np.random.default_rng(1).uniform(0, 1000, (5955, 2))
    times = []
    for _ in range(2):
        elapsed, fit = measure.seconds(lambda: st.fit(workloads.UNFITTED, data, progress=False))
        start = time.perf_counter()
        assert np.isfinite(fit.predict(places)["sd"]).all()
        times.append([elapsed, time.perf_counter() - start])
    return times


def long_memory():
    data = workloads.to_fit("irish_wind", True)
    data = data.with_values(data.values - data.values.mean(axis=0))
    model = st.Model(st.Separable(st.Exponential(nugget=None), st.VARFIMA()), None, noise=0)
    return measure.seconds(lambda: st.fit(model, data, progress=False).loglik)[0]


def refusal():
    rng = np.random.default_rng(0)
    data = st.Panel(rng.normal(size=(50, 100_000)), rng.uniform(size=(100_000, 2)))
    start = time.perf_counter()
    try:
        st.fit(workloads.UNFITTED, data)
    except st.TooLargeError:
        return time.perf_counter() - start
    raise AssertionError("it was not refused")


def main():
    longer_series()
    jobs = {
        "gradient, 200 sites x 10,000, 10% gaps": large_gradient,
        "refusing a separable fit of 100,000 sites x 50": refusal,
    }
    if measure.data_folder():
        jobs["long-memory fit of irish_wind"] = long_memory
    rows = []
    for name, job in jobs.items():
        elapsed, _, peak = measure.in_new_process(job)
        rows.append({"work": name, "s, with compilation": elapsed, "peak, GB": peak})
    measure.print_table(rows)
    (first, second), _, peak = measure.in_new_process(large_map)
    print(
        "5955 points x 365 times x 2 variables from 21 stations, with variances: "
        f"{first[1]:.2f} s against {first[0]:.2f} s for the fit, at the first call of each; "
        f"{second[1]:.2f} s against {second[0]:.2f} s at the second. Peak {peak:.2f} GB.\n"
    )
