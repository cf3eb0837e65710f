"""A model as text that builds it again: Python, and a model file."""

import inspect
import json
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from stjax.estimation.estimator import Options
from stjax.models.model import Model
from stjax.numerics.parameters import is_off
from stjax.saving.schema import PARTS

_DERIVED = {"step", "coefficients", "frame"}
_PLAIN = {
    *("Separable", "Metric", "Gneiting", "STARG", "Anisotropic", "White", "Exponential", "Matern"),
    *("Matern32", "Matern52", "Gaussian", "Spherical", "Wendland", "AR", "VARMA", "VARFIMA"),
    *("Continuous", "Static", "Independent", "RandomWalk", "BoxCox", "Poisson", "Binomial"),
    *("NegativeBinomial", "Gamma", "Tweedie", "StudentT"),
}
"""The classes whose arguments can be read back from their attributes."""


class _Call(NamedTuple):
    kind: str
    arguments: dict[str, Any]


class _UnwritableError(Exception):
    """The model holds a part that has no short text, such as a basis or a class of one's own."""


def both(model: Model, options: Options) -> tuple[str, str]:
    """The Python and the TOML, with values to six digits; or two empty texts."""
    try:
        parts = {name: _value(part) for name, part in model.components.items()}
        transform = model.transform.name
        arguments = {
            "trend": model.trend or "0",
            "transform": _value(model.transform) if transform == "boxcox" else transform,
            "family": _value(model.family),
            "offset": model.offset,
            "noise": None if model.family and is_off(model.noise) else _value(model.noise),
            "noise_by": model.noise_by,
            "known_variance": list(model.known_variance),
        }
    except _UnwritableError:
        return "", ""
    usual = {"transform": "none", "noise_by": "variable", "known_variance": []}
    arguments = {k: v for k, v in arguments.items() if v is not None and v != usual.get(k)}
    settings = {"fixed": sorted(options.fixed), "method": options.method, "solver": options.solver}
    settings = {k: v for k, v in settings.items() if v not in ([], "ml", "auto")}
    return _python(parts, arguments, settings), _toml(parts, arguments, settings)


def _value(value: Any) -> Any:
    if isinstance(value, eqx.Module):
        return _call(value)
    if isinstance(value, tuple):
        return list(value)
    if value is None or isinstance(value, str | int):
        return value
    rounded = np.vectorize(lambda x: float(f"{x:.6g}"), otypes=[float])(value)
    # Rounding must not carry a value to the edge of its range.
    rounded = np.where((abs(rounded) == 1) | (abs(rounded) == 0.5), value, rounded)
    return rounded.item() if rounded.size == 1 else rounded.tolist()


def _call(module: Any) -> _Call:
    kind = type(module).__name__
    if kind not in _PLAIN or PARTS[kind].kind is not type(module):
        raise _UnwritableError
    structure = getattr(module, "structure", None)
    pair = structure if isinstance(structure, tuple) else (None, structure)
    known: dict[str, Any] = dict(zip(("coefficients", "covariance"), pair, strict=True))
    if kind == "STARG":
        if module.weights is not None:
            raise _UnwritableError
        known["restriction"] = "separable" if module.separable_in_time else None
        known["start"] = "stationary" if module.stationary else "zero"
        known["phi"] = np.asarray(module.phi)
    arguments = {}
    for name, declared in inspect.signature(type(module)).parameters.items():
        if name in known or name not in _DERIVED:
            value = _value(known[name] if name in known else getattr(module, name))
            if value not in (None, []) and (name == "p" or value != declared.default):
                arguments[name] = value
    return _Call(kind, arguments)


def _code(value: Any) -> str:
    if not isinstance(value, _Call):
        return json.dumps(value, ensure_ascii=False) if isinstance(value, str) else repr(value)
    inner = ("space", "time", "kernel")
    listed = [
        _code(member) if name in inner else f"{name}={_code(member)}"
        for name, member in value.arguments.items()
    ]
    return f"st.{value.kind}({', '.join(listed)})"


def _python(parts: dict[str, Any], arguments: dict[str, Any], settings: dict[str, Any]) -> str:
    lines = ["model = st.Model("]
    if "" in parts:
        lines.append(f"    {_code(parts[''])},")
    else:
        lines += [
            "    {",
            *(f"        {_code(k)}: {_code(v)}," for k, v in parts.items()),
            "    },",
        ]
    lines += [*(f"    {name}={_code(value)}," for name, value in arguments.items()), ")"]
    given = "".join(f", {name}={_code(value)}" for name, value in settings.items())
    return "\n".join([*lines, f"fit = st.fit(model, data{given})", ""])


def _inline(value: Any) -> str:
    if not isinstance(value, _Call):
        return json.dumps(value, ensure_ascii=False)
    pairs = {"kind": value.kind} | value.arguments
    return "{" + ", ".join(f"{name} = {_inline(member)}" for name, member in pairs.items()) + "}"


def _toml(parts: dict[str, Any], arguments: dict[str, Any], settings: dict[str, Any]) -> str:
    def table(pairs: dict[str, Any]) -> list[str]:
        return [f"{name} = {_inline(value)}" for name, value in pairs.items()]

    lines = table(arguments)
    for name, part in parts.items():
        key = name if name.isascii() and name.isidentifier() else _inline(name)
        lines += ["", f"[components.{key}]" if name else "[component]"]
        lines += table({"kind": part.kind} | part.arguments)
    lines += ["", "[fit]", *table(settings)] if settings else []
    return "\n".join([*lines, ""])
