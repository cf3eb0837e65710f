"""Station networks with gaps and static fields, on the exact solvers.

`python -m bench.networks [table] [large] [choice] [sea]` runs the named parts, or all.
"""

import sys

import jax
import numpy as np
from numpy.testing import assert_allclose

import stjax as st
from bench import measure, peers, speed, workloads
from bench.workloads import ONE
from stjax.estimation.estimator import Options
from stjax.estimation.setup import Setup


def in_runs(data):
    """Less 1% of the cells, in runs of up to ten days, and with 12 gaps on one day."""
    rng, values = np.random.default_rng(0), np.array(data.values)
    wanted = np.isnan(values).sum() + values.size // 100
    values[100, rng.choice(values.shape[1], 12, replace=False)] = np.nan
    while np.isnan(values).sum() < wanted:
        first, site = rng.integers(values.shape[:2])
        values[first : first + rng.integers(1, 11), site] = np.nan
    return data.with_values(values)


def gradient(data, solver="auto", *, static=False, by_site=False):
    """A compiled function for the value and gradient, to which the readings are an argument."""

    def loglik(params, values):
        parts = list(workloads.separable(params).parts)
        if static:
            parts.append(st.Separable(st.Exponential(params["reach"]), st.Static(params["height"])))
        by = "site" if by_site else "variable"
        model = st.Model(parts, trend=None, noise=params["noise"], noise_by=by)
        return st.loglik(model, data.with_values(values), solver=solver)

    params = ONE | {"reach": 300.0, "height": 10.0}
    if by_site:
        params["noise"] = np.linspace(1, 3, data.shape[1])[:, None]
    arguments = jax.device_put((params, data.values))
    compiled = jax.jit(jax.value_and_grad(loglik)).lower(*arguments).compile()
    return lambda: compiled(*arguments)


def table():
    temperature = workloads.centred(st.datasets.us_temperature_2025())
    sets = {"us_temperature_2025": temperature, "the same less 1%, in runs": in_runs(temperature)}
    if measure.data_folder():
        sets = {"de_pm10_2005": workloads.centred(workloads.real("de_pm10_2005"))} | sets
    rows = []
    for name, data in sets.items():
        ways = peers.statsmodels_gradients(data.values, peers.chords(data.coords), peers.pack(ONE))
        functions = {"stjax": gradient(data), "statsmodels": ways[speed.quickest(ways)]}
        assert_allclose(functions["stjax"]()[0], functions["statsmodels"]()[0], rtol=1e-8)
        functions |= {"static": gradient(data, static=True), "site": gradient(data, by_site=True)}
        times = measure.medians(functions, rounds=3)
        rows.append(
            {
                "value + gradient": name,
                "stjax, ms": 1e3 * times["stjax"],
                "statsmodels over stjax": times["statsmodels"] / times["stjax"],
                "cost of a static field": times["static"] / times["stjax"],
                "cost of noise by site": times["site"] / times["stjax"],
            }
        )
    measure.print_table(rows)


def network(sites, steps, gaps):
    """White noise: the cost does not depend on the values. Negative `gaps` open stations late."""
    rng = np.random.default_rng(0)
    missing = rng.random((steps, sites)) < gaps
    if gaps < 0:
        missing = np.arange(steps)[:, None] < steps * rng.uniform(-1 - 2 * gaps, 1, sites) * (-gaps)
        missing |= np.roll(missing, 1, axis=1)[::-1]
    values = np.where(missing, np.nan, rng.normal(size=missing.shape))
    return st.Panel(values, rng.uniform(0, 1000, (sites, 2)))


def one_gradient(sites, steps):
    return measure.seconds(gradient(network(sites, steps, 0.05)))[0]


def against_dense(name, data, solvers=("auto", "dense")):
    times = measure.medians({s: gradient(data, s) for s in solvers}, rounds=2, burst=0.2)
    row = {"value + gradient": name, "gaps": f"{np.isnan(data.values).mean():.0%}"}
    return row | {f"{s}, ms": 1e3 * t for s, t in times.items()}


def large():
    rows = [against_dense("600 x 120", network(600, 120, 0.05))]
    if measure.data_folder():
        rows.append(against_dense("aqi36", workloads.centred(workloads.real("aqi36"))))
    measure.print_table([row | {"ratio": row["dense, ms"] / row["auto, ms"]} for row in rows])
    runs = {steps: measure.in_new_process(one_gradient, 1000, steps) for steps in (365, 3650)}
    measure.print_table(
        [
            {"1000 sites, 5% gaps": f"{steps} times", "seconds": seconds, "peak, GB": peak}
            for steps, (seconds, _, peak) in runs.items()
        ]
    )


def choice():
    """The solver that `"auto"` takes, against the faster of the two that could serve."""
    rows = []
    cases = [(12, 2000, 0.02), (40, 365, 0.03), (70, 365, 0.25), (200, 100, 0.2), (200, 100, -0.5)]
    for sites, steps, gaps in cases:
        data = network(sites, steps, gaps)
        name = f"{sites} x {steps}" + ", opening and closing" * (gaps < 0)
        row = against_dense(name, data, ("eigen", "dense"))
        model = workloads.separable(ONE)
        solver = Setup.of(model, data, Options(), start=False).estimator.criterion.solver_name
        best = min(row["eigen, ms"], row["dense, ms"])
        rows.append(row | {"chosen": solver, "over the fastest": row[f"{solver}, ms"] / best})
    measure.print_table(rows)


def fit_the_sea():
    data = workloads.real("pacific_sst")
    fit = st.fit(st.Model(st.STARG(weights=st.lattice.weights(data))), data, progress=False)
    found = fit.smooth(), fit.forecast(6)
    assert fit.converged and fit.exact and all(np.isfinite(x.sd).all() for x in found)
    return fit.solver


def sea():
    if measure.data_folder():
        solver, seconds, peak = measure.in_new_process(fit_the_sea)
        work = "pacific_sst: fit, smooth and forecast"
        measure.print_table(
            [{"work": work, "solver": solver, "seconds": seconds, "peak, GB": peak}]
        )


PARTS = {"table": table, "large": large, "choice": choice, "sea": sea}

if __name__ == "__main__":
    measure.print_hardware()
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
