"""Trend formulas in JAX against formulaic's own columns and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from stjax.models.formula import Columns
from stjax.models.origins import Origins, centrable
from stjax.models.traced_formula import TracedColumns

LEVELS = {"kind": ("a", "b", "c"), "land use": ("b", "d")}
RNG = np.random.default_rng(0)
TABLE = {
    "x": RNG.uniform(1, 9, 40),
    "z": RNG.normal(size=40),
    "year": RNG.integers(2018, 2023, 40).astype(float),
    "step": np.arange(40.0),
    "kind": RNG.integers(3, size=40).astype(float),
    "land use": RNG.integers(2, size=40).astype(float),
}
WEIGHTS = (np.arange(40) % 5 > 0).astype(float)
FITTED = {name: column[WEIGHTS > 0] for name, column in TABLE.items()}
PADDED = {name: column * WEIGHTS for name, column in TABLE.items()}
INSIDE = {name: column[::-1] for name, column in FITTED.items()}
BEYOND = INSIDE | {"x": np.linspace(0.1, 14, 32)}


def as_text(table):
    return table | {k: np.array(v, dtype=object)[table[k].astype(int)] for k, v in LEVELS.items()}


def learn(formula, table=PADDED, weights=WEIGHTS):
    return TracedColumns(formula, table, weights, LEVELS.get, lambda name: np.unique(FITTED[name]))


@pytest.mark.parametrize(
    ("formula", "rows"),
    [
        ("x * z + I(-x**2 / 3 % 2) + np.log(x):sqrt(2 * pi * x) + maximum(z, 0) + 2:year", BEYOND),
        ("I((x > 3) & ~(z < 0)) + I((x > 3) / 3) + I(year != 2020):x + harmonic(4, 2):z", BEYOND),
        ("kind * `land use` + kind:x + I(kind == 'b'):z + I(kind < `land use`):step", BEYOND),
        ("0 + kind:C(year) + C(x > 4):z + C(year // 2):poly(z, 2, raw=True)", BEYOND),
        ("C(kind, levels=['c', 'a', 'b']) + C(`land use`, [[1], [-1]]):x + x", BEYOND),
        ("center(x):scale(log(x)) + I(center(z) * center(z)) + scale(z, 2, ddof=0)", BEYOND),
        ("poly(x, 3):poly(z, 2) + poly(year + 1e6, degree=2)", BEYOND),
        ("bs(log(x), df=5) + bs(year, df=7, include_intercept=True) + bs(z, knots=[0])", INSIDE),
        ("bs(x, 4, degree=2, extrapolation='extend') + bs(x, 4, extrapolation='clip')", BEYOND),
        ("0 + bs(x, 5, lower_bound=2, upper_bound=8, extrapolation='zero')", BEYOND),
        ("cr(x, df=4) + cr(year, 3, constraints='center') + cr(x, knots=[5, 3])", BEYOND),
        ("cc(x, df=4, constraints='center') + cc(x, 2, lower_bound=0, upper_bound=12)", BEYOND),
        ("cr(x, 2, constraints=[1, 2, 3], extrapolation='clip')", BEYOND),
    ],
)
def test_columns_are_those_of_formulaic(formula, rows):
    expected = Columns(formula, as_text(FITTED))
    traced = jax.jit(lambda *given: learn(formula, *given))(PADDED, WEIGHTS)
    assert traced.names == expected.names
    design = jax.jit(TracedColumns.__call__)(traced, rows)
    np.testing.assert_allclose(design, expected(as_text(rows)), rtol=1e-8, atol=1e-9)


def test_gradient_includes_what_is_learnt():
    formula = "scale(log(x)):kind + poly(x, 2) + bs(x, df=5) + cr(x, 3, constraints='center')"
    mix = RNG.normal(size=(32, len(Columns(formula, as_text(FITTED)).names)))

    def traced(x):
        return (learn(formula, PADDED | {"x": x})(FITTED | {"x": x[WEIGHTS > 0]}) * mix).sum()

    def on_host(x):
        table = as_text(FITTED | {"x": x[WEIGHTS > 0]})
        return (Columns(formula, table)(table) * mix).sum()

    gradient = jax.jit(jax.grad(traced))(PADDED["x"])
    for step in 1e-6 * RNG.normal(size=(3, 40)):
        difference = (on_host(PADDED["x"] + step) - on_host(PADDED["x"] - step)) / 2
        assert gradient @ step == pytest.approx(difference, rel=1e-6)


def test_a_row_with_no_value_is_nan_and_spoils_no_gradient():
    rows = {name: column[:5].copy() for name, column in FITTED.items()}
    rows["kind"][0], rows["year"][1], rows["x"][2], rows["land use"][3] = -1, 2030, 20, -1
    formula = "kind:center(x) + C(year) + bs(x, df=3) + I(`land use` == 'b')"

    def total(x):
        design = learn(formula, PADDED | {"x": x})(rows)
        return jnp.nansum(design), design

    gradient, design = jax.jit(jax.grad(total, has_aux=True))(PADDED["x"])
    assert np.isnan(design[:3]).all() and np.isfinite(design[3:]).all()
    assert np.isfinite(gradient).all()


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("C(year + step)", "list them"),
        ("I(1 < x < 2)", "single comparisons"),
        ("log(kind)", r"'log\(kind\)'.*no arithmetic"),
        ("scale(poly(x, 2, raw=True))", "one numeric covariate"),
        ("bs(x, df=2)", "df must be at least 3"),
        ("cr(x)", "either df or knots"),
        ("harmonic(1)", "period"),
    ],
)
def test_refusals_name_the_term(formula, message):
    with pytest.raises(ValueError, match=message):
        jax.eval_shape(lambda: learn(formula))


def test_distinct_values_are_asked_for_only_when_needed():
    def refuse(name):
        raise ValueError(f"{name} is traced")

    TracedColumns("C(x > 2) + C(year, levels=[2018, 2019])", PADDED, WEIGHTS, LEVELS.get, refuse)
    with pytest.raises(ValueError, match=r"C\(year\).*year is traced"):
        TracedColumns("C(year)", PADDED, WEIGHTS, LEVELS.get, refuse)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("x * z + I(x**2) + I((z - 3)**2 / 2)", ["x", "z"]),
        ("x + x:z", ["z"]),
        ("0 + x + z", []),
        ("x + I(x**3)", []),
        ("I(x + z) + I((x + z)**2)", ["x", "z"]),
        ("C(kind) * x + log(x + 9):z + year", ["year"]),
        ("harmonic(12) * x + step", ["x"]),
        ("year + x + I(year != 2020):x", []),
        ("z + I(x / z) + I(1 / z)", ["x"]),
    ],
)
def test_centrable_covariates_leave_the_span(formula, expected):
    assert centrable(formula) == expected
    table = as_text(FITTED)
    moved = table | {name: table[name] - 1.7 for name in expected}
    before, after = (Columns(formula, rows)(rows) for rows in (table, moved))
    change = np.linalg.lstsq(before, after)[0]
    np.testing.assert_allclose(before @ change, after, atol=1e-8)
    assert np.linalg.det(change) == pytest.approx(1)


@pytest.mark.parametrize("term", ["I(year != 2020):x", "I(year == 2020):x", "I(x * (year > 9000))"])
def test_centring_keeps_conditions_on_a_far_covariate(term):
    columns = Columns(f"year + {term}", FITTED)
    origins = Origins.of(columns, FITTED)
    assert "year" not in origins.centres
    np.testing.assert_allclose(columns(origins.moved(FITTED)), columns(FITTED) @ origins.change)
