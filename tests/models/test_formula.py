"""A trend formula is arithmetic on covariates, and never a program."""

import numpy as np
import pytest

from stjax.models.formula import names_in
from stjax.models.trend import Trend


def test_the_covariates_that_it_reads():
    formula = "a + I((`b c` + 1)**2 / 10**3) + np.log(d):e + harmonic(365.25, 2)"
    assert sorted(names_in(formula)) == ["a", "b c", "d", "e", "step"]


@pytest.mark.parametrize(
    "formula",
    ["open('x')", "I(a.real)", "I([x for x in a])", "np.load(a)", "I(a * 9**9**9)", "y ~ a", "a +"],
)
def test_refusals(formula):
    with pytest.raises(ValueError, match="trend"):
        names_in(formula)


def design_of(formula, **covariates):
    """The trend of these rows, and its unscaled design as a function of other rows."""

    def lookup_in(table):
        def lookup(name):
            if name not in table:
                raise ValueError(name)
            return table[name][None]

        return lookup

    trend = Trend(formula, lookup_in(covariates), None)
    return trend, lambda **rows: trend.design(lookup_in(rows))[0] @ np.linalg.inv(trend.to_terms)


X = np.array([1.0, 2.0, 4.0, 8.0, 9.0])


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("I(center(a) * center(a))", (X - X.mean()) ** 2),
        ("I(center(`a m`) * center(`a m`) + 0 * a_m)", (X - X.mean()) ** 2),
        ("I(scale(a) + scale(a) + center(a))", (X - X.mean()) * (2 / X.std(ddof=1) + 1)),
    ],
)
def test_a_row_does_not_depend_on_the_other_rows(formula, expected):
    design = design_of(formula, **{"a": X, "a m": X, "a_m": -X})[1]
    for rows in ([0], [0, 1], [4, 0, 2]):
        some = {"a": X[rows], "a m": X[rows], "a_m": -X[rows]}
        np.testing.assert_allclose(design(**some)[:, 1], expected[rows])


@pytest.mark.parametrize("name", ["pi", "class", "µg", "NO₂", "g", "Interception", "log", "C"])
@pytest.mark.parametrize("quote", ["", "`"])
def test_any_name_serves_inside_a_function_and_outside(name, quote):
    spelt = f"{quote}{name}{quote}"
    trend, design = design_of(f"{spelt} + log({spelt})", **{name: X})
    np.testing.assert_allclose(design(**{name: X})[:, 1:], np.c_[X, np.log(X)], atol=1e-12)
    assert [n.replace("`", "") for n in trend.names] == ["mean", name, f"log({name})"]


def test_pi_is_the_constant_where_no_covariate_has_its_name():
    np.testing.assert_allclose(design_of("I(pi * a)", a=X)[1](a=X)[:, 1], np.pi * X)


def test_categories_that_look_like_numbers_are_still_themselves():
    design = design_of("zone", zone=np.array(["1", "2", "3a", "1"], dtype=object))[1]
    np.testing.assert_allclose(
        design(zone=np.array([2.0, 1.0])), [[1, 1, 0], [1, 0, 0]], atol=1e-12
    )
    with pytest.raises(ValueError, match="7") as caught:
        design(zone=np.array([7.0]))
    assert "cast" not in str(caught.value)


@pytest.mark.parametrize(
    "formula", ["x + y + I(x**2) + I(y**2) + x:y", "y + I(y**2) + I(y**3) + I(y**4)", "x * y"]
)
def test_a_polynomial_does_not_depend_on_the_origin(formula):
    x, y = np.random.default_rng(0).uniform(-50, 50, (2, 30))

    def projection(east, north):
        table = {"x": x[None] + east, "y": y[None] + north}
        design = Trend(formula, table.__getitem__, None).design(table.__getitem__)[0]
        return design @ design.T

    np.testing.assert_allclose(projection(512_000, 5_540_000), projection(0, 0), atol=1e-7)


@pytest.mark.parametrize("formula", ["a + I(a**2)", "I(a**2)"])
def test_coefficients_are_those_of_the_terms_as_written(formula):
    a = 1000 + X
    trend = Trend(formula, lambda _: a[None], None)
    written = np.c_[np.ones(5), a, a**2][:, [0, 1, 2] if "+" in formula else [0, 2]]
    np.testing.assert_allclose(
        written @ trend.to_terms, trend.design(lambda _: a[None])[0], atol=1e-7
    )
