import numpy as np
import pandas as pd
import pytest

import stjax as st
from stjax.data import read_sites

RNG = np.random.default_rng(0)
TRACK = pd.DataFrame(
    {"time": np.cumsum(RNG.random(30)), "lon": 12 * np.arange(30.0), "lat": RNG.random(30)}
).assign(wind=RNG.random(30), height=RNG.random(30))


def test_a_track_is_read_as_points_in_its_own_order():
    table = TRACK.sample(frac=1, random_state=0).reset_index(drop=True)
    data = st.read(table, value="wind")
    assert data.lonlat and data.sites is None
    pd.testing.assert_frame_equal(data.to_frame()[list(table)], table)
    with pytest.raises(ValueError, match="uneven"):
        st.read(table, value="wind", scattered=False)


def test_a_ship_keeps_its_name_as_a_covariate():
    data = st.read(TRACK.assign(station="Fram"), value="wind")
    assert len(data) == 30 and set(data.covariate("station")) == {"Fram"}


def test_what_fits_a_panel_is_one_unless_points_are_asked_for():
    table = TRACK.assign(time=np.arange(30) % 3)
    with pytest.warns(st.ReadWarning, match="3 times at 30 places, 67% of it gaps.*scattered=True"):
        assert st.read(table, value="wind").shape == (3, 30, 1)
    twice = st.read(pd.concat([table, table]), value="wind", scattered=True)
    assert twice.values[:, 0].tolist() == 2 * table["wind"].tolist()


def test_stations_sampled_unevenly_are_points_with_a_warning():
    sites = pd.DataFrame({"station": ["a", "b"], "x": [0, 1], "y": [2, 3], "depth": [5, 6]})
    wide = pd.DataFrame({"time": [0, 0.3, 1.7, 2.05], "a": [1, 2, None, 4], "b": [5, 6, 7, 8]})
    with pytest.warns(st.ReadWarning, match="read as Points, as its times are not evenly"):
        data = st.read(wide, sites)
    assert data.values[:, 0].tolist() == [1, 5, 2, 6, 7, 4, 8]
    assert data.covariate("depth").tolist() == [5, 6, 5, 6, 6, 5, 6]


def test_rows_that_name_their_variable_are_joined():
    long = TRACK.melt(["time", "lon", "lat"], var_name="variable")
    data = st.read(long, variable="variable")
    assert np.array_equal(
        data.select(variables=["wind", "height"]).values, TRACK[["wind", "height"]]
    )


@pytest.mark.filterwarnings("ignore:.*differ in 'height'")
def test_samples_side_by_side_make_points_unless_they_are_joined():
    table = TRACK.assign(time=np.arange(30) // 10)
    table.loc[1, ["lon", "lat"]] = table.loc[0, ["lon", "lat"]]
    assert st.read(table, value="wind").values[:, 0].tolist() == table["wind"].tolist()
    with pytest.raises(ValueError, match=r"the place \[0.0, .*scattered=True"):
        st.read(table, value="wind", scattered=False)
    for source in (table, table.drop(columns="time")):
        joined = st.read(source, value="wind", scattered=True, duplicates="mean")
        for found, name in ((joined.values[:, 0], "wind"), (joined.covariate("height"), "height")):
            np.testing.assert_allclose(found, [table[name][:2].mean(), *table[name][2:]])


@pytest.mark.parametrize(
    ("cell", "message"), [(np.nan, "the place has no coordinates"), (95, "95 is no latitude")]
)
def test_a_bad_place_with_no_station_is_named_by_its_row(cell, message):
    table = TRACK.copy()
    table.loc[7, "lat"] = cell
    for read in (lambda: st.read(table, value="wind"), lambda: read_sites(table)):
        with pytest.raises(ValueError, match=f"row 7, column 'lat': {message}"):
            read()
    if np.isnan(cell):
        assert len(st.read(table, value="wind", unlocated="drop")) == 29
