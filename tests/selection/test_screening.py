"""Copies of the readings, gross outliers and the scale of an offset."""

import numpy as np
import pytest

from stjax.selection.screening import Sample, gross_outliers, is_log_offset, likeness

RNG = np.random.default_rng(0)
STEP, STATION = np.indices((30, 20)).reshape(2, -1)
PLACES = RNG.uniform(size=(20, 2))
DUST = RNG.gamma(6, 4, 600).round(1)
WHITE = RNG.normal(size=600)


def network(values):
    return Sample(values, STATION, STEP, PLACES[STATION])


@pytest.mark.parametrize(
    "covariate",
    [
        (DUST / 10).round(),
        -1.8 * DUST + 32,
        np.interp(DUST, [0, 12, 35, 55], [0, 50, 100, 150]).round(),
        1.0 * (DUST > 35),
        np.where(DUST > 30, "poor", np.where(DUST > 15, "fair", "good")).astype(object),
        (DUST - 24) ** 2,
        np.log(DUST) + 0.04 * WHITE,
        np.where(np.arange(600) == 7, 0, DUST),
    ],
)
def test_copies_are_seen(covariate):
    assert likeness(covariate, network(DUST)) in ("copy", "noisy copy")


def test_good_covariates_are_not_copies():
    altitude, season = 2000 * PLACES[STATION, 0], 30 * np.sin(STEP / 5)
    assert likeness(altitude, network(15 - 0.0065 * altitude + 0.01 * WHITE)) == "none"
    # Two thermometers share the season, but not the weather.
    assert likeness(season + RNG.normal(size=600), network(season + WHITE)) == "none"
    rain = np.maximum(DUST - 24, 0)
    assert likeness(np.maximum(DUST - 24 + 3 * WHITE, 0), network(rain)) == "none"
    # What this one leaves is a field, which no copy would.
    field = np.sin(3 * PLACES[STATION, 0] + STEP)
    assert likeness(DUST, network(DUST + field)) == "close"


def test_good_covariates_of_a_single_survey_are_not_copies():
    altitude, noise = RNG.uniform(0, 2000, 200), RNG.normal(size=200)

    def survey(values):
        return Sample(values, np.arange(200), np.zeros(200), RNG.uniform(size=(200, 2)))

    assert likeness(altitude, survey(15 - 0.0065 * altitude + 0.3 * noise)) == "close"
    assert likeness(1.0 * (altitude > 900), survey(20.0 * (altitude > 900) + noise)) == "none"
    assert likeness(noise.round(), survey(noise)) == "copy"


@pytest.mark.parametrize("codes", [[1e6, 1e6], [-999], [9999] * 20, [1e9, 5e3]])
def test_gross_outliers_are_found(codes):
    values = DUST.copy()
    rows = 29 * np.arange(len(codes))
    values[rows] = codes
    assert np.flatnonzero(gross_outliers(values, STATION)).tolist() == rows.tolist()


@pytest.mark.parametrize("count", [40, 600])
def test_long_tails_are_seldom_taken_for_outliers(count):
    rng = np.random.default_rng(1)
    samples = [
        *rng.lognormal(0, 2, (30, count)),
        *rng.standard_t(3, (30, count)),
        *rng.negative_binomial(0.3, 0.05, (30, count)),
        *rng.gamma(0.6, 8, (30, count)) * (rng.uniform(size=(30, count)) < 0.3),
    ]
    assert sum(gross_outliers(x, STATION[:count]).any() for x in samples) <= 1


def test_a_large_station_is_no_outlier():
    assert not gross_outliers(DUST * np.where(STATION == 3, 1000, 1), STATION).any()


def test_the_scale_of_an_offset():
    size = np.log(np.geomspace(2e3, 2e5, 20))[STATION]
    amounts = np.exp(size - 5 + 0.3 * WHITE)
    assert is_log_offset("log(people)", size, amounts)
    assert is_log_offset("log(hours)", 0.01 * WHITE, DUST)
    assert is_log_offset("size", size, amounts.round())
    assert not is_log_offset("log(people)", size, np.log(amounts))
    assert not is_log_offset("background", size, DUST + size)
    assert not is_log_offset(2.0, np.full(600, 2.0), DUST)
