"""The expressions of a trend formula as pytrees, whose leaves are what they learnt from data.

`Polynomials` is Forsythe's three-term recurrence for orthogonal polynomials, as in R's `poly`.
"""

import abc
import operator
from collections.abc import Callable, Hashable, Mapping
from types import ModuleType

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from stjax.models.formula import STEP, harmonic_waves


class Rows:
    """The covariates that expressions are evaluated on, with `xp` as the array library.

    Rows that have no value are noted in `undefined`, since a NaN would spoil all gradients.
    """

    def __init__(self, table: Mapping[str, Array], xp: ModuleType = jnp) -> None:
        self.table, self.xp = table, xp
        self.undefined: list[Bool[Array, " row"]] = []


class Expression(eqx.Module):
    """One number, or truth value, for each row."""

    @property
    def dtype(self) -> type:
        """`float`, `int` or `bool`."""
        return float

    @abc.abstractmethod
    def __call__(self, rows: Rows) -> Array: ...


class Block(eqx.Module):
    """Several columns, named by `keys`."""

    keys: tuple[Hashable, ...] = eqx.field(static=True, kw_only=True)

    @property
    def spans_intercept(self) -> bool:
        return False

    @abc.abstractmethod
    def __call__(self, rows: Rows) -> Float[Array, "row column"]: ...


class Covariate(Expression):
    name: str = eqx.field(static=True)

    def __call__(self, rows: Rows) -> Array:
        return rows.table[self.name]


class Constant(Expression):
    value: float = eqx.field(static=True)

    @property
    def dtype(self) -> type:
        return type(self.value)

    def __call__(self, rows: Rows) -> Array:
        return self.value  # pyright: ignore[reportReturnType]


class Operation(Expression):
    """A function from `operator`, or the name of one from NumPy, applied row by row."""

    function: Callable[..., Array] | str = eqx.field(static=True)
    operands: tuple[Expression, ...]
    kind: str = eqx.field(static=True)

    def __init__(self, function: Callable[..., Array] | str, *operands: Expression) -> None:
        """Raises TypeError if the function does not take such operands."""
        self.function, self.operands = function, operands
        self.kind = self._in(np)(*(np.ones(1, operand.dtype) for operand in operands)).dtype.kind

    @property
    def dtype(self) -> type:
        return {"b": bool, "i": int}.get(self.kind, float)

    def __call__(self, rows: Rows) -> Array:
        # Left to itself, JAX would take a truth value to float32.
        values = [
            rows.xp.asarray(operand(rows), self.dtype) if operand.dtype is bool else operand(rows)
            for operand in self.operands
        ]
        return self._in(rows.xp)(*values)

    def _in(self, xp: ModuleType) -> Callable[..., Array]:
        return getattr(xp, self.function) if isinstance(self.function, str) else self.function


class Codes(Expression):
    """The position of a value among `levels`, which are in ascending order."""

    argument: Expression
    levels: tuple[float, ...] = eqx.field(static=True)

    def __call__(self, rows: Rows) -> Int[Array, " row"]:
        x = self.argument(rows).astype(float)
        levels = np.array(self.levels, dtype=float)
        middles = (levels[1:] + levels[:-1]) / 2
        codes = jnp.searchsorted(middles, x, method="compare_all" if len(levels) < 64 else "scan")
        # XLA and NumPy may round the arithmetic that led to a level differently.
        rounding = 4 * jnp.finfo(x.dtype).eps * abs(x)
        rows.undefined.append(~(abs(x - jnp.asarray(levels)[codes]) <= rounding))
        return codes


class TextComparison(Expression):
    """A comparison of text covariates, looked up in its results for all their levels."""

    codes: tuple[Codes, ...]
    results: Bool[Array, "*levels"]

    @property
    def dtype(self) -> type:
        return bool

    def __call__(self, rows: Rows) -> Array:
        return jnp.asarray(self.results)[tuple(codes(rows) for codes in self.codes)]


class Standardised(Expression):
    argument: Expression
    centre: Float[Array, ""]
    scale: Float[Array, ""]

    def __call__(self, rows: Rows) -> Array:
        return (self.argument(rows) - self.centre) / self.scale


class Sample:
    """The fitted rows, from which expressions learn."""

    def __init__(self, table: Mapping[str, Array], weights: Array) -> None:
        self.table, self.counted = table, jnp.asarray(weights) > 0

    def values(self, argument: Expression) -> tuple[Float[Array, " row"], Bool[Array, " row"]]:
        """The values of `argument`, all finite, and which of them count."""
        # The other rows repeat one that counts, so that no function meets the end of its domain.
        first = jnp.argmax(self.counted)
        table = {name: jnp.where(self.counted, x, x[first]) for name, x in self.table.items()}
        x = argument(Rows(table)).astype(float)
        counted = self.counted & ~jnp.isnan(x)
        return jnp.where(counted, x, 0), counted


def scale(
    sample: Sample,
    data: Expression,
    center: bool | float = True,
    scale: bool | float = True,
    ddof: float = 1,
) -> Standardised:
    """Subtracts `center` and divides by `scale`. `True` learns either, and `False` omits it."""
    x, counted = sample.values(data)
    mean = x.sum() / counted.sum() if center is True else jnp.asarray(float(center))
    if scale is True:
        squares = jnp.where(counted, x - mean, 0) ** 2
        return Standardised(data, mean, jnp.sqrt(squares.sum() / (counted.sum() - ddof)))
    return Standardised(data, mean, jnp.asarray(1.0 if scale is False else float(scale)))


def center(sample: Sample, data: Expression) -> Standardised:
    return scale(sample, data, scale=False)


class Harmonics(Block):
    period: float = eqx.field(static=True)
    count: int = eqx.field(static=True)

    def __call__(self, rows: Rows) -> Float[Array, "row column"]:
        waves = harmonic_waves(rows.table[STEP], self.period, self.count, jnp)
        return jnp.stack(list(waves.values()), axis=1)


def harmonic(sample: Sample, period: float, count: int = 1) -> Harmonics:
    return Harmonics(period, count, keys=tuple(harmonic_waves(np.zeros(1), period, count)))


class Powers(Block):
    argument: Expression

    def __call__(self, rows: Rows) -> Float[Array, "row column"]:
        x = self.argument(rows).astype(float)
        return jnp.stack([x ** (k + 1) for k in range(len(self.keys))], axis=1)


class Polynomials(Block):
    """Orthonormal on the fitted rows: `b[k+1] p[k+1] = (x - a[k]) p[k] - b[k] p[k-1]`."""

    argument: Expression
    a: tuple[Float[Array, ""], ...]
    b: tuple[Float[Array, ""], ...]

    def __call__(self, rows: Rows) -> Float[Array, "row column"]:
        x = self.argument(rows)
        columns = [0.0, 1 / self.b[0]]
        for k, a in enumerate(self.a):
            columns.append(((x - a) * columns[-1] - self.b[k] * columns[-2]) / self.b[k + 1])
        return jnp.stack(columns[2:], axis=1)


def poly(sample: Sample, x: Expression, degree: int = 1, raw: bool = False) -> Block:
    if operator.index(degree) < 1:
        raise ValueError(f"the degree must be at least 1, not {degree}")
    if raw:
        return Powers(x, keys=tuple(range(degree)))
    values, counted = sample.values(x)
    a, b = [], [jnp.sqrt(counted.astype(float).sum())]
    previous, current = 0.0, counted / b[0]
    for _ in range(degree):
        a.append((values * current**2).sum())
        following = (values - a[-1]) * current - b[-1] * previous
        b.append(jnp.sqrt((following**2).sum()))
        previous, current = current, following / b[-1]
    return Polynomials(x, tuple(a), tuple(b), keys=tuple(str(k + 1) for k in range(degree)))
