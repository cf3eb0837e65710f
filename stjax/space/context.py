"""Parts of a model that read labels: a district's name, a group, or the triangle of a mesh."""

import abc
from collections.abc import Sequence
from typing import Protocol, Self

import equinox as eqx
import numpy as np

from stjax.numerics.arrays import Numbers
from stjax.space.polygons import Shapes


class Context(Protocol):
    """What such a part may ask of the fitted data, or of targets."""

    @property
    def coords(self) -> Numbers:
        """`(place, axis)`, as the user gave them."""
        ...

    @property
    def lonlat(self) -> bool: ...

    @property
    def frame(self) -> Numbers | None:
        """The axes of `Sites.position`, for places on the sphere."""
        ...

    @property
    def shapes(self) -> Shapes | None:
        """The polygons of the sites, if they have any."""
        ...

    def concrete_coords(self) -> np.ndarray:
        """`coords`, or those that a trace stands for."""
        ...

    def distinct(self, name: str) -> np.ndarray:
        """The sorted values that a covariate takes: floats, or objects for text."""
        ...

    def codes(self, name: str, levels: Sequence[str]) -> Numbers:
        """`(time or 1, place or 1)` positions of a covariate among `levels`. Others lie beyond."""
        ...

    def site_codes(self, names: Sequence[str]) -> Numbers:
        """For each place, the position of its name among these, or -1."""
        ...

    def place_name(self, place: int) -> str: ...


class ReadsLabels(eqx.Module):
    """It learns from the fitted data, and then turns labels into numbers for `Sites.covariates`."""

    def taught(self, data: Context) -> Self:
        """With whatever it has yet to take from the fitted data."""
        return self

    @abc.abstractmethod
    def numbers(self, places: Context) -> dict[str, Numbers]:
        """`(time or 1, place or 1)` arrays, under keys that no other part would mean otherwise."""
