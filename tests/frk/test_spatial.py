import numpy as np
import pandas as pd
import pytest

import stjax as st
from stjax.space.binning import bin_sites
from tests.frk import plain
from tests.frk.fields import BASIS, BINS, matrices, network


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("noise", [None, 0.4])
def test_it_agrees_with_universal_kriging_on_full_matrices(noise, weighted):
    data, new = (panel.select(times=[3]) for panel in network(0.4))
    bins_a_side = 4 if weighted else BINS
    options = {"noise": noise, "weighted": weighted}
    found = st.fixed_rank_krige(
        data, new, BASIS, trend="wind", bins=bins_a_side, noise_scale="scale", **options
    )
    (trend, new_trend), (basis, new_basis), _ = matrices(data, new)
    bins = bin_sites(st.Sites.at(data.coords), bins_a_side)
    z, scale = data.values.ravel(), data.covariate("scale")[0]
    seen = (x[np.isfinite(z)] for x in (z, trend[0], basis, bins, scale))
    mean, variance, noise = plain.spatial(*seen, new_trend[0], new_basis, **options)
    np.testing.assert_allclose([found["prediction"], found["sd"] ** 2], [mean, variance], 1e-8)
    assert found.attrs["noise"] == pytest.approx(noise)
    assert found["prediction"].dims == ("site",)


def test_it_recovers_the_noise_and_the_field_on_the_globe():
    rng = np.random.default_rng(0)
    coords = np.column_stack([rng.uniform(-180, 180, 6000), rng.uniform(-80, 80, 6000)])
    lon, lat = np.radians(coords.T)
    field = 10 + 2 * np.cos(lat) * np.cos(lon) + np.sin(2 * lat)
    data = st.Panel([field[:5000] + rng.normal(size=5000)], coords[:5000], lonlat=True)
    places = pd.DataFrame(coords[5000:], columns=["lon", "lat"])
    found = st.fixed_rank_krige(data, places, st.Bisquare([3, 6]))
    assert found.attrs["noise"] == pytest.approx(1, abs=0.1)
    assert np.std(found["prediction"] - field[5000:]) < 0.2


def test_a_negative_estimate_of_the_noise_is_refused():
    """Weights run wild in bins of one site, whose mean square can be near 0."""
    day = network(0.4)[0].select(times=[3])
    (trend, _), (basis, _), bins = matrices(day, day)
    z, scale = day.values.ravel(), day.covariate("scale")[0]
    seen = (x[np.isfinite(z)] for x in (z, trend[0], basis, bins, scale))
    assert plain.spatial(*seen, trend[0], basis, weighted=True)[2] < 0
    options = {"trend": "wind", "bins": BINS, "noise_scale": "scale", "weighted": True}
    with pytest.raises(ValueError, match="no variance for the noise"):
        st.fixed_rank_krige(day, None, BASIS, **options)


def test_bad_input_is_named():
    data, new = network()
    day = data.select(times=[3])
    cases = {
        "takes one time, but the data have 40": lambda: st.fixed_rank_krige(data, new, BASIS),
        "more bins than the 5 basis": lambda: st.fixed_rank_krige(day, None, BASIS, bins=2),
        "noise is -1": lambda: st.fixed_rank_krige(day, None, BASIS, noise=-1),
        "'wind' is needed": lambda: st.fixed_rank_krige(day, [[0.5, 0.5]], BASIS, trend="wind"),
        "exactly": lambda: st.fixed_rank_krige(day.with_values(0 * day.values + 2), None, BASIS),
        "no reading": lambda: st.fixed_rank_krige(day.with_values(np.nan * day.values), new, BASIS),
    }
    for message, call in cases.items():
        with pytest.raises(ValueError, match=message):
            call()
