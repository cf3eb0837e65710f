"""The command, the reader and `st.auto` with polygons, graphs and meshes."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import stjax as st

RNG = np.random.default_rng(0)
ROWS = pd.DataFrame(
    [(f"d{x}{y}", x, y) for x in range(6) for y in range(6)], columns=["district", "i", "j"]
)
ROWS["expected"] = RNG.uniform(20, 60, 36)
ROWS["cases"] = RNG.poisson(ROWS.expected * np.exp(0.5 * np.sin(ROWS.i) + RNG.normal(0, 0.3, 36)))
COUNTS = "--value cases --site district --family poisson --offset log(expected)"


@pytest.fixture
def districts(stjax):
    def feature(row):
        ring = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [0, 0]]) + np.array([row.i, row.j])
        geometry = {"type": "Polygon", "coordinates": [ring.tolist()]}
        return {"type": "Feature", "properties": {"district": row.district}, "geometry": geometry}

    collection = {"type": "FeatureCollection", "features": list(map(feature, ROWS.itertuples()))}
    Path("map.geojson").write_text(json.dumps(collection))
    ROWS.drop(columns=["i", "j"]).to_csv("cases.csv", index=False)
    return st.read("cases.csv", "map.geojson", "cases", site="district")


def test_polygons_or_pairs_give_one_fit_and_its_risks(stjax, districts):
    np.testing.assert_allclose(districts.coords, ROWS[["i", "j"]] + 0.5, atol=1e-3)
    st.Graph.of(districts).to_frame().to_csv("pairs.csv", index=False)
    line = f"fit cases.csv {COUNTS} --sites map.geojson -o map.stjax -o map.toml -o map.html"
    assert stjax(line).status == 0
    assert (
        stjax(
            f"fit cases.csv {COUNTS} --coords none --graph pairs.csv -o pairs.html -o pairs.stjax"
        ).status
        == 0
    )
    assert (
        stjax(
            "fit cases.csv --value cases --site district --sites map.geojson --model map.toml"
        ).status
        == 0
    )
    fit, *others = (st.load(f"{name}.stjax") for name in ("map", "pairs", "cases"))
    assert isinstance(fit.model.parts[0].space, st.BYM2) and st.Graph.of(fit.data) == st.Graph.of(
        districts
    )
    assert [other.loglik for other in others] == pytest.approx([fit.loglik] * 2, abs=1e-5)
    assert stjax("predict pairs.stjax --risk 1.2 -o risk.csv").status == 0
    expected = fit.relative_risk(limit=1.2).exceedance.values.ravel()
    np.testing.assert_allclose(pd.read_csv("risk.csv")["exceedance"], expected, atol=1e-3)
    assert stjax("check pairs.stjax").status == stjax("cv map.stjax").status == 0
    ran = stjax(f"fit cases.csv {COUNTS} --coords none -o none.stjax")
    assert ran.status == 1 and "give their neighbours as --graph" in ran.err


def test_a_map_fills_each_district(districts):
    filled = st.plot.map(districts, shapes=districts, vmax=70).collections[0]
    np.testing.assert_array_equal(filled.get_array(), ROWS.cases)
    assert filled.get_clim()[1] == 70
    for path, centre in zip(filled.get_paths(), districts.coords, strict=True):
        assert path.contains_point(centre) and not path.contains_point(centre + 1)
    with pytest.raises(ValueError, match="no polygon for the site 'd00'"):
        st.plot.map(districts, shapes=ROWS)


@pytest.mark.slow
def test_auto_takes_the_graph_of_polygons(districts):
    fit = st.auto(districts, family="poisson", offset="log(expected)", quiet=True)
    assert fit.solver == "sparse" and isinstance(fit.model.parts[0].space, st.BYM2)


@pytest.mark.slow
def test_a_survey_goes_from_a_file_to_its_index(stjax):
    rng = np.random.default_rng(1)
    rows = pd.DataFrame(rng.uniform(0, 10, (400, 3)), columns=["x", "y", "depth"])
    rows["year"] = rng.integers(2001, 2004, 400)
    eta = np.sin(rows.x / 2) + 0.7 * np.cos(rows.y / 2 + 2 * rows.year) + np.sin(rows.depth / 2)
    rows.assign(fish=rng.poisson(np.exp(1 + eta))).to_csv("trawls.csv", index=False)
    rows[["x", "y", "depth"]][:40].assign(area=2.5).to_csv("grid.csv", index=False)
    line = "fit trawls.csv --value fish --time year --family poisson --trend s(depth)"
    assert stjax(f"{line} --mesh 1.2 -o fit.stjax -o fit.toml -o fit.html").status == 0
    assert "Effects" in Path("fit.html").read_text() and "SPDE" in Path("fit.toml").read_text()
    fit = st.load("fit.stjax")
    assert (
        stjax("total fit.stjax --at grid.csv --weights area --parameter-error -o index.csv").status
        == 0
    )
    expected = fit.total(pd.read_csv("grid.csv"), 2.5, parameter_error=True)
    for name in ("prediction", "sd"):
        np.testing.assert_allclose(pd.read_csv("index.csv")[name], expected[name].values.ravel())
    assert stjax("predict fit.stjax --part station --link -o part.csv").status == 0
    expected = fit.predict(parts="station", scale="link").prediction.values.ravel()
    np.testing.assert_allclose(pd.read_csv("part.csv")["prediction"], expected)
    assert stjax("fit trawls.csv --value fish --time year --model fit.toml").status == 0
    assert st.load("trawls.stjax").loglik == pytest.approx(fit.loglik, abs=1e-4)
