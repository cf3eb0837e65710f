"""Holt-Winters dynamics with one spatial pattern for the level and another for the slope."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from stjax.kalman.statespace import StateSpace
from stjax.numerics.arrays import namespace
from stjax.numerics.constraints import Constraint, Positive
from stjax.numerics.parameters import fill, parameter, replace
from stjax.time import moments
from stjax.time.process import Inputs, Layout, Process


class Direction(Constraint):
    """Unit vectors, up to sign, charted by the plane that touches the sphere at `anchor`."""

    anchor: Any

    def _axes(self) -> Any:
        """An orthogonal matrix whose first column is along the anchor."""
        xp = namespace(self.anchor)
        unit = self.anchor / xp.linalg.norm(self.anchor)
        sign = xp.where(unit[0] < 0, -1, 1)
        mirror = unit + sign * np.eye(len(unit))[0]
        return sign * (2 * xp.outer(mirror, mirror) / (mirror @ mirror) - np.eye(len(unit)))

    def constrain(self, free: Float[Array, " free"], shape: tuple[int, ...]) -> Array:
        vector = self._axes() @ jnp.append(1, free)
        return vector / jnp.linalg.norm(vector)

    def unconstrain(self, value: Any) -> Float[Array, " free"]:
        along = self._axes().T @ value
        return along[1:] / along[0]

    def contains(self, value: Any) -> Bool[Array, ""]:
        return namespace(value).isfinite(value).all() & (value != 0).any()

    def requirement(self) -> str:
        return "finite and not all zero"


class LevelAndSlope(Process):
    """Coefficients `a[t] level + b[t] slope`, where `a` is a random walk and `b` a local trend.

    In `LowRank` it gives a base field and a separate field that grows. All three states start
    diffuse.

    Attributes:
        level: Weights of the basis functions in the base field; scaled to length 1, as is `slope`.
        variances: Of the steps of `a`, of `b`, and of the growth of `b`.
    """

    level: Any = parameter(lambda self: Direction(self.level))
    slope: Any = parameter(lambda self: Direction(self.slope))
    variances: Any = parameter(Positive(or_zero=True))

    def bind(self, layout: Layout) -> Self:
        for name in ("level", "slope"):
            value = getattr(self, name)
            if value is not None and value.shape != (layout.size,):
                raise ValueError(f"{name} needs a weight for each of {layout.size} basis functions")
        if self.variances is None:
            return self
        return replace(self, variances=self.variances * np.ones(3))

    def start(self, series: np.ndarray, inputs: Inputs) -> Self:
        average = np.nan_to_num(series).mean(axis=1)
        slope, level = np.polyfit(np.arange(len(average)), average, 1)
        steps = np.trace(moments.covariance(moments.changes(series)))
        unit = {k: v / np.linalg.norm(v) for k, v in {"level": level, "slope": slope}.items()}
        return fill(self, **unit, variances=steps * np.array([0.2, 0.2, 0.002]))

    def state_space(self) -> StateSpace:
        fields = [v / jnp.linalg.norm(v) for v in (self.level, self.slope)]
        return StateSpace(
            np.array([[1.0, 0, 0], [0, 1, 1], [0, 0, 1]]),
            jnp.diag(self.variances * np.ones(3)),
            jnp.stack([*fields, jnp.zeros(len(self.level))], axis=1),
            initial_cov=0.0,
            diffuse=True,
        )
