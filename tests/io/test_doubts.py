"""Columns of flags, limits, clock times and zones are used or named."""

import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import stjax as st
from stjax.data import read_sites

pytestmark = pytest.mark.filterwarnings("error::stjax.ReadWarning")

SITES = pd.DataFrame({"station": ["A", "B"], "lon": [8.0, 9], "lat": [50.0, 51]})
DAYS = ["2021-03-01", "2021-03-02"]
LONG = pd.DataFrame({"date": np.repeat(DAYS, 2), "station": ["A", "B"] * 2, "lead": [1.0, 2, 3, 4]})


@pytest.mark.parametrize("scattered", [False, True])
@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("Validity", [1, 1, -1, 1]),
        ("QFLAG", ["", "", "X", ""]),
        ("QN_3", [10, 10, 1, 10]),
        ("ResultDetectionConditionText", ["", "Present Above", "", ""]),
        ("detection_limit", [0.5] * 4),
        ("Vorzeichen", ["", "<", "ca.", ""]),
        ("note", ["invalid"] * 4),
    ],
)
def test_flags_and_limits_are_named_until_only_chooses(name, cells, scattered):
    table = LONG.assign(**{name: cells})
    with pytest.warns(st.ReadWarning, match=f"'{name}'.*only="):
        data = st.read(table, SITES, "lead", scattered=scattered)
    assert data.values.sum() == 10 and name in data.covariate_names
    kept = st.read(table, SITES, "lead", only={name: cells[0]}, scattered=scattered)
    assert np.isfinite(kept.values).sum() == cells.count(cells[0])


def test_columns_that_qualify_nothing_draw_no_warning():
    table = LONG.assign(lead=[1, 2, None, 4], status=["ok", "ok", "missing", "ok"], censored=0)
    table = table.assign(age=["<5", "5-9"] * 2, zone=[1, 2] * 2, travel_time=[17.3, 88.1] * 2)
    assert st.read(table, SITES, "lead").shape == (2, 2, 1)


def test_a_reading_that_was_left_empty_for_being_censored_is_named():
    with pytest.warns(st.ReadWarning, match="'censored'"):
        st.read(LONG.assign(lead=[1, None, 3, 4], censored=[0, 1, 0, 0]), SITES, "lead")


def test_flags_beside_wide_columns_and_in_xarray_are_named():
    wide = "date,A,A,B,B\n,value,status,value,status\n2021-03-01,1,V,2,V\n2021-03-02,3,N,4,V\n"
    with pytest.warns(st.ReadWarning, match="A.*status|status.*A"):
        st.read(io.StringIO(wide), SITES)
    cells = ("time", "station")
    data = xr.Dataset(
        {
            "lead": (cells, [[1.0, 2], [3, 4]], {"ancillary_variables": "mark"}),
            "mark": (cells, [[1, 1], [4, 1]], {"flag_values": [1, 4]}),
        },
        {"time": pd.to_datetime(DAYS), "station": ["A", "B"]},
    )
    samples = data.stack(obs=cells).reset_index("obs")
    for source in (data, samples):
        with pytest.warns(st.ReadWarning, match=r"'mark' \('1', '4'\)"):
            st.read(source, SITES, "lead")
        assert np.nansum(st.read(source, SITES, "lead", only={"mark": 1}).values) == 7


def test_a_column_of_mostly_bounds_is_not_passed_over_for_another():
    with pytest.raises(ValueError, match="'lead', 'depth'; choose"):
        st.read(LONG.assign(lead=["<1", "<2", "<3", "4"], depth=[5.5, 6, 7, 8]), SITES)


@pytest.mark.parametrize("clocks", [["0015", "1340"], ["00:15", "13:40"]])
def test_a_time_of_day_is_named_with_the_argument_that_uses_it(clocks):
    table = LONG.assign(SampleTime=clocks * 2)
    with pytest.warns(st.ReadWarning, match="time={'date': 'date', 'hour': 'SampleTime'}"):
        st.read(table, SITES, "lead", scattered=True)
    data = st.read(
        table, SITES, "lead", scattered=True, time={"date": "date", "hour": "SampleTime"}
    )
    assert data.times[1] == pd.Timestamp("2021-03-01 13:40")


def test_time_zones_that_differ_are_named():
    table = LONG.assign(date=LONG["date"] + " 12:00", utc_offset=[-5, -8] * 2)
    with pytest.warns(st.ReadWarning, match="'utc_offset'.*time zones"):
        st.read(table, SITES, "lead")


@pytest.mark.parametrize(
    ("column", "message"),
    [({"Zone": ["32U", "33T"]}, "'32', '33'"), ({"EPSG": [25832, 25833]}, "'25832', '25833'")],
)
def test_several_map_zones_are_named(column, message):
    places = pd.DataFrame({"station": ["A", "B"], "x": [7e5, 3e5], "y": [5.5e6, 5.6e6], **column})
    for read in (
        lambda: st.read(LONG, places),
        lambda: st.read(LONG.merge(places), value="lead"),
        lambda: read_sites(places),
    ):
        with pytest.warns(st.ReadWarning, match=message):
            read()
    read_sites(places.assign(Zone=["32T", "32U"], EPSG=25832))


def test_degrees_under_other_names_and_the_origin_are_named():
    table = pd.DataFrame({"GPSLongitude": [8.0, 9, 8], "start_lat": [50.0, 51, 52], "z": 1.0})
    arguments = {"value": "z", "coords": ("GPSLongitude", "start_lat")}
    with pytest.warns(st.ReadWarning, match="taken as planar.*lonlat=True"):
        st.read(table, **arguments)
    table.iloc[1, :2] = 0
    with pytest.warns(st.ReadWarning, match="row 1: the place 0, 0 is far"):
        st.read(table, lonlat=True, **arguments)
    read_sites(pd.DataFrame({"lon": [0, 0, 30], "lat": [0, 30, 30]}))


def weekly(weeks, year="year", week="week"):
    return pd.DataFrame(weeks, columns=[year, week]).assign(station="A", cases=1.5)


def test_epidemiological_weeks_start_on_sunday():
    weeks = [(2014, 52), (2014, 53), (2015, 1)]
    sundays = list(pd.date_range("2014-12-21", periods=3, freq="7D"))
    packed = weekly(weeks).assign(epiweek=[201452, 201453, 201501]).drop(columns=["year", "week"])
    for table in (weekly(weeks, "MMWR Year", "MMWR Week"), packed):
        with pytest.warns(st.ReadWarning, match="count MMWR weeks"):
            assert list(st.read(table, SITES).times) == sundays
    stated = st.read(weekly(weeks), SITES, time={"year": "year", "epiweek": "week"})
    assert list(stated.times) == sundays
    with pytest.raises(ValueError, match=r"row 1.*2014 has no ISO week 53.*'epiweek'"):
        st.read(weekly(weeks), SITES)


def test_iso_weeks_are_those_of_the_standard_library():
    days = pd.date_range("2008-12-01", "2021-02-01", freq="7D")
    weeks = [day.isocalendar()[:2] for day in days]
    assert list(st.read(weekly(weeks), SITES).times) == list(days)
    with pytest.warns(st.ReadWarning, match="count ISO weeks"):
        assert list(st.read(weekly(weeks, week="epiweek"), SITES).times) == list(days)
    with pytest.warns(st.ReadWarning, match="2015 has a week 53 in the ISO numbering"):
        st.read(weekly([(2015, 51), (2015, 52), (2016, 1)]), SITES)


def test_a_part_of_the_time_that_adds_nothing_is_named():
    with pytest.warns(st.ReadWarning, match="has a year, which adds nothing to its date"):
        st.read(LONG.assign(year=1999), SITES, "lead", time={"date": "date", "year": "year"})
