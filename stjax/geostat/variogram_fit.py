"""Weighted least-squares fits of a kernel to a semivariogram."""

import dataclasses
import warnings
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from stjax.geostat.pairing import WAY_ON
from stjax.numerics.arrays import in_float64
from stjax.numerics.constraints import Interval, Positive
from stjax.numerics.parameters import (
    check_parameters,
    fill,
    parameter,
    parameters,
    replace,
    with_parameters,
)
from stjax.space.correlation import Kernel, Shares, check_kernel
from stjax.space.sites import Sites

_BEARINGS = 8


class VariogramWarning(UserWarning):
    """A variogram, or a fit to one, is not all that was asked for."""


class _Curve(eqx.Module):
    kernel: Kernel = eqx.field(metadata={"inline": True})
    sill: Any = parameter(Positive())

    @eqx.filter_jit
    def at(self, offsets: Any) -> Any:
        """The semivariance of distinct stations, averaged over `(bin, bearing, axis)` offsets."""
        flat = offsets.reshape(-1, offsets.shape[-1])
        near = self.kernel.continuous(flat, jnp.zeros((1, flat.shape[1])))
        return self.sill * (1 - near.reshape(offsets.shape[:2]).mean(axis=1))


@dataclasses.dataclass(frozen=True, eq=False)
class VariogramFit:
    """A fitted semivariogram `sill (1 − kernel)`, which `st.krige` takes in place of a kernel.

    Attributes:
        sill: The variance, nugget included.
        converged: Whether the search ended at a minimum that determines the parameters.
        message: If not, why.
        misfit: The weighted sum of squares, with weights that sum to 1.
    """

    kernel: Kernel
    sill: float
    converged: bool
    message: str
    misfit: float
    _axes: int

    @property
    def params(self) -> dict[str, np.ndarray]:
        """The sill and the kernel's parameters, by name."""
        return {p.name: p.value for p in parameters(_Curve(self.kernel, self.sill))}

    @in_float64
    def curve(self, distance: Any, direction: float | None = None) -> np.ndarray:
        """The semivariance at these distances, along a bearing or averaged over all.

        At distance 0 it is the nugget: the value for two stations at one place.
        """
        distance = np.asarray(distance, dtype=float)
        offsets = _offsets(distance.ravel(), direction, 0, self._axes)
        return np.asarray(_Curve(self.kernel, self.sill).at(offsets)).reshape(distance.shape)

    def __repr__(self) -> str:
        shown = [f"{k}={np.array2string(v, precision=4)}" for k, v in self.params.items()]
        status = "converged" if self.converged else f"not converged: {self.message}"
        return f"VariogramFit({type(self.kernel).__name__}, {', '.join(shown)}; {status})"


class _Target(NamedTuple):
    offsets: np.ndarray
    semivariance: np.ndarray
    weight: np.ndarray
    relative: bool


@in_float64
def fit_variogram(
    kernel: Kernel,
    sites: Sites,
    residuals: np.ndarray,
    *,
    distance: np.ndarray,
    semivariance: np.ndarray,
    pairs: np.ndarray,
    direction: np.ndarray | None,
    tolerance: float,
    sill: float | None,
    fixed: list[str],
    weights: str,
) -> VariogramFit:
    """`Variogram.fit` for 1-D arrays over bins. `sites` and `residuals` give starting values."""
    check_kernel(kernel, "fit")
    given = _Curve(kernel, sill)
    free = _free_names(given, fixed, len(distance), direction)
    if not semivariance.any():
        raise ValueError("the semivariance is 0 in every bin: the values do not vary over space")
    if weights not in ("distance", "pairs", "cressie"):
        raise ValueError(f"weights is {weights!r}, not one of 'distance', 'pairs' and 'cressie'")
    weight = pairs.astype(float)
    if weights == "distance" and distance.any():
        weight /= np.maximum(distance, distance[distance > 0].min()) ** 2
    axes = sites.position.shape[1]
    offsets = _offsets(distance, direction, tolerance, axes)
    target = _Target(offsets, semivariance, weight / weight.sum(), weights == "cressie")

    # Kernels of bounded support have local minima, so try shorter and longer ranges too.
    layouts = [replace(sites, position=sites.position * factor) for factor in (1, 0.3, 3)]
    starts = [replace(given, kernel=kernel.start(layout, residuals)) for layout in layouts]
    starts = [_inside(fill(start, sill=semivariance.max()), free) for start in starts]
    cost, curve, message = min((_search(s, free, target) for s in starts), key=lambda r: r[0])
    if "sill" in free and curve.sill > 100 * semivariance.max():
        message = "the variogram does not level off; raise max_distance, or remove a trend"
    if message:
        warnings.warn(f"the variogram fit did not converge: {message}", VariogramWarning, 5)
    misfit = cost * (1 if target.relative else semivariance.max() ** 2)
    return VariogramFit(curve.kernel, float(curve.sill), not message, message, misfit, axes)


def _offsets(distance: np.ndarray, direction: Any, tolerance: float, axes: int) -> np.ndarray:
    """`(bin, bearing, axis)` offsets spread evenly over the sector of each bin."""
    if axes == 1:
        return distance[:, None, None]
    spread = (2 * np.arange(_BEARINGS) + 1) / _BEARINGS - 1
    if direction is None:
        direction, tolerance = 0, np.pi / 2
    bearing = np.reshape(direction, (-1, 1)) + tolerance * spread
    unit = np.stack([np.sin(bearing), np.cos(bearing), 0 * bearing][:axes], axis=-1)
    return distance[:, None, None] * unit


def _free_names(curve: _Curve, fixed: list[str], bins: int, direction: Any) -> tuple[str, ...]:
    check_parameters(curve, complete=False)
    values = {p.name: p.value for p in parameters(curve)}
    for name in fixed:
        if values.get(name) is None:
            known = [name for name, value in values.items() if value is not None]
            raise ValueError(f"cannot fix {name!r}: the parameters with a value are {known}")
    free = tuple(name for name in values if name not in fixed)
    if not free:
        raise ValueError("every parameter is fixed, so there is nothing to fit")
    if bins <= len(free):
        raise ValueError(
            f"{bins} bins with pairs are too few to fit {', '.join(free)}; use more bins or a "
            f"larger max_distance, {WAY_ON}"
        )
    shape = [name for name in free if name.rpartition(".")[2] in ("angle", "ratio")]
    axial = [] if direction is None else np.unique(np.round(direction / np.pi, 9) % 1)
    if shape and len(axial) <= min(len(shape), 2):
        raise ValueError(
            f"fitting {' and '.join(shape)} needs a variogram in several directions, such as "
            "direction=np.radians([0, 45, 90, 135])"
        )
    return free


def _inside(curve: _Curve, free: tuple[str, ...]) -> _Curve:
    """`curve` with each free parameter set, and off the edge of its valid set."""
    values = {}
    for name, value, constraint in parameters(curve):
        if value is None:
            values[name] = np.asarray(constraint.constrain(jnp.zeros(1), ()))
        elif name in free and isinstance(constraint, Interval | Shares):
            with np.errstate(divide="ignore"):
                point = jnp.clip(constraint.unconstrain(np.maximum(value, 1e-9)), -5, 5)
            edge = np.any(np.abs(point) == 5)
            values[name] = np.asarray(constraint.constrain(point, value.shape)) if edge else value
    return with_parameters(curve, values)


def _moved(start: _Curve, free: tuple[str, ...], step: Any) -> _Curve:
    """`start` after a step in the unconstrained space."""
    values, used = {}, 0
    for name, value, constraint in parameters(start):
        if name in free:
            point = constraint.unconstrain(value)
            values[name] = constraint.constrain(point + step[used : used + point.size], value.shape)
            used += point.size
    return with_parameters(start, values)


@eqx.filter_jit
def _linearised(step: Any, start: _Curve, free: tuple[str, ...], target: _Target) -> Any:
    """The Jacobian of the weighted errors, then the errors and the curve."""

    def errors(step: Any) -> Any:
        curve = _moved(start, free, step)
        model = curve.at(target.offsets)
        scale = model if target.relative else target.semivariance.max()
        weighted = jnp.sqrt(target.weight) * (model - target.semivariance) / scale
        return weighted, weighted

    return *jax.jacfwd(errors, has_aux=True)(step), _moved(start, free, step)


def _search(start: _Curve, free: tuple[str, ...], target: _Target) -> tuple[float, _Curve, str]:
    """The least sum of squares from one start, its curve, and what is wrong with it."""
    from scipy.optimize import least_squares

    def evaluate(step: np.ndarray, part: int) -> Any:
        return np.array(_linearised(step, start, free, target)[part])

    owners = [
        p for p in parameters(start) if p.name in free for _ in p.constraint.unconstrain(p.value)
    ]
    result = least_squares(
        lambda step: evaluate(step, 1),
        np.zeros(len(owners)),
        lambda step: evaluate(step, 0),  # pyright: ignore[reportArgumentType]
        ftol=1e-13,
        xtol=1e-10,
        gtol=1e-13,
    )
    jacobian, _, curve = _linearised(result.x, start, free, target)
    curve = jax.tree.map(lambda leaf: np.asarray(leaf) if eqx.is_array(leaf) else leaf, curve)
    # A share may rightly end at 0, where it has no slope either.
    bounded = np.array([isinstance(p.constraint, Interval | Shares) for p in owners])
    live = ~(bounded & (np.linalg.norm(jacobian, axis=0) < 1e-5))
    _, strengths, axes = np.linalg.svd(np.asarray(jacobian)[:, live])
    message = "" if result.status > 0 else "the search ran out of steps"
    if live.any() and (strengths[-1] < 1e-6 or len(strengths) < live.sum()):
        weakest = owners[np.flatnonzero(live)[np.argmax(np.abs(axes[-1]))]]
        message = f"the bins do not determine {weakest.name}; fix it, or use a simpler kernel"
    return 2 * result.cost, curve, message
