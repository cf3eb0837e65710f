"""Bounds in the readings' own cells, columns of qualifiers and of limits, and exported flags."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import stjax as st
from stjax.io.formats import bulk, text

pytestmark = pytest.mark.filterwarnings("error::stjax.ReadWarning")

NAN = np.nan
SITES = pd.DataFrame({"station": ["A", "B"], "lon": [8.0, 9], "lat": [50.0, 51]})
DAYS = ["2021-03-01", "2021-03-02"]
LONG = pd.DataFrame({"date": np.repeat(DAYS, 2), "station": ["A", "B"] * 2, "lead": [1.0, 2, 3, 4]})
CELLS, VALUES, SIDES = ["<0.5", "2", "≥100", "4"], [0.5, 2, 100, 4], [-1, 0, 1, 0]
LAYOUTS = {
    "long": LONG.assign(lead=CELLS),
    "wide": pd.DataFrame({"date": DAYS, "A": CELLS[::2], "B": CELLS[1::2]}),
    "across": pd.DataFrame({"station": ["A", "B"], DAYS[0]: CELLS[:2], DAYS[1]: CELLS[2:]}),
}


def warned(message, source, *arguments, **options):
    """The data, which must draw just this warning."""
    source = io.StringIO(source) if isinstance(source, str) else source
    with pytest.warns(st.ReadWarning, match=message) as caught:
        data = st.read(source, SITES, *arguments, **options)
    assert len(caught) == 1, [str(each.message) for each in caught]
    return data


def check(data, values, sides):
    assert_array_equal(data.values.ravel(), values)
    assert_array_equal(data.censored.ravel(), sides)


def as_arrays(table):
    table = table.assign(date=pd.to_datetime(table["date"])).rename(columns={"date": "time"})
    return table.set_index(["time", "station"]).to_xarray()


@pytest.mark.parametrize("kind", ["frame", "csv", "xlsx", "parquet"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_bounds_are_read_in_every_layout_and_format(layout, kind, tmp_path):
    table, path = LAYOUTS[layout], tmp_path / f"lead.{kind}"
    if kind != "frame":
        getattr(table, {"xlsx": "to_excel"}.get(kind, f"to_{kind}"))(path, index=False)
    for scattered in (False, True):
        said = "2 of 4 readings are censored, 1 below a limit and 1 above"
        data = warned(said, table if kind == "frame" else path, scattered=scattered)
        if scattered and layout == "across":
            data = data.select([0, 2, 1, 3])
        check(data, VALUES, SIDES)


@pytest.mark.parametrize(
    ("cell", "value", "side"),
    [
        ("< 0,5", 0.5, -1),
        ("<=0.5", 0.5, -1),
        ("≤.5", 0.5, -1),
        ("＜5e-2", 0.05, -1),
        ("<−2", -2, -1),
        (">= 1,000.5", 1000.5, 1),
        (">9999", 9999, 1),
    ],
)
def test_spellings_of_a_bound(cell, value, side):
    data = warned("censored", LONG.assign(lead=[1.0, cell, "3", None]))
    check(data, [1, value, 3, NAN], [0, side, 0, 0])


def test_exact_readings_have_no_flags():
    assert st.read(LONG, SITES).censored is None
    data = st.read(LONG.assign(remark="="), SITES, censored="remark")
    assert data.censored is None and "remark" not in data.covariate_names


def test_several_files_are_joined(tmp_path):
    (tmp_path / "A.csv").write_text(f"date,lead\n{DAYS[0]},<0.5\n{DAYS[1]},>100\n")
    LONG[1::2].drop(columns="station").to_parquet(tmp_path / "B.parquet", index=False)
    sources = {"A": tmp_path / "A.csv", "B": tmp_path / "B.parquet"}
    check(warned("2 of 4", sources), VALUES, SIDES)


@pytest.mark.parametrize("row", [0, 2000])
@pytest.mark.parametrize(("delimiter", "decimal"), [",.", ";,"])
def test_a_large_file_may_have_a_bound_anywhere(monkeypatch, row, delimiter, decimal):
    values = np.arange(4000) % 97 + 0.25
    cells = [f"{'<' if at == row else ''}{value}" for at, value in enumerate(values)]
    table = pd.DataFrame({"step": np.arange(4000) // 2, "station": ["A", "B"] * 2000, "v": cells})
    monkeypatch.setattr(text, "LARGE", 0)
    monkeypatch.setattr(bulk, "_BLOCK", 20_000)
    monkeypatch.setattr("stjax.data.limits.MAX_IRREGULAR_BYTES", 0)
    data = warned("1 of 4,000", table.to_csv(index=False, sep=delimiter).replace(".", decimal))
    check(data, values, -1 * (np.arange(4000) == row))


@pytest.mark.parametrize("cell", ["≤0.5", "<=0.5", "ND"])
def test_a_bound_at_either_end_is_no_header_or_footer(cell):
    source = io.StringIO(f"station,lead\nWell one,{cell}\nB,2\nC,3\nWell two,{cell}\n")
    sites = pd.DataFrame({"station": ["Well one", "B", "C", "Well two"], "x": range(4), "y": 0})
    if cell == "ND":
        with pytest.raises(ValueError, match=r"line 2.*'ND'"):
            st.read(source, sites)
        source.seek(0)
        assert st.read(source, sites, missing="ND").shape == (1, 4, 1)
    else:
        with pytest.warns(st.ReadWarning, match="2 of 4"):
            check(st.read(source, sites), [0.5, 2, 3, 0.5], [-1, 0, 0, -1])


def test_a_column_of_nothing_but_bounds_holds_readings_and_one_of_classes_does_not():
    with pytest.raises(ValueError, match="'lead', 'depth'; choose"):
        st.read(LONG.assign(lead="≤1", depth=[5.5, 6, 7, 8]), SITES)
    data = st.read(LONG.assign(age=["<5", ">=5"] * 2), SITES)
    assert data.covariate("age").tolist() == [["<5", ">=5"]]
    wide = f"date,A_lead,A_zinc,B_lead,B_zinc\n{DAYS[0]},<1,5,2,6\n{DAYS[1]},<1,7,3,8\n"
    check(warned("2 of 8", wide), [1, 5, 2, 6, 1, 7, 3, 8], [-1, 0, 0, 0, -1, 0, 0, 0])


def test_a_bound_is_no_covariate_or_coordinate():
    data = warned("only a bound.*kept as text", LONG.assign(depth=["<1", "2", "3", "4"]), "lead")
    assert data.censored is None and data.covariate("depth")[0, 0] == "<1"
    with pytest.raises(ValueError, match=r"'x'.*only a bound"):
        st.read(LONG, pd.DataFrame({"station": ["A", "B"], "x": ["<1", "2"], "y": [0, 1]}))


@pytest.mark.parametrize("marker", ["ND", "n.d.", "<LOD", "BDL", "not detected"])
def test_a_marker_needs_a_limit_or_to_be_declared_a_gap(marker):
    table = LONG.assign(lead=["1", marker, "3", "4"])
    with pytest.raises(ValueError, match=r"row 1, column 'lead'.*limit is unknown.*limit="):
        st.read(table, SITES)
    assert np.isnan(st.read(table, SITES, missing=marker).values[0, 1, 0])
    for name, options, said in (("cut", {"limit": "cut"}, "1 of 4"), ("LOD", {}, "'LOD' gives")):
        data = warned(said, table.assign(**{name: [0.1, 0.2, 0.3, 0.4]}), "lead", **options)
        check(data, [1, 0.2, 3, 4], [0, -1, 0, 0])
        assert data.covariate_names == ("lon", "lat")
    with pytest.raises(ValueError, match=r"row 1.*fill it in 'cut'"):
        st.read(table.assign(cut=[0.1, NAN, 0.3, 0.4]), SITES, limit="cut")


def test_a_limit_of_detection_is_not_taken_for_an_upper_limit_or_against_the_users_word():
    for marker, options in ((">ULOQ", {}), ("ND", {"limit": []})):
        with pytest.raises(ValueError, match="limit is unknown"):
            st.read(LONG.assign(lead=["1", marker, "3", "4"], lod=0.1), SITES, "lead", **options)


def test_a_bound_may_be_declared_a_gap():
    data = st.read(LONG.assign(lead=["1", "<0.5", "3", "4"]), SITES, missing="<0.5")
    assert data.censored is None and np.isnan(data.values[0, 1, 0])


@pytest.mark.parametrize("arrays", [False, True])
@pytest.mark.parametrize(
    ("cells", "sides", "said"),
    [
        (["<", "=", ">", ""], SIDES, None),
        (["<=", None, "≥", "NA"], SIDES, None),
        ([-1, 0, 1, NAN], SIDES, None),
        (["-1.0", "0.0", "1.0", ""], SIDES, None),
        (["U", "nd", "BDL", ""], [-1, -1, -1, 0], None),
        ([1, 0, 1, 0], [-1, 0, -1, 0], "2 of 4.*below the limit, as in NADA"),
        ([True, False, True, False], [-1, 0, -1, 0], "NADA"),
        (["<", "E", "", ""], [-1, 0, 0, 0], "'E' in 'mark'.*taken as measured"),
    ],
)
def test_qualifiers(cells, sides, said, arrays):
    table = LONG.assign(mark=cells)
    source = as_arrays(table) if arrays else table
    for scattered in (False, True):
        options = {"censored": "mark", "scattered": scattered}
        data = warned(said, source, **options) if said else st.read(source, SITES, **options)
        check(data, [1, 2, 3, 4], sides)
        assert data.covariate_names == ("lon", "lat")


@pytest.mark.parametrize("arrays", [False, True])
def test_a_one_keeps_its_meaning_in_a_part_of_the_rows(arrays):
    table = LONG.assign(mark=SIDES, batch=[1, 2, 2, 2])
    data = st.read(
        as_arrays(table) if arrays else table, SITES, "lead", censored="mark", only={"batch": 2}
    )
    check(data, [NAN, 2, 3, 4], [0, 0, 1, 0])


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"mark": ["Y", "N"] * 2}, {}, "row 0, column 'mark': 'Y' does not say"),
        ({"mark": [0, 1, 2, 0]}, {}, "row 2, column 'mark': '2' does not say"),
        ({"mark": "<", "lead": [1, NAN, 3, 4]}, {}, "row 1.*limit is unknown.*limit="),
        ({"mark": "<", "lead": ["1", ">2", "3", "4"]}, {}, "row 1.*opposite sides"),
        ({"mark": "<", "zinc": 1.0}, {"value": ["lead", "zinc"]}, "one column for each"),
        ({"mark": "<", "cut": "low"}, {"limit": "cut"}, "'cut': 'low' is not a number"),
        ({"mark": 1}, {"value": "mark"}, "censored= names 'mark', which holds the readings"),
        ({}, {}, "no column 'mark'"),
    ],
)
def test_qualifiers_that_are_refused(columns, options, message):
    with pytest.raises(ValueError, match=message):
        st.read(LONG.assign(**columns), SITES, censored="mark", **options)


@pytest.mark.parametrize("arrays", [False, True])
def test_limits_fill_empty_cells_and_are_named_if_not_asked_for(arrays):
    table = LONG.assign(lead=[NAN, 2, NAN, NAN], censored=[1, 0, 1, 0], limit=[0.1, 9, 0.2, 9])
    source = as_arrays(table) if arrays else table
    data = warned("2 of 3", source, censored="censored", limit="limit")
    check(data, [0.1, 2, 0.2, NAN], [-1, 0, -1, 0])
    assert data.covariate_names == ("lon", "lat")
    warned("'censored'.*'limit'.*censored=.*limit=", source, "lead")


def test_an_unknown_limit_in_an_array_is_placed():
    source = as_arrays(LONG.assign(lead=[1, 2, 3, NAN], mark=-1))
    with pytest.raises(ValueError, match="'lead' at 2021-03-02 and site number 1"):
        st.read(source, SITES, censored="mark")


def test_limits_that_change_nothing_or_disagree_are_named():
    warned("limit= has no effect", LONG.assign(cut=0.5), limit="cut")
    table = LONG.assign(mark=["U", "", "", ""], cut=2.0)
    data = warned("its own 1, though 'cut' has the limit 2", table, censored="mark", limit="cut")
    check(data, [1, 2, 3, 4], [-1, 0, 0, 0])


def test_a_column_of_signs_is_used_unasked():
    table = LONG.assign(remark=["<", "", ">", "="])
    for source in (table, as_arrays(table)):
        data = warned("2 of 4.*'remark'", source)
        check(data, [1, 2, 3, 4], SIDES)
        assert "remark" not in data.covariate_names
        assert warned("'remark'.*not used", source, censored=[]).censored is None
    with pytest.warns(st.ReadWarning, match="1 of 3"), pytest.warns(match="1 in all.*gaps.*limit="):
        check(st.read(table.assign(lead=[NAN, 2, 3, 4]), SITES), [NAN, 2, 3, 4], [0, 0, 1, 0])


def test_signs_go_only_to_the_readings_that_they_plainly_belong_to():
    signs = ["<", "", "", ""]
    table = LONG.assign(remark=signs, zinc=5.0)
    for value in ("lead", "zinc", ["lead", "zinc"]):
        assert warned("'remark'.*censored=", table, value).censored is None
    table = LONG.assign(zinc=5.0, unit="mg", zinc_flag=signs)
    assert warned("'zinc_flag'.*censored=", table, "lead").censored is None
    data = warned("'zinc_flag'", table, ["lead", "zinc"])
    assert data.censored[0, 0].tolist() == [0, -1]


def test_several_qualifiers_are_matched_by_name_or_in_order():
    table = LONG.assign(zinc=5.0, p="<", q=">", lead_code="<", zinc_code=">")
    for names, unused in (
        (["p", "q"], ["lead_code", "zinc_code"]),
        (["zinc_code", "lead_code"], ["p", "q"]),
    ):
        data = st.read(table.drop(columns=unused), SITES, ["lead", "zinc"], censored=names)
        assert (data.censored == [-1, 1]).all()


def test_one_qualifier_serves_the_variables_that_a_column_names():
    table = pd.concat([LONG.assign(parameter="Pb", mark=""), LONG.assign(parameter="Zn", mark="<")])
    for scattered in (False, True):
        data = st.read(table, SITES, ["Zn", "Pb"], censored="mark", scattered=scattered)
        assert (data.censored == [-1, 0]).all()


@pytest.mark.parametrize(
    "header", ["date,A,A_flag,B,B_flag", "date,A,A,B,B\n,value,status,value,status"]
)
def test_signs_beside_the_stations_of_a_wide_table(header):
    data = warned("2 of 4.*signs in", f"{header}\n{DAYS[0]},1,<,2,\n{DAYS[1]},3,>,4,\n")
    check(data, [1, 2, 3, 4], SIDES)
    assert data.covariate_names == ("lon", "lat")


def test_a_wide_table_may_share_its_limits_but_not_its_qualifiers():
    data = warned("2 of 4", f"date,A,B,cut\n{DAYS[0]},ND,2,0.1\n{DAYS[1]},3,ND,0.2\n", limit="cut")
    check(data, [0.1, 2, 3, 0.2], [-1, 0, 0, -1])
    wide = f"date,A,B,mark\n{DAYS[0]},1,2,<\n{DAYS[1]},3,4,\n"
    assert warned("'mark'.*not used", wide).censored is None
    with pytest.raises(ValueError, match="one column for each"):
        st.read(io.StringIO(wide), SITES, censored="mark")


@pytest.mark.parametrize("layout", ["long", "points", "wide", "arrays"])
def test_duplicates(layout):
    def read(cells, how):
        table = pd.DataFrame({"date": DAYS[0], "station": "A", "lead": cells})
        if layout == "wide":
            table = table.drop(columns="station").rename(columns={"lead": "A"})
        if layout == "arrays":
            signs = [[-1 * cell.startswith("<")] for cell in cells]
            values = [[float(cell.lstrip("<") or "nan")] for cell in cells]
            axes = {"time": pd.to_datetime(table["date"]).to_numpy(), "station": ["A"]}
            table = xr.Dataset({"v": (list(axes), values), "v_censored": (list(axes), signs)}, axes)
        with warnings.catch_warnings(action="ignore", category=st.ReadWarning):
            return st.read(table, SITES, duplicates=how, scattered=layout == "points")

    check(read(["", "<1", "2"], "first"), [1], [-1])
    check(read(["2", "<1", ""], "last"), [1], [-1])
    assert read(["<1", "2"], "last").censored is None
    check(read(["<0.1", "", "<0.1", "<0.1"], "mean"), [0.1], [-1])
    for cells in (["<1", "2"], ["1", "<1"], ["<1", "<2"]):
        with pytest.raises(ValueError, match="one is censored, so they have no mean"):
            read(cells, "mean")


def test_a_survey_of_wells_with_a_repeated_sample_is_points():
    wells = np.append(np.arange(30), 0)
    days = pd.Timestamp(DAYS[0]) + pd.to_timedelta(wells, "D")
    table = pd.DataFrame({"site": wells, "date": days, "x": wells, "y": 0, "v": 1.0, "mark": "<"})
    with pytest.warns(st.ReadWarning, match="read as Points, as its places seldom recur"):
        assert st.read(table, censored="mark").censored.sum() == -31


def flagged(sides):
    values = np.arange(1.0, 9).reshape(2, 2, 2)
    values[1, 1, 0] = NAN
    flags = np.zeros(values.shape)
    flags[0, :, 0] = sides
    labels = {"times": pd.to_datetime(DAYS), "sites": ["A", "B"], "variables": ["lead", "zinc"]}
    return st.Panel(values, SITES[["lon", "lat"]], censored=flags, **labels)


@pytest.mark.parametrize("sides", [(-1, 1), (-1, 0), (0, 1)])
@pytest.mark.parametrize("variables", [["lead"], ["lead", "zinc"]])
def test_flags_come_back_from_what_is_exported(sides, variables, tmp_path):
    panel = flagged(sides).select(variables=variables)
    points = st.Points.from_panel(panel)
    assert panel.to_frame()["lead_censored"].tolist() == [*sides, 0, 0]
    panel.to_xarray().to_netcdf(tmp_path / "a.nc")
    panel.to_frame().to_csv(tmp_path / "a.csv", index=False)
    halves = [panel.to_xarray().isel(time=[at]) for at in range(2)]
    found = [(panel, st.read(source)) for source in (panel.to_xarray(), tmp_path / "a.nc", halves)]
    for data, source in ((panel, tmp_path / "a.csv"), (points, points.to_frame())):
        if -1 in sides:
            found.append((data, st.read(source, scattered=data is points)))
        else:
            with pytest.warns(st.ReadWarning, match="1 in 'lead_censored' means at least"):
                found.append((data, st.read(source, scattered=data is points)))
    for data, back in found:
        check(back, data.values.ravel(), data.censored.ravel())
        assert list(back.variables) == variables and back.covariate_names == ("lon", "lat")


def test_ones_that_no_export_could_have_written_mean_below():
    truths = LONG.assign(lead_censored=[True, False, False, False])
    check(warned("NADA", truths), [1, 2, 3, 4], [-1, 0, 0, 0])
    gaps = LONG.assign(lead=[NAN, 2, 3, 4], lead_censored=[1, 0, 0, 0], cut=0.5)
    check(warned("NADA", gaps, limit="cut"), [0.5, 2, 3, 4], [-1, 0, 0, 0])


def test_only_data_with_bounds_export_flags_and_never_over_another_column():
    assert list(flagged((0, 0)).to_xarray()) == ["lead", "zinc"]
    assert "lead_censored" not in flagged((0, 0)).to_frame()
    points = st.Points([1.0], [[0, 0]], covariates={"value_censored": [5]}, censored=[-1])
    with pytest.raises(ValueError, match="'value_censored'; rename"):
        points.to_frame()


def test_a_grid_keeps_its_flags_in_the_order_of_its_cells():
    axes = {"time": pd.to_datetime(DAYS[:1]), "y": [1.0, 0], "x": [0.0, 1]}
    arrays = {"v": [[[1.0, 2], [3, 4]]], "v_censored": [[[-1, 0], [0, 1]]]}
    data = st.read(xr.Dataset({name: (list(axes), a) for name, a in arrays.items()}, axes))
    assert data.lattice_shape == (2, 2)
    check(data, [3, 4, 1, 2], [0, 1, -1, 0])
