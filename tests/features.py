"""The rows and columns of the manual's table of features, each with its dense Gaussian.

A feature's `covariance` is between two tables of cells, with the columns `x`, `y` and `t`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

import stjax as st
from tests import families, reference

STEPS, SHAPE = 7, (2, 3)
LATTICE = st.Panel.lattice(np.zeros((STEPS, *SHAPE)))
NOISE, BY_SITE = 0.3, np.linspace(0.2, 0.7, 6)
NEW = np.array([[0.4, 0.7], [1.3, 0.2]])


def cells(kind):
    """A row for each reading. Two cells of the grid have none."""
    rng = np.random.default_rng(0)
    t, site = (axis.ravel() for axis in np.mgrid[:STEPS, :6])
    table = pd.DataFrame(LATTICE.coords[site], columns=["x", "y"]).assign(t=1.0 * t, site=site)
    table["count"] = rng.poisson(3.0, len(table)) * 1.0
    table["value"] = rng.normal(size=len(table)) + table.x
    table["rain"] = table.value.clip(lower=0)
    table["known"], table["push"] = rng.uniform(0.1, 0.5, len(table)), np.sin(t)
    if kind == "Points at any times":
        table["t"] += rng.uniform(0, 0.8, len(table))
    return table.drop(index=[8, 27]).reset_index(drop=True)


def data_of(kind, table, column="value"):
    if kind != "Panel":
        places, covariates = table[["x", "y"]].to_numpy(), table[["known", "push"]]
        return st.Points(table[column].to_numpy(), places, table.t.to_numpy(), False, covariates)
    wide = table.pivot(index="t", columns="site")
    covariates = {"known": wide["known"].to_numpy(), "push": np.sin(wide.index.to_numpy())}
    return st.Panel(
        wide[column].to_numpy(),
        LATTICE.coords,
        times=wide.index.to_numpy(int),
        covariates=covariates,
    ).as_lattice()


KINDS = ("Panel", "Points at even steps", "Points at any times")


def distance(a, b):
    return reference.distances(a[["x", "y"]].to_numpy(), b[["x", "y"]].to_numpy())


def lag(a, b):
    return abs(np.subtract.outer(a.t.to_numpy(), b.t.to_numpy()))


def near(a, b):
    return np.exp(-distance(a, b) / 1.5)


def ar(a, b, coefficient=0.6):
    return coefficient ** lag(a, b) / (1 - coefficient**2)


def long_memory(a, b):
    table = np.array([reference.fractional_noise([0.3], u).item() for u in range(STEPS + 2)])
    return near(a, b) * table[lag(a, b).astype(int)]


def walk(a, b):
    return near(a, b) * (2 + 0.5 * np.minimum.outer(a.t.to_numpy(), b.t.to_numpy()))


def bases(a, b):
    return np.outer(a.x, b.x) + np.outer(a.y, b.y)


def starg(a, b):
    """`x[t] = 0.3 x[t-1] + 0.1 (the sum of the neighbours of x[t-1]) + e[t]`."""
    transition = 0.3 * np.eye(6) + 0.1 * (reference.distances(LATTICE.coords) == 1)
    steady = np.linalg.inv(np.eye(6) - transition @ transition)
    powers = np.array([np.linalg.matrix_power(transition, u) @ steady for u in range(STEPS + 2)])
    return powers[lag(a, b).astype(int), a.site.to_numpy()[:, None], b.site.to_numpy()]


class Feature(NamedTuple):
    """`noise` gives each cell's variance, and `mean` any part of its mean that is known."""

    model: st.Model
    covariance: Callable
    noise: Callable = lambda table: np.full(len(table), NOISE)
    mean: Callable = lambda table: np.zeros(len(table))
    new_places: bool = True


def model(part, **options):
    return st.Model(part, **{"trend": "x", "noise": NOISE} | options)


def separable(process):
    return st.Separable(st.Exponential(1.5), process)


AR, CONTINUOUS = st.AR(1, 0.6, 1.0), st.Continuous(st.Exponential(2.0), 1.0)
PLANE = st.Columns(["x", "y"])

FEATURES = {
    "`Separable`, Markov in time": Feature(
        model(separable(AR)), lambda a, b: near(a, b) * ar(a, b)
    ),
    "with a `Static` field": Feature(
        model([separable(AR), st.Separable(st.Exponential(0.5), st.Static(0.7))]),
        lambda a, b: near(a, b) * ar(a, b) + 0.7 * np.exp(-distance(a, b) / 0.5),
    ),
    "long memory": Feature(model(separable(st.VARFIMA(0, 0, 0.3, cov=1.0))), long_memory),
    "`RandomWalk`": Feature(model(separable(st.RandomWalk(0.5, initial_cov=2.0))), walk),
    "`Continuous`": Feature(
        model(separable(CONTINUOUS)), lambda a, b: near(a, b) * np.exp(-lag(a, b) / 2)
    ),
    "`Metric`": Feature(
        model(st.Metric(st.Exponential(1.5), 2.0, 1.0)),
        lambda a, b: np.exp(-np.hypot(distance(a, b) / 1.5, lag(a, b) / 2)),
    ),
    "`LowRank`": Feature(model(st.LowRank(PLANE, AR)), lambda a, b: bases(a, b) * ar(a, b)),
    "`LowRank`, `Static`": Feature(model(st.LowRank(PLANE, st.Static(1.0))), bases),
    "`STARG`": Feature(model(st.STARG(1, 1, [0.0, 0.3, 0.4], 1.0)), starg, new_places=False),
    "noise by site": Feature(
        model(separable(st.Independent(1.0)), noise=BY_SITE[:, None], noise_by="site"),
        lambda a, b: near(a, b) * (lag(a, b) == 0),
        lambda table: BY_SITE[table.site],
    ),
    "known variances, offset": Feature(
        model(separable(CONTINUOUS), known_variance="known", offset="push"),
        lambda a, b: near(a, b) * np.exp(-lag(a, b) / 2),
        lambda table: NOISE + table.known.to_numpy(),
        lambda table: table.push.to_numpy(),
    ),
    "a family": Feature(
        st.Model(separable(CONTINUOUS), trend=None, family="poisson"),
        lambda a, b: near(a, b) * np.exp(-lag(a, b) / 2),
    ),
    "a family, `LowRank`": Feature(
        st.Model(st.LowRank(PLANE, st.Static(1.0)), trend=None, family="poisson"), bases
    ),
    "bounds, by EP": Feature(
        model(separable(CONTINUOUS), trend=None, floor=0),
        lambda a, b: near(a, b) * np.exp(-lag(a, b) / 2),
    ),
}


def design(table):
    return np.column_stack([np.ones(len(table)), table.x])


def total_covariance(feature, table):
    return feature.covariance(table, table) + np.diag(feature.noise(table))


def loglik(feature, table):
    if feature.model.family is not None:
        cov = feature.covariance(table, table) + 1e-11 * np.eye(len(table))
        return families.laplace(families.poisson(), cov, table["count"].to_numpy())[0]
    if feature.model.floor is not None:
        rain = table.rain.to_numpy()
        return families.propagated_bounds(total_covariance(feature, table), rain, rain == 0)
    values = table.value.to_numpy() - feature.mean(table)
    return reference.loglik(total_covariance(feature, table), values, design(table))


def kriged(feature, table, targets):
    """The mean and covariance of the signal at the targets."""
    mean, cov = reference.posterior(
        total_covariance(feature, table),
        table.value.to_numpy() - feature.mean(table),
        feature.covariance(targets, table),
        feature.covariance(targets, targets),
        design(table),
        design(targets),
    )
    return mean + feature.mean(targets), cov
