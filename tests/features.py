"""The rows and columns of the manual's table of features, each with its dense Gaussian.

A feature's `covariance` is between two tables of cells, with the columns `x`, `y` and `t`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

import stjax as st
from tests import families, markov, reference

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
    table["crew"] = rng.choice(list("abcd"), len(table))
    if kind == "Points at any times":
        table["t"] += rng.uniform(0, 0.8, len(table))
    return table.drop(index=[8, 27]).reset_index(drop=True)


def data_of(kind, table, column="value"):
    if kind != "Panel":
        places, covariates = table[["x", "y"]].to_numpy(), table[["known", "push", "crew"]]
        times, sites = table.t.to_numpy(), table.site.to_numpy()
        return st.Points(table[column].to_numpy(), places, times, False, covariates, sites=sites)
    wide = table.pivot(index="t", columns="site")
    covariates = {name: wide[name].to_numpy() for name in ("known", "crew")}
    covariates["push"] = np.sin(wide.index.to_numpy())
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


NODES, TRIANGLES = markov.square_mesh(9)
MESH = st.Mesh(NODES, TRIANGLES)
PAIRS = [(0, 1), (1, 2), (0, 2), (2, 6), (3, 4)]
"""Two connected parts, an island, and a district with no readings."""
GRAPH, WEIGHTS = st.Graph(PAIRS, sites=range(7)), markov.adjacency(PAIRS, 7)


def on_mesh(a, b):
    left, right = (markov.hats(NODES, TRIANGLES, each[["x", "y"]].to_numpy()) for each in (a, b))
    return left @ markov.spde(NODES, TRIANGLES, 0.8) @ right.T


def by_district(cov, a, b):
    return cov[np.ix_(a.site, b.site)]


def by_crew(a, b):
    left, right = (np.column_stack([np.ones(len(each)), each.push]) for each in (a, b))
    return np.equal.outer(a.crew.to_numpy(), b.crew.to_numpy()) * (left @ SLOPES @ right.T)


def wiggles(a, b):
    return 0.4 * markov.smooth(cells("Panel").known, 5, 0.5)(a.known, b.known)


SLOPES = np.array([[0.5, 0.2], [0.2, 0.3]])
TERMS = {
    "s(known)": st.Smooth("known", k=5, period=0.5, cov=0.4),
    "crew": st.GroupEffect("crew", "push", cov=SLOPES),
}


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
PLANE, SPDE = st.Columns(["x", "y"]), st.SPDE(MESH, 0.8)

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
    "`SPDE`, `AR`": Feature(model(st.Separable(SPDE, AR)), lambda a, b: on_mesh(a, b) * ar(a, b)),
    "`SPDE`, `Static` and `Independent`": Feature(
        model([st.Separable(SPDE, st.Static(0.7)), st.Separable(SPDE, st.Independent(0.5))]),
        lambda a, b: on_mesh(a, b) * (0.7 + 0.5 * (lag(a, b) == 0)),
    ),
    "`CAR`, `RandomWalk`": Feature(
        model(st.Separable(st.CAR(GRAPH, 0.8), st.RandomWalk(0.5))),
        lambda a, b: (
            by_district(markov.car(WEIGHTS, 0.8), a, b)
            * (0.5 + 0.5 * np.minimum.outer(a.t.to_numpy(), b.t.to_numpy()))
        ),
        new_places=False,
    ),
    "`BYM2`, `Static`": Feature(
        model(st.Separable(st.BYM2(GRAPH, 0.7), st.Static(0.9))),
        lambda a, b: 0.9 * by_district(markov.bym2(WEIGHTS, 0.7), a, b),
        new_places=False,
    ),
    "smooths and groups": Feature(
        model({"field": separable(CONTINUOUS)} | TERMS),
        lambda a, b: near(a, b) * np.exp(-lag(a, b) / 2) + wiggles(a, b) + by_crew(a, b),
    ),
    "smooths and groups, `SPDE`": Feature(
        model({"field": st.Separable(SPDE, st.Static(0.7))} | TERMS),
        lambda a, b: 0.7 * on_mesh(a, b) + wiggles(a, b) + by_crew(a, b),
    ),
    "`Scaled`": Feature(
        model([separable(CONTINUOUS), st.Scaled(separable(st.Static(0.6)), "push")]),
        lambda a, b: near(a, b) * (np.exp(-lag(a, b) / 2) + 0.6 * np.outer(a.push, b.push)),
    ),
    "`Scaled`, `SPDE`": Feature(
        model(st.Scaled(st.Separable(SPDE, st.Static(0.6)), "push")),
        lambda a, b: 0.6 * on_mesh(a, b) * np.outer(a.push, b.push),
    ),
    "a family, `SPDE`, groups": Feature(
        st.Model(
            {"field": st.Separable(SPDE, st.Independent(0.5)), "crew": TERMS["crew"]},
            trend=None,
            family="poisson",
        ),
        lambda a, b: 0.5 * on_mesh(a, b) * (lag(a, b) == 0) + by_crew(a, b),
    ),
    "bounds, `SPDE`": Feature(
        model(st.Separable(SPDE, st.Static(0.7)), trend=None, floor=0),
        lambda a, b: 0.7 * on_mesh(a, b),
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
