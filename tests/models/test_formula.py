"""A trend formula is arithmetic on covariates, and never a program."""

import pytest

from stjax.models.formula import names_in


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
