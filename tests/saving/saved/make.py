"""Write a small saved fit of each kind of model, and what it predicts.

    python -m tests.saving.saved.make

adds the kinds that no folder has to that of the present format. A released file is a promise to its
users, so none is written over; to make one again before a release, delete it first.
"""

import json
import warnings
from pathlib import Path

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd

import stjax as st
from stjax.saving import schema

HERE = Path(__file__).parent
NEW = pd.DataFrame({"lon": [8.3, 9.9], "lat": [50.2, 51.4], "height": [0.4, 1.1], "soil": "clay"})


class Cauchy(st.Kernel):
    range: object = st.parameter(st.Positive())

    def correlation(self, distance):
        return 1 / (1 + (distance / self.range) ** 2)


class Level(eqx.Module):
    step: object = st.parameter(st.Positive())
    noise: object = st.parameter(st.Positive())

    def state_space(self):
        one = jnp.eye(1)
        return st.StateSpace(one, self.step * one, one, self.noise * one, diffuse=True)


OWN = [Cauchy, Level]


def network(variables=1, steps=14, lonlat=True):
    """Nine stations with gaps, and a covariate of each kind."""
    rng = np.random.default_rng(0)
    coords = np.array([8, 50]) + rng.uniform(0, 2, size=(9, 2))
    values = np.exp(0.3 * rng.normal(size=(steps, 9, variables)).cumsum(axis=0) / 3) + 1
    values += rng.uniform(size=values.shape) / 3
    values[[1, 4], [2, 5]] = np.nan
    covariates = {"height": rng.uniform(size=9), "soil": np.resize(["clay", "sand"], 9)}
    return st.Panel(
        values,
        coords,
        lonlat=lonlat,
        coord_names=("lon", "lat"),
        times=pd.date_range("2024-03-25", periods=steps, tz="Europe/Berlin"),
        sites=["007", "7", "NA", "=1+1", "Köln", *"abcd"],
        covariates=covariates | {"rain": rng.normal(size=steps)},
    )


def given(components, data=None, **options):
    model = st.Model(components, **{"noise": 0.05} | options)
    return st.condition(model, network() if data is None else data)


def separable():
    model = st.Model(
        st.Separable(st.Exponential(80.0), st.AR(1)), "height + soil + harmonic(7)", "log"
    )
    return st.fit(model, network(), method="reml", fixed="space.range")


def updated():
    data = network()
    first = data.select(times=slice(None, data.times[9]))
    fit = given(st.Separable(st.Matern32(60.0), st.AR(1, 0.6, 0.1)), first, trend="scale(step)")
    return fit.update(data.select(times=slice(data.times[10], None)))


def sums():
    kernels = [st.Anisotropic(st.Matern52(60.0), 0.4, 0.5), st.Spherical(90.0), st.Wendland(150.0)]
    cov = [[0.1, 0.03], [0.03, 0.2]]
    parts = {
        "field": st.Separable(
            st.KernelSum(kernels, [0.5, 0.3, 0.2]), st.VARMA(1, 1, 0.5, 0.2, cov)
        ),
        "day": st.Separable(st.Gaussian(40.0, nugget=0.1), st.Independent(0.05)),
        "station": st.Separable(st.White(), st.Static(0.1)),
    }
    return given(parts, network(2), transform="sqrt", noise_by="site")


def long_memory():
    field = st.Separable(st.Matern(70.0, 1.2), st.VARFIMA(1, 0, 0.3, 0.2, cov=0.1))
    return given(field, transform=st.BoxCox(0.3))


def kriged_kalman():
    basis = st.PrincipalFields(st.Exponential(90.0), rank=2)
    return given(st.LowRank(basis, st.LocalTrend(0.02, 0.001)), trend=None)


def general_kriging():
    parts = {
        "mean": st.LowRank(st.Polynomial(1), st.VARX(1, 1, ["rain"], 0.5, 0.1, 0.05)),
        "error": st.Advection(st.Exponential(80.0), [10.0, -5.0], 0.6, 0.1),
    }
    return given(parts)


def bases():
    parts = {
        "coarse": st.LowRank(st.Bisquare(1), st.RandomWalk(0.02, initial_cov=1.0)),
        "week": st.LowRank(st.Cosine(2), st.Seasonal(7, 0.001, harmonics=1, initial_cov=0.1)),
        "height": st.LowRank(st.Columns("height"), st.AR(1, 0.5, 0.02)),
        "torus": st.Separable(st.Toroidal(st.Exponential(0.5), [3.0, 3.0]), st.Independent(0.05)),
    }
    return given(parts, network(lonlat=False))


def stations():
    time = st.LevelAndSlope(np.ones(9), np.linspace(-1, 2, 9), [0.02, 0.01, 0.001])
    return given(st.LowRank(st.Identity(), time))


def varying():
    ar = np.reshape([0.5, 0.05, -0.05], (3, 1, 1))
    return given(st.VaryingVAR(st.Exponential(80.0), st.Polynomial(1), ar, 0.1))


def starg():
    data = st.Panel.lattice(np.random.default_rng(0).normal(size=(10, 3, 4)))
    return given(st.STARG(1, 1, phi=[0.4, 0.3, -0.1], variance=0.5), data)


def block_filter():
    data = st.Panel.lattice(np.random.default_rng(0).normal(size=(10, 3, 4)))
    model = st.Model(st.STARG(1, 1, phi=[0.4, 0.3, -0.1], variance=0.5), noise=0.05)
    return st.condition(model, data, method="block(rows=1, guard=1)")


def known_variance():
    field = st.Separable(st.Exponential(80.0), st.AR(1, 0.6, 0.1))
    return given(field, known_variance="height")


def areal():
    ring = np.roll(np.eye(9), 1, axis=0)
    return given(st.STARG(1, 1, [0.4, 0.3, -0.1], 0.5, weights=(ring + ring.T) / 2))


def adaptive():
    model = st.AdaptiveFRK(
        st.Polynomial(1), "height", 3, ridge=0.1, rho_trend=0.2, rho_cov=0.1, noise=0.05
    )
    data = network()
    fit = st.condition(model, data.select(times=slice(None, data.times[9])))
    return fit.update(data.select(times=slice(data.times[10], None)))


def continuous():
    parts = [
        st.Separable(st.Exponential(70.0), st.Continuous(st.Matern32(2.0), 0.1)),
        st.Metric(st.Exponential(50.0), 3.0, 0.05),
        st.Gneiting(st.Matern32(40.0), 2.0, 0.7, 0.6, 0.05),
    ]
    return st.condition(st.Model(parts, noise=0.05), network(steps=5))


def own_kernel():
    return given(st.Separable(Cauchy(70.0), st.AR(1, 0.6, 0.1)))


def state_space():
    rng = np.random.default_rng(0)
    return st.fit(Level(1.0, 1.0), rng.normal(size=60).cumsum() + rng.normal(size=60))


def _with_family(family, values, **options):
    data = network()
    data = data.with_values(values(data.values))
    field = st.Separable(st.Exponential(80.0), st.AR(1, 0.6, 0.1))
    return st.condition(st.Model(field, family=family, **options), data)


def poisson():
    return _with_family(st.Poisson(), lambda y: np.round(9 * y - 15).clip(0), offset="log(height)")


def negative_binomial():
    return _with_family(st.NegativeBinomial(3.0), np.round, trend=None)


def binomial():
    return _with_family(st.Binomial(5), np.round, trend=None)


def gamma():
    return _with_family(st.Gamma(4.0), abs, trend=None)


def tweedie():
    return _with_family(st.Tweedie(1.4, 0.8), abs, trend=None)


def student_t():
    return _with_family(st.StudentT(4.0, 0.5), abs, trend=None)


def survey(times, counts=False):
    """Sixty samples, a third of them at an earlier one's place, with `times` taken in turn."""
    rng = np.random.default_rng(0)
    coords = np.array([8, 50]) + rng.uniform(0, 2, size=(60, 2))
    coords[40:] = coords[:20]
    height = rng.uniform(size=60)
    values = 3 + height + np.sin(3 * coords[:, 0]) + rng.normal(0, 0.3, 60)
    covariates = {"height": height, "soil": np.resize(["clay", "sand"], 60)}
    when = times[np.arange(60) % len(times)]
    return st.Points(np.round(values) if counts else values, coords, when, True, covariates)


_UNEVEN = pd.Timestamp("2024-03-25") + pd.to_timedelta(np.arange(31) ** 1.5 * 7, "h").round("s")
_MONTHS = pd.date_range("2021-01-01", periods=27, freq="MS")


def points():
    model = st.Model(st.Metric(st.Exponential(), 10.0), "height + soil + harmonic(7)", "sqrt")
    return st.fit(model, survey(_UNEVEN), fixed="time_range")


def monthly_points():
    """Format 2 counts `step` in days on Points, whatever their spacing."""
    field = st.Separable(st.Exponential(80.0), st.AR(1, 0.6, 0.1))
    data = survey(_MONTHS)
    model = st.Model(field, "step + harmonic(365.25)", noise=0.05)
    return st.condition(model, data.select(slice(50))).update(data.select(slice(50, None)))


def points_in_steps():
    field = st.Separable(st.Exponential(80.0), st.AR(1, 0.6, 0.1))
    return st.condition(st.Model(field, "step + harmonic(12)", noise=0.05), survey(_MONTHS))


def neighbours():
    model = st.Model(st.Separable(st.Exponential(), st.Static()), "height")
    return st.fit(model, survey(_UNEVEN), solver=st.Neighbours(8, 4))


def panel_by_neighbours():
    model = st.Model(st.Separable(st.Exponential(80.0), st.AR(1, 0.6, 0.1)), noise=0.05)
    return st.condition(model, network(steps=6), solver="neighbours(count=8)")


def counted_points():
    model = st.Model(st.Metric(st.Exponential(80.0), 9.0, 0.1), family="poisson", offset="height")
    return st.condition(model, survey(_UNEVEN, counts=True))


def automatic():
    return st.auto(network(), covariates=["height"], quiet=True)


def lognormal():
    return _with_family(st.Lognormal(0.3), abs, trend=None)


def beta():
    return _with_family(st.Beta(20.0), lambda values: values / 5, trend=None)


def zero_inflated():
    return _with_family(st.ZeroInflated(st.Poisson(), 0.2), np.round, trend=None)


def rain(steps=14):
    """`network`, with its lowest readings at 0."""
    data = network(steps=steps)
    return data.with_values((data.values - 2.05).clip(0))


def floor_and_limit():
    """Zeros at a floor, and a gauge that overflows."""
    data = rain()
    data = data.with_values(data.values.clip(max=0.6)).with_censored(1 * (data.values > 0.6))
    field = st.Separable(st.Exponential(80.0), st.AR(1, 0.6, 0.1))
    return st.condition(st.Model(field, transform="sqrt", floor=0, noise=0.05), data)


def hurdle():
    """Two different models, and rows that came later."""
    presence = st.Model(st.Separable(st.Exponential(80.0), st.AR(1, 0.6, 1.0)))
    amount = st.Model(st.Separable(st.Exponential(50.0), st.AR(1, 0.4, 0.2)), "height", "log", 0.3)
    data = rain(16)
    first = st.condition(st.Hurdle(presence, amount), data.select(times=slice(data.times[13])))
    return first.update(data.select(times=slice(data.times[14], None)))


def mesh():
    """On the sphere, with a barrier, anisotropy and a tied range."""
    data, land = survey(_MONTHS[:3], counts=True), [[8.8, 49], [9.2, 49], [9.2, 51], [8.8, 51]]
    kernel = st.SPDE(st.Mesh.around(data, 20, barrier=np.array(land)), 60.0)
    parts = {
        "static": st.Separable(st.Anisotropic(kernel, 0.4, 0.6), st.Static(0.1)),
        "slope": st.Scaled(st.Separable(st.SPDE(30), st.AR(1, 0.6, 0.1, start="zero")), "height"),
    }
    tied = {"slope.space.range": "static.space.range"}
    return st.condition(st.Model(parts, family="poisson", tied=tied), data)


def districts():
    """With no coordinates, an island, and a district with no readings."""
    values, names = network().values, [*"abcdefghi"]
    graph = st.Graph([*zip("abcdefg", "bcdefgz", strict=True), ("a", "c")], sites=names)
    parts = [
        st.Separable(st.BYM2(graph, 0.7), st.Static(0.1)),
        st.Separable(st.Leroux(graph, 0.4), st.RandomWalk(0.01)),
        st.Separable(st.CAR(graph, 0.6), st.Independent(0.02)),
    ]
    return given(parts, st.Panel(values, None, sites=names))


def terms():
    field = st.Separable(st.Exponential(80.0), st.AR(1, 0.6, 0.1))
    parts = {"field": field, "soil": st.GroupEffect("soil", "height", cov=[[2, 1], [1, 3.0]])}
    return given(parts, trend="s(height, k=4, cov=0.2) + s(dayofweek, cyclic=True, cov=0.1)")


_LIKE_POISSON = (
    *(negative_binomial, binomial, gamma, tweedie, student_t),
    *(lognormal, beta, zero_inflated),
)
"""Their files differ from that one's only in the family, so they need not predict as well."""

KINDS = {
    make.__name__: make
    for make in (
        *(separable, updated, sums, long_memory, kriged_kalman, general_kriging, bases),
        *(stations, varying, starg, areal, adaptive, own_kernel, state_space),
        *(block_filter, known_variance, continuous, poisson, *_LIKE_POISSON),
        *(points, monthly_points, neighbours, panel_by_neighbours, counted_points, automatic),
        *(points_in_steps, floor_and_limit, hurdle, mesh, districts, terms),
    )
}


def observed(name, fit):
    """Numbers that rest on all of a fit: its report, and predictions at the end and just after."""
    found = {f"params.{key}": value for key, value in fit.params.items()}
    found |= {f"stderr.{key}": value for key, value in fit.stderr.items()}
    if KINDS[name] in _LIKE_POISSON:
        return found | {"variance": fit.model.family.variance(np.ones(1))}
    if name == "state_space":
        return found | {"mean": fit.smooth().mean[-3:], "cov": fit.smooth().cov[-3:]}
    own_sites_only = name in ("stations", "starg", "areal", "block_filter", "districts")
    at = fit.data.sites[:2].astype(str).tolist() if own_sites_only else NEW
    if isinstance(fit.data, st.Points):
        times = [fit.data.times.max(), fit.data.times.max() + pd.DateOffset(months=1)]
    else:
        times = fit.data.times_at(len(fit.data.times) + np.arange(-1, 1))
    if fit.choice is not None:
        found["scores"] = fit.candidates["score"].to_numpy(dtype=float)
    predicted = fit.predict(at, times=times)
    return found | {key: predicted[key].to_numpy() for key in ("prediction", "sd")}


def main():
    folder = HERE / f"format{schema.VERSION}"
    folder.mkdir(exist_ok=True)
    warnings.simplefilter("ignore", st.FitWarning)
    for name, make in KINDS.items():
        if not any(HERE.glob(f"format*/{name}.stjax")):
            fit, path = make(), folder / f"{name}.stjax"
            # These come from the fit as it was made, so that they test saving as well as loading.
            expected = {key: np.asarray(x).tolist() for key, x in observed(name, fit).items()}
            path.with_suffix(".json").write_text(json.dumps(expected) + "\n")
            fit.save(path)
            print(f"wrote {path.name}")


if __name__ == "__main__":
    main()
