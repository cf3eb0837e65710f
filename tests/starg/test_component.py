import jax
import numpy as np
import pytest
from scipy import sparse

import stjax as st
from stjax.numerics.parameters import parameters
from tests import lattices, reference
from tests.lattices import CELLS, Case

SITES = st.Sites(np.zeros((CELLS, 2)), np.arange(CELLS), lattice=(4, 5))


@pytest.mark.parametrize(
    "case",
    [
        Case((1, 1)),
        Case((2, 2, 1), "reflect"),
        Case((1, 1, 0, 1), "torus", False),
        Case((1, 1), "renormalize"),
        Case((1, 0, 1), given=(lattices.areal(0),)),
        Case((2, 1), "renormalize"),
    ],
)
@pytest.mark.slow
def test_the_fit_reaches_the_whole_stable_region_and_no_more(case):
    field = case.field().anchored(SITES, None).bind(SITES, 1)
    region, random = parameters(field)[0].constraint, np.random.default_rng(0)
    constrain = jax.jit(lambda x: region.constrain(x, x.shape))
    trials = random.normal(size=(300, len(case.phi))) * 1.4 / len(case.phi) ** 0.75
    stable = np.array([lattices.is_stable(case.lags(phi)) for phi in trials])
    assert [bool(region.contains(phi)) for phi in trials] == list(stable)
    assert (abs(trials[stable]).sum(axis=1) > 1).sum() > 10 and (~stable).sum() > 10
    for phi in trials[stable]:
        np.testing.assert_allclose(constrain(region.unconstrain(phi)), phi, atol=1e-10)
    for free in 3 * trials[:30]:
        phi = np.asarray(constrain(free))
        assert np.isnan(phi).all() or lattices.is_stable(case.lags(phi))
    free = region.unconstrain(0.9 * case.phi)
    wanted = reference.gradient(constrain, free, 1e-4).T
    np.testing.assert_allclose(jax.jit(jax.jacobian(constrain))(free), wanted, atol=1e-8)


def test_restrictions_are_the_full_model_with_its_coefficients_tied():
    data = lattices.panel()

    def loglik(phi, **options):
        return float(st.loglik(st.Model(st.STARG(1, 1, phi, 1, **options), noise=1), data))

    assert loglik([0.5, 0.6], restriction="separable") == pytest.approx(loglik([0.5, 0.6, -0.3]))
    assert loglik([0.5, 0.3], restriction="star") == pytest.approx(loglik([0, 0.5, 0.3]))


def test_a_fit_converges_where_the_region_is_a_thin_strip():
    data = st.datasets.ozone_grid_1995_2000()
    years = data.values.reshape(6, 12, -1)
    anomalies = data.with_values((years - years.mean(axis=0)).reshape(data.shape))
    fit = st.fit(st.Model(st.STARG(boundary="reflect"), trend=None), anomalies)
    assert fit.converged and fit.params["phi"][0] > 0.98


def test_names():
    assert st.STARG(1, 1, isotropic=False).names == ["01v", "01h", "10", "11v", "11h"]
    assert st.STARG(2, (2, 1, 0)).names == ["01", "02", "10", "11", "20"]


@pytest.mark.parametrize("own", [False, True])
@pytest.mark.slow
def test_fits_with_gaps_find_the_maximum_and_survive_saving(own, tmp_path):
    matrix = lattices.areal(0) if own else None
    like = np.zeros((60, 4, 5))
    like[5:9, 1, 2] = like[20] = np.nan
    data = st.simulate(0, lattices.table_1(0.2, weights=matrix), st.Panel.lattice(like))
    field = st.STARG(weights=sparse.csr_matrix(matrix) if own else None)
    solver = "dense" if own else "spectral"
    fit = st.fit(st.Model(field, noise=0.2), data, fixed="noise", solver=solver)
    assert fit.converged
    assert list(fit.table().index[:4]) == ["phi[01]", "phi[10]", "phi[11]", "variance"]
    case = Case((1, 1), given=(matrix,) if own else None)

    def loglik(x):
        cov = case.covariance(60, x[:3], x[3]) + 0.2 * np.eye(like.size)
        return reference.loglik(cov, data.values, np.ones((like.size, 1)))

    best, errors = fit.table()[["estimate", "stderr"]].to_numpy()[:4].T
    assert fit.loglik == pytest.approx(loglik(best), rel=1e-10)
    assert abs(reference.gradient(loglik, best) * errors).max() < 0.01
    fit.save(tmp_path / "fit.stjax")
    assert st.load(tmp_path / "fit.stjax").forecast(1).equals(fit.forecast(1))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"phi": [0.1, 0.2]}, r"must be \[φ01, φ10, φ11\]"),
        ({"variance": [1, 2]}, "one number"),
        ({"boundary": "wrap"}, "boundary is 'wrap'"),
        ({"start": "diffuse"}, "start is 'diffuse'"),
        ({"p": 1.5}, "whole number"),
        ({"order": (1, 1, 1)}, "2 of them"),
        ({"p": 0, "order": 0}, "white noise"),
        ({"order": (1, 2), "restriction": "separable"}, "one order for all lags"),
        ({"weights": np.ones((3, 4))}, r"shapes are \[\(3, 4\)\]"),
        ({"weights": np.ones((3, 3))}, "its own neighbour"),
        ({"weights": np.full((3, 3), np.nan)}, "finite"),
        ({"weights": 1 - np.eye(3), "order": 2}, "weights for 1 order"),
        ({"weights": 1 - np.eye(3), "boundary": "torus"}, "lattice's own weights"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        st.STARG(**options)


def test_bad_uses():
    data, model = lattices.panel(), lattices.table_1()
    explosive = st.Model(st.STARG(1, 1, [0.9, 0.5, 0.3], 1), noise=1)
    for given, panel, message in [
        (model, st.Panel(data.values, data.coords), "needs a lattice"),
        (model, lattices.blank(5, 3, 3, 2), "one variable"),
        (lattices.table_1(weights=1 - np.eye(3)), data, "for 3 sites, but the data have 20"),
        (explosive, data, "phi is .* must be stable"),
    ]:
        with pytest.raises(ValueError, match=message):
            st.loglik(given, panel)
    assert jax.jit(st.loglik)(explosive, data) == -np.inf
    with pytest.raises(ValueError, match="fitted sites only"):
        st.condition(model, data).predict([[0.5, 0.5]])


def test_a_huge_lattice_with_no_transform_is_refused_before_any_matrix():
    data = st.Panel.lattice(np.random.default_rng(0).normal(size=(5, 256, 256)))
    with pytest.raises(st.TooLargeError):
        st.fit(st.Model(st.STARG(order=2, boundary="renormalize")), data)
