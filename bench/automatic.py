"""Held-out accuracy of `st.auto` with its defaults, and the coverage of `parameter_error=True`.

`python -m bench.automatic [pm10] [ozone] [aqi36] [heaton] [parameters]` runs those named, or all.
"""

import sys
import warnings

import numpy as np

import stjax as st
from bench import measure, scattered
from bench.accuracy import HELD_OUT
from bench.workloads import real


def chosen(data):
    seconds, fit = measure.seconds(lambda: st.auto(data, quiet=True, progress=False))
    print(fit.choice.python, *fit.choice.reasons, sep="\n")
    print(fit.candidates.query("step != 'trend'").to_string(), "\n")
    return fit, {"seconds": seconds, "converged": fit.converged}


def show(name, found, observed, facts):
    row = scattered.shown(scattered.scored(found, observed))
    measure.print_table([{"held out": name, "n": int(np.isfinite(observed).sum())} | row | facts])


def pm10():
    fit, facts = chosen(real("de_pm10_2005"))
    show("de_pm10_2005", fit.cross_validate().predictions, fit.data.values, facts)


def ozone():
    data = real("ny_ozone_2006", value="o8hrmax")
    held = data.select(sites=HELD_OUT)
    fit, facts = chosen(data.select(sites=[name for name in data.sites if name not in HELD_OUT]))
    show("ny_ozone_2006", fit.predict(held, noise=True), held.values, facts)


def aqi36():
    data = real("aqi36")
    truth = scattered.table("aqi36_truth")[list(data.sites)].to_numpy()[..., None]
    asked = np.isnan(data.values) & data.times.month.isin([3, 6, 9, 12])[:, None, None]
    fit, facts = chosen(data)
    show("aqi36", fit.smooth(noise=True), np.where(asked, truth, np.nan), facts)


def heaton():
    train, test = map(scattered.points, scattered.split("heaton_satellite"))
    fit, facts = chosen(train)
    show("heaton_satellite", fit.predict(test, noise=True), test.values, facts)


def coverage_at_new_sites(replicates):
    """Of 95% intervals for readings at 20 new places, from 12 stations and 30 times."""

    def model(*values):
        reach, ar, cov, static, noise = values or (None,) * 5
        field = st.Separable(st.Exponential(reach), st.AR(1, ar, cov))
        return st.Model([field, st.Separable(st.White(), st.Static(static))], noise=noise)

    rng, inside = np.random.default_rng(0), {False: [], True: []}
    for seed in range(replicates):
        like = st.Panel(np.zeros((30, 32)), rng.uniform(size=(32, 2)))
        drawn = st.simulate(seed, model(0.5, 0.6, 1.0, 0.5, 0.2), like)
        known, new = drawn.select(drawn.sites[:12]), drawn.select(drawn.sites[12:])
        fit = st.fit(model(), known, progress=False)
        for widened, found in inside.items():
            predicted = fit.predict(new, noise=True, parameter_error=widened)
            found.append(scattered.scored(predicted, new.values)["coverage"])
    return {k: (np.mean(v), np.std(v) / np.sqrt(len(v))) for k, v in inside.items()}


def parameters():
    rows = coverage_at_new_sites(200).items()
    measure.print_table(
        [{"parameter_error": k, "coverage": f"{v:.1%} ± {error:.1%}"} for k, (v, error) in rows]
    )


PARTS = {part.__name__: part for part in (pm10, ozone, aqi36, heaton, parameters)}

if __name__ == "__main__" and measure.data_folder():
    warnings.simplefilter("ignore", st.FitWarning)
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
