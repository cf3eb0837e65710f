"""Trend formulas: what one may say, and turning one into columns.

formulaic evaluates each factor as Python. Formulas come from saved fits and model files, so every
factor is first checked to be plain arithmetic on covariates with a short list of functions.
"""

import ast
import re
import warnings
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from stjax.data.covariates import as_levels
from stjax.data.targets import STEP
from stjax.models.aliases import LEARNING, Respelt

_NUMPY = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos", "tanh")
_NUMPY += ("minimum", "maximum")
_FUNCTIONS = {*_NUMPY, *LEARNING, "harmonic", "I"}
_SYNTAX = (ast.Expression, ast.Constant, ast.Load, ast.BinOp, ast.UnaryOp, ast.Compare, ast.List)
_SYNTAX += (ast.keyword, ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Mod, ast.FloorDiv, ast.Pow)
_SYNTAX += (ast.unaryop, ast.cmpop, ast.BitAnd, ast.BitOr)


def names_in(formula: str, has: Callable[[str], bool] = lambda _: False) -> list[str]:
    """The covariates that a formula reads. Raises if it is malformed or is more than a formula.

    `has` tells whether the data have a covariate.
    """
    from formulaic import Formula, SimpleFormula
    from formulaic.errors import FormulaicError

    respelt = Respelt.of(formula, has)
    try:
        parsed = Formula.from_spec(respelt.formula)
    except (FormulaicError, SyntaxError, ValueError) as error:
        reason = respelt.restored(str(error).splitlines()[0])
        raise ValueError(f"the trend {formula!r} is not a formula: {reason}") from None
    if not isinstance(parsed, SimpleFormula):
        raise ValueError(f"the trend {formula!r} must be a right-hand side only, with no ~ or |")
    names: list[str] = []
    for factor in (factor for term in parsed for factor in term.factors):
        if factor.eval_method.value == "lookup":
            names.append(factor.expr)
        elif factor.eval_method.value == "python":
            names += _names_in_code(factor.expr, respelt)
    return list(dict.fromkeys(map(respelt.restored, names)))


def _names_in_code(code: str, respelt: Respelt) -> list[str]:
    refusal = ValueError(
        f"the trend term {respelt.restored(code)!r} is not allowed: a term may use covariates, "
        f"numbers, arithmetic and {', '.join(sorted(_FUNCTIONS))}"
    )
    # A backtick that is left could make this check and formulaic read different code.
    if "`" in code:
        raise refusal
    try:
        tree = ast.parse(code.strip(), mode="eval")
    except SyntaxError:
        raise refusal from None
    names: list[str] = []

    def visit(node: ast.AST) -> None:
        children = list(ast.iter_child_nodes(node))
        if isinstance(node, ast.Call):
            function = ast.unparse(node.func)
            function = respelt.copies.get(function, function)
            if function not in _FUNCTIONS and function not in [f"np.{name}" for name in _NUMPY]:
                raise refusal
            names.extend([STEP] if function == "harmonic" else [])
            children = [*node.args, *node.keywords]
        elif isinstance(node, ast.Name):
            names.extend([] if node.id == "pi" else [node.id])
        elif not isinstance(node, _SYNTAX) or _is_huge_power(node):
            raise refusal
        for child in children:
            visit(child)

    visit(tree)
    return names


def _is_huge_power(node: ast.AST) -> bool:
    """Python's integers have no limit, so `9**9**9` would never finish."""
    if not (isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow)):
        return False
    if any(isinstance(part, ast.Name) for part in ast.walk(node)):
        return False
    return not re.fullmatch(r"[\d.]+ \*\* -?\d{1,2}(\.\d+)?", ast.unparse(node))


def harmonic_waves(steps: Any, period: float, count: int, xp: ModuleType = np) -> dict[str, Any]:
    """The first `count` sines and cosines of a period, by name, in the array library `xp`."""
    if not (period >= 2 and 1 <= count <= period / 2):
        raise ValueError("the period is in time steps, and needs 1 <= count <= period / 2")
    waves = {}
    for k in range(1, count + 1):
        angle = 2 * np.pi * k * steps / period
        if 2 * k < period:
            waves[f"sin{k}"] = xp.sin(angle)
        waves[f"cos{k}"] = xp.cos(angle)
    return waves


class Columns:
    """A formula, with the category levels and scalings that it took from the fitted data."""

    def __init__(self, formula: str, table: Mapping[str, np.ndarray]) -> None:
        from formulaic import ModelSpec

        self.formula, self.respelt = formula, Respelt.of(formula, table.__contains__)
        self.levels = {k: pd.unique(v) for k, v in table.items() if v.dtype == object}
        self.spec: Any = ModelSpec.from_spec(
            self.respelt.formula, output="numpy", na_action="ignore"
        )
        self.spec = self._evaluate(table).model_spec
        self.names: list[str] = [
            "mean" if name == "Intercept" else self.respelt.restored(name)
            for name in self.spec.column_names
        ]

    def __call__(self, table: Mapping[str, np.ndarray]) -> np.ndarray:
        """The `(row, term)` design for a table of complete covariates."""
        return np.asarray(self._evaluate(table), dtype=float)

    def _evaluate(self, table: Mapping[str, np.ndarray]) -> Any:
        from formulaic.errors import DataMismatchWarning, FormulaicError
        from formulaic.transforms import TRANSFORMS

        def harmonic(period: float, count: int = 1) -> dict[str, np.ndarray]:
            return harmonic_waves(table[STEP], period, count)

        context = {name: getattr(np, name) for name in _NUMPY} | {"harmonic": harmonic, "pi": np.pi}
        context |= {copy: TRANSFORMS[name] for copy, name in self.respelt.copies.items()}
        columns = {
            f"_c{index}_": as_levels(table[name], self.levels[name])
            if name in self.levels
            else table[name]
            for index, name in enumerate(self.respelt.covariates)
            if name in table
        }
        frame = pd.DataFrame(columns, pd.RangeIndex(max(map(len, table.values()), default=1)))
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("error", DataMismatchWarning)
                return self.spec.get_model_matrix(frame, context=context)
        except (FormulaicError, DataMismatchWarning) as error:
            reason = re.split(r"\.\s+They are being", str(error).splitlines()[0])[0]
            reason = self.respelt.restored(reason)
            raise ValueError(f"the trend {self.formula!r} cannot be evaluated: {reason}") from None
