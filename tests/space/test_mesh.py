"""Meshes, and the SPDE field on them."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial import KDTree
from scipy.special import kv

import stjax as st
from tests import markov, reference

NODES, TRIANGLES = markov.square_mesh(9)
RNG = np.random.default_rng(0)
PLACES, VALUES = RNG.uniform(0, 2, (25, 2)), RNG.normal(size=25)
WALL = np.array([[0.7, -2], [1.4, -2], [1.4, 2], [0.7, 2]])


def static(kernel, noise=0.3):
    return st.Model(st.Separable(kernel, st.Static(1.0)), trend=None, noise=noise)


def covariances(kernel, origin, places, lonlat=False):
    """With the origin, from what one very noisy reading there predicts."""
    fit = st.condition(static(kernel, 1e8), st.Points([1e8], [origin], lonlat=lonlat))
    return fit.predict(np.array(places, float)).prediction.values.ravel()


def matern(distances):
    return distances * kv(1, distances)


def agrees(kernel, cov):
    hats = markov.hats(NODES, TRIANGLES, PLACES)
    expected = reference.loglik(hats @ cov @ hats.T + 0.3 * np.eye(25), VALUES, np.zeros((25, 0)))
    return st.loglik(static(kernel), st.Points(VALUES, PLACES)) == pytest.approx(expected, abs=1e-8)


def test_a_barrier_is_the_dense_one_by_polygon_or_by_flag():
    x, y = NODES[TRIANGLES].mean(axis=1).T
    flags = (x > 0.7) & (x < 1.4) & (y < 2)
    cov = markov.spde(NODES, TRIANGLES, 0.8, shares=np.where(flags, 0.2, 1))
    for barrier in (WALL, flags):
        assert agrees(st.SPDE(st.Mesh(NODES, TRIANGLES, barrier=barrier, fraction=0.2), 0.8), cov)


FINE = st.Mesh(*markov.square_mesh(61, -6, 6))
AROUND = np.array([[1, 0], [0, 1], [1, 1], [-1, 1], [2, 0.5]])


def test_a_fine_mesh_has_the_matern_covariance():
    found = covariances(st.SPDE(FINE, 1.2), [0, 0], AROUND)
    np.testing.assert_allclose(found, matern(np.hypot(*AROUND.T) / 1.2), atol=0.02)


def test_anisotropy_means_what_it_does_for_the_matern_kernel():
    kernels = (st.SPDE(FINE, 1.0), st.Matern(1.0, nu=1))
    found, expected = (covariances(st.Anisotropic(k, 0.6, 0.8), [0, 0], AROUND) for k in kernels)
    np.testing.assert_allclose(found, expected, atol=0.02)
    assert abs(found[2] - found[3]) > 0.1


def test_a_field_flows_around_a_barrier():
    wall = np.array([[0.2, -7], [0.8, -7], [0.8, 7], [0.2, 7]])
    mesh = st.Mesh(FINE.nodes, FINE.triangles, barrier=wall)
    across, along = covariances(st.SPDE(mesh, 1.2), [-0.2, 0], [[1.2, 0], [-1.6, 0]])
    assert across < 0.05 * along


def test_a_mesh_of_the_globe_has_no_seam_or_pole():
    rng = np.random.default_rng(0)
    places = np.column_stack([rng.uniform(-180, 180, 300), rng.uniform(-80, 80, 300)])
    mesh = st.Mesh.around(places, 300, lonlat=True)
    assert mesh.areas.sum() == pytest.approx(4 * np.pi * 6371**2, rel=0.01)
    kernel, expected = st.SPDE(mesh, 1500.0), matern(np.radians(20) * 6371 / 1500)
    for origin, other in (([170, 0], [-170, 0]), ([0, 80], [180, 80]), ([30, -90], [77, -70])):
        assert covariances(kernel, origin, [other], True) == pytest.approx(expected, abs=0.02)


def test_a_region_across_the_date_line_has_a_local_mesh():
    places = pd.DataFrame({"lat": 50 + PLACES[:, 1], "lon": (PLACES[:, 0] + 359) % 360 - 180})
    mesh = st.Mesh.around(places, 10, margin=200)
    assert mesh.lonlat and mesh.areas.sum() < 1e6
    found = covariances(st.SPDE(mesh, 60.0), [179.5, 51], [[-179.5, 51]], True)
    assert found == pytest.approx(matern(111.2 * np.cos(np.radians(51)) / 60), abs=0.06)


def test_a_mesh_around_data_keeps_its_cutoff_and_holds_them_with_a_margin():
    places = np.vstack([RNG.normal(size=(400, 2)), RNG.normal(8, 0.3, (100, 2))])
    mesh = st.Mesh.around(places, 0.3, margin=2)
    assert KDTree(mesh.nodes).query(mesh.nodes, 2)[0][:, 1].min() >= 0.3
    assert (mesh.locate(places) >= 0).all() and mesh.edges[mesh.locate(places)].max() < 0.7
    assert mesh.locate([places.max(axis=0) + 1, places.max(axis=0) + 9]).clip(max=0).tolist() == [
        0,
        -1,
    ]
    assert mesh.edges.max() > 1 and mesh == st.Mesh.around(places, 0.3, margin=2)


def test_places_are_found_in_the_triangles_that_hold_them():
    mesh, places = st.Mesh(NODES, TRIANGLES), np.vstack([RNG.uniform(-1, 3, (200, 2)), NODES])
    hats = markov.hats(NODES, TRIANGLES, places)
    held = np.take_along_axis(hats, TRIANGLES[mesh.locate(places)], axis=1)
    np.testing.assert_allclose(held.sum(axis=1), 1)


def test_a_place_outside_the_mesh_is_named():
    model = static(st.SPDE(st.Mesh(NODES, TRIANGLES), 0.8))
    fit = st.condition(model, st.Points(VALUES, PLACES))
    with pytest.raises(ValueError, match=r"at \(7, 1\), is outside the mesh"):
        fit.predict(np.array([[1.0, 1], [7, 1]]))
    with pytest.raises(ValueError, match=r"'far', at \(9, 9\), is outside the mesh"):
        st.loglik(model, st.Panel(np.eye(2), [[1.0, 1], [9, 9]], sites=["near", "far"]))
    with pytest.raises(ValueError, match="the mesh has two planar coordinates, but the data"):
        st.loglik(model, st.Points(VALUES, PLACES, lonlat=True))


def test_a_mesh_too_coarse_for_the_fitted_range_warns():
    field = st.Separable(st.SPDE(st.Mesh(NODES, TRIANGLES), 0.1), st.Static(1.0))
    with pytest.warns(st.FitWarning, match="mesh"):
        st.fit(st.Model(field), st.Points(VALUES, PLACES))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: st.Mesh(NODES, TRIANGLES + 1), "counted from 0 to 80; subtract 1"),
        (lambda: st.Mesh(NODES, [*TRIANGLES, TRIANGLES[3, ::-1]]), "triangle 3 is listed twice"),
        (lambda: st.Mesh([*NODES, [9, 9]], TRIANGLES), "node 81 is in no triangle"),
        (lambda: st.Mesh([[0, 0], [1, 1], [2, 2]], [[0, 1, 2]]), "has no area"),
        (lambda: st.Mesh(NODES, TRIANGLES, barrier=WALL + 50), "centre of no triangle"),
        (lambda: st.Mesh(NODES, TRIANGLES, barrier=np.ones(3, bool)), "has 3 flags"),
        (lambda: st.Mesh.around(np.ones((5, 2))), "two or more places"),
        (lambda: st.Mesh.around(np.ones((5, 3))), "two coordinates"),
        (lambda: st.Mesh.around([[0, 0], [1, np.nan]]), "row 1 of the places is not finite"),
        (lambda: st.Mesh.around(PLACES, 0), "cutoff is 0"),
        (lambda: st.Mesh.around(PLACES, 1e-7, max_edge=1e-7), "nodes"),
    ],
)
def test_a_bad_mesh_is_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()
