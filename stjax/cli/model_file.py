"""Models from TOML. A `kind` is looked up in a fixed list of classes, so no code is ever run."""

import difflib
import inspect
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import stjax as st
from stjax.models.hurdle import Hurdle
from stjax.saving.schema import PARTS, SETTINGS
from stjax.selection.domains import NO_DOMAINS, Domains
from stjax.selection.moves import MOST_PLACES, Layout, first_parts

KINDS = {name: part.kind for name, part in PARTS.items() if hasattr(st, name) and name != "Sites"}
_HOLD_PARTS = ("space", "time", "basis", "kernel", "kernels", "counts", "part")
_OF_A_HURDLE = ("presence", "amount")
_ESTIMATE = "estimate"
_MOST_BYTES = 10_000_000


class Description(NamedTuple):
    """A model, and the options of `st.fit` that its file gives."""

    model: Any
    options: dict[str, Any]


def default(data: Any, domains: Domains = NO_DOMAINS, **changes: Any) -> Description:
    """The model for data that come with none, with these arguments of `st.Model`."""
    parts = first_parts(layout := Layout.of(data))
    model = st.Model(parts, **changes)
    gaussian = model.family is None and model.floor is None and not data.is_censored
    start = domains.start(data, layout, gaussian)
    parts = start.parts if start else parts
    model = st.Model(parts if len(parts) > 1 else parts["field"], **changes)
    large = len(data.coords) > MOST_PLACES and gaussian and not start
    return Description(model, {"solver": "neighbours"} if large else {})


def read(path: Path, **changes: Any) -> Description:
    """The model in a file, with `changes` in place of its own top-level keys."""
    document = _document(path)
    if changes and _is_hurdle(document):
        raise ValueError(
            f"{path.name} holds two models, so --{next(iter(changes))} could mean either; set it "
            "in the file, under [presence] or [amount]"
        )
    document = _beside(path, document) | changes
    try:
        options = _fit_options(document.pop("fit", {}))
        return Description(_model(document), options)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path.name}: {error}") from None


def stated(path: Path) -> dict[str, Any]:
    """What a file says, as arguments of `st.auto`."""
    model, options = read(path)
    if not isinstance(model, st.Model):
        raise ValueError(f"--auto cannot add to {type(model).__name__}, which is not a Model")
    keys = set(_document(path)) - {"fit", "kind", "component", "coefficients"} | {"components"}
    if model.tied:
        raise ValueError("--auto takes no tied parameters; fit this model as it stands")
    return {key: getattr(model, key) for key in keys} | options


def _document(path: Path) -> dict[str, Any]:
    try:
        with path.expanduser().open("rb") as file:
            content = file.read(_MOST_BYTES + 1)
    except OSError as error:
        raise ValueError(f"cannot open {str(path)!r}: {error.strerror}") from None
    if len(content) > _MOST_BYTES:
        raise ValueError(f"{path.name} is too large for a model file: over {_MOST_BYTES:,} bytes")
    try:
        return tomllib.loads(content.decode("utf-8-sig"))
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path.name} is not a model file in UTF-8 TOML: {error}") from None


def _beside(path: Path, node: Any) -> Any:
    """With each file of neighbours looked for beside the model file, if it is there."""
    if not isinstance(node, dict):
        return node
    found = {key: _beside(path, value) for key, value in node.items()}
    for key in ("graph", "pairs"):
        if isinstance(found.get(key), str) and (near := path.parent / found[key]).is_file():
            found[key] = str(near)
    return found


def _fit_options(table: Any) -> dict[str, Any]:
    if not isinstance(table, dict):
        raise ValueError("fit must be a table, [fit]")
    _check_keys(table, (*SETTINGS, "priors"), "[fit]")
    if table.get("priors", {}) != {}:
        raise ValueError(
            f"fit.priors is {table['priors']!r:.40}, but a file can give only {{}}, which switches "
            "the weak prior off; give other priors in Python"
        )
    for key, value in table.items():
        if key == "priors":
            continue
        members = value if key == "fixed" and isinstance(value, list) else [value]
        kind, words = (int, "a whole number") if key == "max_steps" else (str, "text in quotes")
        if any(type(member) is not kind for member in members):
            raise ValueError(f"fit.{key} is {value!r}, but it must be {words}")
    return table


def _is_hurdle(document: dict[str, Any]) -> bool:
    if "kind" in document:
        return document["kind"] == "Hurdle"
    return any(name in document for name in _OF_A_HURDLE)


def _hurdle(document: dict[str, Any]) -> Hurdle:
    _check_keys(document, ("kind", *_OF_A_HURDLE), "Hurdle")
    models = []
    for name in _OF_A_HURDLE:
        table = document.get(name)
        if not isinstance(table, dict) or table.setdefault("kind", "Model") != "Model":
            raise ValueError(f"a Hurdle needs a table [{name}] that describes a Model")
        try:
            models.append(_model(table))
        except ValueError as error:
            raise ValueError(f"in [{name}]: {error}") from None
    return Hurdle(*models)


def _model(document: dict[str, Any]) -> Any:
    if _is_hurdle(document):
        return _hurdle(document)
    if document.setdefault("kind", "Model") != "Model":
        model = _part(document, "")
        if isinstance(model, st.Component | st.Kernel | st.Process | st.Basis | st.BoxCox):
            raise ValueError(f"{document['kind']} is only a part of a model; see [component]")
        return model
    lone, several = document.pop("component", None), document.pop("components", None)
    if (lone is None) == (several is None) or not isinstance(lone or several, dict):
        raise ValueError("give one table [component], or a table [components.NAME] for each")
    tables = {"": lone} if several is None else several
    components = {
        name: _part(
            {"kind": "Separable"} | table if isinstance(table, dict) else table,
            f"components.{name}" if name else "component",
        )
        for name, table in tables.items()
    }
    return _part(document, "", components=components)


def _part(node: Any, place: str, **built: Any) -> Any:
    """An instance from a class's name, or from a table of its `kind` and its arguments."""
    table = dict(node) if isinstance(node, dict) else {"kind": node}
    name, where = table.pop("kind", None), f"{place}: " if place else ""
    if not isinstance(name, str) or name not in KINDS:
        what = "no kind is given" if name is None else f"there is no kind {name!r}"
        bracket = isinstance(name, str) and "(" in name
        hint = 'give arguments in a table, as in {kind = "AR", p = 2}'
        raise ValueError(f"{where}{what}; {hint if bracket else _suggest(str(name), KINDS)}")
    known = inspect.signature(KINDS[name]).parameters
    _check_keys(table, known, where + name)
    for key in (k for k, p in known.items() if p.default is p.empty and k not in table | built):
        raise ValueError(f"{where}{name} needs {key}")
    arguments = {k: _argument(k, v, f"{place}.{k}".lstrip(".")) for k, v in table.items()}
    try:
        return KINDS[name](**arguments, **built)
    except (ValueError, TypeError, AttributeError, LookupError, OverflowError) as error:
        given = ", ".join(f"{k} = {v!r:.40}" for k, v in table.items() if k not in _HOLD_PARTS)
        raise ValueError(f"{where}{name}{f' with {given}' if given else ''}: {error}") from None


def _argument(key: str, value: Any, place: str) -> Any:
    if key == "kernels" and isinstance(value, list):
        return [_part(member, f"{place}.{index}") for index, member in enumerate(value)]
    if key == "kernels" and isinstance(value, dict):
        return {name: _part(member, f"{place}.{name}") for name, member in value.items()}
    if key == "tied" and isinstance(value, dict):
        return dict(_dotted(value))
    if key in _HOLD_PARTS or isinstance(value, dict):
        return _part(value, place)
    return None if value == _ESTIMATE else value


def _dotted(table: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """TOML reads a key with dots, unless it is quoted, as tables within tables."""
    for key, value in table.items():
        yield from (
            _dotted(value, f"{prefix}{key}.")
            if isinstance(value, dict)
            else [(prefix + key, value)]
        )


def _check_keys(table: dict[str, Any], known: Any, owner: str) -> None:
    for key in (key for key in table if key not in known):
        raise ValueError(f"{owner} takes no {key!r}; {_suggest(key, known)}")


def _suggest(word: str, known: Any) -> str:
    lowered = {name.lower(): name for name in known}
    close = difflib.get_close_matches(word.lower(), lowered, 1, 0.7)
    if close:
        return f"did you mean {lowered[close[0]]!r}?"
    return f"there are {', '.join(known)}" if known else "it has no arguments"
