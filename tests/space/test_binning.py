import numpy as np
import pytest

from stjax.space import Bisquare, Sites
from stjax.space.binning import BinnedBasis, bin_sites, bin_sums, default_count


@pytest.mark.parametrize("origin", [0, 3.3e6])
def test_a_regular_grid_falls_into_equal_bins(origin):
    sites = Sites.at(origin + 0.1 * np.indices((14, 14)).reshape(2, -1).T)
    assert np.bincount(bin_sites(sites, 7)).tolist() == [4] * 49


def test_bins_are_numbered_without_holes_and_cross_the_date_line():
    coords = [[179.9, 0.1], [-179.9, 0.1], [170, -10], [-170, 10]]
    assert bin_sites(Sites.at(coords, lonlat=True), 3).tolist() == [1, 1, 0, 2]


def test_bins_on_the_globe_have_equal_areas():
    rng = np.random.default_rng(0)
    lon, height = rng.uniform(-180, 180, 50_000), rng.uniform(-1, 1, 50_000)
    sites = Sites.at(np.column_stack([lon, np.degrees(np.arcsin(height))]), lonlat=True)
    counts = np.bincount(bin_sites(sites, 10))
    full = 50_000 * 0.4**2 / (4 * np.pi)
    assert counts.max() < 1.15 * full
    assert np.median(counts) == pytest.approx(full, rel=0.05)


def test_the_default_has_more_bins_than_functions_and_ends_on_repeated_places():
    sites = Sites.at(np.random.default_rng(0).random((300, 2)))
    assert 100 <= bin_sites(sites, default_count(sites, 21)).max() + 1 < 130
    repeated = Sites.at(np.tile([[0.0, 0], [1, 1]], (20, 1)))
    assert bin_sites(repeated, default_count(repeated, 5)).max() == 1


def test_the_binned_basis_is_orthonormal_even_with_a_repeated_function():
    sites = Sites.at(np.random.default_rng(0).random((300, 2)))
    functions, bins = Bisquare(2).bind(sites).matrix(sites), bin_sites(sites, 5)
    functions = np.column_stack([functions, 1e6 * functions[:, 0]])
    binned = BinnedBasis.of(functions, bins)
    means = np.array([functions[bins == b].mean(axis=0) for b in range(25)])
    np.testing.assert_allclose(bin_sums(bins, 25, functions) / np.bincount(bins)[:, None], means)
    np.testing.assert_allclose(means @ binned.change, binned.means, atol=1e-12)
    np.testing.assert_allclose(binned.means.T @ binned.means, np.eye(5), atol=1e-12)
