"""Changes of basis over the sites, under which a model's changing part is independent modes."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from stjax.kalman.forms import Sequential
from stjax.kalman.operators import to_array
from stjax.models.component import Component
from stjax.models.problem import Observations
from stjax.numerics.derivatives import to_first_order
from stjax.numerics.eigenbasis import Modes
from stjax.numerics.gls import Profile
from stjax.numerics.linalg import inverse_cholesky, inverse_eigenvalues, stored
from stjax.numerics.parameters import is_off
from stjax.solvers.columns import Field
from stjax.solvers.dense import Dense
from stjax.solvers.modewise import ModewiseKalman
from stjax.solvers.solver import Parts
from stjax.solvers.ties import of_eigenbasis
from stjax.space.kernels import Kernel
from stjax.space.sites import Sites
from stjax.time import companion as series
from stjax.time.process import Process


def is_static(part: Component) -> bool:
    return (pair := part.separable()) is not None and pair[1].constant


def is_local(part: Component) -> bool:
    return (pair := part.separable()) is not None and pair[0].white


def static_apart(parts: Parts) -> tuple[Parts, Parts]:
    """The components that change in time, and the static fields; none of those if that is all."""
    dynamic = tuple(part for part in parts if not is_static(part))
    return (dynamic, tuple(filter(is_static, parts))) if dynamic else (parts, ())


def split(parts: Parts) -> tuple[Kernel, list[Process]] | None:
    """The one kernel that is not white, and the processes with its own first; if there are such."""
    pairs = [pair for part in sorted(parts, key=is_local) if (pair := part.separable())]
    if len(pairs) < len(parts) or any(not kernel.white for kernel, _ in pairs[1:]):
        return None
    return pairs[0][0], [process for _, process in pairs]


def separated(parts: Parts) -> tuple[Kernel, list[Process]]:
    """`split`, where a plan has shown that there is one."""
    found = split(parts)
    assert found is not None
    return found


class Balance(NamedTuple):
    """A whitener `W` of the kernel plus the sites' noise over its `level`.

    It takes the kernel to `A` and the noise to `level (I - A)`, which share their eigenvectors.
    Unlike a scaling by the noise alone, it loses no digits where a site's noise is 0.
    """

    whitener: Array
    root: Array
    logdet: Array
    level: Array


def balanced(kernel: Kernel, observations: Observations) -> tuple[Array, Balance | None]:
    """The matrix to decompose: the kernel's own, unless the noise differs among the sites."""
    matrix, noise = kernel.matrix(observations.sites, observations.sites), observations.noise
    if is_off(noise) or noise.shape[1] == 1:
        return matrix, None
    level = lax.stop_gradient(jnp.mean(noise))
    shares = jnp.reshape(noise, len(matrix)) / jnp.where(level > 0, level, 1)
    total = matrix + jnp.diag(shares)
    whitener, logdet = inverse_cholesky(total)
    rest = (whitener * shares) @ whitener.T
    balance = Balance(whitener, total @ whitener.T, logdet, jnp.where(level > 0, level, 1))
    return jnp.eye(len(matrix)) - rest, balance


def checked(weights: Array, processes: list[Process], observations: Observations) -> Array:
    """A kernel's eigenvalues, or NaN if one is only rounding error and nothing is added to it.

    Its sign is then chance, and a positive one would give a finite likelihood that means nothing.
    """
    if is_off(observations.noise) and len(processes) == 1:
        return jnp.where(inverse_eigenvalues(weights).all(), weights, jnp.nan)
    return weights


def kernel_filters(
    processes: list[Process], weights: Array, observations: Observations, balance: Balance | None
) -> ModewiseKalman:
    """The first process scaled by each eigenvalue, plus the others and the noise."""
    forms = [process.state_space() for process in processes]
    shared = np.arange(sum(form.states for form in forms)) < forms[0].states
    state_cov = block_diag(*(form.state_cov for form in forms))
    initial_cov = block_diag(*(form.start_cov() for form in forms))
    scale = jnp.where(shared[:, None, None], weights, 1)
    design = jnp.hstack([to_array(form.design) for form in forms])
    matrices = {
        "transition": block_diag(*(to_array(form.transition) for form in forms)),
        "state_cov": state_cov[..., None] * scale,
        "design": design,
    }
    if balance is not None:
        matrices["obs_var"] = balance.level * (1 - weights[None])
    elif not is_off(observations.noise):
        matrices["obs_var"] = jnp.broadcast_to(observations.noise, (1, 1, len(design)))[0, 0]
    return ModewiseKalman(
        matrices,
        initial_cov[..., None] * scale,
        observations.seen.any(axis=1),
        jnp.stack([design * shared, design * ~shared][: min(len(forms), 2)]),
        (state_cov * shared, initial_cov * shared),
        None if balance is None else -balance.level,
    )


def wave_filters(parts: Parts, observations: Observations) -> ModewiseKalman:
    transition, state_cov, initial_cov = series.matrices(*parts[0].wave_series())
    design = jnp.asarray(np.eye(1, len(transition)))
    matrices = {"transition": transition, "state_cov": state_cov, "design": design}
    if not is_off(observations.noise):
        matrices["obs_var"] = observations.noise[0, 0]
    return ModewiseKalman(matrices, initial_cov, observations.seen.any(axis=1), design[None], None)


class Rotation(NamedTuple):
    """Values at the sites times `vectors` are modes, and `back` times modes are those values.

    Attributes:
        weights: The kernel's eigenvalues, if there is a kernel.
        logdet: What each row of data adds to `log|K|` by not being rotated orthogonally.
    """

    vectors: Float[Array, "site mode"]
    back: Float[Array, "site mode"]
    weights: Array | None
    logdet: Any

    @classmethod
    def of(cls, weights: Array | None, vectors: Array, balance: Balance | None) -> "Rotation":
        if balance is None:
            return cls(vectors, vectors, weights, 0.0)
        forth = stored(balance.whitener.T) @ vectors
        return cls(forth, balance.root @ vectors, weights, balance.logdet)

    def jacobian(self, observations: Observations) -> Array:
        return self.logdet * observations.seen.any(axis=1).sum()


class ModalField(Field):
    """The signals of each mode, as in `Signals`, with the rotation."""

    means: Array
    covs: Array
    rotation: Rotation

    def loadings(
        self, parts: Parts, sites: Sites, targets: Sites, skip: Any
    ) -> tuple[Float[Array, "signal target mode"], Any]:
        """The targets in terms of the signals, and the variance that those leave."""
        own, (vectors, back, weights, _) = targets.same_as(sites), self.rotation
        known, local = own.any(axis=1), own @ back
        if weights is None:
            return local[None], 0.0
        kernel, processes = separated(parts)
        cross = kernel.matrix(targets, sites) @ vectors
        kriged = cross * inverse_eigenvalues(weights)
        left = jnp.where(known, 0, kernel.diagonal(targets) - (kriged * cross).sum(axis=1))
        variance = sum(
            (~known if index else left)[:, None]
            * process.marginal_variance(len(self.means), skip)[:, None]
            for index, process in enumerate(processes)
        )
        shared = jnp.where(known[:, None], local, kriged)
        return jnp.stack([shared, local])[: self.means.shape[1]], variance

    def at(self, parts: Parts, sites: Sites, targets: Sites, skip: Any) -> tuple[Array, Array]:
        return self.through(*self.loadings(parts, sites, targets, skip))

    def through(self, loadings: Array, left: Any) -> tuple[Array, Array]:
        variance = jnp.einsum("tabvn,abmn->tmv", self.covs, loadings * loadings[:, None])
        return jnp.einsum("tavjn,amn->tmvj", self.means, loadings), variance + left

    def width(self, sites: Sites, steps: int) -> int:
        return 3 * self.means.shape[3] + 8 * len(sites) // steps


Function = Callable[[ModewiseKalman, Rotation, Parts, Observations], Profile]
"""A likelihood, from the modes, the static fields and the data."""


class Diagonalisation(eqx.Module):
    """A way to find the modes of the components that change in time."""

    @abc.abstractmethod
    def modes(
        self, dynamic: Parts, observations: Observations
    ) -> tuple[ModewiseKalman, Rotation]: ...

    def likelihood(
        self, function: Function, parts: Parts, observations: Observations, reml: bool
    ) -> Profile:
        """`function` of the modes, with the right derivatives."""
        dynamic, static = static_apart(parts)
        return function(*self.modes(dynamic, observations), static, observations)


class ByTransform(Diagonalisation):
    """The waves of a lattice, which no parameter moves."""

    waves: Modes

    def modes(self, dynamic: Parts, observations: Observations) -> tuple[ModewiseKalman, Rotation]:
        vectors = self.waves.rows(jnp.arange(len(observations.sites)))
        return wave_filters(dynamic, observations), Rotation.of(None, vectors, None)


class ByEigenvectors(Diagonalisation):
    """The eigenvectors of the one kernel that is not white."""

    def modes(self, dynamic: Parts, observations: Observations) -> tuple[ModewiseKalman, Rotation]:
        matrix, balance = balanced(separated(dynamic)[0], observations)
        weights, vectors = jnp.linalg.eigh(matrix)
        return _modes(weights, vectors, dynamic, observations, balance)

    def likelihood(
        self, function: Function, parts: Parts, observations: Observations, reml: bool
    ) -> Profile:
        """Second derivatives are the dense filter's."""

        def of_modes(weights: Array, vectors: Array, others: Any) -> Profile:
            (dynamic, static), observations, balance = others
            found = _modes(weights, vectors, dynamic, observations, balance)
            return function(*found, static, observations)

        def fast(inputs: tuple[Parts, Observations]) -> Profile:
            apart, observations = static_apart(inputs[0]), inputs[1]
            matrix, balance = balanced(separated(apart[0])[0], observations)
            return of_eigenbasis(of_modes, matrix, (apart, observations, balance))

        def plain(inputs: tuple[Parts, Observations]) -> Profile:
            return Dense(Sequential(steady=False)).likelihood(*inputs, reml)

        return to_first_order(fast, plain)((parts, observations))


def _modes(
    weights: Array, vectors: Array, parts: Parts, observations: Observations, balance: Any
) -> tuple[ModewiseKalman, Rotation]:
    processes = separated(parts)[1]
    weights = checked(weights, processes, observations)
    filters = kernel_filters(processes, weights, observations, balance)
    return filters, Rotation.of(weights, vectors, balance)
