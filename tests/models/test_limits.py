"""Limits of detection, and simulation under them, under a floor and from a hurdle."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import stjax as st
from stjax.models.limits import Limits

LIKE = st.Panel(np.zeros((400, 5)), np.random.default_rng(0).uniform(size=(5, 2)))
FIELD = st.Separable(st.White(), st.Independent(1.0))
PLAIN = st.Model(FIELD, noise=0)


def test_an_exact_reading_gets_the_commonest_limit_that_it_lies_within():
    values = np.array([1, 2, 2, 9, 0.5, 1, 1.5, 2, 5, 9, 12, np.nan])
    flags = np.array([-1, -1, -1, 1, *[0] * 8])
    two = np.column_stack([values, values])[None]
    limits = Limits.of(two, np.column_stack([flags, 0 * flags])[None])
    none = np.inf
    assert_array_equal(limits.lower[0, :, 0], [1, 2, 2, 2, -none, -none, 1, 1, 2, 2, 2, -none])
    assert_array_equal(limits.upper[0, :, 0], [*[9] * 9, none, none, none])
    assert np.isinf(limits.lower[..., 1]).all() and np.isinf(limits.upper[..., 1]).all()
    assert_array_equal(limits.flags(two)[0, :, 0], flags)
    assert_array_equal(limits.clip(two), two)


def test_a_draw_is_censored_afresh_at_the_limits_of_like():
    first = st.simulate(0, PLAIN, LIKE).values
    like = LIKE.with_values(first.clip(-0.5, 1)).with_censored((first > 1) * 1 - (first < -0.5))
    exact = st.simulate(1, PLAIN, LIKE).values
    traced = jax.jit(lambda key: st.simulate(key, PLAIN, like))(jax.random.key(1))
    for drawn in (st.simulate(1, PLAIN, like), traced):
        assert_allclose(drawn.values, exact.clip(-0.5, 1))
        assert_array_equal(drawn.censored, (exact > 1) * 1 - (exact < -0.5))
    with pytest.raises(TypeError, match=r"flags of like are traced.*close over like"):
        jax.jit(lambda like: st.simulate(0, PLAIN, like))(like)


@pytest.mark.parametrize(("transform", "floor"), [(None, 1.5), ("sqrt", 0)])
def test_a_draw_stops_at_the_floor(transform, floor):
    latent = st.simulate(0, PLAIN, LIKE).values
    drawn = st.simulate(0, st.Model(FIELD, transform=transform, noise=0, floor=floor), LIKE)
    assert_allclose(drawn.values, latent.clip(floor) ** (2 if transform else 1))
    assert drawn.censored is None


def test_a_hurdle_draws_presence_and_amount_independently():
    drawn = st.simulate(0, st.Model(FIELD, family="delta_lognormal(0.1)"), LIKE).values
    logs = np.log(drawn[drawn > 0])
    # With one field behind both, the mean of these would be about 0.4.
    assert abs(logs.mean()) < 0.1 and abs(logs.std() - 1) < 0.1
    assert abs((drawn == 0).mean() - 0.5) < 0.04
