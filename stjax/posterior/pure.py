"""What `st.posterior` returns: a posterior that JAX can transform, with targets as arrays."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from stjax.data.arguments import as_floats
from stjax.data.given import Given
from stjax.data.index import Index
from stjax.data.labels import Labels, check_coordinates
from stjax.data.readings import Data
from stjax.data.targets import Targets
from stjax.models.encoder import Encoder
from stjax.models.model import Model
from stjax.models.noise import Noise
from stjax.models.problem import noise_variance
from stjax.models.simulation import as_key
from stjax.numerics import compiling
from stjax.numerics.arrays import Numbers, is_traced
from stjax.numerics.memory import TooLargeError
from stjax.numerics.parameters import all_valid
from stjax.posterior.places import check_same_axes
from stjax.posterior.requests import on_cells, request_for
from stjax.posterior.targets import check_size
from stjax.solvers.posterior import Posterior
from stjax.solvers.request import Moments
from stjax.solvers.solver import Solver


class FieldPosterior(eqx.Module):
    """The posterior of a model's signal, as a pytree whose methods are pure functions.

    Results are on the model's scale, that of the transformed readings or of a family's link. They
    include the offset and the uncertainty of the trend. A traced parameter outside its range, or a
    singular covariance, gives NaN.
    """

    model: Model
    data: Data
    solver: Solver
    posterior: Posterior
    reml: bool = eqx.field(static=True)

    @property
    def loglik(self) -> Float[Array, ""]:
        """As from `st.loglik`."""
        return _loglik(self.solver, self.model, self.posterior.problem, self.reml)

    def predict(
        self,
        coords: Any = None,
        noise: bool = False,
        lead: int | None = None,
        *,
        covariates: Mapping[str, Any] | None = None,
        ahead: int = 0,
    ) -> Moments:
        """The `mean` and `variance` over `(time, target, variable)`.

        Args:
            coords: `(target, axis)` places, at each of the data's times; or a Panel or Points, with
                their own times and covariates. By default the data's own. Results for Points have
                one row, of all the points.
            noise: Add the noise's variance.
            lead: Use only the data up to `lead` steps before each time, for the trend as well.
            covariates: Arrays by name, each `(target,)`, `(time,)` or `(time, target)`.
            ahead: How many steps to go on beyond the data's last.
        """
        encoder, lead = Encoder(self.model, self.data), as_lead(lead)
        targets = _targets(encoder, coords, covariates, ahead)
        if targets is encoder.own:
            mean, variance = self.posterior.at_cells(lead)
        else:
            found = self.posterior.moments(request_for(encoder, targets), lead)
            mean, variance = (on_cells(targets, each) for each in found)
        variance = variance + _noise(encoder, targets) if noise else variance
        return self._checked(mean + _offset(encoder, targets), variance)

    def leave_site_out(self) -> Moments:
        """The `mean` and `variance` of each reading, noise included, given the other stations.

        They have the shape of the data's values, and NaN in the gaps. Under a family, the other
        stations' pseudo-readings stay at the mode of all the data.
        """
        problem, found = self.posterior.problem, self.posterior.leave_site_out()
        if found is None:
            raise TooLargeError(
                "no solver can leave each site out of these data in one pass",
                "use fewer sites or times, or cross_validate on a fit",
            )
        mean = found.mean + (0 if problem.offset is None else problem.offset)
        variance = found.variance + noise_variance(self.model, problem)
        return self._checked(*(each.reshape(self.data.shape) for each in (mean, variance)))

    def sample(
        self,
        key: Any,
        n: int = 1,
        coords: Any = None,
        noise: bool = False,
        *,
        covariates: Mapping[str, Any] | None = None,
        ahead: int = 0,
    ) -> Float[Array, "draw time target variable"]:
        """`n` joint draws. For a given key they are smooth in all else; see `predict`."""
        n, (signal_key, noise_key) = as_count(n, "n"), jax.random.split(as_key(key))
        mean = self.predict(coords, covariates=covariates, ahead=ahead).mean
        encoder = Encoder(self.model, self.data)
        targets = _targets(encoder, coords, covariates, ahead)
        errors = self.posterior.errors(signal_key, request_for(encoder, targets), n)
        draws = jnp.asarray(mean) + on_cells(targets, errors)
        if noise and not Noise.of(self.model, encoder.known(targets)).is_off:
            draws += jnp.sqrt(_noise(encoder, targets)) * jax.random.normal(noise_key, draws.shape)
        return draws

    def _checked(self, mean: Numbers, variance: Numbers) -> Moments:
        valid = all_valid(self.model) if is_traced(self.model) else True
        return Moments(*(jnp.where(valid, each, jnp.nan) for each in (mean, variance)))


def as_lead(lead: Any) -> int | None:
    if lead is not None and (is_traced(lead) or lead < 0 or lead != int(lead)):
        shown = "traced" if is_traced(lead) else lead
        raise ValueError(f"lead is {shown}, but it must be a whole number from 0, or None")
    return None if lead is None else int(lead)


def as_count(count: Any, name: str, least: int = 1) -> int:
    if not isinstance(count, int | np.integer) or count < least:
        shown = "traced" if is_traced(count) else repr(count)
        raise ValueError(f"{name} is {shown}, but it must be a whole number from {least}")
    return int(count)


def _targets(encoder: Encoder, coords: Any, covariates: Any, ahead: int) -> Targets:
    data, ahead = encoder.origin.index, as_count(ahead, "ahead", 0)
    if coords is None and covariates is None and not ahead:
        return encoder.own
    if isinstance(coords, Data) or (coords is None and data.listed):
        index = data if coords is None else coords.index
        check_same_axes(index, data)
        if ahead:
            raise ValueError("these targets have times of their own, so ahead= does not apply")
        targets = Targets(index, data, data)
        if (
            not data.listed
            and not index.listed
            and (targets.steps is None or targets.steps.min() < 0)
        ):
            raise ValueError("a Panel of targets must be at the data's own steps, from its first")
    else:
        index = data if coords is None else _places(coords, data)
        targets = Targets(index, data, data, steps=_steps(data, ahead))
    check_size(*targets.shape, encoder.origin.shape[-1])
    if covariates is not None:
        targets.given = Given.by_position(covariates, targets.shape, index.listed)
    targets.require(encoder.required)
    return targets


def _steps(data: Index, ahead: int) -> np.ndarray:
    """Those of the data, and `ahead` more."""
    if not data.listed or data.layout.times is None:
        return np.arange(data.shape[0] + ahead)
    if data.time.step is None:
        raise ValueError(
            "the data's times are uneven, so the targets need times of their own; give them as "
            "st.Points(None, coords, times)"
        )
    return np.arange(len(data.clock.axis.labels) + ahead)


def _places(coords: Any, data: Index) -> Index:
    axes, coords = len(data.coord_names), as_floats(coords, "coords")
    coords = coords.reshape(-1, axes) if coords.ndim < 2 and not coords.size % axes else coords
    if coords.ndim != 2 or coords.shape[1] != axes or not len(coords):
        raise ValueError(f"the targets have shape {coords.shape}, but need (target, {axes})")
    if not is_traced(coords):
        check_coordinates(coords, None, data.lonlat)
    return Index(coords, Labels.none(), {}, {}, lonlat=data.lonlat, coord_names=data.coord_names)


def _offset(encoder: Encoder, targets: Targets) -> Numbers | float:
    if encoder.offset is None:
        return 0.0
    targets.require(encoder.offset.covariates)
    return encoder.offset(encoder.lookup(targets))


def _noise(encoder: Encoder, targets: Targets) -> Numbers | float:
    targets.require(encoder.model.known_variance)
    return Noise.of(encoder.model, encoder.known(targets)).at(targets.station)


@compiling.jit
def _loglik(solver: Solver, model: Model, problem: Any, reml: bool) -> Array:
    return jnp.where(all_valid(model), solver.evaluate(model, problem, reml).value, -jnp.inf)
