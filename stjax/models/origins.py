"""Evaluating a polynomial trend about the middle of its data, where it keeps its digits.

The square of a northing in metres has none left for what happens within a field. If moving a
covariate's origin only recombines the columns, the trend is the same from any origin.
"""

import ast
import re
from collections.abc import Callable, Mapping
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from stjax.models.aliases import Respelt
from stjax.models.formula import STEP, Columns

_FAR, _MOST_ROWS, _HIGHEST_DEGREE = 30, 20_000, 12

_Polynomial = dict[tuple[str, ...], Fraction]
"""Coefficients by monomial, which is a sorted tuple of symbols, repeated for powers."""


class Origins(NamedTuple):
    """`columns(moved(table))` is `columns(table) @ change`."""

    centres: dict[str, float]
    change: np.ndarray

    @classmethod
    def of(cls, columns: Columns, table: Mapping[str, np.ndarray]) -> "Origins":
        found = cls({}, np.eye(len(columns.names)))
        calls = set(re.findall(r"(\w+)\s*\(", columns.respelt.formula))
        if calls - {"I", "harmonic"} or not re.search(r"[*:]", columns.respelt.formula):
            return found
        polynomial = _Expansion(columns.respelt).variables
        far = {
            name: float(values.mean())
            for name, values in table.items()
            if name in polynomial
            and values.dtype != object
            and abs(values.mean()) > _FAR * values.std() > 0
        }
        for name, centre in far.items():
            centres = found.centres | {name: centre}
            if (change := _change(columns, table, centres, far)) is not None:
                found = cls(centres, change)
        return found

    def moved(self, table: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {k: v - self.centres[k] if k in self.centres else v for k, v in table.items()}


def _change(
    columns: Columns,
    table: Mapping[str, np.ndarray],
    centres: dict[str, float],
    far: dict[str, float],
) -> np.ndarray | None:
    """By regression on rows spread as widely as the origins are far; `None` if there is none."""
    rng, count = np.random.default_rng(0), len(next(iter(table.values())))
    rows = rng.integers(count, size=min(20 * count + 500, _MOST_ROWS))
    probe = {name: values[rows] for name, values in table.items()}
    probe |= {name: centre * rng.uniform(-1, 2, len(rows)) for name, centre in far.items()}
    before, after = columns(probe), columns(Origins(centres, np.eye(0)).moved(probe))
    sizes = np.linalg.norm(before, axis=0)
    if not (np.isfinite([before, after]).all() and sizes.all()):
        return None
    change, _, rank, _ = np.linalg.lstsq(before / sizes, after / sizes)
    if rank < len(sizes) or abs(before / sizes @ change - after / sizes).max() > 1e-12:
        return None
    return np.where(abs(change) < 1e-11, 0, change) * sizes / sizes[:, None]


def centrable(formula: str, has: Callable[[str], bool] = lambda _: False) -> list[str]:
    """The covariates whose origins can be moved, in any combination, and leave the same span.

    The formula must be a polynomial in each, whose derivatives are combinations of its terms.
    The columns then change by a matrix of determinant 1. The formula does not tell which
    covariates are text, so skip those. `has` tells whether the data have a covariate.
    """
    expansion = _Expansion(Respelt.of(formula, has))
    basis: list[_Polynomial] = []
    for term in expansion.terms:
        if remainder := _remainder(term, basis):
            basis.append(remainder)
    return [
        name
        for name, symbol in expansion.variables.items()
        if not any(_remainder(_derivative(term, symbol), basis) for term in basis)
    ]


class _Expansion:
    """The terms of a formula as polynomials, in which any other expression is one more symbol.

    Attributes:
        variables: The symbols of the covariates that occur in no such expression, by name.
    """

    def __init__(self, respelt: Respelt) -> None:
        from formulaic import Formula, SimpleFormula

        self.variables = {name: f"_c{k}_" for k, name in enumerate(respelt.covariates)}
        self.terms: list[_Polynomial] = []
        parsed = Formula.from_spec(respelt.formula)
        for term in parsed if isinstance(parsed, SimpleFormula) else ():
            product: _Polynomial = {(): Fraction(1)}
            for factor in term.factors:
                tree = ast.parse(factor.expr.strip(), mode="eval")
                product = _product(product, self._expand(tree.body))
            self.terms.append(product)

    def _expand(self, node: ast.expr) -> _Polynomial:
        match node:
            case ast.Constant(value=int(value) | float(value)) if abs(value) < np.inf:
                return _sum({}, {(): Fraction(value)})
            case ast.Name(id=symbol):
                return {(symbol,): Fraction(1)}
            case ast.Call(func=ast.Name(id="I"), args=[inner]) | ast.UnaryOp(ast.UAdd(), inner):
                return self._expand(inner)
            case ast.UnaryOp(ast.USub(), inner):
                return _sum({}, self._expand(inner), -1)
            case ast.BinOp(left, ast.Add() | ast.Sub() as sign, right):
                weight = 1 if isinstance(sign, ast.Add) else -1
                return _sum(self._expand(left), self._expand(right), weight)
            case ast.BinOp(left, ast.Mult(), right):
                return _product(self._expand(left), self._expand(right))
            case ast.BinOp(left, ast.Div(), right):
                divisor = self._expand(right)
                if list(divisor) == [()]:
                    return _sum({}, self._expand(left), 1 / divisor[()])
                return _product(self._expand(left), self._symbol(right, "1 / "))
            case ast.BinOp(left, ast.Pow(), ast.Constant(value=int(power) | float(power))):
                base, result = self._expand(left), {(): Fraction(1)}
                degree = power * max([1, *map(len, base)])
                if degree <= _HIGHEST_DEGREE and power == int(power):
                    for _ in range(int(power)):
                        result = _product(result, base)
                    return result
        return self._symbol(node)

    def _symbol(self, node: ast.expr, prefix: str = "") -> _Polynomial:
        inside = {part.id for part in ast.walk(node) if isinstance(part, ast.Name)}
        self.variables = {k: symbol for k, symbol in self.variables.items() if symbol not in inside}
        if "harmonic" in inside:
            self.variables.pop(STEP, None)
        if "C" in inside and isinstance(node, ast.Call) and len(node.args + node.keywords) > 1:
            # Contrasts of the user's own may span something else in each term.
            prefix = f"{len(self.terms)}: {prefix}"
        return {(f"{prefix}({ast.unparse(node)})",): Fraction(1)}


def _sum(first: _Polynomial, second: _Polynomial, weight: Fraction | int = 1) -> _Polynomial:
    total = first | {key: first.get(key, 0) + weight * value for key, value in second.items()}
    return {key: value for key, value in total.items() if value}


def _product(first: _Polynomial, second: _Polynomial) -> _Polynomial:
    total: _Polynomial = {}
    for monomial, weight in first.items():
        total = _sum(total, {tuple(sorted(monomial + k)): v for k, v in second.items()}, weight)
    return total


def _derivative(polynomial: _Polynomial, symbol: str) -> _Polynomial:
    return {
        key[: key.index(symbol)] + key[key.index(symbol) + 1 :]: key.count(symbol) * value
        for key, value in polynomial.items()
        if symbol in key
    }


def _remainder(polynomial: _Polynomial, basis: list[_Polynomial]) -> _Polynomial:
    """What Gaussian elimination by `basis`, which is in echelon form, leaves of `polynomial`."""
    for row in basis:
        pivot = max(row)
        if pivot in polynomial:
            polynomial = _sum(polynomial, row, -polynomial[pivot] / row[pivot])
    return polynomial
