"""The model: a trend and a sum of components, under Gaussian readings or a family of others."""

import numbers
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from typing import Any, Literal, Self

import equinox as eqx
import numpy as np

from stjax.models import effect_terms
from stjax.models.component import Component
from stjax.models.families.family import Family
from stjax.models.families.names import as_family
from stjax.models.transforms import BoxCox, Floored, Transform, Untransformed, as_transform
from stjax.numerics.arrays import as_float, is_traced
from stjax.numerics.constraints import Positive
from stjax.numerics.parameters import (
    check_ties,
    constant,
    is_off,
    parameter,
    replace,
    with_parameters,
)
from stjax.space.sites import Sites


class Model(eqx.Module):
    """`transform(y) = offset + trend + sum of components + noise`.

    With a `family`, that sum is instead the link of the mean of a reading.

    Args:
        components: One component, or a dict of them by name, or a list.
        trend: A formula in the data's covariates, such as `"altitude + harmonic(365.25, 2)"`.
            Each variable has its own coefficients. `None` is a zero mean. Its terms `s(x)` and
            `(1 | group)` become components of those names: a `Smooth` and a `GroupEffect`.
        transform: `None`, `"log"`, `"sqrt"`, `"boxcox"` or `BoxCox(power)`.
        noise: The variance of independent measurement error, for each variable. Exactly 0
            switches it off.
        noise_by: `"site"` gives each station its own, and `noise` the shape `(site, variable)`.
        known_variance: The name of a covariate, or one for each variable, that holds variances
            to add to `noise`, on the transformed scale.
        family: The law of readings that are not Gaussian, such as `Poisson()` or `"poisson"`. The
            model then has no `noise` unless it is given a value.
        offset: A known term, such as `"log(population)"`: an expression in covariates, or a number.
        floor: The least that a reading can be, such as 0 for rain. A reading at the floor says only
            that the Gaussian value behind it is at most `transform(floor)`.
        coefficients: `(term, variable)` trend coefficients, which only simulation reads. They are
            0 by default, and a fit's model has its estimates.
        tied: For parameters by name, another whose value each is to share.
    """

    components: OrderedDict[str, Component] = eqx.field(metadata={"inline": True})
    trend: str | None = eqx.field(static=True)
    transform: Transform
    noise: Any = parameter(Positive(or_zero=True), off_at_zero=True)
    noise_by: Literal["variable", "site"] = eqx.field(static=True, default="variable")
    known_variance: tuple[str, ...] = eqx.field(static=True, default=())
    coefficients: Any = constant(default=None)
    frame: Any = constant(default=None, repr=False)
    family: Family | None = eqx.field(default=None, metadata={"optional": True})
    offset: str | float | None = eqx.field(static=True, default=None, metadata={"optional": True})
    floor: float | None = eqx.field(static=True, default=None, metadata={"optional": True})
    tied: tuple[tuple[str, str], ...] | None = eqx.field(
        static=True, default=None, metadata={"optional": True}
    )
    step_is_elapsed: Literal[True] | None = eqx.field(
        static=True, default=None, repr=False, metadata={"optional": True}
    )
    """Set for fits of Points saved in format 2, whose trends count `step` in days."""

    def __init__(
        self,
        components: Component | Mapping[str, Component] | Sequence[Component],
        trend: str | None = "1",
        transform: Any = None,
        noise: Any = None,
        *,
        noise_by: Literal["variable", "site"] = "variable",
        known_variance: str | Sequence[str] = (),
        family: Family | str | None = None,
        offset: str | float | None = None,
        coefficients: Any = None,
        floor: float | None = None,
        tied: Mapping[str, str] | None = None,
    ) -> None:
        if noise_by not in ("variable", "site"):
            raise ValueError(f"noise_by is {noise_by!r}, but it must be 'variable' or 'site'")
        if not (trend is None or isinstance(trend, str)):
            raise TypeError(f"trend is {trend!r}, but it must be a formula such as '1', or None")
        # JAX sorts the keys of a plain dict, which would reorder a summary's rows.
        self.components = OrderedDict(_named(components, effect_terms.split(trend)[1]))
        self.tied = tuple(dict(tied).items()) if tied else None
        self.trend, self.transform = trend, as_transform(transform)
        self.family, self.offset = as_family(family), _as_offset(offset)
        if self.family is not None and not isinstance(self.transform, Untransformed):
            raise ValueError(
                f"the model has both the {type(self.family).__name__} family and the "
                f"{self.transform.name} transform; a family has its own link, so give one of them"
            )
        self.floor = _as_floor(floor, self.transform, self.family)
        self.noise = 0.0 if noise is None and self.family is not None else noise
        self.noise_by = noise_by
        single = isinstance(known_variance, str)
        self.known_variance = (known_variance,) if single else tuple(known_variance)
        self.coefficients, self.frame, self.step_is_elapsed = as_float(coefficients), None, None

    def __check_init__(self) -> None:
        if self.tied:
            check_ties(replace(self, tied=None), dict(self.tied))

    @property
    def fixed_trend(self) -> str | None:
        """The formula of the trend's columns: without the random effects, but with their lines."""
        more = tuple(term for part in self.parts for term in part.fixed_terms)
        return effect_terms.with_terms(effect_terms.split(self.trend)[0], more)

    @property
    def parts(self) -> tuple[Component, ...]:
        """The components, without their names."""
        return tuple(self.components.values())

    @property
    def scale(self) -> Transform:
        """What relates the sum of trend and components to the data: the link, or the transform."""
        if self.family is not None:
            return self.family.link
        return self.transform if self.floor is None else Floored(self.transform, self.floor)

    @property
    def markov(self) -> bool:
        return all(part.markov for part in self.parts)

    @property
    def input_names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for part in self.parts for name in part.input_names))

    @property
    def site_covariates(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for part in self.parts for name in part.site_covariates))

    @property
    def cell_covariates(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for part in self.parts for name in part.cell_covariates))

    @property
    def factors(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for part in self.parts for name in part.factors))

    @property
    def has_effects(self) -> bool:
        return any(part.is_effect for part in self.parts)

    @property
    def counts_stations(self) -> bool:
        """Whether `bind` needs to know which the stations are, and not only their kind."""
        return self.noise_by == "site" or any(part.counts_stations for part in self.parts)

    def with_parts(self, parts: Sequence[Component]) -> Self:
        return replace(self, components=OrderedDict(zip(self.components, parts, strict=True)))

    def bind(self, sites: Sites, variables: int) -> Self:
        """The model with its parameters broadcast, and its bases anchored to these sites."""
        bound = self.with_parts([part.bind(sites, variables) for part in self.parts])
        if self.tied:
            check_ties(replace(bound, tied=None), dict(self.tied))
            bound = with_parameters(bound, {})
        if self.family is not None:
            self.family.check_shapes(variables)
        if self.noise is None or is_off(self.noise):
            return bound
        shape = (len(sites), variables) if self.noise_by == "site" else (variables,)
        noise = self.noise
        if self.noise_by == "site" and noise.shape == shape[:1] and noise.shape != shape[1:]:
            noise = noise[:, None]
        if noise.shape not in (shape, shape[-1:], (*shape[:-1], 1), (1,), ()):
            raise ValueError(
                f"noise has shape {noise.shape}, but noise_by={self.noise_by!r} needs {shape}"
            )
        return replace(bound, noise=noise * np.ones(shape))


def _as_offset(offset: Any) -> str | float | None:
    if offset is None or isinstance(offset, str):
        return offset
    if not isinstance(offset, numbers.Real) or not np.isfinite(float(offset)):
        raise TypeError(
            f"offset is {offset!r:.40}, but it must be one number or an expression such as "
            "'log(population)'; give an array to the data, as a covariate"
        )
    return float(offset)


def _as_floor(floor: Any, transform: Transform, family: Family | None) -> float | None:
    if floor is None:
        return None
    if not isinstance(floor, numbers.Real) or not np.isfinite(float(floor)):
        raise TypeError(
            f"floor is {floor!r:.40}, but it must be one number; for limits that differ among the "
            "readings, give the data censored="
        )
    if family is not None:
        raise ValueError(
            f"floor= censors a Gaussian field, but the model has the {type(family).__name__} "
            "family; give one of them"
        )
    if transform.name == "log" and float(floor) == 0:
        raise ValueError("logarithms never reach a floor of 0; use transform='boxcox' or 'sqrt'")
    power = transform.power if isinstance(transform, BoxCox) else None
    if float(floor) == 0 and power is not None and not is_traced(power) and np.any(power <= 0):
        raise ValueError(
            f"a Box-Cox power of {np.min(power):g} never reaches a floor of 0; give one above 0"
        )
    if float(floor) < transform.reach[0]:
        raise ValueError(f"floor is {floor}, which the {transform.name} transform cannot take")
    return float(floor)


def _named(components: Any, effects: Mapping[str, Component]) -> dict[str, Component]:
    if isinstance(components, Mapping):
        named = dict(components)
    elif isinstance(components, list | tuple) and len(components) != 1:
        kinds = [type(part).__name__.lower() for part in components]
        counts = (
            kinds[: i + 1].count(k) if kinds.count(k) > 1 else "" for i, k in enumerate(kinds)
        )
        named = {f"{k}{n}": part for k, n, part in zip(kinds, counts, components, strict=True)}
    else:
        named = {"": components[0] if isinstance(components, list | tuple) else components}
    named |= {name: effect for name, effect in effects.items() if name not in named}
    if not named:
        raise ValueError("a model needs at least one component")
    for name, part in named.items():
        if not isinstance(part, Component):
            raise TypeError(
                f"a model takes components such as st.Separable(space, time), but got {part!r}"
            )
        if not isinstance(name, str) or "." in name:
            raise ValueError(f"{name!r} cannot name a component: a name is text with no dot")
    return named
