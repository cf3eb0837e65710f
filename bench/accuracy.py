"""Held-out accuracy on real data. Models are chosen by likelihood, never by held-out scores.

`python -m bench.accuracy [PART ...]` runs those of `PARTS` that are named,
or all. The data are in the folder that `STJAX_DATA` names.
"""

import itertools
import sys
import warnings

import numpy as np

import stjax as st
from bench import measure
from bench.workloads import real

HELD_OUT = ["8", "11", "12", "14", "18", "21", "24", "28"]


def field(space=None, time=None):
    return st.Separable(space or st.Exponential(), time or st.AR(1))


def ladder():
    """Candidates, each of which adds to the one before; but the last two are alternatives."""
    place = {"place": field(st.White(), st.Static())}
    static = {"place": field(st.Exponential(nugget=None), st.Static())}
    local = {"local": field(st.White(), st.AR(1))}
    daily = {"daily": field(st.Exponential(), st.Independent())}
    return {
        "field": {"field": field()},
        "+ station effect": {"field": field()} | place,
        "+ its spatial part": {"field": field()} | static,
        "+ local AR(1)": {"field": field()} | static | local,
        "+ daily field": {"field": field()} | static | local | daily,
        "or anisotropic Matérn": {"field": field(st.Anisotropic(st.Matern()))} | static | local,
    }


def quietly(model, data, **options):
    """A candidate may have a variance at 0, which is no fault here."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", st.FitWarning)
        return st.fit(model, data, progress=False, **options)


def choose(title, data, score, **options):
    """Fit every candidate and print its scores, marking the choices of AIC and of the tests.

    The tests climb the ladder while each step's likelihood ratio is significant at 5%.
    """
    fits = {name: quietly(st.Model(parts, **options), data) for name, parts in ladder().items()}
    by_aic, by_tests = min(fits, key=lambda name: fits[name].aic), "field"
    *rungs, last = fits
    for smaller, larger in [*itertools.pairwise(rungs), (rungs[-2], last)]:
        gain = fits[larger].loglik - fits[smaller].loglik
        if (
            by_tests == smaller
            and gain > 0
            and st.lr_test(fits[smaller], fits[larger]).pvalue < 0.05
        ):
            by_tests = larger
    rows = []
    for name, fit in fits.items():
        assert fit.converged, name
        chosen = ["AIC"] * (name == by_aic) + ["tests"] * (name == by_tests)
        rows.append(
            {title: name, "AIC": f"{fit.aic:.1f}", "chosen by": ", ".join(chosen)} | score(fit)
        )
    measure.print_table(rows)
    return by_aic


def scores(found, observed):
    seen = np.isfinite(observed)
    errors = (found["prediction"].values - observed)[seen]
    inside = ((found["lower"].values <= observed) & (observed <= found["upper"].values))[seen]
    return {
        "RMSE": f"{np.sqrt((errors**2).mean()):.3f}",
        "MAE": f"{abs(errors).mean():.3f}",
        "coverage": f"{inside.mean():.1%}",
        "n": int(seen.sum()),
    }


def left_out(fit):
    return scores(fit.cross_validate().predictions, fit.data.values)


def ozone():
    data = real("ny_ozone_2006", value="o8hrmax")
    held = data.select(sites=HELD_OUT)
    rest = data.select(sites=[name for name in data.sites if name not in HELD_OUT])
    choose(
        "New York ozone",
        rest,
        lambda fit: scores(fit.predict(held, noise=True), held.values),
        trend="cMAXTMP + WDSP + RH",
        transform="sqrt",
    )


def pm10():
    data = real("de_pm10_2005")
    choose("PM10", data, left_out, transform="sqrt")
    best = choose("PM10 with altitude", data, left_out, trend="altitude_m", transform="sqrt")
    for name in ("field", best):
        model = st.Model(ladder()[name], "altitude_m", "sqrt")
        fitting, fit = measure.seconds(lambda model=model: quietly(model, data))
        validating = measure.seconds(fit.cross_validate)[0]
        print(f"{name}, once compiled: fit {fitting:.1f} s, cross-validation {validating:.1f} s\n")


def local():
    """One candidate with compiling, to set beside the same call in another release."""
    data, model = real("de_pm10_2005"), st.Model(ladder()["+ local AR(1)"], transform="sqrt")
    fitting, fit = measure.seconds(lambda: quietly(model, data))
    print(f"fit {fitting:.1f} s, cross-validation {measure.seconds(fit.cross_validate)[0]:.1f} s\n")


def bivariate():
    """Tmin is hidden at every fifth station, and the parameters are fitted to the others."""
    data = real("noaa_daily_1993", value=["Tmax", "Tmin"])
    values, hidden = np.array(data.values), np.full(data.shape, np.nan)
    hidden[:, ::5, 1], values[:, ::5, 1] = values[:, ::5, 1], np.nan
    others = np.delete(data.sites, np.s_[::5])
    rows = []
    for name in ("field", "+ station effect"):
        model = st.Model(ladder()[name], trend="lat + harmonic(365.25, 1)")
        for variables in (["Tmin"], ["Tmax", "Tmin"]):
            given = data.with_values(values).select(variables=variables)
            fit = quietly(model, given.select(sites=others))
            filled = st.condition(fit.model, given).smooth(noise=True).sel(variable="Tmin")
            rows.append(
                {"hidden Tmin": name, "from": " and ".join(variables), "AIC": f"{fit.aic:.1f}"}
                | {"converged": fit.converged}
                | scores(filled, hidden[..., 1])
            )
    measure.print_table(rows)


def kriged_kalman():
    data = real("noaa_daily_1993", value=["Tmax", "Tmin"]).select(variables=["Tmax"])
    fields = {"fields": st.LowRank(st.PrincipalFields(st.Exponential(), rank=20), st.AR(1))}
    models = {
        "separable": field(),
        "20 principal fields": fields,
        "+ correlated error": fields | {"error": field(time=st.Independent())},
    }
    rows = []
    for name, parts in models.items():
        fit = quietly(st.Model(parts, trend="lat + harmonic(365.25, 1)"), data)
        rows.append(
            {"NOAA Tmax": name, "AIC": f"{fit.aic:.1f}", "converged": fit.converged} | left_out(fit)
        )
    measure.print_table(rows)


def wind():
    data = real("irish_wind")
    data = data.with_values(np.sqrt(data.values))
    rows = []
    for name, others in {
        "alone": {},
        "+ local AR(1)": {"local": field(st.White(), st.AR(1))},
    }.items():
        parts = [others | {"wind": st.Advection(st.Exponential(), v)} for v in (0, None)]
        still, moving = (quietly(st.Model(p, "site + harmonic(365.25, 2)"), data) for p in parts)
        assert still.converged
        east, north = zip(
            moving.params["wind.velocity"], moving.stderr["wind.velocity"], strict=True
        )
        rows.append(
            {
                "Irish wind": name,
                "east, km a day": "{:.1f} ± {:.1f}".format(*east),
                "north": "{:.1f} ± {:.1f}".format(*north),
                "log-likelihood": f"{moving.loglik:.1f}",
                "gain over no velocity": f"{moving.loglik - still.loglik:.1f}",
                "converged": moving.converged,
            }
        )
    measure.print_table(rows)


PARTS = {
    "ozone": ozone,
    "pm10": pm10,
    "local": local,
    "bivariate": bivariate,
    "kriged-kalman": kriged_kalman,
    "wind": wind,
}

if __name__ == "__main__" and measure.data_folder():
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
