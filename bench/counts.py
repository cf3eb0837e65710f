"""Models with a family, beside the published results of KFAS, sdmTMB, hhh4 and BayesNF.

`python -m bench.counts [PART ...]` runs those of `PARTS` that are named, or all.
"""

import sys

import numpy as np
import pandas as pd

import stjax as st
from bench import measure, scattered
from bench.mesh import OnMesh, mesh
from bench.workloads import real

YEARS = [2003, 2004, 2005, 2007, 2009, 2011, 2013, 2015, 2017]
INDEX = np.array([936, 1832, 1757, 452, 723, 1358, 1423, 1487, 750])
INDEX_ERRORS = np.array([0.183, 0.152, 0.184, 0.163, 0.169, 0.142, 0.161, 0.146, 0.164])
"""sdmTMB's index for pcod in tonnes, and the standard error of its log."""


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


def trawls():
    rows = scattered.table("pcod")
    return st.Points(rows["density"], rows[["X", "Y"]], rows["year"], covariates=rows[["depth"]])


def _matern(data, cutoff):
    """Of ν = 1: exact, or on a mesh whose nodes are `cutoff` km apart. And what is then fixed."""
    if cutoff is None:
        return st.Matern(8.0, 1.0), ["space.nu"]
    return OnMesh(*mesh(data.coords, cutoff), 8.0), []


def pcod_power(cutoff=None):
    kernel, fixed = _matern(data := trawls(), cutoff)
    model = st.Model(st.Separable(kernel, st.Static(3.0)), "cr(depth, df=6) - 1", family="tweedie")
    fit = st.fit(model, data, fixed=fixed, approximation="laplace")
    return {name: fit.params[f"family.{name}"].item() for name in ("power", "dispersion")} | {
        "field sd": fit.params["time.cov"].item() ** 0.5,
        "√8 range": 8**0.5 * fit.params["space.range"].item(),
    }


def pcod_index(cutoff=None):
    """Each year's log index less sdmTMB's, in its standard errors.

    As in sdmTMB, the static field and the yearly one share their range: the second is the nugget
    of a correlation in time that never falls.
    """
    kernel, fixed = _matern(data := trawls(), cutoff)
    field = st.Separable(kernel, st.Continuous(st.Exponential(1e12, 0.25), 4.0))
    model = st.Model(field, "C(step)", family="tweedie")
    fit = st.fit(model, data, fixed=[*fixed, "time.range"], approximation="laplace")
    cells = scattered.table("qcs_grid")[["X", "Y"]].to_numpy()
    found = fit.total(cells, 4e-3, times=YEARS)
    tonnes, sd = (found[name].values.ravel() for name in ("prediction", "sd"))
    away = np.log(tonnes / INDEX) / INDEX_ERRORS
    return pd.DataFrame(
        {"year": YEARS, "tonnes": tonnes, "sd of the log": sd / tonnes, "away": away}
    )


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
    "pcod-mesh": _row(lambda: pcod_power(10.0)),
    "index": lambda: measure.print_table(pcod_index().to_dict("records")),
    "index-mesh": lambda: measure.print_table(pcod_index(10.0).to_dict("records")),
    "poisson": lambda: print(poisson_study(), "\n"),
    "outliers": _row(outliers),
    "flu": _row(flu),
    "chickenpox": _row(chickenpox),
}

if __name__ == "__main__" and measure.data_folder():
    for part in sys.argv[1:] or PARTS:
        print(f"{part} took {measure.seconds(PARTS[part])[0]:.0f} s\n", flush=True)
