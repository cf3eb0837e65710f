"""Python values as JSON, and back. A name in a file is only ever looked up, never imported."""

import dataclasses
import math
from collections import OrderedDict
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np

from stjax.saving import schema
from stjax.saving.archive import Arrays
from stjax.space.sites import SiteCovariates

_SEQUENCES = {"tuple": tuple, "set": frozenset}
_MAPPINGS = {"dict": dict, "ordered": OrderedDict}
_NAMELESS = ("<lambda>", "partial", "Partial")


def _name(thing: Any) -> str:
    return getattr(thing, "__name__", type(thing).__name__)


def _field_names(kind: type) -> list[str] | None:
    """Those of a module, a dataclass or a named tuple."""
    if dataclasses.is_dataclass(kind):
        return [field.name for field in dataclasses.fields(kind)]
    return list(getattr(kind, "_fields", ())) if issubclass(kind, tuple) else None


class Writer:
    """Turns values into JSON, and collects their `arrays`."""

    def __init__(self) -> None:
        self.arrays: Arrays = {}
        self._known = {part.kind: name for name, part in schema.PARTS.items()}

    def __call__(self, value: Any) -> Any:
        if value is None or isinstance(value, str) or type(value) in (bool, int):
            return value
        if type(value) is float:
            return value if math.isfinite(value) else {"float": repr(value)}
        if isinstance(value, np.ndarray | np.generic) or _is_numeric_jax_array(value):
            return self._array(value)
        if type(value) is list:
            return [self(member) for member in value]
        for tag, kind in _SEQUENCES.items():
            if type(value) is kind:
                members = sorted(value, key=repr) if tag == "set" else value
                return {tag: [self(member) for member in members]}
        value = dict(value) if isinstance(value, SiteCovariates) else value
        for tag, kind in _MAPPINGS.items():
            if type(value) is kind:
                return {tag: [[self(key), self(member)] for key, member in value.items()]}
        return self._object(value)

    def _array(self, value: Any) -> dict[str, Any]:
        array = np.asarray(value)
        if array.dtype == object:
            return {"text": self(array.tolist())}
        name = f"arrays/{len(self.arrays)}.npy"
        self.arrays[name] = array
        plain = "scalar" if isinstance(value, np.generic) else "array"
        return {"jax" if isinstance(value, jax.Array) else plain: name}

    def _object(self, value: Any) -> dict[str, Any]:
        kind, names = type(value), _field_names(type(value))
        if not names and not dataclasses.is_dataclass(kind):
            return {"code": _name(value)}
        if kind not in self._known:
            fields = {name: self(getattr(value, name)) for name in names or ()}
            return {"own": kind.__name__, "fields": fields}
        stored = schema.PARTS[self._known[kind]].fields
        if set(stored.values()) != set(names or ()) - _derived(kind):
            raise TypeError(f"the saved format does not list the fields of {kind.__name__}")
        fields = {name: self(getattr(value, attribute)) for name, attribute in stored.items()}
        return {"class": self._known[kind], "fields": fields}


def _derived(kind: type) -> set[str]:
    """The fields that are not saved, since binding the model to its data computes them."""
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    return {field.name for field in fields if field.metadata.get("derived")}


def _is_numeric_jax_array(value: Any) -> bool:
    return isinstance(value, jax.Array) and isinstance(value.dtype, np.dtype)


class Reader:
    """Rebuilds what a `Writer` wrote. The user's own classes and functions must be handed in."""

    def __init__(self, arrays: Arrays, classes: Iterable[Any] = ()) -> None:
        self.arrays = arrays
        self.given = {_name(thing): thing for thing in classes}

    def __call__(self, node: Any, like: Any = None) -> Any:
        """`like` is what stands at the same place in a model that the user handed in."""
        if isinstance(node, list):
            known = dict(enumerate(like)) if isinstance(like, list | tuple) else {}
            return [self(member, known.get(index)) for index, member in enumerate(node)]
        if not isinstance(node, dict):
            return node
        if "fields" in node:
            return self._object(node, like)
        ((tag, content),) = node.items()
        if tag in _SEQUENCES:
            return _SEQUENCES[tag](self(content, like))
        if tag in _MAPPINGS:
            known = like if isinstance(like, Mapping) else {}
            pairs = ((self(key), member) for key, member in content)
            return _MAPPINGS[tag]((key, self(member, known.get(key))) for key, member in pairs)
        if tag == "code":
            return self._handed_in(content, like, "function or object")
        return {
            "float": lambda: float(content),
            "array": lambda: self.arrays[content],
            "jax": lambda: jax.device_put(self.arrays[content]),
            "scalar": lambda: self.arrays[content][()],
            "text": lambda: np.array(self(content), dtype=object),
        }[tag]()

    def _handed_in(self, name: str, like: Any, what: str) -> Any:
        if like is not None and _name(like) == name:
            return like
        if name in _NAMELESS:
            raise ValueError(
                f"its model holds a function with no name of its own ({name}), and code is never "
                "saved; in Python, hand in a model that has it, as st.load(path, like=model)"
            )
        if name not in self.given:
            raise ValueError(
                f"its model uses your own {what} {name!r}, and code is never saved; in Python, "
                f"hand it in as st.load(path, like=model) or st.load(path, classes=[{name}])"
            )
        return self.given[name]

    def _object(self, node: dict[str, Any], like: Any) -> Any:
        if "own" in node:
            name = node["own"]
            kind = self._handed_in(name, None if like is None else type(like), "class")
            attributes = {field: field for field in _field_names(kind) or ()}
        elif (name := node["class"]) in schema.PARTS:
            kind, attributes = schema.PARTS[name]
        else:
            raise ValueError(f"its model uses {name!r}, which this stjax does not have; upgrade it")
        if set(node["fields"]) != set(attributes):
            raise ValueError(
                f"{name} was saved with the fields {sorted(node['fields'])}, but the class has "
                f"{sorted(attributes)}"
            )
        values = {
            attribute: self(node["fields"][field], getattr(like, attribute, None))
            for field, attribute in attributes.items()
        }
        if issubclass(kind, tuple):
            return kind(**values)
        # Constructors take other arguments than the fields, and would undo the binding to sites.
        built = object.__new__(kind)
        for attribute, value in (dict.fromkeys(_derived(kind)) | values).items():
            object.__setattr__(built, attribute, value)
        return built
