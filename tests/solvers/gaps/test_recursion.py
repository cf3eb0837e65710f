"""Gaps and static fields in the eigenbasis, against the dense NumPy Gaussian.

Each model compiles once, with the gap pattern as an argument, and then meets many seeded patterns.
"""

import functools

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import stjax as st
from stjax.kalman.forms import Sequential
from stjax.models.encoder import Encoder
from stjax.models.problem import observe
from stjax.solvers.dense import Dense
from stjax.solvers.eigen import Eigen
from stjax.solvers.gaps import elimination, solver
from stjax.solvers.gaps.groups import Groups, Packing
from tests import reference
from tests.cases import GRID, NEW, PHI, SIGMA, THETA, Case, arma, covariate, exponential

STEPS, X = 14, np.zeros(2)
SCATTERED = np.random.default_rng(0).uniform(0, 2, size=(11, 2))


def field(k, coords, steps):
    return reference.separable(exponential(coords, k[0]), arma(0.6 * k[1], [], 1.5 * k[0], steps))


def static(space, cov, steps):
    return reference.separable(space, reference.toeplitz(np.array([np.atleast_2d(cov)] * steps)))


def moving(k):
    return st.Separable(st.Exponential(k[0]), st.AR(1, 0.6 * k[1], 1.5 * k[0]))


class BySite(Case):
    """Each site has its own noise, and one has none."""

    def model(self, x, trend="w"):
        return st.Model(self.parts(1 + x), trend, noise=self.noises(x), noise_by="site")

    def noises(self, x):
        return np.linspace(0, 1, len(self.coords)) ** 2 + np.arange(len(self.coords)) * x[0] / 9

    def total(self, x):
        return self.signal(x, self.coords, STEPS) + np.diag(np.tile(self.noises(x), STEPS))


class Plain(Case):
    def total(self, x):
        noise = np.tile(self.noises(x), STEPS * len(self.coords))
        return self.signal(x, self.coords, STEPS) + np.diag(noise)


CASES = {
    "tied and noise-free": Plain(moving, field, coords=GRID, noise=0),
    "static, by site": BySite(
        lambda k: [st.Separable(st.Exponential(0.4 * k[1]), st.Static(2 * k[0])), moving(k)],
        lambda k, c, n: field(k, c, n) + static(exponential(c, 0.4 * k[1]), 2 * k[0], n),
        coords=SCATTERED,
    ),
    "everything": Plain(
        lambda k: [
            st.Separable(st.White(), st.Static(0.5 * SIGMA * k[0])),
            st.Separable(st.White(), st.AR(1, 0.3 * k[0], 0.4)),
            st.Separable(st.Exponential(0.5 * k[1]), st.Static(SIGMA[::-1, ::-1] * k[1])),
            st.Separable(st.Exponential(k[0]), st.VARMA(1, 1, PHI * k[1], THETA * k[0], SIGMA)),
        ],
        lambda k, c, n: (
            static(np.eye(len(c)), 0.5 * SIGMA * k[0], n)
            + reference.separable(
                np.eye(len(c)), arma(0.3 * k[0] * np.eye(2), [], 0.4 * np.eye(2), n)
            )
            + static(exponential(c, 0.5 * k[1]), SIGMA[::-1, ::-1] * k[1], n)
            + reference.separable(exponential(c, k[0]), arma(PHI * k[1], THETA * k[0], SIGMA, n))
        ),
        variables=2,
        coords=SCATTERED,
    ),
}
cases = pytest.mark.parametrize("name", CASES)
MOST = 96


def gappy(case, seed):
    """Scattered gaps, runs, a station that opens late or never, and a bad or an empty day."""
    rng = np.random.default_rng(seed)
    values = 3 + rng.normal(size=(STEPS, len(case.coords), case.variables))
    sites = rng.permutation(len(case.coords))
    values[rng.uniform(size=values.shape) < rng.choice([0, 0.02, 0.08])] = np.nan
    values[: rng.choice([0, 5, STEPS]), sites[0]] = np.nan
    values[rng.integers(STEPS) :][:4, sites[1], -1] = np.nan
    values[rng.integers(STEPS), sites[: rng.choice([0, len(sites) - 1])]] = np.nan
    values[rng.choice([0, 6, STEPS - 1]), :, : rng.integers(3)] = np.nan
    return values


def panel(case, values, **options):
    return st.Panel(values, case.coords, covariates={"w": covariate(case.coords, STEPS)}, **options)


def loglik(case, method, x, values):
    return st.loglik(
        case.model(x), panel(case, values, max_gaps=MOST), solver="eigen", method=method
    )


def dense(case, values, x, reml=False):
    return reference.loglik(case.total(x), values, case.design(case.coords, STEPS), reml=reml)


@cases
def test_value_and_gradient_for_any_pattern(name):
    case, reml = CASES[name], name == "everything"
    ours = jax.jit(jax.value_and_grad(functools.partial(loglik, case, "reml" if reml else "ml")))
    for seed in range(12):
        values = gappy(case, seed)
        value, gradient = ours(X, values)
        theirs = functools.partial(dense, case, values, reml=reml)
        assert_allclose(value, theirs(X), rtol=1e-11)
        assert_allclose(gradient, reference.gradient(theirs, X), rtol=1e-8, atol=1e-8)
    values[1:, 1:] = np.nan
    assert ours(X, values)[0] == -np.inf  # more gaps than were declared


def test_states_are_recomputed_when_they_are_too_many_to_keep(monkeypatch):
    monkeypatch.setattr(elimination, "TAPE_BYTES", 0)
    monkeypatch.setattr(solver, "_LONG_TAPE", 0)
    case = Plain(moving, field, coords=SCATTERED)
    values = gappy(case, 1)
    values[:, :5] = np.nan
    found = jax.jit(
        jax.grad(lambda x: st.loglik(case.model(x), panel(case, values), solver="eigen"))
    )
    assert_allclose(found(X), reference.gradient(lambda x: dense(case, values, x), X), rtol=1e-8)


def test_the_groups_counted_beforehand_are_those_that_are_formed():
    rng, packing = np.random.default_rng(0), Packing(4, (16, 40))

    @functools.partial(jax.jit, static_argnums=1)
    def formed(missing, room):
        return Groups.of(missing, missing.size, packing, room=room)

    for share in np.linspace(0.01, 0.6, 30):
        missing = rng.uniform(size=(30, 40, 1)) < share * rng.uniform(size=(30, 1, 1)) ** 2
        count = packing.groups(missing.sum(axis=(1, 2)))
        assert formed(missing, None).used == count
        assert formed(missing, 8).fits == (count <= 8)


def test_noise_by_site_on_complete_data_with_ties():
    case = BySite(moving, field, coords=GRID)
    case.noises = lambda x: (0.2 + x[0] / 5) * (1 + (1 + x[1]) * ((GRID - 1) ** 2).sum(axis=1))
    values = np.random.default_rng(0).normal(size=(STEPS, len(GRID), 1))

    def slopes(x):
        value, gradient = jax.value_and_grad(
            lambda x: st.loglik(case.model(x), panel(case, values), solver="eigen")
        )(x)
        return gradient, (value, gradient)

    hessian, (value, gradient) = jax.jit(jax.jacfwd(slopes, has_aux=True))(X)
    theirs = functools.partial(dense, case, values)
    assert_allclose(value, theirs(X), rtol=1e-11)
    assert_allclose(gradient, reference.gradient(theirs, X), rtol=1e-8)
    assert_allclose(hessian, reference.hessian(theirs, X), rtol=1e-6)


@pytest.fixture
def recursive(monkeypatch):
    """On problems this small the other ways of the eigen solver are cheaper."""
    monkeypatch.setattr(Eigen, "direct", classmethod(lambda *_: "not in this test"))


def posterior(case, values, coords, steps):
    padded = np.full((steps, len(coords), case.variables), np.nan)
    padded[:STEPS, : len(case.coords)] = values
    signal, design = case.signal(X, coords, steps), case.design(coords, steps)
    noise = np.zeros(padded.shape)
    noise[:, : len(case.coords)] = case.noises(X).reshape(-1, case.variables)
    mean, cov = reference.posterior(
        signal + np.diag(noise.ravel()), padded, signal, signal, design, design
    )
    return mean.reshape(padded.shape), np.diag(cov).reshape(padded.shape), noise


@cases
@pytest.mark.usefixtures("recursive")
def test_posterior_at_old_and_new_sites_and_times(name):
    case, steps = CASES[name], STEPS + 2
    values, coords = gappy(case, 3), np.vstack([case.coords, NEW])
    fit = st.condition(case.model(X), panel(case, values), solver="eigen")
    at = st.Panel(
        np.zeros((steps, len(coords))), coords, covariates={"w": covariate(coords, steps)}
    )
    times = slice(4, None) if name == "static, by site" else slice(None)
    found = fit.predict(at.select(times=times))
    mean, variance, _ = posterior(case, values, coords, steps)
    assert_allclose(found.prediction, mean[times], atol=1e-9)
    assert_allclose(found.sd**2, variance[times], atol=1e-9)


def recursion_for(case, values, task):
    data = panel(case, values)
    encoder = Encoder(case.model(X), data)
    model, problem = encoder.bind(case.model(X)), encoder.problem(data)
    return Eigen.recursive(model, problem, task).solver, model.parts, observe(model, problem)[0]


@pytest.mark.parametrize("name", ["static, by site", "everything"])
def test_leaving_each_site_out(name):
    case = CASES[name]
    values = gappy(case, 3)
    solver, *inputs = recursion_for(case, values, "precision")
    errors, variance = eqx.filter_jit(type(solver).held_out)(solver, *inputs)
    for site in range(len(case.coords)):
        rest = np.where((np.arange(len(case.coords)) == site)[:, None], np.nan, values)
        mean, signal, noise = (x[:, site] for x in posterior(case, rest, case.coords, STEPS))
        seen = np.isfinite(values[:, site])
        assert_allclose(errors[:, site][seen], (values[:, site] - mean)[seen], atol=1e-9)
        assert_allclose(variance[:, site][seen], (signal + noise)[seen], atol=1e-9)


@pytest.mark.parametrize("name", ["static, by site", "everything"])
def test_the_state_handed_over_is_the_dense_filters(name):
    case = CASES[name]
    solver, parts, observations = recursion_for(case, gappy(case, 3), "likelihood")
    found = eqx.filter_jit(type(solver).handover)(solver, parts, observations)
    expected = eqx.filter_jit(lambda *a: Dense(Sequential()).smooth(*a, None, 0, None))(
        parts, observations
    )
    theirs = expected.logdet, expected.gram, expected.after
    for ours, right in zip(jax.tree.leaves(found), jax.tree.leaves(theirs), strict=True):
        assert_allclose(ours, right, atol=1e-9)
