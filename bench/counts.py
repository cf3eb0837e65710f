"""Models with a family, beside the published results of KFAS, sdmTMB, hhh4 and BayesNF.

`python -m bench.counts [PART ...]` runs those of `PARTS` that are named, or all.
"""

import sys

import numpy as np

import stjax as st
from bench import fields, measure, scattered
from bench.workloads import real


def alcohol():
    rows = scattered.table("alcohol").query("year <= 2007")
    people = {"population": rows[["population_40_49"]].to_numpy()}
    data = st.Panel(
        rows[["deaths_40_49"]].to_numpy(),
        [[0, 0]],
        times=rows["year"].to_numpy(),
        covariates=people,
    )
    level = st.Separable(st.White(), st.LocalTrend(slope_cov=0))
    fit = st.fit(st.Model(level, None, family="poisson", offset="log(population)"), data)
    return {"level variance": fit.params["time.cov"].item(), "KFAS": 0.0053}


def pcod_power():
    """With the exact Matérn field of ν = 1. `bench.fields` has the same model on a mesh."""
    field = st.Separable(st.Matern(8.0, 1.0), st.Static(3.0))
    model = st.Model(field, "cr(depth, df=6) - 1", family="tweedie")
    fit = st.fit(model, fields.trawls(), fixed="space.nu", approximation="laplace")
    return {name: fit.params[f"family.{name}"].item() for name in ("power", "dispersion")} | {
        "field sd": fit.params["time.cov"].item() ** 0.5,
        "√8 range": 8**0.5 * fit.params["space.range"].item(),
    }


def poisson_study():
    field = st.Separable(st.Exponential(0.3), st.AR(1, 0.6, 0.2))
    truth = st.Model(field, family="poisson", coefficients=[[1.45]])
    like = st.Panel(np.zeros((50, 16)), np.random.default_rng(0).uniform(size=(16, 2)))
    return st.study(0, truth, like, n=200, progress=False)


def outliers():
    """Every eighth station is held out; 1% of the other readings are off by 20 to 60 degrees."""
    data, rng = st.datasets.us_temperature_2025(), np.random.default_rng(0)
    held = data.select(sites=data.sites[::8])
    clean = data.select(sites=np.delete(data.sites, np.s_[::8]))
    errors = rng.uniform(20, 60, clean.shape) * rng.choice([-1, 1], clean.shape)
    spoilt = clean.with_values(clean.values + errors * (rng.random(clean.shape) < 0.01))
    field, rows = st.Separable(st.Exponential(), st.AR(1)), {}
    for name, readings, family in [
        ("clean, Gaussian", clean, None),
        ("spoilt, Gaussian", spoilt, None),
        ("spoilt, Student's t", spoilt, "student_t"),
    ]:
        fit = st.fit(
            st.Model(field, "lat + harmonic(365.25)", family=family),
            readings,
            approximation="laplace",
        )
        rows[name] = scattered.scored(fit.predict(held), held.values)["RMSE"]
    return rows


def flu():
    """One week ahead over weeks 313 to 416, with the parameters fitted to all weeks."""
    field = st.Separable(st.Exponential(nugget=None), st.AR(1))
    model = st.Model(
        field, "harmonic(52) + step", family="negative_binomial", offset="log(population_share)"
    )
    fit = st.fit(model, data := real("flu_bybw"), approximation="laplace")
    found = fit.cross_validate("rolling", start=data.times[312])
    return {"log score": found.log_score, "RPS": found.crps, "converged": fit.converged}


def chickenpox():
    data, cells = real("chickenpox"), scattered.table("chickenpox_splits").query("split == 8")
    held = np.zeros(data.shape, bool)
    held[data.steps_to(cells["date"]), data.sites.get_indexer(cells["station"])] = True
    parts = {
        "field": st.Separable(st.Exponential(), st.AR(1)),
        "local": st.Separable(st.White(), st.AR(1)),
    }
    model = st.Model(parts, "site + harmonic(52.1775, 4)", family="negative_binomial")
    fit = st.fit(
        model, data.with_values(np.where(held, np.nan, data.values)), approximation="laplace"
    )
    found = fit.predict(times=data.times[held.any(axis=(1, 2))], noise=True)
    observed = np.where(held, data.values, np.nan)[held.any(axis=(1, 2))]
    lower, upper = found["lower"].values, found["upper"].values
    missed = (lower - observed).clip(0) + (observed - upper).clip(0)
    score = {"interval score": float(np.nanmean(upper - lower + 40 * missed))}
    return scattered.shown(scattered.scored(found, observed)) | score | {"converged": fit.converged}


def _row(work):
    return lambda: measure.print_table([work()])


PARTS = {
    "alcohol": _row(alcohol),
    "pcod": _row(pcod_power),
    "poisson": lambda: print(poisson_study(), "\n"),
    "outliers": _row(outliers),
    "flu": _row(flu),
    "chickenpox": _row(chickenpox),
}

if __name__ == "__main__" and measure.data_folder():
    for part in sys.argv[1:] or PARTS:
        print(f"{part} took {measure.seconds(PARTS[part])[0]:.0f} s\n", flush=True)
