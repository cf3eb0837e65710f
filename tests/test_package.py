"""The shape of the package: its layers, and what importing it does."""

import ast
import graphlib
import re
import subprocess
import sys
from pathlib import Path

import stjax as st

ROOT = Path(st.__file__).parent
LAYERS = ["cli", "study", "workflow", "plot", "saving", "selection", "frk", "geostat", "posterior"]
LAYERS += ["estimation", "starg", "solvers", "models", "io", "data", "space", "time", "kalman"]
LAYERS += ["numerics"]
FILES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.rglob("*.py")
}


def imported(path):
    """Dotted names from anywhere in the file, except those that only annotations use."""
    text = re.sub(r"if TYPE_CHECKING:\n(    .*\n|\n)+", "if True: pass\n", path.read_text("utf-8"))
    for node in ast.walk(ast.parse(text)):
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
                # The command uses the public names, and the bundled sets use the reader.
                user = layer == "cli" or path.parent.name == "datasets"
                if package == "stjax" and not user and inner != ["__version__"]:
                    assert inner[:1] and inner[0] in LAYERS[index:], f"{path} imports {name}"


def test_no_files_import_each_other():
    graph = {
        module: {n if n in FILES else n.rpartition(".")[0] for n in imported(path)} & set(FILES)
        for module, path in FILES.items()
    }
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(FILES)


def test_no_file_imports_a_private_name():
    for path in FILES.values():
        for name in imported(path):
            assert not re.search(r"\._(?!_)|^equinox\.internal", name), f"{path} imports {name}"


def test_every_folder_tells_its_job_and_the_tests_mirror_them():
    for path in FILES.values():
        assert ast.get_docstring(ast.parse(path.read_text(encoding="utf-8"))), path
        assert (path.parent / "__init__.py").exists(), path
    tests = Path(__file__).parent
    folders = {path.parent.relative_to(tests) for path in tests.glob("*/**/test_*.py")}
    assert {folder for folder in folders if not (ROOT / folder).is_dir()} == {Path("released")}
    assert {folder.parts[0] for folder in folders} >= set(LAYERS)


def test_study_stays_a_function_when_its_folder_is_imported_first():
    script = "from stjax.study.many import Fits; import stjax; assert callable(stjax.study)"
    subprocess.run([sys.executable, "-c", script], check=True)


def test_importing_is_light_and_changes_nothing():
    script = """
import sys, jax
before = dict(jax.config.values)
from stjax import *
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
