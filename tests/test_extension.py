"""Users' own models, written with public names only."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from numpyro.infer import MCMC, NUTS

import stjax as st
from tests import reference

COORDS = np.random.default_rng(0).uniform(-1, 1, (12, 2))
LIKE = st.Panel(np.zeros((60, 12)), COORDS)
KEY = jax.random.key(0)


class Cauchy(st.Kernel):
    range: float | None = st.parameter(st.Positive())

    def correlation(self, distance):
        return 1 / (1 + (distance / self.range) ** 2)


class Cycle(st.Process):
    """A damped rotation, by its state-space form."""

    damping: float | None = st.parameter(st.Interval(0, 1))
    angle: float | None = st.parameter(st.Interval(0, np.pi))
    variance: float | None = st.parameter(st.Positive())

    def state_space(self):
        cos, sin = jnp.cos(self.angle), jnp.sin(self.angle)
        turn = self.damping * jnp.array([[cos, sin], [-sin, cos]])
        return st.StateSpace(turn, self.variance * (1 - self.damping**2), [[1.0, 0.0]])


class SameCycle(st.Process):
    """The same, by its autocovariance."""

    damping: float | None = st.parameter(st.Interval(0, 1))
    angle: float | None = st.parameter(st.Interval(0, np.pi))
    variance: float | None = st.parameter(st.Positive())

    def autocovariance(self, lags):
        u = jnp.arange(lags)[:, None, None]
        return self.variance * self.damping**u * jnp.cos(self.angle * u)


@pytest.mark.parametrize("process", [Cycle, SameCycle])
def test_own_kernel_and_process(process):
    truth = st.Model(st.Separable(Cauchy(0.5), process(0.9, 0.7, 2.0)), trend=None, noise=0.3)
    data = st.simulate(KEY, truth, LIKE)
    fit = st.fit(st.Model(st.Separable(Cauchy(), process()), trend=None), data)
    assert fit.converged
    names = ["space.range", "time.damping", "time.angle", "time.variance", "noise"]
    assert fit.wald(lambda p: [p[k].item() for k in names], [0.5, 0.9, 0.7, 2, 0.3]).pvalue > 0.001

    length, damping, angle, variance, noise = (fit.params[name].item() for name in names)
    lags = np.arange(61)[:, None, None]
    signal = reference.separable(
        1 / (1 + (reference.distances(np.vstack([COORDS, [0, 0]])) / length) ** 2),
        reference.toeplitz(variance * damping**lags * np.cos(angle * lags)),
    )
    total = signal + noise * np.eye(len(signal))
    padded = np.pad(data.values[..., 0], (0, 1), constant_values=np.nan)
    assert_allclose(fit.loglik, reference.loglik(total, padded))
    mean, cov = reference.posterior(total, padded, signal[-1:], signal[-1:, -1:])
    found = fit.forecast(1, [[0, 0]])
    assert_allclose([found.prediction.item(), found.sd.item() ** 2], [mean.item(), cov.item()])


class Gneiting(st.Component):
    """A field that is not separable: correlation reaches further at longer lags."""

    range: float | None = st.parameter(st.Positive())
    variance: float | None = st.parameter(st.Positive())

    def autocovariance(self, first, second, lags):
        stretch = 1 + jnp.arange(lags)[:, None, None]
        squared = ((first.position[:, None] - second.position) ** 2).sum(axis=-1)
        cov = self.variance / stretch * jnp.exp(-squared / self.range**2 / stretch)
        return cov[:, :, None, :, None]


def test_own_component():
    like = st.Panel(np.zeros((20, 12)), COORDS)
    data = st.simulate(KEY, st.Model(Gneiting(0.6, 2.0), trend=None, noise=0.3), like)
    fit = st.fit(st.Model(Gneiting(), trend=None), data)
    assert fit.converged
    length, variance, noise = (fit.params[name].item() for name in ("range", "variance", "noise"))
    stretch = 1 + abs(np.subtract.outer(*(np.arange(20),) * 2))[:, None, :, None]
    squared = reference.distances(COORDS)[None, :, None] ** 2
    signal = (variance / stretch * np.exp(-squared / length**2 / stretch)).reshape(240, 240)
    total = signal + noise * np.eye(240)
    assert_allclose(fit.loglik, reference.loglik(total, data.values))
    mean = reference.posterior(total, data.values, signal, signal)[0]
    assert_allclose(fit.smooth().prediction.values.ravel(), mean)


class Warped(st.Kernel):
    kernel: st.Kernel
    network: eqx.Module

    def between(self, first, second):
        warp = jax.vmap(lambda x: x + self.network(x))
        return self.kernel.between(warp(first), warp(second))


class Squeeze(eqx.Module):
    def __call__(self, x):
        return jnp.array([1.5 * jnp.tanh(4 * x[0]), 0])


@pytest.mark.filterwarnings("ignore::stjax.FitWarning")
@pytest.mark.slow
def test_a_neural_network_learns_a_warp_of_space():
    def model(kernel):
        return st.Model(st.Separable(kernel, st.AR(1, 0.5, 1.0)), trend=None, noise=0.1)

    truth = model(Warped(st.Exponential(2.0), Squeeze()))
    data, unseen = (st.simulate(k, truth, st.Panel(np.zeros((300, 12)), COORDS)) for k in (0, 1))
    network = eqx.nn.MLP(2, 2, 8, 1, jnp.tanh, key=KEY)
    plain = st.fit(model(st.Exponential()), data)
    warped = st.fit(model(Warped(st.Exponential(1.0), network)), data, optimizer=optax.adam(0.02))
    worst, learnt, best = (st.loglik(m, unseen) for m in (plain.model, warped.model, truth))
    assert learnt - worst > 0.8 * (best - worst) > 50


class LocalLevel(eqx.Module):
    level: float | None = st.parameter(st.Positive())
    noise: float | None = st.parameter(st.Positive())

    def state_space(self):
        return st.StateSpace(1.0, self.level, 1.0, self.noise, diffuse=True)


def test_a_bare_state_space():
    y = sm.datasets.nile.load().data["volume"].to_numpy()
    fit = st.fit(LocalLevel(), y)
    peer = sm.tsa.UnobservedComponents(y, "llevel", use_exact_diffuse=True)
    assert fit.converged
    # The estimates in Durbin and Koopman's book.
    assert_allclose([fit.params["noise"], fit.params["level"]], [15099, 1469.1], rtol=2e-3)
    expected = peer.smooth([fit.params["noise"], fit.params["level"]])
    assert_allclose(fit.loglik, expected.llf_obs.sum())
    assert_allclose(fit.smooth().mean[:, 0], expected.smoothed_state[0])
    assert_allclose(fit.forecast(2).mean[:, 0], expected.forecast(2))


class Offset(eqx.Module):
    offset: float | None = st.parameter()
    noise: float | None = st.parameter(st.Positive())

    def state_space(self):
        return st.StateSpace(0.0, 0.0, 1.0, self.noise, obs_offset=self.offset)


def test_a_real_parameter_in_large_units():
    y = np.random.default_rng(0).normal(3e6, 1e6, size=100)
    fit = st.fit(Offset(1e6, 1e11), y)
    assert_allclose(
        [fit.params["offset"], fit.stderr["offset"]], [y.mean(), y.std() / 10], rtol=1e-3
    )


@pytest.mark.slow
def test_a_bayesian_kriged_kalman_filter():
    def kriged(ar, noise):
        basis = st.PrincipalFields(st.Exponential(1.0), rank=2)
        return st.Model(st.LowRank(basis, st.AR(1, ar, 0.5)), trend=None, noise=noise)

    data = st.simulate(KEY, kriged(0.7, 0.4), LIKE)

    def joint():
        ar = numpyro.sample("ar", dist.Uniform(0, 1))
        noise = numpyro.sample("noise", dist.Uniform(0, 2))
        numpyro.factor("data", st.loglik(kriged(ar, noise), data))

    sampler = MCMC(NUTS(joint), num_warmup=150, num_samples=400, progress_bar=False)
    sampler.run(KEY)
    draws = np.stack([sampler.get_samples()[name] for name in ("ar", "noise")], axis=1)

    grid = np.stack(
        np.meshgrid(np.linspace(0.45, 0.95, 21), np.linspace(0.25, 0.6, 21)), -1
    ).reshape(-1, 2)
    weights = jax.nn.softmax(jax.lax.map(lambda x: st.loglik(kriged(*x), data), grid))
    mean = weights @ grid
    sd = np.sqrt(weights @ (grid - mean) ** 2)
    assert_allclose((draws.mean(axis=0) - mean) / sd, 0, atol=0.3)
    assert_allclose(draws.std(axis=0), sd, rtol=0.25)


class Scaled(st.Kernel):
    """Exponential, with a standard deviation that a covariate gives."""

    site_covariates = ("size",)
    range: float | None = st.parameter(st.Positive())

    def matrix(self, first, second):
        sizes = first.covariates["size"][:, None] * second.covariates["size"]
        return sizes * st.Exponential(self.range).matrix(first, second)

    def diagonal(self, sites):
        return sites.covariates["size"] ** 2


class Undeclared(Scaled):
    site_covariates = ()


def test_a_kernel_reads_the_covariates_that_it_declares():
    rng = np.random.default_rng(0)
    places, size, values = rng.uniform(size=(6, 2)), rng.uniform(1, 2, 6), rng.normal(size=(1, 6))
    data = st.Panel(values, places, covariates={"size": size})

    def model(kernel):
        return st.Model(st.Separable(kernel, st.Independent(1.0)), None, noise=0.2)

    cov = np.outer(size, size) * np.exp(-reference.distances(places) / 0.5) + 0.2 * np.eye(6)
    expected = reference.loglik(cov, values.ravel())
    assert st.loglik(model(Scaled(0.5)), data) == pytest.approx(expected)
    with pytest.raises(ValueError, match=r"site_covariates = \('size',\)"):
        st.loglik(model(Undeclared(0.5)), data)
    with pytest.raises(TypeError, match="Scaled reads size"):
        st.Anisotropic(Scaled(0.5))
