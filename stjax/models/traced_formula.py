"""Trend formulas in JAX, for covariates that are traced.

Each factor is parsed into a pytree of `expressions`. formulaic then lays out the columns, from
stand-ins for the factors, so their order, names and contrasts are those of `formula.Columns`.
"""

import ast
import functools
import operator
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from stjax.models import expressions, splines
from stjax.models.aliases import Respelt
from stjax.models.expressions import (
    Block,
    Codes,
    Constant,
    Covariate,
    Expression,
    Operation,
    Rows,
    Sample,
    TextComparison,
)
from stjax.models.formula import names_in

TextLevels = Callable[[str], Sequence[str] | None]
"""The sorted levels of a text covariate, or `None` for a numeric one."""

DistinctValues = Callable[[str], Sequence[float] | np.ndarray]
"""The sorted distinct values of a numeric covariate in the fitted rows."""

_OPERATORS: dict[type[ast.AST], Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Mod: operator.mod,
    ast.FloorDiv: operator.floordiv,
    ast.Pow: operator.pow,
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
    ast.Invert: operator.invert,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_LEARNERS: dict[str, Callable[..., Expression | Block]] = {
    "center": expressions.center,
    "scale": expressions.scale,
    "poly": expressions.poly,
    "harmonic": expressions.harmonic,
    "bs": splines.bs,
    "cr": splines.cr,
    "cc": functools.partial(splines.cr, cyclic=True),
}


class _Text(NamedTuple):
    name: str
    levels: tuple[str, ...]

    @property
    def codes(self) -> Codes:
        return Codes(Covariate(self.name), tuple(range(len(self.levels))))


class _Categorical(NamedTuple):
    """`values[k]` is the value that has the code `k`. The rest are the arguments of `C`."""

    codes: Codes
    values: Sequence[Hashable]
    levels: Sequence[Hashable]
    contrasts: Any = None
    spans_intercept: bool = True

    def coding(self, reduced: bool) -> np.ndarray:
        """The columns for each code; NaN if its value is not among the levels."""
        from formulaic.transforms import encode_contrasts

        levels = list(self.levels)
        coded = encode_contrasts(
            pd.Series(levels), self.contrasts, levels=levels, reduced_rank=reduced, output="numpy"
        )
        matrix = np.asarray(coded, dtype=float)
        position = {level: k for k, level in enumerate(levels)}
        matrix = np.vstack([matrix, np.full(matrix.shape[1], np.nan)])
        return matrix[[position.get(value, -1) for value in self.values]]


class _Part(eqx.Module):
    """A factor within a term. Its columns are those from `first` on, or its rows of `coding`."""

    factor: int = eqx.field(static=True)
    first: int = eqx.field(static=True, default=0)
    coding: Float[Array, "code column"] | None = None


class _Term(eqx.Module):
    parts: tuple[_Part, ...]
    scale: float = eqx.field(static=True)


class TracedColumns(eqx.Module):
    """A formula with what it learnt from the fitted rows, as a pytree.

    Args:
        table: `(row,)` floats for each of `names_in(formula)`. Text is given as its position
            among the levels, and as any other number if it is none of them.
        weights: 1 for the rows to learn from, and 0 for the others.
        levels: Asked about each covariate that the formula names.
        distinct: Asked only about a numeric covariate whose values `C(...)` needs as levels.
    """

    factors: tuple[Expression | Block, ...]
    terms: tuple[_Term, ...]
    column_names: tuple[str, ...] = eqx.field(static=True)

    def __init__(
        self,
        formula: str,
        table: Mapping[str, Array],
        weights: Array,
        levels: TextLevels,
        distinct: DistinctValues,
    ) -> None:
        from formulaic import Formula

        used = names_in(formula, table.__contains__)
        respelt = Respelt.of(formula, table.__contains__)
        sample = Sample({name: jnp.asarray(table[name], float) for name in used}, weights)
        parser = _Parser(respelt, sample, levels, distinct)
        terms: Any = Formula.from_spec(respelt.formula)
        codes = [f.expr for t in terms for f in t.factors if f.eval_method.value != "literal"]
        factors = {code: parser.factor(code) for code in dict.fromkeys(codes)}
        spec = _layout(terms, factors)

        def part(code: str, reduced: bool) -> _Part:
            index, factor = list(factors).index(code), factors[code]
            if isinstance(factor, _Categorical):
                return _Part(index, coding=jnp.asarray(factor.coding(reduced)))
            return _Part(index, first=int(reduced))

        self.factors = tuple(
            f.codes if isinstance(f, _Categorical) else f for f in factors.values()
        )
        self.terms = tuple(
            _Term(tuple(part(f.factor.expr, f.reduced) for f in scoped.factors), scoped.scale)
            for term in spec.structure
            for scoped in term.scoped_terms
        )
        self.column_names = tuple(
            "mean" if name == "Intercept" else respelt.restored(name) for name in spec.column_names
        )

    @property
    def names(self) -> list[str]:
        return list(self.column_names)

    def __call__(self, table: Mapping[str, Array]) -> Float[Array, "row term"]:
        """The design. A row is NaN if it has an unknown level, or is beyond a spline's bounds."""
        rows = Rows({name: jnp.asarray(column, float) for name, column in table.items()})
        count = max(map(len, table.values()), default=1)
        values = [jnp.asarray(factor(rows)) for factor in self.factors]
        blocks = [jnp.zeros((count, 0))]
        for term in self.terms:
            block = jnp.full((count, 1), float(term.scale))
            for part in term.parts:
                columns = values[part.factor]
                if part.coding is not None:
                    columns = jnp.asarray(part.coding)[columns]
                    rows.undefined.append(jnp.isnan(columns).any(axis=1))
                    columns = jnp.where(jnp.isnan(columns), 0, columns)
                columns = columns[:, part.first :] if columns.ndim == 2 else columns.reshape(-1, 1)
                width = columns.shape[1] * block.shape[1]
                block = (columns[:, :, None] * block[:, None, :]).reshape(count, width)
            blocks.append(block)
        design = jnp.concatenate(blocks, axis=1)
        if not rows.undefined:
            return design
        return jnp.where(functools.reduce(operator.or_, rows.undefined)[:, None], np.nan, design)


def _layout(terms: Any, factors: Mapping[str, Expression | Block | _Categorical]) -> Any:
    """formulaic's `ModelSpec` for one row of factors that have the same columns as these."""
    from formulaic import ModelSpec, SimpleFormula
    from formulaic.materializers.types import FactorValues
    from formulaic.parser.types import Factor, Term
    from formulaic.transforms import C

    def stand_in(factor: Expression | Block | _Categorical) -> Any:
        if isinstance(factor, _Categorical):
            levels: Any = list(factor.levels)
            spans = factor.spans_intercept
            return C(pd.Series(levels[:1]), factor.contrasts, levels=levels, spans_intercept=spans)
        if isinstance(factor, Block):
            columns = dict.fromkeys(factor.keys, np.ones(1))
            spans = factor.spans_intercept
            return FactorValues(columns, kind="numerical", spans_intercept=spans, drop_field=0)
        return np.ones(1)

    looked_up: Any = [
        Term([Factor(f.expr, eval_method="lookup") if f.expr in factors else f for f in t.factors])
        for t in terms
    ]
    spec = ModelSpec.from_spec(SimpleFormula(looked_up), output="numpy")
    context = {code: stand_in(factor) for code, factor in factors.items()}
    return spec.get_model_matrix(pd.DataFrame(index=[0]), context=context).model_spec


class _Parser:
    """Turns the code of a factor, which `names_in` has checked, into its pytree.

    Parts that read no covariate are evaluated at once, to plain numbers, texts and lists.
    """

    def __init__(
        self, respelt: Respelt, sample: Sample, levels: TextLevels, distinct: DistinctValues
    ) -> None:
        self.respelt, self.sample, self.distinct = respelt, sample, distinct
        self.names: dict[str, Any] = {"pi": np.pi}
        for index, name in enumerate(respelt.covariates):
            text = levels(name) if name in sample.table else None
            self.names[f"_c{index}_"] = Covariate(name) if text is None else _Text(name, (*text,))

    def factor(self, code: str) -> Expression | Block | _Categorical:
        try:
            value = self._parse(ast.parse(code.strip(), mode="eval").body)
            if isinstance(value, _Text):
                return self._categorical(value)
            return value if isinstance(value, Block | _Categorical) else _as_expression(value)
        except (ValueError, TypeError, ArithmeticError) as error:
            raise ValueError(
                f"the trend term {self.respelt.restored(code)!r} cannot be evaluated under JAX's "
                f"transformations: {str(error).splitlines()[0]}"
            ) from None

    def _parse(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(value):
                return value
            case ast.Name(name):
                return self.names[name]
            case ast.List(items):
                return [self._parse(item) for item in items]
            case ast.UnaryOp(sign, operand) if type(sign) in _OPERATORS:
                return _apply(_OPERATORS[type(sign)], self._parse(operand))
            case ast.BinOp(left, sign, right):
                return _apply(_OPERATORS[type(sign)], self._parse(left), self._parse(right))
            case ast.Compare(left, [sign], [right]) if type(sign) in _OPERATORS:
                return _compare(_OPERATORS[type(sign)], self._parse(left), self._parse(right))
            case ast.Call(function, arguments, keywords):
                options = {str(keyword.arg): self._parse(keyword.value) for keyword in keywords}
                return self._call(ast.unparse(function), list(map(self._parse, arguments)), options)
        raise ValueError("write conditions as single comparisons, joined by &, | and ~")

    def _call(self, name: str, arguments: list[Any], options: dict[str, Any]) -> Any:
        name = self.respelt.copies.get(name, name).removeprefix("np.")
        if name == "C":
            return self._categorical(*arguments, **options)
        if name in _LEARNERS:
            if name != "harmonic":
                first = arguments[0] if arguments else options.get("x", options.get("data"))
                if not isinstance(first, Expression):
                    raise ValueError(f"{name} takes one numeric covariate")
            return _LEARNERS[name](self.sample, *arguments, **options)
        count = 2 if name in ("minimum", "maximum") else 1
        if options or len(arguments) != count:
            raise ValueError(f"{name} takes {count} unnamed argument(s)")
        return arguments[0] if name == "I" else _apply(name, *arguments)

    def _categorical(
        self,
        data: Any,
        contrasts: Any = None,
        *,
        levels: Sequence[Any] | None = None,
        spans_intercept: bool = True,
    ) -> _Categorical:
        if isinstance(data, _Text):
            codes, values = data.codes, data.levels
        else:
            data = _as_expression(data)
            values = self._values_of(data) if levels is None else sorted(levels)
            codes = Codes(data, tuple(map(float, values)))
        return _Categorical(codes, values, levels or values, contrasts, spans_intercept)

    def _values_of(self, expression: Expression) -> list[float]:
        """Those that it takes in the fitted rows."""
        if expression.dtype is bool:
            return [False, True]
        names = _plainly_read(expression)
        if names is None or len(names) != 1:
            raise ValueError(
                "its levels depend on more than one covariate's values; list them, as in "
                "C(..., levels=[1, 2]), or add the categories to the data as a covariate"
            )
        table: Any = {name: np.asarray(self.distinct(name), dtype=float) for name in names}
        with np.errstate(all="ignore"):
            values = np.unique(expression(Rows(table, np)))
        return values[~np.isnan(values)].tolist()


def _plainly_read(expression: Expression) -> set[str] | None:
    """The covariates of an expression that is only arithmetic; `None` for any other."""
    if isinstance(expression, Operation):
        parts = [_plainly_read(operand) for operand in expression.operands]
        return None if None in parts else {name for part in parts for name in part or ()}
    if isinstance(expression, Covariate):
        return {expression.name}
    return set() if isinstance(expression, Constant) else None


def _as_expression(value: Any) -> Expression:
    if isinstance(value, Expression):
        return value
    if isinstance(value, int | float):
        return Constant(value)
    raise ValueError(
        "text, categories and sets of columns take no arithmetic; multiply terms with ':'"
    )


def _apply(function: Callable[..., Any] | str, *operands: Any) -> Any:
    if all(isinstance(operand, int | float) for operand in operands):
        if isinstance(function, str):
            return getattr(np, function)(*operands).item()
        return function(*operands)
    return Operation(function, *map(_as_expression, operands))


def _compare(function: Callable[..., Any], left: Any, right: Any) -> Any:
    texts = [side for side in (left, right) if isinstance(side, _Text)]
    if not texts:
        return _apply(function, left, right)
    if not all(isinstance(side, _Text | str | int | float) for side in (left, right)):
        raise ValueError("a text covariate can be compared only with text")
    if len(texts) == 1 and function in (operator.eq, operator.ne):
        # This has an answer for text that is no known level, such as the name of a new site.
        [text], other = texts, right if left is texts[0] else left
        code = text.levels.index(other) if other in text.levels else np.inf
        return Operation(function, Covariate(text.name), Constant(code))
    sides = [np.array(s.levels if isinstance(s, _Text) else s, object) for s in (left, right)]
    results = np.frompyfunc(function, 2, 1).outer(*sides).astype(bool)
    return TextComparison(tuple(text.codes for text in texts), jnp.asarray(results))
