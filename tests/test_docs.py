"""The manual's examples run, and its links lead somewhere."""

import re
import sys
import types
from pathlib import Path

import jax
import matplotlib
import pytest

ROOT = Path(__file__).parent.parent
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "name", [k for k, v in PAGES.items() if EXAMPLE.search(v.read_text("utf-8"))]
)
@pytest.mark.filterwarnings("error::stjax.FitWarning", "error::stjax.PredictionWarning")
def test_examples_run(name, tmp_path, monkeypatch):
    """A page runs from top to bottom, with JAX in the precision that a reader starts with."""
    text, page = PAGES[name].read_text("utf-8"), types.ModuleType("page")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "page", page)
    matplotlib.use("Agg")
    jax.config.update("jax_enable_x64", False)
    try:
        for block in EXAMPLE.finditer(text):
            in_place = "\n" * text.count("\n", 0, block.start(1)) + block[1]
            exec(compile(in_place, PAGES[name], "exec"), vars(page))
    finally:
        jax.config.update("jax_enable_x64", True)


def test_links_lead_somewhere():
    for path in PAGES.values():
        prose = re.sub(r"```.*?```|`.*?`", "", path.read_text("utf-8"), flags=re.DOTALL)
        for target in re.findall(r"\]\((?!http)([^)#]+)", prose):
            assert (path.parent / target).exists(), f"{path.name} links to {target}"
    listed = PAGES["README.md"].read_text("utf-8")
    assert [name for name in list(PAGES)[1:] if f"docs/{name}" not in listed] == []
