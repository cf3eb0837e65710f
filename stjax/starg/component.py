"""The generalised space-time autoregression of Di Giacinto, Dryden, Ippoliti and Romagnoli."""

from collections.abc import Sequence
from typing import Any, ClassVar, Literal, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from stjax.data.index import Index
from stjax.kalman.operators import Repeated
from stjax.kalman.statespace import StateSpace
from stjax.models.component import Component
from stjax.numerics.arrays import as_float, is_traced
from stjax.numerics.constraints import Constraint, Positive, Real
from stjax.numerics.eigenbasis import Eigenbasis, Modes
from stjax.numerics.parameters import constant, fill, parameter, replace
from stjax.space.sites import Sites
from stjax.starg.moments import starting_values
from stjax.starg.site_names import Names, as_names, is_numbering, rows_for
from stjax.starg.stability import StableMatrices, StableModes
from stjax.starg.terms import Terms, by_mode, reduced_form
from stjax.starg.weights import BOUNDARIES, Areal, Stencils, Weights, as_matrices, ring
from stjax.time import companion as modes
from stjax.time.process import Inputs

_MOST_CELLS = 4096


def _region(model: "STARG") -> Constraint:
    if model.shape is None:
        return Real()
    weights = model.neighbours
    if model.weights is None and model.sites > _MOST_CELLS and weights.waves() is None:
        # The endless lattice stands in where a matrix over the cells is out of reach.
        weights = replace(weights, shape=(128, 128), boundary="torus")
    # Up to two lags, a mode is stable under conditions that are linear in its eigenvalues.
    eigenvalues = weights.extremes() if model.p <= 2 else weights.eigenvalues()
    if eigenvalues is None:
        return StableMatrices(terms=model.terms, weights=weights, sites=model.sites)
    return StableModes(model.terms, eigenvalues)


class STARG(Component):
    """`x[t] = Σ φ_hk W_k x[t - h] + u[t]`, over time lags `h` from 0 and spatial orders `k`.

    `W_0 = I`, which lag 0 leaves out, and `W_k` averages the neighbours of order `k`: the four
    nearest cells, then the four diagonal ones, and so on by distance.

    Args:
        p: The number of time lags.
        order: The spatial order, or one for each lag from 0 to `p`. By default 1, or the number
            of `weights`.
        phi: By time lag, then spatial order, then direction: `[φ01, φ10, φ11]`. See `names`.
        variance: Of `u`.
        boundary: A neighbour beyond the edge is `"zero"`, its mirror image (`"reflect"`) or on the
            far side (`"torus"`); `"renormalize"` averages the neighbours that there are.
        isotropic: If not, each pair of opposite neighbours has its own coefficient, the vertical
            pair first.
        restriction: `"star"` has no neighbours at lag 0. `"separable"` has `φ_hk = -φ_h0 φ_0k`,
            and `phi` leaves those out.
        weights: For areal data, in place of a lattice: a `(site, site)` array or SciPy sparse
            matrix in the order of the data's sites, a DataFrame or DataArray whose axes are
            matched to them by name, or a list with one for each order. Symmetric ones are
            decomposed once, which makes thousands of sites quick.
        start: `"stationary"`, or `"zero"` for a field that is 0 before the first time.
    """

    marginal: ClassVar[bool] = False

    phi: Any = parameter(_region)
    variance: Any = parameter(Positive())
    p: int = eqx.field(static=True, default=1)
    order: tuple[int, ...] = eqx.field(static=True, default=(1, 1))
    boundary: str = eqx.field(static=True, default="zero")
    isotropic: bool = eqx.field(static=True, default=True)
    separable_in_time: bool = eqx.field(static=True, default=False)
    stationary: bool = eqx.field(static=True, default=True)
    shape: tuple[int, ...] | None = eqx.field(static=True, default=None, repr=False)
    weights: Any = constant(default=None)
    spectrum: Any = constant(default=None, repr=False)
    basis: Any = eqx.field(default=None, repr=False, metadata={"constant": True, "derived": True})
    site_names: Names | None = eqx.field(
        static=True, default=None, repr=False, metadata={"derived": True}
    )

    def __init__(
        self,
        p: int = 1,
        order: int | Sequence[int] | None = None,
        phi: Any = None,
        variance: Any = None,
        boundary: Literal["zero", "reflect", "torus", "renormalize"] = "zero",
        isotropic: bool = True,
        *,
        restriction: Literal["star", "separable"] | None = None,
        weights: Any = None,
        start: Literal["stationary", "zero"] = "stationary",
    ) -> None:
        _check_choice("boundary", boundary, tuple(BOUNDARIES))
        _check_choice("restriction", restriction, (None, "star", "separable"))
        _check_choice("start", start, ("stationary", "zero"))
        given, self.site_names = (None, None) if weights is None else as_matrices(weights)
        most = 1 if given is None else len(given)
        self.order = _orders(p, most if order is None else order, restriction)
        if given is not None and (boundary != "zero" or not isotropic):
            raise ValueError(
                "boundary and isotropic describe a lattice's own weights; with weights=, give "
                "the matrices that you want, one for each coefficient of a lag"
            )
        if given is not None and max(self.order) > most:
            raise ValueError(f"order is {order}, but there are weights for {most} order(s)")
        self.p, self.boundary, self.isotropic = int(p), boundary, bool(isotropic)
        self.separable_in_time, self.stationary = restriction == "separable", start == "stationary"
        self.weights = None if given is None else given[: max(self.order)]
        self.shape, self.spectrum, self.basis = None, None, _basis(self.weights)
        self.phi, self.variance = _sized("phi", phi, self.names), _sized("variance", variance, None)

    def _directions(self, order: int) -> list[str]:
        """A name for each weight matrix up to this order."""
        if self.isotropic:
            return [str(k) for k in range(1, order + 1)]
        plain = {(1, 0): "v", (0, 1): "h"}
        steps = ((k, step) for k in range(1, order + 1) for step in ring(k))
        return [f"{k}{plain.get(step, '({},{})'.format(*step))}" for k, step in steps]

    @property
    def terms(self) -> Terms:
        return Terms(tuple(len(self._directions(k)) for k in self.order), self.separable_in_time)

    @property
    def names(self) -> list[str]:
        """For each entry of `phi`: the lag, the order, and any direction or `(rows, columns)`."""
        matrices = ["0", *self._directions(max(self.order))]
        return [f"{lag}{matrices[matrix]}" for lag, matrix in self.terms.places().T]

    def labels(self, name: str) -> list[list[str]] | None:
        return [self.names] if name == "phi" else None

    @property
    def sites(self) -> int:
        return int(np.prod(self.shape or 0))

    @property
    def neighbours(self) -> Weights:
        """The weight matrices, once the model is bound to data."""
        if self.weights is not None:
            return Areal(self.weights, self.spectrum, self.basis)
        shape: Any = self.shape
        return Stencils(shape, max(self.order), self.boundary, self.isotropic)

    def polynomial(self) -> Float[Array, "lag matrix"]:
        """`c` such that `u[t] = Σ c[h, j] W_j x[t - h]`."""
        return self.terms.polynomial(self.phi)

    def aligned(self, index: Index) -> Self:
        if self.weights is None:
            return self
        sites = as_names(index.site_names())
        rows = None if self.site_names is None else rows_for(self.site_names, sites)
        named = replace(self, site_names=None if is_numbering(sites) else sites)
        if rows is None:
            return named
        weights = self.weights[:, rows][:, :, rows]
        if len(rows) < self.weights.shape[1]:
            fewer = replace(named, weights=weights, basis=_basis(weights), spectrum=None)
            return fewer if self.spectrum is None or is_traced(weights) else fewer._with_spectrum()
        basis = self.basis and replace(self.basis, vectors=self.basis.vectors[rows])
        return replace(named, weights=weights, basis=basis)

    def anchored(self, sites: Sites, residuals: np.ndarray) -> Self:
        return self._with_spectrum()

    def _with_spectrum(self) -> Self:
        known = self.spectrum is not None or self.basis is not None
        if self.weights is None or len(self.weights) != 1 or known:
            return self
        return replace(self, spectrum=np.real_if_close(np.linalg.eigvals(self.weights[0]), 1e4))

    def bind(self, sites: Sites, variables: int) -> Self:
        if variables != 1:
            raise ValueError(
                f"STARG describes one variable, but the data have {variables}; choose one with "
                "data.select(variables=...)"
            )
        if self.weights is None and sites.lattice is None:
            raise ValueError(
                "STARG needs a lattice, from st.Panel.lattice(values) or data.as_lattice(); for "
                "other sites give it weights="
            )
        if self.weights is None:
            return replace(self, shape=sites.lattice)
        if self.weights.shape[1] != len(sites):
            raise ValueError(
                f"the weights are for {self.weights.shape[1]} sites, but the data have {len(sites)}"
            )
        return replace(self, shape=(len(sites),), basis=self.basis or _basis(self.weights))

    def start(
        self, sites: Sites, residuals: np.ndarray, inputs: Inputs, share: float
    ) -> tuple[Self, np.ndarray]:
        if self.phi is not None and self.variance is not None:
            return self, residuals
        phi, variance, _ = self._by_moments(residuals)
        return fill(self, phi=phi, variance=variance * min(share / 0.85, 1)), residuals

    def start_noise(self, residuals: np.ndarray) -> np.ndarray:
        return np.array([self._by_moments(residuals)[2]])

    def _by_moments(self, residuals: np.ndarray) -> tuple[np.ndarray, float, float]:
        return starting_values(residuals[..., 0], self.neighbours, self.terms, _region(self))

    def outline(self, sites: Sites) -> tuple[int, int]:
        return max(self.p, 1) * len(sites), 0

    def state_space(self, sites: Sites) -> StateSpace:
        polynomial = jnp.asarray(self.polynomial())
        inverse, transition = reduced_form(polynomial, self.neighbours, len(sites))
        cov = jnp.pad(self.variance * inverse @ inverse.T, (0, len(transition) - len(sites)))
        design = jnp.eye(len(sites), len(transition))
        if self.p <= 1:
            design = Repeated(np.ones((1, 1)), len(sites))
        return StateSpace(transition, cov, design, initial_cov=None if self.stationary else cov)

    def waves(self) -> Modes | None:
        return self.neighbours.waves()

    def wave_series(self) -> tuple[Array, Array, bool]:
        first, ar = by_mode(jnp.asarray(self.polynomial()), self.neighbours.eigenvalues())
        return ar if self.p else 0 * first[None], self.variance / first**2, self.stationary

    def draws_by_matrix(self, sites: Sites) -> bool:
        return self.waves() is None

    def simulate(
        self, key: PRNGKeyArray, sites: Sites, extra: Sites | None, steps: int, count: int
    ) -> Float[Array, "time site variable draw"]:
        waves = self.waves()
        if waves is None:
            return super().simulate(key, sites, extra, steps, count)
        shocks = jax.random.normal(key, (steps, count, len(sites)))
        draws = modes.colour(*self.wave_series(), shocks)
        return waves.inverse(draws).swapaxes(1, 2)[:, :, None]


def _basis(weights: Any) -> Eigenbasis | None:
    return (
        None
        if weights is None or is_traced(weights) or not len(weights)
        else Eigenbasis.of(weights)
    )


def _check_choice(name: str, value: Any, choices: tuple[str | None, ...]) -> None:
    if not isinstance(value, str | None) or value not in choices:
        raise ValueError(
            f"{name} is {value!r}, but it must be one of {', '.join(map(repr, choices))}"
        )


def _orders(p: Any, order: Any, restriction: str | None) -> tuple[int, ...]:
    """The spatial order of each lag."""
    if not isinstance(p, int | np.integer) or p < 0:
        raise ValueError(f"p is {p!r}, but it must be a whole number from 0")
    orders = (
        list(order) if np.ndim(order) else [0 if restriction == "star" else order] + [order] * p
    )
    if len(orders) != p + 1 or not all(isinstance(k, int | np.integer) and k >= 0 for k in orders):
        raise ValueError(
            f"order is {order!r}, but it must be a whole number from 0, or {p + 1} of them, for "
            f"the lags 0 to {p}"
        )
    if restriction == "star" and orders[0]:
        raise ValueError(f"order is {order!r}, but a STAR model has order 0 at lag 0")
    if restriction == "separable" and len(set(orders)) > 1:
        raise ValueError(f"order is {order!r}, but a separable model has one order for all lags")
    if not p and not orders[0]:
        raise ValueError("with p=0 and no neighbours STARG is white noise; raise p or order")
    return tuple(map(int, orders))


def _sized(name: str, value: Any, entries: list[str] | None) -> Any:
    """A vector with these entries, to which a scalar broadcasts; or a scalar for `None`."""
    value = as_float(value)
    if value is None:
        return None
    if entries is None and value.size == 1:
        return value.reshape(())
    if entries is not None and value.shape in ((), (len(entries),)):
        return value * np.ones(len(entries))
    wanted = "one number" if entries is None else f"[{', '.join(f'φ{e}' for e in entries)}]"
    raise ValueError(f"{name} has shape {value.shape}, but it must be {wanted}")
