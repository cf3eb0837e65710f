import numpy as np
import pandas as pd
import pytest

from stjax.data import Panel


def over(times, **options):
    return Panel(np.arange(len(times), dtype=float)[:, None], [0.0], times=times, **options)


@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
@pytest.mark.parametrize(
    "freq", ["15min", "h", "6h", "D", "W", "10D", "MS", "ME", "QS", "QE", "YS", "YE"]
)
def test_labels_continue_and_holes_are_filled(freq, zone):
    full = pd.date_range("2021-03-27 00:00", periods=40, freq=freq, tz=zone)
    panel = over(full[:30].delete([3, 4, 9]))
    assert list(panel.times) == list(full[:30])
    assert np.flatnonzero(np.isnan(panel.values)).tolist() == [3, 4, 9]
    assert list(panel.future_times(10)) == list(full[30:])
    row = panel.select(times=[full[5]])
    assert row.steps_to(full).tolist() == list(range(-5, 35))
    assert list(row.times_at(np.arange(-5, 35))) == list(full)
    assert list(over(full[5:6].tolist(), step=panel.step).future_times(2)) == list(full[6:8])


def test_numbers():
    assert list(over(range(3, 9)).future_times(2)) == [9, 10]
    assert list(over([0.1, 0.2, 0.4]).times) == [0.1, 0.2, 0.3, 0.4]
    assert over(np.round(2000 + np.arange(30) / 12, 3)).steps_to(2003).tolist() == [36]
    assert over([0, 4, 10], step=2).shape[0] == 6


def test_an_absent_year_is_a_gap():
    panel = over([2014, 2011, 2013])
    np.testing.assert_array_equal(panel.values.ravel(), [1, np.nan, 2, 0])
    assert panel.steps_to(["2012"]).tolist() == [1]
    assert over(["2011-12-31", "2013-12-31", "2014-12-31"]).steps_to(2012).tolist() == [1]


def test_months():
    periods = over(pd.period_range("2000-11", periods=3, freq="M"))
    assert periods.future_times(1)[0] == pd.Timestamp("2001-02-01")
    assert over(["2001-01-30", "2001-02-28", "2001-03-30"]).future_times(1)[0].day == 30
    middles = over(["2001-01-16 12:00", "2001-02-15 00:00", "2001-04-16 00:00"])
    assert middles.steps_to(["2001-05-16 12:00", "2001-02-15"]).tolist() == [4, 1]
    assert middles.steps_to("2001-03").tolist() == [2]
    assert list(middles.times_at(range(4))) == list(middles.times)


def test_hours_on_the_local_clock_survive_a_clock_change():
    times = pd.date_range("2021-03-27", periods=12, freq="6h").tz_localize("Europe/Berlin")
    assert list(over(times[:9]).future_times(3)) == list(times[9:])


DAYS = [f"2005-01-{day:02}" for day in range(1, 9)]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: over([*DAYS, "2005-01-03 12:00"]), "uneven: 2005-01-03 is followed.*step="),
        (lambda: over([0, 1, 2.37, 3]), "uneven"),
        (lambda: over([*DAYS, "2050-01-09"]), "2005-01-08 to 2050-01-09.*mistyped"),
        (lambda: over([*range(365), 517]), "364 to 517.*mistyped"),
        (lambda: over([0, 1, 2, 10**12], step=1), "the limit is"),
        (lambda: over(DAYS).steps_to("2005-01-02 06:00"), "not on the time axis"),
        (lambda: over(DAYS).steps_to("2005-01-02T00:00Z"), "time zone"),
        (lambda: over(DAYS[:1]).future_times(1), "step is unknown"),
        (lambda: over(DAYS, step="B"), "not an even step"),
        (lambda: over(DAYS, step="2D"), "2005-01-02 is not on the time axis"),
        (lambda: over([1, 2], step="1D"), "times are numbers"),
        (lambda: over([1, np.nan]), "missing"),
    ],
)
def test_errors(build, message):
    with pytest.raises(ValueError, match=message):
        build()
