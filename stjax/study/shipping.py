"""Pickling models for workers that cannot import the user's classes, such as a notebook's."""

import dataclasses
import io
import types
from typing import Any

import cloudpickle
import equinox as eqx


class _Pickler(cloudpickle.Pickler):
    """cloudpickle makes a class empty and fills it afterwards, but equinox takes a class's fields
    as it is made. Without them, an instance would lose its values on its way through JAX."""

    def reducer_override(self, obj: Any) -> Any:
        reduced: Any = super().reducer_override(obj)
        if reduced is NotImplemented or not (isinstance(obj, type) and issubclass(obj, eqx.Module)):
            return reduced
        static = {f.name: f.metadata.get("static", False) for f in dataclasses.fields(obj)}
        return _with_fields, (obj.__name__, obj.__bases__, static), *reduced[2:]


def _with_fields(name: str, bases: tuple[type, ...], static: dict[str, bool]) -> type:
    body = {field: eqx.field(default=None, static=flag) for field, flag in static.items()}
    body["__annotations__"] = dict.fromkeys(static, Any)
    return types.new_class(name, bases, exec_body=lambda namespace: namespace.update(body))


def dumps(value: Any) -> bytes:
    """Bytes for `pickle.loads`."""
    file = io.BytesIO()
    _Pickler(file).dump(value)
    return file.getvalue()
