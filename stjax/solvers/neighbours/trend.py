"""The trend by generalised least squares, from all the readings or from all that are not barred.

With some readings as gaps, the same sets still give a Vecchia likelihood. Each set's share of its
Gram matrix is that of all its members less that of the neighbours, and one factorisation gives
either for every cut-off in time, or for every station that is left out. So the cost stays linear.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from stjax.numerics import compiling
from stjax.numerics.arrays import Numbers, namespace
from stjax.numerics.gls import Regression, regress
from stjax.solvers.neighbours.cells import Readings, cholesky, noisy_within
from stjax.solvers.neighbours.kriging import Barring, Kriged, station_basis
from stjax.solvers.neighbours.sets import Sets
from stjax.solvers.request import Moments
from stjax.solvers.solver import Parts

_GRAM_ENTRIES = 2**22
"""How many entries of Gram matrices may be held at once, unless the readings hold more."""


class Groups(NamedTuple):
    """Targets that share a trend.

    Attributes:
        of_event: The group whose station this is, or the first whose cut-off is not before it.
    """

    of_event: Numbers
    of_target: Numbers
    size: int


def with_trend(kriged: Kriged, design: Numbers, fit: Regression) -> Moments:
    """Universal kriging, for a `(..., variable, coefficient)` design."""
    xp = namespace(kriged, design, fit)
    left = design - kriged.columns[..., :-1]
    mean = kriged.columns[..., -1] + left @ fit.coefficients[:, 0]
    variance = kriged.variance + ((left @ fit.root) ** 2).sum(axis=-1)
    unknown = fit.undetermined(xp.asarray(left))
    return Moments(xp.where(unknown, xp.nan, mean), xp.where(unknown, xp.inf, variance))


@compiling.heavy_jit
def with_barred_trend(
    parts: Parts,
    readings: Readings,
    sets: Sets,
    barring: Barring,
    groups: Groups,
    kriged: Kriged,
    design: Float[Numbers, "target variable coefficient"],
) -> Moments:
    """The same, with each group's own trend."""
    width = readings.columns.shape[2]
    window = min(max(_GRAM_ENTRIES, 4 * readings.columns.size) // width**2 + 1, groups.size)
    eps = jnp.finfo(readings.columns.dtype).eps

    def some_groups(moments: Moments, first: Array) -> tuple[Moments, None]:
        group = jnp.asarray(groups.of_event) - first
        whole, shares = _grams(parts, readings, sets, barring, group, window)
        # What is left of a difference is rounding, if it is small beside the terms.
        if barring == "later":
            grams = shares.cumsum(axis=0)
            floors = eps**0.7 * jnp.diagonal(grams, axis1=1, axis2=2)
        else:
            grams = whole - shares
            floors = jnp.broadcast_to(eps**0.6 * jnp.diag(whole), grams.shape[:2])
        grams = readings.integrated.with_prior(grams)
        fits = jax.vmap(lambda gram, floor: regress(gram, width - 1, floor[:-1]))(grams, floors)

        def at(target: tuple[Kriged, Array, Array]) -> Moments:
            kriged, design, group = target
            return with_trend(kriged, design, jax.tree.map(lambda x: x[group], fits))

        group = groups.of_target - first
        targets = kriged, design, group.clip(0, window - 1)
        found = jax.lax.map(at, targets, batch_size=_GRAM_ENTRIES // width**2 + 1)
        inside = ((group >= 0) & (group < window))[:, None]
        return jax.tree.map(lambda new, old: jnp.where(inside, new, old), found, moments), None

    blank = Moments(*jnp.zeros((2, *kriged.variance.shape)))
    return jax.lax.scan(some_groups, blank, jnp.arange(0, groups.size, window))[0]


def _grams(
    parts: Parts, readings: Readings, sets: Sets, barring: Barring, group: Array, size: int
) -> tuple[Array, Float[Array, "group column column"]]:
    """The whole Gram matrix; and what each of the groups below `size` adds to it, given the
    earlier groups or else given all the others."""
    variables, width = readings.columns.shape[1:]

    def rows(members: Array) -> tuple[Array, Array, Array]:
        members = jnp.take_along_axis(members, jnp.argsort(group[members], axis=1), axis=1)
        events, seen, noise, columns = readings.take(members)
        factor = cholesky(noisy_within(parts, events, noise, seen))
        white = solve_triangular(factor, columns, lower=True)
        cells = jnp.repeat(group[members], variables, axis=1)
        if barring == "later":
            return white, white, cells.clip(0)
        return white, station_basis(factor, cells) @ white, jnp.where(cells < 0, size, cells)

    def share(members: Array, weights: Array) -> tuple[Array, Array, Array, Array]:
        # In turn, so that no two LAPACK calls run side by side.
        neighbours = members.at[:, -sets.size :].set(-1)
        white, added, cells = jax.lax.map(rows, jnp.stack([members, neighbours]))
        sign = (jnp.array([1, -1])[:, None] * weights)[..., None, None]
        return jnp.einsum("kscx,kscy->xy", sign * white, white), sign * added, added, cells

    def add(total: tuple[Array, Array], _: Array, part: tuple[Array, ...]) -> tuple[Array, Array]:
        (whole, shares), (gram, signed, added, cells) = total, part
        outer = signed[..., None] * added[..., None, :]
        return whole + gram, shares.at[cells].add(outer, mode="drop")

    zero = jnp.zeros((width, width)), jnp.zeros((size, width, width))
    return sets.singly().accumulate(share, add, zero)
