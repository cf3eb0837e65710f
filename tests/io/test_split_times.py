"""Times that are split over columns, written as integers, or run across the header."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from stjax.data import Panel, ReadWarning, read

pytestmark = pytest.mark.filterwarnings("ignore::stjax.data.ReadWarning")
SITES = pd.DataFrame({"station": ["A", "B"], "lon": [1.0, 2], "lat": [3.0, 4]})
MONTHS = [f"{month:%b}" for month in pd.date_range("2001", periods=12, freq="MS")]


def load(text, **options):
    return read(io.StringIO(text), SITES, **options)


def both_layouts(header, stamps):
    wide = f"{header},A,B\n" + "".join(f"{t},{i}.5,{i}.25\n" for i, t in enumerate(stamps))
    rows = [f"{s},{t},{i}.{f}\n" for s, f in (("A", 5), ("B", 25)) for i, t in enumerate(stamps)]
    return wide, f"station,{header},level\n" + "".join(rows)


@pytest.mark.parametrize(
    ("header", "spelling", "step"),
    [
        ("YEAR,MO,DY", "%Y,%m,%d", "D"),
        ("Jahr,Monat,Tag,Stunde", "%Y,%m,%d,%H", "h"),
        ("año,mes,día", "%Y,%m,%d", "D"),
        ("year,month,day", "%y,%m,%d", "D"),
        ("Y,M,D", "%Y,%m,%d", "D"),
        ("#YY,MM,DD,hh,mm", "%Y,%m,%d,%H,%M", "10min"),
        ("LOCAL_YEAR,LOCAL_MONTH,LOCAL_DAY", "%Y,%m,%d", "D"),
        ("yr,jday,hhmm", "%Y,%j,%H%M", "30min"),
        ("year,month,day,time", "%Y,%m,%d,%H%M", "h"),
        ("YYYYMMDD,HH", "%Y%m%d,%H", "h"),
        ("MESS_DATUM", "%Y%m%d%H", "h"),
        ("MESS_DATUM", "%Y%m%d%H:%M", "10min"),
        ("AAAAMMJJ", "%Y%m%d", "D"),
        ("yymmdd", "%y%m%d", "D"),
        ("DDMMYYYY", "%d%m%Y", "D"),
        ("date", "%Y%j", "D"),
        ("date,time", "%Y-%m-%d,%H%M", "h"),
        ("date,time", "%Y%m%d,%H%M%S", "30s"),
        ("Date Local,Time Local", "%Y-%m-%d,%H:%M", "h"),
        ("Datum,Uhrzeit", "%d.%m.%Y,%Hh%M", "30min"),
        ("Data,Hora UTC", "%Y/%m/%d,%H%M UTC", "h"),
        ("date,time,AM/PM", "%Y-%m-%d,%I:%M,%p", "h"),
        ("date,day", "%Y-%m,%d", "D"),
        ("Start,End", "%Y-%m-%d %H:%M,%Y-%m-%d %H:59", "h"),
    ],
)
def test_a_time_in_any_columns(header, spelling, step):
    times = pd.date_range(
        pd.Timestamp("1962-01-01") - 2 * pd.Timedelta(f"1{step}" if len(step) == 1 else step),
        periods=4,
        freq=step,
    )
    for text in both_layouts(header, times.strftime(spelling)):
        data = load(text)
        assert list(data.times.tz_localize(None)) == list(times)
        assert_array_equal(data.values[:, 1, 0], np.arange(4) + 0.25)


@pytest.mark.parametrize(
    ("header", "stamps", "time", "first"),
    [
        (
            "p,q,r",
            ["31,12,2004", "1,1,2005"],
            {"day": "p", "month": "q", "year": "r"},
            "2004-12-31",
        ),
        ("p,q,r", ["2004,12,31", "2005,1,1"], ["p", "q", "r"], "2004-12-31"),
        ("p,q", ["2004,1231", "2005,101"], {"year": "p", "%m%d": "q"}, "2004-12-31"),
        ("p", ["31122004", "1012005"], {"%d%m%Y": "p"}, "2004-12-31"),
        ("p", ["38352", "38353"], {"serial": "p"}, "2004-12-31"),
        ("p", ["86400", "172800"], {"unix": "p"}, "1970-01-02"),
        ("date,hour", ["2005-01-01,00:00-01:00", "2005-01-01,01:00-02:00"], None, "2005-01-01"),
        ("date,hour", ["2005-01-01,23.5", "2005-01-02,0"], None, "2005-01-01 23:30"),
        ("month", ["Dec-04", "Jan-05"], None, "2004-12-01"),
    ],
)
def test_one_option_says_what_the_columns_hold(header, stamps, time, first):
    for text in both_layouts(header, stamps):
        data = load(text, time=time)
        assert (data.shape, data.times[0].tz_localize(None)) == ((2, 2, 1), pd.Timestamp(first))


@pytest.mark.parametrize(
    ("header", "stamps", "message"),
    [
        ("date", ["311204", "10105"], r"may be a date.*time=\{"),
        ("date", ["Jan-05", "Jan-06"], "a month or a day"),
        ("year,month", ["49,12", "50,1"], "years in full"),
        ("time", ["2005-01-01 10:00 IST", "2005-01-01 11:00 IST"], "IST has several.*timezone="),
    ],
)
def test_times_that_cannot_be_known(header, stamps, message):
    with pytest.raises(ValueError, match=message):
        load(both_layouts(header, stamps)[0])


def test_hours_to_24_are_announced_and_a_daily_column_of_hours_is_left_alone():
    stamps = [f"2021030{1 + step // 24},{step % 24 + 1}" for step in range(48)]
    with pytest.warns(ReadWarning) as caught:
        data = load(both_layouts("YYYYMMDD,HH", stamps)[1])
    assert list(data.times) == list(pd.date_range("2021-03-01 01:00", periods=48, freq="h"))
    assert any("run to 24" in str(w.message) and w.filename == __file__ for w in caught)
    with warnings.catch_warnings(action="error"):
        daily = load("station,date,hr,v\nA,2005-01-01,7,1\nA,2005-01-02,9,2\n", value="v")
    assert daily.covariate("hr").ravel().tolist() == [7, 9]


def test_abbreviations_and_offsets():
    hours = pd.date_range("2021-10-31", periods=5, freq="h", tz="Europe/Berlin")
    for header, spelling in {"time": "%F %H:%M %Z", "datetime,tz_cd": "%F %H:%M,%Z"}.items():
        assert list(load(both_layouts(header, hours.strftime(spelling))[1]).times) == list(hours)
    india = "time,A\n2005-01-01 10:00 IST,1\n"
    for zone in ("+0530", "UTC+5:30", "Asia/Kolkata"):
        assert load(india, timezone=zone).times[0] == pd.Timestamp("2005-01-01 04:30Z")
    assert load("Time (UTC),A\n2005-07-01 10:00,1\n", timezone="Europe/Berlin").times[0].hour == 12


def test_days_across_a_clock_change():
    mornings = pd.date_range("2021-03-26 09:00", periods=5, tz="Europe/Berlin")
    text = both_layouts("time", mornings.map(pd.Timestamp.isoformat))[0]
    assert list(load(text).times) == list(mornings.tz_localize(None))
    assert list(load(text, timezone="Europe/Berlin").times) == list(mornings)
    for first in ("2022-09-09", "2022-09-11"):  # Chile skipped midnight on the 11th
        days = pd.date_range(first, periods=5)
        data = load(both_layouts("date", days.strftime("%F"))[0], timezone="America/Santiago")
        assert list(data.times.date) == list(days.date)
        assert data.future_times(1)[0].hour == 0


def test_yearly_means_stamped_at_mid_year():
    times = ["2003-07-02 12:00", "2004-07-02 00:00", "2006-07-02 12:00"]
    with warnings.catch_warnings(action="error"):
        data = Panel(np.ones((3, 1)), [0], times=times)
        assert [*data.times.year, data.future_times(1)[0].year] == list(range(2003, 2008))


@pytest.mark.parametrize(
    "names", [MONTHS, [f"M{n:02}" for n in range(1, 13)], [f"rain_{m.lower()}" for m in MONTHS]]
)
def test_months_across_the_header(names):
    rows = [
        [s, 2001 + y, *range(k + 12 * y, k + 12 * y + 12), 0]
        for s, k in (("A", 0), ("B", 50))
        for y in (0, 1)
    ]
    data = load(pd.DataFrame(rows, columns=["station", "Year", *names, "Annual"]).to_csv())
    assert list(data.times) == list(pd.date_range("2001", periods=24, freq="MS"))
    assert_array_equal(data.values[:, :, 0], np.arange(24)[:, None] + [0, 50])


def test_days_across_the_header_with_flags_and_elements():
    header = "id,year,month,element," + ",".join(f"VALUE{d},QFLAG{d}" for d in range(1, 32))
    rows = [
        f"A,2001,{month},{element},"
        + ",".join(f"{d + k if d <= last else -9999},x" for d in range(1, 32))
        for month, last in ((2, 28), (3, 31))
        for element, k in (("TMAX", 40), ("TMIN", 0))
    ]
    text = "\n".join([header, *rows])
    data = load(text)
    assert (data.shape, list(data.variables)) == ((59, 1, 2), ["TMAX", "TMIN"])
    assert data.values[28, 0].tolist() == [41, 1]
    stated = load(text, time={"year": "year", "month": "month", "day": "VALUE*"}, value="TMIN")
    assert_array_equal(stated.values, data.values[:, :, 1:])
    with pytest.raises(ValueError, match=r"VALUE29.*does not exist"):
        load(text.replace("-9999", "12", 1))


@pytest.mark.parametrize("name", ["H{:02}", "{:02}:00", "{}"])
def test_hours_across_the_header(name):
    rows = [["A", f"2001-01-0{d + 1}", *range(24 * d, 24 * d + 24)] for d in (0, 1)]
    data = read(
        pd.DataFrame(rows, columns=["site", "date", *map(name.format, range(1, 25))]), SITES
    )
    assert list(data.times) == list(pd.date_range("2001-01-01 01:00", periods=48, freq="h"))
    assert_array_equal(data.values.ravel(), range(48))


def test_years_across_the_header():
    assert list(load("station,X2001,X2002,X2003\nA,1,2,3\n").times) == [2001, 2002, 2003]
    data = load(
        "station,month,2001,2002\n" + "".join(f"A,{m},{m},{m + 12}\n" for m in range(1, 13))
    )
    assert_array_equal(data.values.ravel(), range(1, 25))
