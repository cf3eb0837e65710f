"""The shape of the package: its layers, and what importing it does."""

import ast
import subprocess
import sys
from pathlib import Path

import stjax as st

ROOT = Path(st.__file__).parent
LAYERS = ["cli", "plot", "study", "inference", "solvers", "models", "data", "space", "time"]
LAYERS += ["kalman", "numerics"]


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_down():
    assert {path.parent.name for path in ROOT.glob("*/__init__.py")} == set(LAYERS)
    for index, layer in enumerate(LAYERS):
        for path in (ROOT / layer).rglob("*.py"):
            for name in imported(path):
                package, *inner = name.split(".")
                # The command is a user of the public names.
                if package == "stjax" and layer != "cli" and inner != ["__version__"]:
                    assert inner[:1] and inner[0] in LAYERS[index:], f"{path} imports {name}"
                assert not name.startswith(("jax._src", "equinox.internal", "equinox._")), name


def test_importing_is_light_and_changes_nothing():
    script = """
import sys, jax
before = dict(jax.config.values)
import stjax
assert all(jax.config.values[name] == value for name, value in before.items())
assert not jax.live_arrays()
heavy = {"matplotlib", "formulaic", "xarray", "dask", "distributed", "typer", "statsmodels"}
assert not heavy & set(sys.modules), heavy & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_every_public_name_is_in_the_reference():
    page = (ROOT.parent / "docs" / "reference.md").read_text(encoding="utf-8")
    names = [*st.__all__, *st.kalman.__all__]
    assert [name for name in names if f"`{name}" not in page and f".{name}" not in page] == []
