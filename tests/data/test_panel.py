import pickle
import subprocess
import sys

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from stjax.data import Gaps, Panel, count_gaps, datasets

COORDS = np.array([[0.1, 0.0], [1.0, 0.0], [0.0, 2.0]])
VALUES = np.arange(12.0).reshape(4, 3) + 0.1
VALUES[1, 2] = np.nan


def make(values=VALUES, coords=COORDS, **options):
    defaults = {
        "times": pd.date_range("2005-01-30", periods=4),
        "sites": ["a", "b", "c"],
        "covariates": {"height": [1, 2, 3], "sun": [4, 5, 6, 7], "wind": VALUES * 2},
        "site_table": pd.DataFrame({"kind": ["town", None, "hill"]}, index=["c", "b", "a"]),
    }
    return Panel(values, coords, **defaults | options)


def test_defaults_and_a_private_double_precision_copy():
    values = VALUES.copy()
    with jax.enable_x64(False):
        panel = Panel(values, COORDS)
    values[:] = 0
    assert type(panel.values) is np.ndarray
    assert_array_equal(panel.values[:, :, 0], VALUES)
    assert (list(panel.times), list(panel.sites)) == ([0, 1, 2, 3], [0, 1, 2])
    assert (list(panel.variables), panel.coord_names, panel.step) == (["value"], ("x", "y"), 1)
    assert list(Panel(np.ones((4, 3, 2)), COORDS).variables) == ["value1", "value2"]
    assert np.isnan(Panel(np.ma.masked_equal([[1, 2]], 2), [0, 1]).values[0, 1, 0])
    with pytest.raises(ValueError, match="read-only"):
        panel.values[0] = np.nan


def test_covariates():
    panel = make()
    shapes = [panel.covariate(name).shape for name in ("x", "height", "sun", "wind")]
    assert shapes == [(1, 3), (1, 3), (4, 1), (4, 3)]
    assert panel.covariate("kind").tolist() == [["hill", None, "town"]]
    assert list(panel.site_table) == ["x", "y", "kind", "height"]
    assert "4 times from 2005-01-30 to 2005-02-02" in repr(panel)
    with pytest.raises(ValueError, match=r"'rain'.*'height'"):
        panel.covariate("rain")


def test_equal_content_shares_compiled_code():
    traces = []

    @jax.jit
    def double(panel):
        traces.append(panel.gaps)
        return panel.with_values(2 * panel.values)

    for panel in (make(), make(VALUES + 1), pickle.loads(pickle.dumps(make()))):
        assert_array_equal(double(panel).values, 2 * panel.values)
    assert traces == [Gaps(16, 16)]
    assert jax.tree.structure(make(lonlat=True)) != jax.tree.structure(make())


def test_grad_vmap_and_tree_at():
    gradient = eqx.filter_grad(lambda panel: (panel.coords**2).sum())(make())
    assert_array_equal(gradient.coords, 2 * COORDS)
    assert_array_equal(eqx.tree_at(lambda p: p.coords, make(), COORDS + 1).coords, COORDS + 1)
    batch = jax.vmap(lambda v, c: make(v, c, max_gaps=5))(np.ones((2, 4, 3)), np.ones((2, 3, 2)))
    assert (batch.shape, batch.gaps) == ((2, 4, 3, 1), Gaps(5, 5))
    assert batch.covariate_names == make().covariate_names
    assert jax.eval_shape(make, VALUES).gaps == Gaps(12, 12)


def test_traced_edits_keep_gap_bounds_true():
    full = Panel(np.ones((40, 3)), COORDS)
    for edit in (
        lambda p: p.select(times=[0, 39]),
        lambda p: p.select(times=[0]).append(p.select(times=slice(9, None), sites=[1])),
        lambda p: full.with_values(p.values).as_lattice(),
    ):
        missing = np.isnan(edit(full).values)
        gaps = jax.eval_shape(edit, full).gaps
        assert gaps.total >= missing.sum() > 0
        assert gaps.ragged >= (missing & ~missing.all(axis=1, keepdims=True)).sum()


@pytest.mark.parametrize(
    ("count", "bound"),
    [(0, 0), (1, 16), (16, 16), (17, 32), (33, 48), (49, 64), (96, 96), (97, 128), (129, 192)],
)
def test_gap_counts_round_up(count, bound):
    values = np.ones((2, 200, 1))
    values[0, :count] = np.nan
    assert count_gaps(values) == Gaps(bound, bound)
    values[1] = np.nan
    assert count_gaps(values).ragged == bound < count_gaps(values).total


def test_select():
    part = make().select(sites=["c", "a"], times=slice("2005-01-31", "2005-02-01"))
    assert_array_equal(part.values[:, :, 0], VALUES[1:3, [2, 0]])
    assert_array_equal(part.coords, COORDS[[2, 0]])
    assert_array_equal(part.covariate("wind"), 2 * VALUES[1:3, [2, 0]])
    assert part.covariate("sun").tolist() == [[5], [6]]
    assert len(make().select(times=slice(None, "2005-01")).times) == 2
    skipping = make().select(times=["2005-02-01", "2005-01-30"])
    assert_array_equal(skipping.values[:, 0, 0], [0.1, np.nan, 6.1])
    two = Panel(np.stack([VALUES, -VALUES], axis=-1), COORDS, variables=["u", "v"])
    assert_array_equal(two.select(variables="v").values[:, :, 0], -VALUES)


def test_append_matches_by_name_and_carries_covariates():
    whole = make()
    head = whole.select(times=["2005-01-30"])
    rejoined = head.append(whole.select(times=slice("2005-01-31", None), sites=["c", "a", "b"]))
    pd.testing.assert_frame_equal(rejoined.to_frame(), whole.to_frame())
    assert rejoined.covariate("sun").shape == (4, 1)
    assert list(rejoined.site_table) == list(whole.site_table)

    sparse = head.append(whole.select(times=["2005-02-01"], sites=["c", "a"]))
    assert_array_equal(sparse.values[1:, :, 0], [[np.nan] * 3, [6.1, np.nan, 8.1]])
    assert_array_equal(sparse.covariate("wind")[2], [12.2, np.nan, 16.2])
    assert_array_equal(sparse.covariate("height"), [[1, 2, 3]])


def test_lattice_from_an_array_and_from_coordinates():
    grid = np.arange(24.0).reshape(2, 3, 4)
    panel = Panel.lattice(grid, covariates={"depth": grid[0]})
    assert (panel.lattice_shape, panel.coords[6].tolist()) == ((3, 4), [2, 1])
    assert panel.covariate("depth")[0, 6] == 6
    holed = panel.select(sites=[11, 3, 0, 7, 1, 2, 4, 6, 8, 9, 10])
    assert holed.lattice_shape is None
    restored = holed.as_lattice()
    grid[:, 1, 1] = np.nan
    assert_array_equal(restored.values.reshape(2, 3, 4), grid)
    np.testing.assert_allclose(restored.coords, panel.coords, atol=1e-12)


def test_lattice_across_the_date_line():
    coords = [[lon, lat] for lat in (0, 1) for lon in (-179.5, 178.5, 179.5)]
    panel = Panel(np.ones((1, 6)), coords, lonlat=True).as_lattice()
    assert panel.coords[:3, 0].tolist() == [178.5, 179.5, -179.5]


def test_longitudes_may_use_either_convention():
    coords = [[-10, 50], [350, 50], [179.9, 0], [-179.9, 0]]
    assert_array_equal(Panel(np.ones((1, 4)), coords, lonlat=True).coords, coords)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: make(coords=[[0, 0], [45, 123], [1, 1]], lonlat=True), "'b'.*123.*swapped"),
        (lambda: make(coords=COORDS * 1e6, lonlat=True), "lonlat=False"),
        (lambda: make(coords=[[0, 0], [1, 1], [np.nan, 1]]), "'c' has no coordinates"),
        (lambda: make(coords=COORDS.T), r"shape \(2, 3\)"),
        (lambda: make(np.where(VALUES > 11, np.inf, 0)), "infinite.*'c'.*2005-02-02"),
        (lambda: make(sites=["a", "b", "a"]), "'a' appears more than once"),
        (lambda: make(times=[1, 2, 2, 3]), "2 appears more than once"),
        (lambda: make(times=[1, 2]), "2 times for the 4 rows"),
        (lambda: make(covariates={"x": [1, 2, 3]}), "'x' is also a coordinate"),
        (lambda: Panel(np.ones((3, 3)), COORDS, covariates={"u": [1, 2, 3]}), r"\(3, 1\)"),
        (lambda: Panel(np.ones(3), COORDS), "time, site"),
        (lambda: make().with_values(np.ones((2, 3))), "shape"),
        (lambda: make().select(sites=["z"]), "no site 'z'"),
        (lambda: make().select(times=["2006-01-01"]), "no time 2006-01-01"),
        (lambda: make().select(times=slice("2006", None)), "selects nothing"),
        (lambda: make().select(times=slice(0, 2)), "not a date"),
        (lambda: make().append(make()), "must come after"),
        (lambda: make().append(make(coords=COORDS[::-1])), "station 'a' has x"),
        (lambda: datasets.us_temperature_2025().as_lattice(), "do not form a lattice"),
    ],
)
def test_errors_speak_the_users_terms(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_bundled_data():
    temperature, ozone = datasets.us_temperature_2025(), datasets.ozone_grid_1995_2000()
    assert (temperature.shape, np.isnan(temperature.values).sum()) == ((365, 144, 1), 44)
    assert (ozone.shape, ozone.lattice_shape) == ((72, 576, 1), (24, 24))
    assert ozone.sites[25] == "r01c01"


def test_reading_text_loads_no_extra_and_makes_no_jax_array():
    code = (
        "import sys, jax, stjax.data as d; d.datasets.us_temperature_2025();"
        "assert 'openpyxl' not in sys.modules and 'netCDF4' not in sys.modules;"
        "assert not jax.live_arrays()"
    )
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
