"""A weak prior on the field, for counts that are mostly 0 and for presences.

Such readings hardly tell the field's scale. A few hundred of them often have their maximum
likelihood at a variance of 0 or of thousands, or at a range of 0 or of infinity, and the intervals
there are worthless. Each term below costs about one unit of log-likelihood for a factor of `e`, so
data that do tell outweigh it.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from stjax.estimation.estimator import Options
from stjax.estimation.means import is_stationary
from stjax.models.model import Model
from stjax.models.pairs import as_seen_from
from stjax.models.problem import Problem
from stjax.numerics.parameters import parameters
from stjax.solvers.ep.adequacy import MOSTLY, share_at_the_ends
from stjax.space.markov import nominal
from stjax.space.sites import Sites

NOTE = (
    "Readings like these hardly tell the field's scale, so the estimates include a weak prior: "
    "exponential with mean 1 on each component's standard deviation, log-logistic about a fifth of "
    "the network's width on each range, and Beta(2, 2) on an AR(1). The log-likelihood does not. "
    "For plain maximum likelihood, give priors={}."
)

_FEW_SITES, _MOST_SITES = 16, 500


class WeakPrior(eqx.Module):
    """Minus its log-density, over the logarithms of the standard deviations and the ranges.

    Attributes:
        sites: Those over which a component's variance is averaged.
        width: The diagonal of the box around the network.
    """

    sites: Sites
    width: np.ndarray
    components: tuple[str, ...] = eqx.field(static=True)
    ranges: tuple[str, ...] = eqx.field(static=True)
    memories: tuple[str, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, model: Model, problem: Problem, fixed: frozenset[str]) -> "WeakPrior | None":
        """`None` unless the readings call for it, and it has something to act on."""
        family = model.family
        if family is None or not family.discrete or share_at_the_ends(model, problem) <= MOSTLY:
            return None
        free = {p.name: p.value for p in parameters(model) if p.name not in fixed}
        sites, count = problem.sites, problem.shape[1]
        width = np.linalg.norm(np.ptp(np.asarray(sites.position), axis=0))
        if all(part.marginal for part in model.parts) or problem.events is not None:
            sites = sites.take(np.linspace(0, count - 1, _FEW_SITES).astype(int))
        scaled = [name.removesuffix("cov").removesuffix("variance") for name in free]
        components = tuple(
            name
            for name, part in model.components.items()
            if {f"{name}.{inner}".lstrip(".") for inner in ("", "time.")} & set(scaled)
            and is_stationary(part, problem)
            and len(sites) <= _MOST_SITES
        )
        spatial = [name for name in free if "space." in name and name.endswith(".range")]
        memories = tuple(name for name in free if name.endswith(".ar") and free[name].size == 1)
        if not (components or spatial or memories):
            return None
        return cls(sites, np.array(width), components, tuple(spatial) if width else (), memories)

    def __call__(self, model: Model) -> Array:
        values, total = {p.name: p.value for p in parameters(model)}, jnp.zeros(())
        for part in as_seen_from(
            self.sites, [nominal(model.components[k]) for k in self.components]
        ):
            variance = part.prior_variance(self.sites, self.sites, 1)
            sd = jnp.sqrt(variance.reshape(-1, variance.shape[-1]).mean(axis=0))
            total += (sd - jnp.log(sd)).sum()
        for name in self.ranges:
            ratio = 5 * values[name] / self.width
            total += jnp.log(ratio + 1 / ratio).sum()
        for name in self.memories:
            total -= jnp.log1p(-(values[name] ** 2)).sum()
        return total


def weak_prior_for(model: Model, problem: Problem, options: Options) -> WeakPrior | None:
    """That of a fit by expectation propagation for which the user gave no prior or penalty."""
    if options.approximation == "ep" and options.priors is None and options.penalty is None:
        return WeakPrior.of(model, problem, options.fixed)
    return None
