"""Moment equations for a STARG model with noise, in NumPy or under `jit`.

With `ε[t] = A_0 y[t] - Σ A_h y[t - h]`, and `B` each of `I`, the weight matrices and their products
in pairs:

    E (B y[t - v])ᵀ ε[t] = -noise tr(Bᵀ A_v)                       for v = 1 ... p + 1
    E (B ε[t])ᵀ ε[t]     = variance tr(B) + noise Σ tr(A_hᵀ B A_h)

The first are the Yule-Walker equations, with `A_(p + 1) = 0`.
"""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from stjax.numerics.arrays import namespace
from stjax.numerics.constraints import Constraint
from stjax.starg.terms import Terms
from stjax.starg.weights import Weights

_START_CELLS = 500_000
_ITERATIONS = 40
_STEPS = 0.5 ** np.arange(12)


def _pairs(count: int) -> list[tuple[int, int]]:
    """The factors of each `B`, where 0 is the identity."""
    return list(itertools.combinations_with_replacement(range(count), 2))


def traces(weights: Weights) -> tuple[Any, Any, Any]:
    """`tr(B_sᵀ W_j)`, `tr(W_iᵀ B_s W_j)` and `tr(B_sᵀ B_r)`, each over the number of sites."""
    return _traces(weights) if jax.tree.leaves(weights) else _cached_traces(weights)


def _traces(weights: Weights) -> tuple[Any, Any, Any]:
    xp, plain = namespace(weights), weights.matrices()
    probes = [plain[j] @ plain[i] if i else plain[j] for i, j in _pairs(len(plain))]

    def inner(left: list[Any], right: list[Any]) -> Any:
        return xp.array([[(a * b).sum() for b in right] for a in left]) / plain[0].shape[0]

    triple = xp.stack([inner(plain, [probe @ matrix for matrix in plain]) for probe in probes])
    among = inner(probes, probes)
    return among[:, : len(plain)], triple, among


_cached_traces = functools.lru_cache(8)(_traces)


def fourth_powers(weights: Weights) -> Any:
    """For each matrix, the mean over its rows of the sum of their entries' fourth powers."""
    return namespace(weights).array([(w**4).sum() / w.shape[0] for w in weights.matrices()])


class Equations(NamedTuple):
    """Sample moments, per cell and in units of `scale`, with the traces that go with them.

    Attributes:
        lagged: `(v, B, lag, matrix)` products of `B y[t - v]` with `W y[t - lag]`.
        present: `(B, term, term)` products under `B`, where a term is a `(lag, matrix)`.
        whiteners: They weight the two sets of equations so that each has about unit variance.
        scale: The variance that the Yule-Walker instruments leave in `y`.
        cells: How many the moments average.
    """

    lagged: Any
    present: Any
    traces: tuple[Any, Any, Any]
    whiteners: tuple[Any, Any]
    scale: Any
    cells: Any

    @classmethod
    def of(cls, values: Any, weights: Weights, p: int) -> "Equations":
        """From complete, centred `(time, site)` values with more than `p + 1` times."""
        xp, back = namespace(values, weights), p + 1
        plain = weights.lagged(values)
        pairs = _pairs(len(plain))
        twice = [plain, *(weights.lagged(field) for field in plain[1:])]

        def windows(fields: list[Any], lags: range) -> Any:
            return xp.stack([x[back - h : len(x) - h].ravel() for h in lags for x in fields])

        terms = windows(plain, range(back))
        instruments = windows([twice[i][j] for i, j in pairs], range(1, back + 1))
        cells = terms.shape[1]
        lagged = instruments @ terms.T / cells
        present = []
        for i, j in pairs:
            probed = [weights.lagged(fields[i])[j] if i else fields[j] for fields in twice]
            present.append(terms @ windows(probed, range(back)).T / cells)
        whitener = _whitener(instruments @ instruments.T / cells)
        scale = present[0][0, 0] - ((whitener @ lagged[:, 0]) ** 2).sum()
        found = traces(weights)
        return cls(
            lagged.reshape(back, len(pairs), back, len(plain)) / scale,
            xp.stack(present) / scale,
            found,
            (whitener * scale**0.5, _whitener(2 * found[2])),
            scale,
            cells,
        )

    def residuals(self, polynomial: Any, variance: Any, noise: Any) -> Any:
        """The weighted equations: Yule-Walker's, then the variance's, then the other present ones.

        The arguments may have batch axes first, and variances are in units of `scale`.
        """
        xp = namespace(self, polynomial, variance, noise)
        cross, triple, _ = self.traces
        variance, noise = xp.asarray(variance)[..., None], xp.asarray(noise)[..., None]
        batch, later = polynomial.shape[:-2], np.eye(len(self.lagged), k=1)
        flat = polynomial.reshape(*batch, -1)
        lagged = xp.einsum("vshj,...hj->...vs", self.lagged, polynomial).reshape(*batch, -1)
        leak = ((later @ polynomial) @ cross.T).reshape(*batch, -1)
        present = xp.einsum("sab,...a,...b->...s", self.present, flat, flat)
        present -= noise * xp.einsum("sij,...hi,...hj->...s", triple, polynomial, polynomial)
        both = lagged - noise * leak, present - variance * cross[:, 0]
        return xp.concatenate([x @ w.T for x, w in zip(both, self.whiteners, strict=True)], axis=-1)

    def solve(self, terms: Terms, noise: Any = None) -> tuple[Any, Any, Any]:
        """The least-squares `phi`, variance and noise, unconstrained; `noise` may be known.

        Under `jit` they carry their first-order dependence on the data.
        """
        xp, size = namespace(self, noise), terms.places().shape[1]
        start = np.array([0.0] * size + [0.8] + [0.2] * (noise is None))
        shifts = 1e-3 * np.eye(len(start))

        def residuals(equations: Equations, x: Any) -> Any:
            share = x[..., -1] if noise is None else noise / equations.scale
            return equations.residuals(terms.polynomial(x[..., :size]), x[..., size], share)

        def newton(equations: Equations, x: Any) -> Any:
            # Each equation is quadratic in any one unknown, so central differences are exact.
            slopes = (residuals(held, x + shifts) - residuals(held, x - shifts)) / 2e-3
            normal = slopes @ slopes.T
            normal += 1e-9 * xp.diag(xp.diag(normal) + 1e-9)
            return -xp.linalg.solve(normal, slopes @ residuals(equations, x))

        def improve(_: Any, x: Any) -> Any:
            trials = x + np.append(_STEPS, 0)[:, None] * xp.nan_to_num(newton(held, x))
            return trials[xp.nanargmin((residuals(held, trials) ** 2).sum(axis=1))]

        if xp is np:
            held = self
            x = functools.reduce(lambda x, i: improve(i, x), range(_ITERATIONS), start)
        else:
            held = lax.stop_gradient(self)
            x = lax.stop_gradient(lax.fori_loop(0, _ITERATIONS, improve, xp.asarray(start)))
            step = newton(self, x)
            x += step - lax.stop_gradient(step)
        return x[:size], x[size] * self.scale, x[-1] * self.scale if noise is None else noise


def _whitener(cov: Any) -> Any:
    """`L⁻¹`. The ridge, for repeated equations, changes only how consistent equations are mixed."""
    xp = namespace(cov)
    diagonal = xp.diag(cov)
    ridge = 1e4 * xp.finfo(cov.dtype).eps * xp.where(diagonal > 0, diagonal, diagonal.max())
    return xp.linalg.inv(xp.linalg.cholesky(cov + xp.diag(ridge)))


def filled(values: np.ndarray, weights: Weights) -> np.ndarray:
    """`(time, site)` values with each gap at the mean of its neighbours, for starting values."""
    seen = np.isfinite(values)
    if seen.all():
        return values
    values = np.where(seen, values, 0)
    total, count = (sum(weights.lagged(x)) for x in (values, seen.astype(float)))
    return np.where(seen, values, total / np.where(count > 0, count, 1))


def starting_values(
    values: np.ndarray, weights: Weights, terms: Terms, region: Constraint
) -> tuple[np.ndarray, float, float]:
    """`phi`, variance and noise by moments, moved inside their ranges, for `(time, site)` data."""
    values = values[np.isfinite(values).any(axis=1)]
    values = filled(values[: max(_START_CELLS // values.shape[1], 4 * terms.p + 8)], weights)
    phi, total = np.full(terms.places().shape[1], 0.01), float(np.mean(values**2))
    variance, noise = 0.8 * total, 0.2 * total
    if len(values) > terms.p + 1 and values[terms.p + 1 :].size > 50 * len(phi):
        equations = Equations.of(values, weights, terms.p)
        total = float(equations.scale)
        phi, variance, noise = equations.solve(terms)
        if noise <= 0 or variance <= 0:
            phi, variance, noise = equations.solve(terms, 0.02 * total)
    shrink = 0.005
    while not (region.contains(phi) and region.contains(phi * 1.005)):
        phi, shrink = np.nan_to_num(phi) * (1 - shrink), min(2 * shrink, 0.5)
    return phi, max(float(variance), 1e-3 * total), max(float(noise), 1e-3 * total)
