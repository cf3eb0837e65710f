"""Daily rain in Catalonia by `st.auto`, on the five folds of stations of Sekulić et al. (2020).

`python -m bench.rain [folds] [folds_once] [half_year]` runs those named, or the first and last.
"""

import sys
import warnings

import numpy as np

import stjax as st
from bench import measure
from bench.workloads import real

COVARIATES = ["elevation", "imerg", "tmax", "tmin"]
"""The gauge's height, a satellite's estimate of the rain, and the day's temperatures."""


def chosen(data):
    fit = st.auto(data, covariates=COVARIATES, quiet=True, progress=False)
    print(fit.choice.python, *fit.choice.reasons, sep="\n")
    print(fit.candidates.query("step != 'trend'").to_string(), "\n", flush=True)
    return fit


def cross_validated(choose_once=False):
    """The figures of the predicted means, pooled over the five folds, each held out in turn.

    `st.auto` runs on each fold's training stations. With `choose_once` it runs only without the
    first fold, and the model that it chose is fitted again to the training stations of each other.
    """
    data = real("catalonia_rain", value="prcp")
    fold, observed = np.ravel(data.covariate("fold")), np.asarray(data.values)
    predicted, first = np.full(observed.shape, np.nan), None
    for held in (fold == number for number in np.unique(fold)):
        training = data.select(sites=data.sites[~held])
        if choose_once and first is not None:
            fit = st.fit(first.model, training, progress=False)
        else:
            fit = first = chosen(training)
        # One day has neither readings nor covariates, and is not scored.
        known = {name: np.nan_to_num(data.covariate(name))[:, held] for name in COVARIATES}
        targets = st.Panel(
            observed[:, held],
            data.coords[held],
            times=data.times,
            sites=data.sites[held],
            covariates=known,
            lonlat=True,
        )
        predicted[:, held] = fit.predict(targets, noise=True).prediction
        errors = (predicted - observed)[:, held]
        print(
            f"RMSE {np.nanmean(errors**2) ** 0.5:.3f}, MAE {np.nanmean(abs(errors)):.3f}",
            flush=True,
        )
    seen = np.isfinite(observed)
    errors = predicted[seen] - observed[seen]
    return {
        "RMSE": float(np.mean(errors**2) ** 0.5),
        "MAE": float(np.mean(abs(errors))),
        "mean": float(predicted[seen].mean()),
        "observed mean": float(observed[seen].mean()),
    }


def show(name, function):
    seconds, figures = measure.seconds(function)
    shown = {key: f"{value:.3f}" for key, value in figures.items()}
    measure.print_table([{"catalonia_rain": name} | shown | {"seconds": seconds}])


def folds():
    show("st.auto on each training set", cross_validated)


def folds_once():
    show("chosen without fold 1, fitted to each training set", lambda: cross_validated(True))


def far_forecast():
    """The mean over the gauges and the next 30 days, from the first half of 2016 alone."""
    data = real("catalonia_rain", value="prcp").select(times=slice("2016-01-01", "2016-06-30"))
    fit = st.auto(data, covariates=[], quiet=True, progress=False)
    print(*fit.choice.reasons, fit.candidates.query("step != 'trend'").to_string(), sep="\n")
    forecast = float(fit.forecast(30, noise=True).prediction.mean())
    return {"forecast": forecast, "observed mean": float(np.nanmean(data.values))}


def half_year():
    show("half a year", far_forecast)


PARTS = {part.__name__: part for part in (folds, folds_once, half_year)}

if __name__ == "__main__" and measure.data_folder():
    warnings.simplefilter("ignore", st.FitWarning)
    for part in sys.argv[1:] or ["folds", "half_year"]:
        PARTS[part]()
