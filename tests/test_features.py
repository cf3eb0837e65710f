"""The manual's table of features: each cell agrees with the dense Gaussian, or raises as stated."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import stjax as st
from tests import features
from tests.features import FEATURES, KINDS

SOLVERS = [
    "dense",
    "eigen",
    "toeplitz",
    "spectral",
    "lowrank",
    "joint",
    "parallel",
    "sqrt",
    "sparse",
    "neighbours",
]
PAGE = Path(__file__).resolve().parent.parent / "docs" / "reference" / "features.md"


def read_table():
    lines = [line for line in PAGE.read_text("utf-8").splitlines() if line.startswith("| ")]
    head, *rows = ([cell.strip() for cell in line.strip("|").split("|")] for line in lines)
    return {
        (row[0], kind): cell for row in rows for kind, cell in zip(head[1:], row[1:], strict=True)
    }


TABLE = read_table()
REFUSED = {key: cell.strip('"') for key, cell in TABLE.items() if cell.startswith('"')}
TAKEN = {key: cell.split(", ") for key, cell in TABLE.items() if key not in REFUSED}


def cells_that_work():
    """Quick tests take each row once, and go round the kinds of data and the solvers."""
    for number, name in enumerate(FEATURES):
        own = [(kind, s) for kind in KINDS for s in TAKEN.get((name, kind), [])]
        for place, (kind, solver) in enumerate(own):
            quick = place == 7 * number % len(own)
            yield pytest.param(name, kind, solver, marks=[] if quick else [pytest.mark.slow])


def case(name, kind):
    feature, table = FEATURES[name], features.cells(kind)
    column = "value" if feature.model.family is None else "count"
    column = column if feature.model.floor is None else "rain"
    return feature, table, features.data_of(kind, table, column)


def as_argument(solver):
    """With sets that hold every reading, the neighbours are exact."""
    return st.Neighbours(count=48, block=8) if solver == "neighbours" else solver


def test_the_table_has_every_row_and_column():
    assert set(TABLE) == {(name, kind) for name in FEATURES for kind in KINDS}


def targets_of(feature, table):
    """Two places, at a time within the data and at one beyond."""
    places = features.NEW if feature.new_places else features.LATTICE.coords[[1, 4]]
    rows = pd.DataFrame(np.tile(places, (2, 1)), columns=["x", "y"])
    covariates = {"push": np.sin([3, 3, 8, 8]), "known": 0.2, "crew": ["a", "new", "b", "new"]}
    return rows.assign(t=[3.0, 3, 8, 8], site=[1, 4] * 2, **covariates)


@pytest.mark.parametrize(("name", "kind", "solver"), list(cells_that_work()))
def test_a_listed_solver_agrees_with_the_dense_gaussian(name, kind, solver):
    feature, table, data = case(name, kind)
    fit = st.condition(feature.model, data, solver=as_argument(solver))
    assert fit.solver in (solver, "joint")
    assert_allclose(fit.loglik, features.loglik(feature, table), atol=1e-7)
    rows = targets_of(feature, table)
    at = rows[["x", "y", "push", "known", "crew"]].assign(time=rows.t)
    found = fit.predict(at)
    if fit.approximation in ("laplace", "ep"):
        # The tests of families and of EP hold the joint solver's to the true posterior.
        expected = st.condition(feature.model, data, solver="joint").predict(at)
        assert_allclose(found.to_array("result"), expected.to_array("result"), rtol=1e-6)
        return
    mean, cov = features.kriged(feature, table, rows)
    assert_allclose(found.prediction[:, 0], mean, atol=1e-7)
    assert_allclose(found.sd[:, 0] ** 2, np.diag(cov), atol=1e-7)


@pytest.mark.parametrize(("name", "kind"), TAKEN)
def test_any_other_solver_refuses_and_names_one_that_works(name, kind):
    feature, _, data = case(name, kind)
    for solver in set(SOLVERS) - {*TAKEN[name, kind], "dense"}:
        with pytest.raises(ValueError, match=f"the {solver} solver cannot take") as refusal:
            st.loglik(feature.model, data, solver=as_argument(solver))
        assert "use solver='auto'" in str(refusal.value)
    value = jax.eval_shape(lambda: st.loglik(feature.model, data, solver="auto"))
    assert value.shape == ()


REMEDIES = {
    "use st.Continuous(kernel) for the time": ("`Continuous`", None),
    "or st.Metric": ("`Metric`", None),
    "st.Panel.lattice(values) or data.as_lattice()": ("`STARG`", "Panel"),
}


@pytest.mark.parametrize(("name", "kind"), REFUSED)
def test_a_refusal_says_what_the_table_does_and_its_remedies_work(name, kind):
    feature, _, data = case(name, kind)
    with pytest.raises(ValueError, match=REFUSED[name, kind]) as refusal:
        st.condition(feature.model, data)
    named = [remedy for text, remedy in REMEDIES.items() if text in str(refusal.value)]
    assert named
    for other, other_kind in named:
        feature, table, data = case(other, other_kind or kind)
        assert_allclose(st.loglik(feature.model, data), features.loglik(feature, table))


TASKS = [
    ("`Continuous`", "Panel", "eigen"),
    ("`Continuous`", "Points at any times", "joint"),
    ("`LowRank`", "Points at even steps", "lowrank"),
    ("smooths and groups, `SPDE`", "Points at even steps", "sparse"),
    *(
        pytest.param(*cell, marks=pytest.mark.slow)
        for cell in [
            ("`SPDE`, `AR`", "Panel", "sparse"),
            ("`SPDE`, `Static` and `Independent`", "Points at any times", "sparse"),
            ("`CAR`, `RandomWalk`", "Points at even steps", "sparse"),
            ("`BYM2`, `Static`", "Panel", "sparse"),
            ("`BYM2`, `Static`", "Panel", "eigen"),
            ("`LowRank`", "Panel", "sparse"),
            ("smooths and groups", "Panel", "eigen"),
            ("smooths and groups", "Points at even steps", "dense"),
            ("smooths and groups", "Points at any times", "joint"),
            ("smooths and groups", "Panel", "neighbours"),
            ("`Scaled`", "Panel", "dense"),
            ("`Scaled`", "Points at even steps", "dense"),
            ("`Scaled`", "Points at even steps", "neighbours"),
            ("`Scaled`, `SPDE`", "Panel", "sparse"),
        ]
    ),
    pytest.param("long memory", "Panel", "toeplitz", marks=pytest.mark.slow),
    pytest.param("`RandomWalk`", "Points at even steps", "dense", marks=pytest.mark.slow),
    pytest.param("noise by site", "Points at even steps", "eigen", marks=pytest.mark.slow),
    pytest.param("`STARG`", "Panel", "spectral", marks=pytest.mark.slow),
    pytest.param("`Metric`", "Points at even steps", "joint", marks=pytest.mark.slow),
    pytest.param("`Metric`", "Panel", "neighbours", marks=pytest.mark.slow),
    pytest.param("`Metric`", "Points at even steps", "neighbours", marks=pytest.mark.slow),
]


@pytest.mark.parametrize(("name", "kind", "solver"), TASKS)
def test_every_task_agrees_too(name, kind, solver):
    feature, table, data = case(name, kind)
    fit = st.condition(feature.model, data, solver=as_argument(solver))
    rows = targets_of(feature, table)[:2]
    places = rows[["x", "y", "push", "known", "crew"]]
    mean, cov = features.kriged(feature, table, rows)

    total = fit.total(places, [1.0, 2.0], times=[3])
    assert_allclose(total.prediction.item(), mean @ [1, 2], atol=1e-7)
    drawn = total.attrs["method"] == "1000 draws"
    assert drawn == (name == "`STARG`" or (name == "`Scaled`" and solver == "dense"))
    sampling_error = 3 * (2 / 1000) ** 0.5 if drawn else 0
    assert_allclose(total.sd.item() ** 2, [1, 2] @ cov @ [1, 2], sampling_error, atol=1e-7)

    draws = fit.sample(0, 4000, places, times=[3]).to_numpy().reshape(4000, 2)
    white = np.linalg.solve(np.linalg.cholesky(cov), (draws - mean).T)
    assert_allclose(white.mean(axis=1), 0, atol=4 / 4000**0.5)
    assert_allclose(np.cov(white), np.eye(2), atol=4 * (2 / 4000) ** 0.5)

    early, late = table[table.t < 5], table[table.t >= 5]
    first = st.condition(fit.model, features.data_of(kind, early), solver=as_argument(solver))
    updated = first.update(features.data_of(kind, late))
    assert_allclose(updated.loglik, fit.loglik, atol=1e-7)
    assert_allclose(updated.predict(places, times=[3]).prediction.squeeze(), mean, atol=1e-7)

    held = table.site == 2
    mean, cov = features.kriged(feature, table[~held], table[held])
    found = st.posterior(feature.model, data, solver=as_argument(solver)).leave_site_out()
    rows_of = (lambda x: x[:, 2, 0][~np.isnan(x[:, 2, 0])]) if kind == "Panel" else None
    pick = rows_of or (lambda x: x[held.to_numpy(), 0])
    assert_allclose(pick(np.asarray(found.mean)), mean, atol=1e-7)
    assert_allclose(pick(np.asarray(found.variance)), np.diag(cov) + feature.noise(table[held]))

    if kind == "Points at any times":
        with pytest.raises(ValueError, match="evenly spaced"):
            fit.predict(places, times=[3], lead=1)
        return
    mean, cov = features.kriged(feature, table[table.t <= 2], rows)
    found = fit.predict(places, times=[3], lead=1).squeeze()
    assert_allclose([found.prediction, found.sd**2], [mean, np.diag(cov)], atol=1e-7)
