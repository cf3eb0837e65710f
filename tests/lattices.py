"""STARG models written out cell by cell in NumPy, beside the same models in stjax."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import linalg

import stjax as st
from tests import reference

STEPS, ROWS, COLUMNS = 9, 4, 5
CELLS = ROWS * COLUMNS
VARIANCE, NOISE = 1.3, 0.4
PAIRS = {1: [(1, 0), (0, 1)], 2: [(1, 1), (1, -1)], 3: [(2, 0), (0, 2)]}


def weights(order, boundary, isotropic=True, shape=(ROWS, COLUMNS)):
    """The matrices of one order."""

    def land(index, size):
        if 0 <= index < size:
            return index
        mirror = -1 - index if index < 0 else 2 * size - 1 - index
        return {"torus": index % size, "reflect": mirror}.get(boundary)

    found = np.zeros((2, *shape, *shape))
    for (k, step), sign, r, c in itertools.product(
        enumerate(PAIRS[order]), (1, -1), *map(range, shape)
    ):
        row, column = land(r + sign * step[0], shape[0]), land(c + sign * step[1], shape[1])
        if row is not None and column is not None:
            found[k, r, c, row, column] += 1
    found = found.reshape(2, np.prod(shape), -1)
    found /= found.sum(axis=(0, 2))[:, None] if boundary == "renormalize" else 4
    return [found.sum(axis=0)] if isotropic else list(found)


def covariance(lags, variance, steps, start="stationary"):
    """Of `A_0 x[t] = Σ A_h x[t - h] + u[t]`, over `(time, site)`, from `[A_0, A_1, ...]`."""
    size = len(lags[0])
    if start == "zero":
        whole = operator(lags, steps)
        return variance * np.linalg.inv(whole.T @ whole)
    inverse, transition = np.linalg.inv(lags[0]), companion(lags)
    shocks = np.pad(variance * inverse @ inverse.T, (0, len(transition) - size))
    state = linalg.solve_discrete_lyapunov(transition, shocks)
    autocov = [(np.linalg.matrix_power(transition, u) @ state)[:size, :size] for u in range(steps)]
    return reference.toeplitz(np.array(autocov)).reshape(steps * size, -1)


def operator(lags, steps, *, wrap=False):
    """The matrix that takes a whole field to its innovations."""
    shift = np.roll(np.eye(steps), 1, axis=0) if wrap else np.eye(steps, k=-1)
    powers = (np.linalg.matrix_power(shift, h) * (-1 if h else 1) for h in range(len(lags)))
    return sum(np.kron(power, matrix) for power, matrix in zip(powers, lags, strict=True))


def companion(lags):
    size = len(lags[0])
    top = np.linalg.solve(lags[0], np.hstack(lags[1:] or [0 * lags[0]]))
    return np.vstack([top, np.eye(top.shape[1] - size, top.shape[1])])


def is_stable(lags):
    invertible = np.linalg.eigvals(lags[0]).real.min() > 0
    return invertible and abs(np.linalg.eigvals(companion(lags))).max() < 1


class Case(NamedTuple):
    orders: tuple
    boundary: str = "zero"
    isotropic: bool = True
    start: str = "stationary"
    given: tuple | None = None

    def matrices(self):
        """For each lag, the matrices that have a coefficient."""

        def of(order):
            if self.given:
                return [self.given[order - 1]]
            return weights(order, self.boundary, self.isotropic)

        return [
            [np.eye(CELLS)] * (lag > 0) + [w for k in range(1, order + 1) for w in of(k)]
            for lag, order in enumerate(self.orders)
        ]

    @property
    def phi(self):
        drawn = np.random.default_rng(1).uniform(0.3, 1, sum(map(len, self.matrices())))
        return 0.95 * drawn / drawn.sum() * (-1) ** (np.arange(len(drawn)) % 3 == 1)

    def lags(self, phi=None):
        entries = iter(self.phi if phi is None else phi)
        first, *later = (sum(next(entries) * w for w in lag) for lag in self.matrices())
        return [np.eye(CELLS) - first, *later]

    def covariance(self, steps=STEPS, phi=None, variance=VARIANCE):
        return covariance(self.lags(phi), variance, steps, self.start)

    def field(self, phi=None, variance=VARIANCE):
        phi = self.phi if phi is None else phi
        structure = self.boundary, self.isotropic
        options = {"start": self.start, "weights": self.given}
        return st.STARG(len(self.orders) - 1, self.orders, phi, variance, *structure, **options)

    def model(self, trend="1", noise=NOISE):
        return st.Model(self.field(), trend=trend, noise=noise)


def areal(seed):
    """Row-standardised weights on a directed graph, whose eigenvalues are complex."""
    links = np.random.default_rng(seed).uniform(size=(CELLS, CELLS)) < 0.2
    links = (links | (np.eye(CELLS, k=1) + np.eye(CELLS, k=1 - CELLS) > 0)) * (1 - np.eye(CELLS))
    return links / links.sum(axis=1, keepdims=True)


def panel(gaps=False):
    """With `gaps`: a masked cell, a missing time, and scattered cells."""
    values = 2 + np.random.default_rng(2).normal(size=(STEPS, ROWS, COLUMNS))
    if gaps:
        values[:, 1, 2] = values[4] = values[0, 0, 0] = values[7, 3, 1:4] = np.nan
    return st.Panel.lattice(values)


def table_1(noise=0.5, **options):
    return st.Model(st.STARG(1, 1, [0.5, -0.35, 0.45], 1.0, **options), trend=None, noise=noise)


def blank(*shape):
    return st.Panel.lattice(np.zeros(shape))
