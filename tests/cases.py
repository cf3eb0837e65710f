"""Small models, each with its covariance written out in NumPy.

A case takes `x`, which moves all its parameters, and gives the model or the covariance of the
signal over flattened `(time, site, variable)`.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

import stjax as st
from tests import reference

STEPS, HORIZON = 9, 2
SCATTERED = np.random.default_rng(0).uniform(0, 2, size=(5, 2))
SQUARE = np.array([[0.0, 0], [0, 1], [1, 0], [1, 1]])
GRID = np.array([[x, y] for x in range(5) for y in range(5)]) / 2
NEW = np.array([[0.7, 0.4], [2.2, 1.1]])
PHI = np.array([[0.45, 0.15], [-0.2, 0.35]])
THETA = np.array([[0.3, -0.1], [0.2, 0.4]])
SIGMA = np.array([[1.0, 0.4], [0.4, 2.0]])


@dataclasses.dataclass
class Case:
    parts: Callable
    cov: Callable
    variables: int = 1
    coords: np.ndarray = dataclasses.field(default_factory=SCATTERED.copy)
    noise: float = 0.3
    gaps: bool = True

    def model(self, x, trend="w"):
        return st.Model(self.parts(1 + x), trend=trend, noise=self.noise and self.noises(x))

    def noises(self, x):
        return self.noise * (1 + x[0] - x[1]) * (1 + np.arange(self.variables))

    def data(self):
        rng = np.random.default_rng(1)
        values = 3 + rng.normal(size=(STEPS, len(self.coords), self.variables))
        if self.gaps:
            values[[0, 2, 2, 6], [1, 0, 3, 2], [0, 0, -1, -1]] = np.nan
        values[4] = np.nan if self.gaps or self.noise else values[4]
        return st.Panel(values, self.coords, covariates={"w": covariate(self.coords, STEPS)})

    def design(self, coords, steps):
        columns = np.stack([np.ones(steps * len(coords)), covariate(coords, steps).ravel()], axis=1)
        return np.kron(columns, np.eye(self.variables))

    def signal(self, x, coords, steps):
        return self.cov(1 + x, coords, steps)

    def total(self, x):
        noise = np.tile(self.noises(x), STEPS * len(self.coords))
        return self.signal(x, self.coords, STEPS) + np.diag(noise)


def covariate(coords, steps):
    return np.sin(np.arange(steps)[:, None] + 3 * coords[:, 0])


def exponential(coords, length, nugget=0.0):
    return (1 - nugget) * np.exp(-reference.distances(coords) / length) + nugget * np.eye(
        len(coords)
    )


def arma(ar, ma, cov, steps, terms=120):
    cov = np.atleast_2d(cov)
    ar, ma = (np.reshape(m, (-1, *cov.shape)) for m in (ar, ma))
    weights = reference.ma_weights(ar, ma, terms) if len(ar) + len(ma) else np.eye(len(cov))[None]
    return reference.toeplitz(reference.autocovariance(weights, cov, steps))


def low_rank(functions, time, variables=1):
    """For coefficients ordered `(variable, function)`."""
    steps, rank = len(time), functions.shape[1]
    time = time.reshape(steps, variables, rank, steps, variables, rank)
    full = np.einsum("ia,tvaswb,jb->tivsjw", functions, time, functions)
    return full.reshape(np.prod(full.shape[:3]), -1)


def waves(coords):
    return np.cos(coords[:, :1] * [0.0, 1.0, 2.5])


def ar1(**options):
    return Case(
        lambda k: st.Separable(st.Exponential(0.9 * k[0]), st.AR(1, 0.6 * k[1], 1.5 * k[0] * k[1])),
        lambda k, c, n: reference.separable(
            exponential(c, 0.9 * k[0]), arma(0.6 * k[1], [], 1.5 * k[0] * k[1], n)
        ),
        **options,
    )


def with_station_effects(**options):
    return Case(
        lambda k: {
            "local": st.Separable(st.White(), st.AR(1, 0.3 * k[0], 0.4)),
            "field": st.Separable(
                st.Exponential(k[0], nugget=0.1 * k[1]),
                st.VARMA(1, 1, PHI * k[1], THETA * k[0], SIGMA * k[1]),
            ),
            "station": st.Separable(st.White(), st.Static(0.5 * SIGMA * k[0])),
        },
        lambda k, c, n: (
            reference.separable(
                exponential(c, k[0], 0.1 * k[1]), arma(PHI * k[1], THETA * k[0], SIGMA * k[1], n)
            )
            + reference.separable(
                np.eye(len(c)), arma(0.3 * k[0] * np.eye(2), [], 0.4 * np.eye(2), n)
            )
            + reference.separable(
                np.eye(len(c)), reference.toeplitz(np.array([0.5 * SIGMA * k[0]] * n))
            )
        ),
        variables=2,
        **options,
    )


def varma():
    return Case(
        lambda k: st.Separable(st.Exponential(k[0]), st.VARMA(1, 1, PHI * k[1], THETA, SIGMA)),
        lambda k, c, n: reference.separable(
            exponential(c, k[0]), arma(PHI * k[1], THETA, SIGMA, n)
        ),
        variables=2,
    )


def two_kernels():
    return Case(
        lambda k: [
            st.Separable(st.Exponential(k[0]), st.AR(2, np.array([0.5, -0.3]) * k[1], 1.0)),
            st.Separable(st.Exponential(0.4 * k[1]), st.Independent(0.7 * k[0])),
        ],
        lambda k, c, n: (
            reference.separable(
                exponential(c, k[0]), arma(np.array([0.5, -0.3]) * k[1], [], 1.0, n)
            )
            + reference.separable(exponential(c, 0.4 * k[1]), arma([], [], 0.7 * k[0], n))
        ),
    )


def long_memory(**options):
    d, none = np.array([0.35, -0.15]), np.zeros((0, 2, 2))
    return Case(
        lambda k: st.Separable(
            st.Exponential(k[0]), st.VARFIMA(0, 1, d * k[1], ma=THETA * k[0], cov=SIGMA)
        ),
        lambda k, c, n: reference.separable(
            exponential(c, k[0]),
            reference.toeplitz(
                reference.varfima(d * k[1], none, THETA[None] * k[0], SIGMA, n, terms=3)
            ),
        ),
        variables=2,
        **options,
    )


def coefficients(**options):
    return Case(
        lambda k: st.LowRank(
            st.Cosine([0.0, 1.0, 2.5], [0.0]), st.AR(1, 0.6 * k[0], np.arange(1, 7) * k[1] / 3)
        ),
        lambda k, c, n: low_rank(
            waves(c), arma(0.6 * k[0] * np.eye(6), [], np.diag(np.arange(1, 7) * k[1] / 3), n), 2
        ),
        variables=2,
        **options,
    )


def correlated_error(**options):
    return Case(
        lambda k: {
            "mean": st.LowRank(st.Cosine([0.0, 1.0, 2.5], [0.0]), st.AR(1, 0.6 * k[0], k[1])),
            "error": st.Separable(st.Exponential(k[1], nugget=0.1), st.Independent(0.7 * k[0])),
        },
        lambda k, c, n: (
            low_rank(waves(c), arma(0.6 * k[0] * np.eye(3), [], k[1] * np.eye(3), n))
            + reference.separable(exponential(c, k[1], 0.1), arma([], [], 0.7 * k[0], n))
        ),
        **options,
    )


def varying():
    ar = np.stack([PHI, 0.2 * THETA, -0.1 * PHI.T])

    def cov(k, coords, steps):
        local = np.tensordot(waves(coords), ar * k[1], 1)
        transition = np.einsum("ij,iab->iajb", np.eye(len(coords)), local).reshape(
            2 * len(coords), -1
        )
        full = arma(transition, [], np.kron(exponential(coords, k[0]), SIGMA), steps)
        return full.reshape(steps * len(transition), -1)

    basis = st.Cosine([0.0, 1.0, 2.5], [0.0])
    return Case(lambda k: st.VaryingVAR(st.Exponential(k[0]), basis, ar * k[1], SIGMA), cov, 2)


def advection():
    """New sites follow the regression on the fitted sites at their own time and the one before."""
    count = len(SCATTERED)

    def cov(k, coords, steps):
        wind, damping = np.array([0.3, -0.2]) * k[1], 0.7 * k[0]
        now = 1.5 * exponential(coords, k[0])
        lagged = 1.5 * damping * np.exp(-reference.distances(coords + wind, coords) / k[0])
        transition = np.linalg.solve(now[:count, :count], lagged[:count, :count]).T
        shocks = now[:count, :count] - transition @ lagged[:count, :count]
        own = arma(transition, [], shocks, steps + 1).reshape((steps + 1) * count, -1)
        cross = np.hstack([lagged[:count].T, now[:, :count]])
        weights = np.linalg.solve(own[: 2 * count, : 2 * count], cross.T).T
        loading = np.kron(np.eye(steps, steps + 1), weights[:, :count])
        loading += np.kron(np.eye(steps, steps + 1, 1), weights[:, count:])
        return loading @ own @ loading.T + np.kron(np.eye(steps), now - weights @ cross.T)

    return Case(
        lambda k: st.Advection(st.Exponential(k[0]), np.array([0.3, -0.2]) * k[1], 0.7 * k[0], 1.5),
        cov,
    )


CASES = {
    "ar1": ar1(),
    "square": ar1(coords=SQUARE, gaps=False, noise=0),
    "grid": ar1(coords=GRID),
    "stations": with_station_effects(),
    "varma": varma(),
    "two_kernels": two_kernels(),
    "long_memory": long_memory(coords=SQUARE),
    "long_memory_exact": long_memory(noise=0, gaps=False),
    "coefficients": coefficients(),
    "correlated_error": correlated_error(gaps=False),
    "varying": varying(),
    "advection": advection(),
}
