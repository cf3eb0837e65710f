"""A model as text that builds it again: Python, and a model file."""

import inspect
import json
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from stjax.estimation.estimator import Options
from stjax.models import effect_terms
from stjax.models.hurdle import Hurdle, as_hurdle
from stjax.models.model import Model
from stjax.numerics.parameters import is_off
from stjax.saving.schema import PARTS
from stjax.space.markov import Domain

_DERIVED = {"step", "coefficients", "frame"}
_PLAIN = {
    *("Separable", "Metric", "Gneiting", "STARG", "Anisotropic", "White", "Exponential", "Matern"),
    *("Matern32", "Matern52", "Gaussian", "Spherical", "Wendland", "AR", "VARMA", "VARFIMA"),
    *("Continuous", "Static", "Independent", "RandomWalk", "BoxCox", "Poisson", "Binomial"),
    *("NegativeBinomial", "Gamma", "Tweedie", "StudentT", "Lognormal", "Beta", "ZeroInflated"),
    *("SPDE", "CAR", "Leroux", "BYM2", "WalkFromZero", "Scaled", "Smooth", "GroupEffect"),
}
"""The classes whose arguments can be read back from their attributes."""


class _Call(NamedTuple):
    kind: str
    arguments: dict[str, Any]


class _UnwritableError(Exception):
    """The model holds a part that has no short text, such as a basis or a class of one's own."""


class _Outline(NamedTuple):
    """A `Model`'s components by name, and those of its other arguments that are not the usual."""

    parts: dict[str, _Call]
    arguments: dict[str, Any]


def both(
    model: Model | Hurdle, options: Options, of_parts: Sequence[Options] = ()
) -> tuple[str, str]:
    """The Python and the TOML, with values to six digits; or two empty texts.

    They name a family's approximation, so that they give the same fit. A hurdle's is named only if
    `of_parts`, the options with which its two models were fitted, agree on it.
    """
    whole = as_hurdle(model) or model
    models = whole.models if isinstance(whole, Hurdle) else {"": whole}
    try:
        outlines = {name: _outline(each) for name, each in models.items()}
    except _UnwritableError:
        return "", ""
    settings = {"fixed": sorted(options.fixed), "method": options.method, "solver": options.solver}
    own = of_parts if isinstance(whole, Hurdle) else [options]
    pairs = zip(models.values(), own, strict=False)
    used = {part.approximation or "laplace" for each, part in pairs if each.family is not None}
    if len(used) == 1:
        settings["approximation"] = used.pop()
    settings = {k: v for k, v in settings.items() if v not in ([], "ml", "auto")}
    if all(each.priors == {} for each in (options, *own)):
        settings["priors"] = {}
    return _python(outlines, settings), _toml(outlines, settings)


def _outline(model: Model) -> _Outline:
    transform = model.transform.name
    arguments = {
        "trend": model.trend or "0",
        "transform": _value(model.transform) if transform == "boxcox" else transform,
        "floor": model.floor,
        "family": _value(model.family),
        "offset": model.offset,
        "noise": None if model.family and is_off(model.noise) else _value(model.noise),
        "noise_by": model.noise_by,
        "known_variance": list(model.known_variance),
        "tied": model.tied and dict(model.tied),
    }
    usual = {"transform": "none", "noise_by": "variable", "known_variance": []}
    terms = effect_terms.split(model.trend)[1]
    parts = {name: _call(part) for name, part in model.components.items()}
    if "" in parts:  # A lone component has no name, and the trend builds the others again.
        parts = {name: call for name, call in parts.items() if name not in terms}
    return _Outline(
        parts,
        {k: v for k, v in arguments.items() if v is not None and v != usual.get(k)},
    )


def _value(value: Any) -> Any:
    if isinstance(value, eqx.Module):
        return _call(value)
    if isinstance(value, Domain):
        if not value.source:
            raise _UnwritableError
        return value.source[0]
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
    if kind == "AR":
        known["start"] = "zero" if module.from_zero else "stationary"
    arguments = {}
    for name, declared in inspect.signature(type(module)).parameters.items():
        if name in known or name not in _DERIVED:
            value = _value(known[name] if name in known else getattr(module, name))
            if value not in (None, []) and (name == "p" or value != declared.default):
                arguments[name] = value
    return _Call("RandomWalk" if kind == "WalkFromZero" else kind, arguments)


def _code(value: Any) -> str:
    if not isinstance(value, _Call):
        return json.dumps(value, ensure_ascii=False) if isinstance(value, str) else repr(value)
    inner = ("space", "time", "kernel", "counts", "part")
    listed = [
        _code(member) if name in inner else f"{name}={_code(member)}"
        for name, member in value.arguments.items()
    ]
    return f"st.{value.kind}({', '.join(listed)})"


def _python(outlines: dict[str, _Outline], settings: dict[str, Any]) -> str:
    lines = []
    for owner, (parts, arguments) in outlines.items():
        lines.append(f"{owner or 'model'} = st.Model(")
        if "" in parts:
            lines.append(f"    {_code(parts[''])},")
        else:
            members = [f"        {_code(k)}: {_code(v)}," for k, v in parts.items()]
            lines += ["    {", *members, "    },"]
        lines += [*(f"    {name}={_code(value)}," for name, value in arguments.items()), ")"]
    if "" not in outlines:
        lines.append(f"model = st.Hurdle({', '.join(outlines)})")
    given = "".join(f", {name}={_code(value)}" for name, value in settings.items())
    return "\n".join([*lines, f"fit = st.fit(model, data{given})", ""])


def _inline(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_inline(k)} = {_inline(v)}" for k, v in value.items()) + "}"
    if not isinstance(value, _Call):
        return json.dumps(value, ensure_ascii=False)
    pairs = {"kind": value.kind} | value.arguments
    return "{" + ", ".join(f"{name} = {_inline(member)}" for name, member in pairs.items()) + "}"


def _toml(outlines: dict[str, _Outline], settings: dict[str, Any]) -> str:
    def table(pairs: dict[str, Any]) -> list[str]:
        return [f"{name} = {_inline(value)}" for name, value in pairs.items()]

    lines = [] if "" in outlines else table({"kind": "Hurdle"})
    for owner, (parts, arguments) in outlines.items():
        lines += ["", f"[{owner}]"] if owner else []
        lines += table(arguments)
        prefix = f"{owner}." if owner else ""
        for name, part in parts.items():
            key = name if name.isascii() and name.isidentifier() else _inline(name)
            lines += ["", f"[{prefix}components.{key}]" if name else f"[{prefix}component]"]
            lines += table({"kind": part.kind} | part.arguments)
    lines += ["", "[fit]", *table(settings)] if settings else []
    return "\n".join([*lines, ""])
