"""The readings' terms in the likelihood, and the Gaussian that best stands for each.

Everything here is cell by cell, over `(time, site, variable)`, and is harmless in cells that are
not `active`. A latent value includes any noise, and is measured from the origin of a solver's data.
"""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from stjax.models.families.censored import Censored, truncated_normal
from stjax.models.families.quadrature import Tilted
from stjax.numerics.anderson import Step
from stjax.numerics.arrays import Numbers
from stjax.solvers.laplace.latent import Latent


class Cavity(NamedTuple):
    """The distribution of each latent value, given all the other pseudo-readings."""

    mean: Array
    variance: Array


class Terms(eqx.Module):
    """The terms that pseudo-readings replace. A pseudo-reading `z` of variance `d` is held as its
    natural parameters, the precision `1 / d` stacked on `z / d`."""

    @property
    @abc.abstractmethod
    def active(self) -> Array:
        """The cells that have a pseudo-reading."""

    @property
    @abc.abstractmethod
    def concave(self) -> bool:
        """Whether every term is log-concave, so that none asks for a negative variance."""

    @abc.abstractmethod
    def first(self) -> tuple[Array, Array]:
        """Pseudo-readings and their variances, before anything is known."""

    @abc.abstractmethod
    def tilted(self, cavity: Cavity) -> Tilted:
        """The cavity times the term."""

    @abc.abstractmethod
    def unit(self) -> Array:
        """The square of a large change in a latent value, where that has a size of its own."""

    def start(self, last: Array | None) -> Array:
        """Natural parameters from which to sweep: the `last`, unless they are absent or NaN."""
        values, variances = jax.lax.stop_gradient(self.first())
        fresh = jnp.stack([1 / variances, values / variances])
        return self._idle(fresh if last is None else jnp.where(jnp.isnan(last), fresh, last))

    def _idle(self, natural: Array) -> Array:
        return jnp.stack(
            [jnp.where(self.active, natural[0], 1), jnp.where(self.active, natural[1], 0)]
        )

    def matched(self, natural: Array, cavity: Cavity) -> Step:
        """The pseudo-readings that give the cavities the tilted means and variances.

        A precision stays above a floor, beyond which rounding would swamp the field; the mean is
        matched even so. A cavity that is almost a point is widened, for the same reason.
        """
        eps, unit = jnp.finfo(natural.dtype).eps, self.unit()
        variance = jnp.maximum(cavity.variance, eps ** (1 / 3) * unit)
        _, shift, ratio = self.tilted(Cavity(cavity.mean, variance))
        sd, reference = jnp.sqrt(variance), jnp.maximum(variance, unit)
        mean, score = cavity.mean + sd * shift, shift / sd
        least = jnp.maximum(eps**0.45 / reference, eps**0.25 * abs(score) / jnp.sqrt(reference))
        precision = jnp.maximum((1 / ratio - 1) / variance, least)
        target = self._idle(jnp.stack([precision, precision * mean + score]))

        move, width = target - natural, jnp.where(self.active, 1 / (precision + 1 / reference), 1)
        scale = jnp.stack([width, jnp.sqrt(width)])
        residual = scale * jnp.stack([move[0], move[1] - mean * move[0]])
        return Step(target, jnp.where(self.active, residual, 0), scale, cavity)


def guarded(accelerated: Array, plain: Array) -> Array:
    """Extrapolation may not take a precision far from where a plain sweep would."""
    return jnp.where(abs(accelerated[0] / plain[0] - 1) < 0.75, accelerated, plain)


class Bounds(Terms):
    """Gaussian readings of which only a `side` of a `limit` is known.

    Attributes:
        variance: That of the readings, roughly, for each variable.
    """

    censored: Array
    side: Array
    limit: Array
    variance: Array

    @classmethod
    def of(cls, side: Array, centred: Array, seen: Array) -> "Bounds":
        squares = (jax.lax.stop_gradient(centred) ** 2).sum(axis=(0, 1))
        variance = jnp.where(squares > 0, squares / jnp.maximum(seen.sum(axis=(0, 1)), 1), 1)
        return cls(seen & (side != 0), jnp.where(side == 0, 1, side), centred, variance)

    @property
    def active(self) -> Array:
        return self.censored

    @property
    def concave(self) -> bool:
        return True

    def first(self) -> tuple[Array, Array]:
        variance = self.variance + 0 * self.limit
        return self.limit + self.side * jnp.sqrt(variance), variance

    def tilted(self, cavity: Cavity) -> Tilted:
        room = self.side * (cavity.mean - self.limit) / jnp.sqrt(cavity.variance)
        found = truncated_normal(room)
        return found._replace(shift=self.side * found.shift)

    def unit(self) -> Array:
        return jnp.finfo(self.variance.dtype).eps ** 0.5 * self.variance


class FamilyTerms(Terms):
    """Readings from a family, each with any prior that separation gives its cell.

    Attributes:
        side: Of the readings that are only bounds, if any may be.
    """

    latent: Latent
    side: Numbers | None

    @property
    def active(self) -> Array:
        return self.latent.seen

    @property
    def concave(self) -> bool:
        return self.latent.family.concave

    def first(self) -> tuple[Array, Array]:
        eta, variances = self.latent.first_step()
        return eta - self.latent.mean + variances * self.latent.score(eta), variances

    def unit(self) -> Array:
        values = self.latent.values
        return self.latent.unit(self.latent.family.information(values, values)) ** 2

    def tilted(self, cavity: Cavity) -> Tilted:
        """The prior is Gaussian, so it joins the cavity exactly."""
        prior, mean = self.latent.prior, cavity.mean + self.latent.mean
        kept, gap = 1 / (1 + cavity.variance * prior.weight), prior.centre - mean
        pull = prior.weight * gap * kept
        found = self._of_family(mean + cavity.variance * pull, cavity.variance * kept)
        return Tilted(
            found.log_mass + (jnp.log(kept) - pull * gap) / 2,
            jnp.sqrt(cavity.variance) * pull + jnp.sqrt(kept) * found.shift,
            kept * found.ratio,
        )

    def _of_family(self, mean: Array, variance: Array) -> Tilted:
        """A family integrates over a vector of cells, so the variables take turns."""
        family, shape = self.latent.family, self.latent.values.shape

        def of_variable(index: int) -> Tilted:
            def cells(array: Numbers) -> Array:
                return jnp.broadcast_to(array, shape)[..., index].ravel()

            own = family.of_variable(index, shape[2])
            own = own if own.most is None else own.with_trials(cells(own.most))
            own = own if self.side is None else Censored(own, cells(self.side))
            return own.tilted(cells(self.latent.values), cells(mean), cells(variance))

        found = map(of_variable, range(shape[2]))
        return jax.tree.map(lambda *each: jnp.stack(each, axis=1).reshape(shape), *found)
