"""Expectation propagation on rare events, rain and detection limits.

`python -m bench.rare [PART ...]` prints one table, from those of `PARTS` that are named, or all.
"""

import sys
import warnings

import jax
import numpy as np
from scipy import stats
from scipy.special import expit

import stjax as st
from bench import measure, rain
from bench.workloads import real
from tests import brute_force, reference


def row(work, target, found):
    return {"work": work, "target": target, "measured": found}


def field(length, ar, variance):
    """`variance` is that of the field, and not of its innovations."""
    return st.Separable(st.Exponential(length), st.AR(1, ar, variance * (1 - ar**2)))


def _ten_readings(kind, rng):
    """A function from the parameters to the EP log-likelihood, and the brute-force value."""
    places, x = rng.uniform(0, 5, (5, 2)), np.array([4.0, 0.7, 2.0])
    cov = x[2] * np.kron([[1, x[1]], [x[1], 1]], np.exp(-reference.distances(places) / x[0]))
    mean, flags = np.full(10, -1.0), None
    eta = rng.multivariate_normal(mean, cov)
    if kind == "censored":
        y, options = np.maximum(eta + 0.5 * rng.normal(size=10), -1), {"noise": 0.25}
        flags = np.where(y == -1, -1, 0)
        exact = brute_force.bounded(mean, cov + 0.25 * np.eye(10), y, flags)[2]
    else:
        binary, options = kind == "binomial", {"family": kind}

        def law(eta):
            return stats.bernoulli(expit(eta)) if binary else stats.poisson(np.exp(eta))

        y = 1.0 * law(eta).rvs(random_state=rng)
        exact = brute_force.weighted_draws(mean, cov, lambda eta: law(eta).logpmf(y))[2]
    flags = None if flags is None else flags.reshape(2, 5)
    return st.Panel(y.reshape(2, 5), places, censored=flags), options, x, exact


def small():
    """Twenty data sets of each kind, drawn from a model of variance 2."""
    rng = np.random.default_rng(0)
    for kind in ("binomial", "poisson", "censored"):
        errors, slips = [], []
        for _ in range(20):
            data, options, x, exact = _ten_readings(kind, rng)

            def loglik(x, data=data, options=options):
                model = st.Model(field(*x), None, offset=-1.0, **options)
                return st.loglik(model, data, approximation="ep")

            errors.append(abs(loglik(x) - exact))
            slips.append(abs(jax.grad(loglik)(x) - reference.gradient(loglik, x)).max())
        found = f"largest error {max(errors):.4f}; of a gradient {max(slips):.0e}"
        yield row(f"10 {kind} readings, against brute force and differences", "0.03", found)


def _network(family, mean, variance, seed):
    """16 sites in a square of side 10, at 20 times; and the true mean of each reading."""
    rng = np.random.default_rng(seed)
    like = st.Panel(np.zeros((20, 16)), rng.uniform(0, 10, (16, 2)))
    truth = st.Model(field(4.0, 0.7, variance), noise=0.0, coefficients=[mean])
    eta = np.asarray(st.simulate(seed, truth, like).values)
    signal = expit(eta) if family == "binomial" else np.exp(eta)
    y = rng.binomial(1, signal) if family == "binomial" else rng.poisson(signal)
    return like.with_values(1.0 * y), signal


def _unknown(family):
    return st.Model(st.Separable(st.Exponential(), st.AR(1)), family=family)


DESIGNS = {
    "binary at 5%": ("binomial", -3.35, 1.0),
    "Poisson at a mean of 0.06": ("poisson", np.log(0.06) - 0.5, 1.0),
    "binary at 50%, variance 2": ("binomial", 0.0, 2.0),
}


def studies(count=100):
    for name, (family, *truth) in DESIGNS.items():
        for approximation in ("auto", "laplace"):
            found = []
            for seed in range(count):
                data, signal = _network(family, *truth, seed)
                fit = st.fit(_unknown(family), data, approximation=approximation, max_steps=200)
                far, filled = fit.forecast(60).prediction[-1].mean(), fit.smooth()
                inside = (filled.lower.values <= signal) & (signal <= filled.upper.values)
                near = abs(np.log(float(far) / data.values.mean())) < np.log(1.5)
                found.append([near, inside.mean(), fit.converged])
            near, coverage, converged = np.sum(found, axis=0)
            text = f"{near:.0f} near; coverage {coverage / count:.1%}; {converged:.0f} converged"
            target = "95 near; 90–97%" if approximation == "auto" else ""
            yield row(f"{count} studies, {name}, by {approximation}", target, text)


def _variances(model, data):
    """The mean; the variances of the field, its innovations, the stations and the noise."""
    fixed = ["transform"] if model.transform.name == "boxcox" else []
    fit = st.fit(model, data, fixed=fixed, progress=False)
    found = {name: value.item() for name, value in fit.params.items()}
    shocks = found["field.time.cov"]
    own = shocks / (1 - found["field.time.ar"] ** 2)
    return np.array([found["trend"], own, shocks, found["station.time.cov"], found["noise"]])


def detection_limit():
    """One field, a constant for each station, and noise. Six readings of 0 are left out."""
    data = real("de_pm10_2005")
    data = data.with_values(np.where(data.values > 0, data.values, np.nan))
    parts = {
        "field": st.Separable(st.Exponential(), st.AR(1)),
        "station": st.Separable(st.White(), st.Static()),
    }
    best = st.fit(st.Model(parts, transform="boxcox"), data, progress=False).model
    cases = {
        f"at its best power, {best.transform.power:.2f}": (best, data),
        "square roots": (st.Model(parts, transform="sqrt"), data),
        "logarithms": (st.Model(parts, transform="log"), data),
        "drawn from the first of those fits": (best, st.simulate(0, best, data)),
    }
    for name, (model, readings) in cases.items():
        whole, limit = _variances(model, readings), np.nanquantile(readings.values, 0.3)
        below = readings.values < limit
        versions = {
            "censored": readings.with_values(readings.values.clip(limit)).with_censored(-1 * below),
            "at half the limit": readings.with_values(np.where(below, limit / 2, readings.values)),
        }
        for way, changed in versions.items():
            changes = _variances(model, changed) / whole - 1
            labels = "mean", "field", "its shocks", "stations", "noise"
            text = ", ".join(f"{a} {b:+.1%}" for a, b in zip(labels, changes, strict=True))
            yield row(
                f"de_pm10_2005, {name}; lowest 30% {way}", "10%" if way == "censored" else "", text
            )


def _whole_fit(family, mean, approximation):
    """Seconds for the first fit in a process, and for a second, of 40 sites at 100 times."""
    like = st.Panel(np.zeros((100, 40)), np.random.default_rng(0).uniform(0, 10, (40, 2)))
    data = st.simulate(0, st.Model(field(4.0, 0.7, 1.0), family=family, coefficients=[mean]), like)

    def fit():
        return st.fit(_unknown(family), data, approximation=approximation, progress=False).loglik

    return [measure.seconds(fit)[0] for _ in range(2)]


def speed():
    for family, mean in (("binomial", 0.0), ("poisson", 0.5), ("negative_binomial(3)", 0.5)):
        ep, laplace = (
            np.array(measure.in_new_process(_whole_fit, family, mean, name)[0])
            for name in ("ep", "laplace")
        )
        first, again = ep / laplace
        text = f"{first:.1f} x in a new process ({ep[0]:.0f} s); {again:.1f} x once compiled"
        yield row(f"a {family} fit by EP, over Laplace's time", "3 x", text)


def catalonia():
    found = rain.cross_validated(choose_once=True)
    text = f"RMSE {found['RMSE']:.3f}, MAE {found['MAE']:.3f}, "
    text += f"mean {found['mean'] / found['observed mean'] - 1:+.1%}"
    yield row("catalonia_rain's five folds, by `st.auto`", "3.79, 1.118, 5%", text)


PARTS = {part.__name__: part for part in (small, studies, catalonia, detection_limit, speed)}

if __name__ == "__main__" and measure.data_folder():
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", st.FitWarning)
    measure.print_table([each for part in sys.argv[1:] or PARTS for each in PARTS[part]()])
