"""Flags of censoring go wherever the values go."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import stjax as st

PLACES = [[0, 0], [1, 0], [0, 1], [1, 1]]
VALUES = np.arange(12.0).reshape(3, 4)


def flags_of(values):
    """A rule by which any cell's flag can be told from its value."""
    return np.nan_to_num(np.asarray(values) % 3 - 1)


PANEL = st.Panel(VALUES, PLACES, times=[5, 2, 3], censored=flags_of(VALUES))
LATER = st.Panel(VALUES + 20, PLACES, times=[7, 8, 9], censored=flags_of(VALUES + 20))
TABLE = pd.DataFrame(VALUES, [5, 2, 3], list("abcd"))
POINTS = st.Points.from_panel(PANEL)

EDITS = {
    "rows in any order": lambda: PANEL,
    "labelled flags": lambda: st.Panel(TABLE, PLACES, censored=(TABLE % 3 - 1).iloc[::-1, ::-1]),
    "flags by position": lambda: st.Panel(
        TABLE, PLACES, sites=[*"dcba"], censored=flags_of(VALUES)
    ),
    "a lattice": lambda: st.Panel.lattice(
        VALUES.reshape(3, 2, 2), censored=flags_of(VALUES).reshape(3, 2, 2)
    ),
    "select": lambda: PANEL.select(sites=[3, 1], times=[2, 5]),
    "append": lambda: PANEL.append(LATER),
    "as_lattice": lambda: PANEL.select(sites=[3, 0, 1]).as_lattice(),
    "a new gap": lambda: PANEL.with_values(np.where(PANEL.values == 3, np.nan, PANEL.values)),
    "as Points": lambda: POINTS,
    "some Points": lambda: POINTS.select([7, 2, 3]).append(st.Points.from_panel(LATER)),
    "new Points": lambda: st.Points(VALUES[0], PLACES, censored=flags_of(VALUES[0])),
    "pickled": lambda: pickle.loads(pickle.dumps(PANEL)),
    "through jit": lambda: jax.jit(lambda data: data)(PANEL),
}


@pytest.mark.parametrize("edit", EDITS)
def test_each_flag_stays_with_its_value(edit):
    data = EDITS[edit]()
    assert data.is_censored
    assert_array_equal(data.censored, flags_of(data.values))


def test_rows_with_no_flags_are_exact():
    joined = PANEL.append(LATER.with_censored(None))
    assert_array_equal(joined.censored, np.where(joined.values < 20, flags_of(joined.values), 0))
    assert "8 censored" in repr(joined)


@pytest.mark.parametrize(
    ("values", "flags", "message"),
    [
        (VALUES, VALUES < 2, "true and false"),
        (VALUES, VALUES, "is 2 for .* must be -1"),
        (VALUES, np.zeros((3, 3)), "has shape"),
        (np.where(VALUES == 0, np.nan, VALUES), flags_of(VALUES), "give the limit as its value"),
    ],
)
def test_bad_flags_are_named(values, flags, message):
    with pytest.raises((ValueError, TypeError), match=message):
        st.Panel(values, PLACES, censored=flags)
