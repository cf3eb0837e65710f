"""What every spatial kernel can do, and sums of kernels."""

from collections import Counter, OrderedDict
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from stjax.numerics.arrays import as_float, is_traced, namespace
from stjax.numerics.constraints import Constraint, Positive
from stjax.numerics.parameters import fill, is_off, parameter, replace
from stjax.space.decay import Pairs
from stjax.space.sites import Sites

if TYPE_CHECKING:
    from stjax.space.markov import MarkovKernel

Matrix = Float[Array, "first second"]
Distance = Float[Array, "*shape"]


class Kernel(eqx.Module):
    """A spatial correlation: `(1 − nugget) between(x, y) + nugget [same station]`.

    A subclass defines `correlation`, or `between` if distance alone does not settle it. Fields
    named `range` and `nugget` are optional, and start from the data when they are `None`.
    """

    white: ClassVar[bool] = False
    """Whether distinct stations are always independent."""

    stretches: ClassVar[bool] = False
    """Whether it is a Markov field that has an anisotropic form."""

    dimensions: ClassVar[float] = np.inf
    """The most dimensions in which it is a valid correlation."""

    @property
    def site_covariates(self) -> tuple[str, ...]:
        """The names that its own `matrix` and `diagonal` read from `Sites.covariates`."""
        return ()

    def markov_field(self) -> "MarkovKernel | None":
        """Its form with a sparse precision, if it has one."""
        return None

    def correlation(self, distance: Distance) -> Distance:
        """The correlation at these distances, before the nugget."""
        raise NotImplementedError(
            f"{type(self).__name__} has no correlation(distance); a kernel defines that or "
            "between(first, second), and matrix(first, second) evaluates either"
        )

    def curvature(self) -> Any:
        """The second derivative of `correlation` at 0, or 0 where there is none.

        Distance is not differentiable at 0, so second derivatives by the coordinates of two
        coincident places come from here.
        """
        return 0.0

    def between(self, first: Any, second: Any) -> Matrix:
        """Correlations between two `(site, axis)` arrays of positions, before the nugget."""
        axes = range(first.shape[-1])
        squared = jnp.asarray(sum((first[:, None, a] - second[None, :, a]) ** 2 for a in axes))
        # Fused with the product that made it, x - x can be a rounding error in one copy of this
        # expression and 0 in another. Both must take the same branch.
        size = sum(first[:, None, a] ** 2 + second[None, :, a] ** 2 for a in axes)
        same = squared <= (4 * jnp.finfo(squared.dtype).eps) ** 2 * size
        # Formulas such as h^p and sin(h)/h have no derivative, or no value, at 0.
        at_one = same & self._is_one_at_zero()
        distance = jnp.sqrt(jnp.where(same, 1, squared))
        away = self.correlation(jnp.where(same & ~at_one, 0, distance))
        return jnp.where(at_one, 1 + self.curvature() * squared / 2, away)

    def continuous(self, first: Any, second: Any) -> Matrix:
        """`matrix` less its nugget and white parts, for two arrays of positions."""
        nugget, between = self.white_share(), self.between(first, second)
        return between if is_off(nugget) else (1 - nugget) * between

    def white_share(self) -> Any:
        """The share of the variance that a station has to itself: nuggets and white parts."""
        return getattr(self, "nugget", 0.0)

    def matrix(self, first: Sites, second: Sites) -> Matrix:
        """Correlations between two sets of sites, nugget included."""
        share, continuous = self.white_share(), self.continuous(first.position, second.position)
        return continuous if is_off(share) else continuous + share * first.same_as(second)

    def diagonal(self, sites: Sites) -> Float[Array, " site"]:
        """The diagonal of `matrix(sites, sites)`: ones, for a correlation."""
        own = jax.vmap(lambda x: self.continuous(x, x)[0, 0])(jnp.asarray(sites.position)[:, None])
        return own + self.white_share()

    def start(self, sites: Sites, series: Any) -> Self:
        """A copy with starting values, from `(replicate, site)` detrended data with NaN gaps."""
        unset = [name for name in ("range", "nugget") if getattr(self, name, 0) is None]
        if not unset:
            return self
        pairs = Pairs.of(sites.position, series)
        scale, height = pairs.decay()
        starts = {
            "range": self._range_for(scale, pairs.spacing),
            "nugget": np.clip(1 - height, 0.05, 0.5),
        }
        return fill(self, **{name: starts[name] for name in unset})

    def _range_for(self, scale: float, spacing: float) -> float:
        """The range at which the correlation falls to 1/e over the distance `scale`."""
        return scale

    def _is_one_at_zero(self) -> Any:
        return ~(jnp.abs(self.correlation(jnp.zeros((1, 1))) - 1) > 1e-6)

    def __add__(self, other: "Kernel") -> "KernelSum":
        if not isinstance(other, Kernel):
            return NotImplemented
        return KernelSum([*self._terms(), *other._terms()])

    def _terms(self) -> list["Kernel"]:
        return [self]


class Shares(Constraint):
    """Non-negative weights, of which only the proportions matter."""

    def constrain(self, free: Float[Array, " free"], shape: tuple[int, ...]) -> Array:
        return jax.nn.softmax(jnp.append(free, 0)).reshape(shape)

    def unconstrain(self, value: Any) -> Float[Array, " free"]:
        logs = namespace(value).log(value)
        return logs[:-1] - logs[-1]

    def contains(self, value: Any) -> Bool[Array, ""]:
        return Positive(or_zero=True).contains(value) & (value.sum() > 0)

    def requirement(self) -> str:
        return "zero or positive, and not all zero"


class KernelSum(Kernel):
    """A weighted mean of kernels, as `first + second` makes. `shares` sum to 1.

    A list of kernels is named after their classes, which gives parameters such as
    `exponential.range`, or `exponential1.range` and `exponential2.range`. A dict sets the names.
    """

    # JAX sorts the keys of a plain dict, which would part the kernels from their shares.
    kernels: OrderedDict[str, Kernel] = eqx.field(metadata={"inline": True})
    shares: Any = parameter(Shares())

    def __init__(
        self, kernels: Sequence[Kernel] | Mapping[str, Kernel], shares: Any = None
    ) -> None:
        self.kernels = OrderedDict(kernels if isinstance(kernels, Mapping) else _named(kernels))
        if len(self.kernels) < 2:
            raise ValueError(f"KernelSum needs at least two kernels, but got {len(self.kernels)}")
        for kernel in self.kernels.values():
            check_kernel(kernel, "KernelSum")
        shares = as_float(shares)
        if shares is not None and shares.shape != (len(self.kernels),):
            raise ValueError(f"shares must hold one number for each of {len(self.kernels)} kernels")
        if shares is not None and not is_traced(shares) and Shares().contains(shares):
            shares = shares / shares.sum()
        self.shares = shares

    def _mean(self, function: Callable[[Kernel], Any]) -> Any:
        shares = self.shares / self.shares.sum()
        return sum(shares[i] * function(kernel) for i, kernel in enumerate(self.kernels.values()))

    def between(self, first: Any, second: Any) -> Matrix:
        rest = 1 - self.white_share()
        return self.continuous(first, second) / jnp.where(rest > 0, rest, 1)

    def continuous(self, first: Any, second: Any) -> Matrix:
        return self._mean(lambda kernel: kernel.continuous(first, second))

    def white_share(self) -> Any:
        if all(is_off(kernel.white_share()) for kernel in self.kernels.values()):
            return 0.0
        return self._mean(lambda kernel: kernel.white_share())

    def diagonal(self, sites: Sites) -> Float[Array, " site"]:
        return self._mean(lambda kernel: kernel.diagonal(sites))

    def start(self, sites: Sites, series: Any) -> Self:
        # Like kernels with equal ranges sit on a saddle, so earlier terms start shorter.
        white = np.array([kernel.white for kernel in self.kernels.values()])
        factors = 4.0 ** (np.cumsum(~white) - (np.sum(~white) + 1) / 2)
        position = np.asarray(sites.position)
        kernels = OrderedDict(
            (name, kernel.start(replace(sites, position=position * factor), series))
            for (name, kernel), factor in zip(self.kernels.items(), factors, strict=True)
        )
        weights = np.where(white, 0.25, 1)
        return fill(replace(self, kernels=kernels), shares=weights / weights.sum())

    def _terms(self) -> list[Kernel]:
        terms = list(self.kernels.values())
        plain = self.shares is None and list(self.kernels) == list(_named(terms))
        return terms if plain else [self]


def _named(kernels: Sequence[Kernel]) -> dict[str, Kernel]:
    kinds = [type(kernel).__name__.lower() for kernel in kernels]
    totals, named = Counter(kinds), {}
    for index, (kind, kernel) in enumerate(zip(kinds, kernels, strict=True)):
        number = f"{'_' if kind[-1].isdigit() else ''}{kinds[: index + 1].count(kind)}"
        named[kind + number if totals[kind] > 1 else kind] = kernel
    return named


def check_kernel(kernel: Any, owner: str) -> None:
    """Raise unless `kernel` is an instance of a kernel that positions alone determine."""
    if not isinstance(kernel, Kernel):
        raise TypeError(f"{owner} needs a kernel such as st.Exponential(), but got {kernel!r}")
    if kernel.markov_field() is not None and not (owner == "Anisotropic" and kernel.stretches):
        raise TypeError(
            f"{owner} needs a function of distance, but {type(kernel).__name__} is a field on a "
            "mesh or a graph; use it in a Separable component of its own"
        )
    if kernel.site_covariates:
        raise TypeError(
            f"{owner} gives its kernel positions alone, but {type(kernel).__name__} reads "
            f"{', '.join(kernel.site_covariates)}; use it in a Separable component of its own"
        )
