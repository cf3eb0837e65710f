"""Sites as the numerical core sees them: Cartesian positions, identities and covariates."""

from typing import Any, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from stjax.numerics.arrays import namespace
from stjax.numerics.parameters import replace

EARTH_RADIUS_KM = 6371.0088

CELL = "cell:"
"""Before the name of a covariate that may change with time as well as place."""


@jax.tree_util.register_pytree_node_class
class SiteCovariates(dict[str, Any]):
    """Only those that the model declares are looked up, so reading another is its mistake."""

    def __missing__(self, name: str) -> NoReturn:
        raise ValueError(
            f"the model reads the site covariate {name!r} without declaring it; give the kernel or "
            f"component that reads it the class attribute site_covariates = ({name!r},)"
        )

    def tree_flatten(self) -> tuple[list[Any], tuple[str, ...]]:
        names = tuple(sorted(self))
        return [self[name] for name in names], names

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], columns: Any) -> "SiteCovariates":
        return cls(zip(names, columns, strict=True))


class Sites(eqx.Module):
    """A set of places.

    Attributes:
        position: `(site, axis)`. Planar coordinates as given. For longitude and latitude, km east,
            north and up from the centre of the Earth, in the `local_frame` of the fitted network:
            distances are chords, and the first two axes are a map.
        identity: `(site,)` integers. Equal numbers mean the same station, which is what white
            kernels and nuggets go by. A fitted station has its index; other places lie beyond.
        covariates: The numeric site covariates that the model asks for, each `(site,)`. On a
            grid, a `CELL` covariate is `(site, 1)`, or `(site, time)` from the data's first time.
        lonlat: Whether the sites lie on the sphere.
        lattice: `(rows, columns)` if the sites are the cells of a lattice, row by row.
    """

    position: Any
    identity: Any
    covariates: dict[str, Any] = eqx.field(default_factory=dict, converter=SiteCovariates)
    lonlat: bool = eqx.field(static=True, default=False)
    lattice: tuple[int, int] | None = eqx.field(static=True, default=None)

    @classmethod
    def at(cls, coords: Any, *, lonlat: bool = False) -> "Sites":
        """Distinct stations at `(site, axis)` coordinates, in their own frame."""
        coords = namespace(coords).asarray(coords, dtype=float)
        position = to_cartesian(coords, local_frame(coords)) if lonlat else coords
        return cls(position, np.arange(len(coords)), lonlat=lonlat)

    def __len__(self) -> int:
        return self.position.shape[0]

    def take(self, index: Any) -> "Sites":
        """The sites at these positions in the list. They keep their identities."""
        covariates = {name: column[index] for name, column in self.covariates.items()}
        return Sites(self.position[index], self.identity[index], covariates, self.lonlat)

    def join(self, other: "Sites") -> "Sites":
        """These sites followed by `other`."""
        join = namespace(self, other).concatenate
        covariates = {k: join(_alike(v, other.covariates[k])) for k, v in self.covariates.items()}
        position = join([self.position, other.position])
        return Sites(position, join([self.identity, other.identity]), covariates, self.lonlat)

    def over_time(self, name: str, steps: int, first: Any = 0) -> Any:
        """A `CELL` covariate at so many times, as `(time or 1, site)`; 0 beyond those it has."""
        column = self.covariates[CELL + name]
        if column.ndim == 1 or column.shape[1] == 1:
            return column.reshape(1, -1)
        xp, rows = namespace(column, first), first + np.arange(steps)
        return xp.where((rows < column.shape[1])[:, None], at_steps(column.T, rows), 0)

    def during(self, times: slice) -> "Sites":
        """With their `CELL` covariates at some consecutive times."""
        timed = {k: v[:, times] for k, v in self.covariates.items() if v.shape[1:] > (1,)}
        return replace(self, covariates=SiteCovariates(self.covariates | timed))

    def same_as(self, other: "Sites") -> Float[Array, "site other"]:
        """1 where two sites are the same station, else 0."""
        return jnp.asarray(self.identity[:, None] == other.identity[None, :], dtype=float)


def at_steps(columns: Any, steps: Any, *sites: Any) -> Any:
    """`columns[steps, *sites]`, where the last time stands for all later ones."""
    xp = namespace(columns, steps, sites)
    return xp.asarray(columns)[xp.clip(steps, 0, len(columns) - 1), *sites]


def _alike(first: Any, second: Any) -> list[Any]:
    """Two covariates over the same times."""
    if first.ndim == second.ndim == 1:
        return [first, second]
    first, second = (column.reshape(len(column), -1) for column in (first, second))
    steps = np.arange(max(first.shape[1], second.shape[1]))
    return [at_steps(column.T, steps).T for column in (first, second)]


def _unit_vectors(lonlat: Any) -> Any:
    xp = namespace(lonlat)
    # Reducing first makes -10 and 350 the same place to the last bit.
    lon, lat = xp.radians(lonlat[:, 0] % 360), xp.radians(lonlat[:, 1])
    return xp.stack([xp.cos(lat) * xp.cos(lon), xp.cos(lat) * xp.sin(lon), xp.sin(lat)], axis=1)


def local_frame(lonlat: Any) -> Any:
    """Rows of the unit vectors east, north and up at the centroid of `(site, 2)` degrees."""
    xp = namespace(lonlat)
    x, y, z = _unit_vectors(lonlat).mean(axis=0)
    lon, lat = xp.arctan2(y, x), xp.arctan2(z, xp.hypot(x, y))
    east = xp.stack([-xp.sin(lon), xp.cos(lon), 0 * lon])
    up = xp.stack([xp.cos(lat) * xp.cos(lon), xp.cos(lat) * xp.sin(lon), xp.sin(lat)])
    return xp.stack([east, xp.cross(up, east), up])


def to_cartesian(lonlat: Any, frame: Any) -> Any:
    """`(site, 3)` positions in km along the axes of `frame`, for `(site, 2)` degrees."""
    return EARTH_RADIUS_KM * (_unit_vectors(lonlat)[:, None, :] * frame).sum(axis=-1)


def length(vectors: Any) -> Any:
    """Euclidean length along the last axis, with derivative 0 instead of NaN at the origin."""
    xp = namespace(vectors)
    squared = sum(vectors[..., axis] ** 2 for axis in range(vectors.shape[-1]))
    return xp.where(squared > 0, xp.sqrt(xp.where(squared > 0, squared, 1)), 0)


def distances(first: Any, second: Any) -> Any:
    """`(first, second)` distances between two arrays of positions."""
    return length(first[:, None, :] - second[None, :, :])
