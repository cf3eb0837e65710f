"""Exact maximum likelihood for fields measured over space and time.

The public names are those of `stjax.api`. They load on first use, so that `stjax --help` waits for
neither JAX nor pandas.
"""

import importlib
import importlib.util
import sys
import types
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

_FUNCTIONS = ("posterior", "study")
"""Public functions that importing the folder of the same name must not hide."""


class _Package(types.ModuleType):
    def __getattr__(self, name: str) -> Any:
        could_be_folder = name.isidentifier() and name not in _FUNCTIONS
        if could_be_folder and importlib.util.find_spec(f"stjax.{name}") is not None:
            importlib.import_module(f"stjax.{name}")
        elif name == "__all__" or not name.startswith("_"):
            api = importlib.import_module("stjax.api")
            vars(self).update({key: getattr(api, key) for key in api.__all__}, __all__=api.__all__)
        if name not in vars(self):
            raise AttributeError(f"module 'stjax' has no attribute {name!r}")
        return vars(self)[name]

    def __setattr__(self, name: str, value: Any) -> None:
        if not (name in _FUNCTIONS and isinstance(value, types.ModuleType)):
            super().__setattr__(name, value)

    def __dir__(self) -> list[str]:
        return sorted({*self.__all__, *vars(self), "plot"})


if TYPE_CHECKING:
    from stjax import plot as plot
    from stjax.api import *  # noqa: F403
else:
    sys.modules[__name__].__class__ = _Package
