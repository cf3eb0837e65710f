"""Trend formulas: what one may say, and turning one into columns.

formulaic evaluates each factor as Python. Formulas come from saved fits and model files, so every
factor is first checked to be plain arithmetic on covariates with a short list of functions.
"""

import ast
import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

_NUMPY = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos", "tanh")
_NUMPY += ("minimum", "maximum")
_FUNCTIONS = {*_NUMPY, "harmonic", "I", "C", "center", "scale", "poly", "bs", "cr", "cc"}
_SYNTAX = (ast.Expression, ast.Constant, ast.Load, ast.BinOp, ast.UnaryOp, ast.Compare, ast.List)
_SYNTAX += (ast.keyword, ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Mod, ast.FloorDiv, ast.Pow)
_SYNTAX += (ast.unaryop, ast.cmpop, ast.BitAnd, ast.BitOr)
STEP = "step"
"""The covariate that counts time steps from the first time of the fitted data."""


def names_in(formula: str) -> list[str]:
    """The covariates that a formula reads. Raises if it is malformed or is more than a formula."""
    from formulaic import Formula, SimpleFormula
    from formulaic.errors import FormulaicError

    try:
        parsed = Formula.from_spec(formula)
    except (FormulaicError, SyntaxError, ValueError) as error:
        reason = str(error).splitlines()[0]
        raise ValueError(f"the trend {formula!r} is not a formula: {reason}") from None
    if not isinstance(parsed, SimpleFormula):
        raise ValueError(f"the trend {formula!r} must be a right-hand side only, with no ~ or |")
    names: list[str] = []
    for factor in (factor for term in parsed for factor in term.factors):
        if factor.eval_method.value == "lookup":
            names.append(factor.expr)
        elif factor.eval_method.value == "python":
            names += _names_in_code(factor.expr)
    return list(dict.fromkeys(names))


def _names_in_code(code: str) -> list[str]:
    quoted = re.findall(r"`([^`]*)`", code)
    refusal = ValueError(
        f"the trend term {code!r} is not allowed: a term may use covariates, numbers, arithmetic "
        f"and {', '.join(sorted(_FUNCTIONS))}"
    )
    # Quotes around or inside backticks could make this check and formulaic read different code.
    if "`" in code and re.search(r"""['"\\#]""", code):
        raise refusal
    try:
        tree = ast.parse(re.sub(r"`[^`]*`", " pi ", code).strip(), mode="eval")
    except SyntaxError:
        raise refusal from None
    names = list(quoted)

    def visit(node: ast.AST) -> None:
        children = list(ast.iter_child_nodes(node))
        if isinstance(node, ast.Call):
            function = ast.unparse(node.func)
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


class Columns:
    """A formula, with the category levels and scalings that it took from the fitted data."""

    def __init__(self, formula: str, table: Mapping[str, np.ndarray]) -> None:
        from formulaic import ModelSpec

        self.formula = formula
        self.spec: Any = ModelSpec.from_spec(formula, output="numpy", na_action="ignore")
        self.spec = self._evaluate(table).model_spec
        self.names: list[str] = [
            name.replace("Intercept", "mean") for name in self.spec.column_names
        ]

    def __call__(self, table: Mapping[str, np.ndarray]) -> np.ndarray:
        """The `(row, term)` design for a table of complete covariates."""
        return np.asarray(self._evaluate(table), dtype=float)

    def _evaluate(self, table: Mapping[str, np.ndarray]) -> Any:
        from formulaic.errors import DataMismatchWarning, FormulaicError

        def harmonic(period: float, count: int = 1) -> dict[str, np.ndarray]:
            if not (period >= 2 and 1 <= count <= period / 2):
                raise ValueError("the period is in time steps, and needs 1 <= count <= period / 2")
            waves = {}
            for k in range(1, count + 1):
                angle = 2 * np.pi * k * table[STEP] / period
                waves |= {f"sin{k}": np.sin(angle)} if 2 * k < period else {}
                waves |= {f"cos{k}": np.cos(angle)}
            return waves

        context = {name: getattr(np, name) for name in _NUMPY} | {"harmonic": harmonic, "pi": np.pi}
        frame = pd.DataFrame(table or {"": [0]})
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("error", DataMismatchWarning)
                return self.spec.get_model_matrix(frame, context=context)
        except (FormulaicError, DataMismatchWarning) as error:
            reason = str(error).splitlines()[0].split(". They are being cast")[0]
            raise ValueError(f"the trend {self.formula!r} cannot be evaluated: {reason}") from None
