"""The manual's examples run, and its links lead somewhere."""

import json
import re
import sys
import types
from pathlib import Path

import jax
import matplotlib
import pytest

ROOT = Path(__file__).resolve().parent.parent
MANUAL = sorted(ROOT.glob("docs/**/*.md"))
PAGES = {path.relative_to(ROOT).as_posix(): path for path in [ROOT / "README.md", *MANUAL]}
NOTEBOOKS = [f"notebooks/{path.name}" for path in sorted(ROOT.glob("notebooks/*.ipynb"))]
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "name", [k for k, v in PAGES.items() if EXAMPLE.search(v.read_text("utf-8"))]
)
@pytest.mark.filterwarnings("error::stjax.FitWarning", "error::stjax.PredictionWarning")
@pytest.mark.slow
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


def prose(path):
    """The Markdown of a page or a notebook, less its blocks of code."""
    text = path.read_text("utf-8")
    if path.suffix == ".ipynb":
        cells = json.loads(text)["cells"]
        text = "\n".join("".join(c["source"]) for c in cells if c["cell_type"] == "markdown")
    return re.sub(r"```.*?```", "", text, flags=re.DOTALL)


def links(path):
    """The file and the anchor of each local link."""
    text = re.sub(r"`.*?`", "", prose(path), flags=re.DOTALL)
    return [
        ((path.parent / target).resolve() if target else path, anchor)
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text)
    ]


def anchors(path):
    """The anchors that GitHub gives to a page's headings, in order."""
    headings = re.findall(r"^#+ (.*)", prose(path), flags=re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("name", [*PAGES, *NOTEBOOKS])
def test_links_lead_somewhere(name):
    for target, anchor in links(ROOT / name):
        assert target.exists(), f"{name} links to {target}"
        assert not anchor or anchor in anchors(target), f"{name} links to {target}#{anchor}"


def test_the_index_links_to_every_page():
    index = ROOT / "docs" / "index.md"
    assert set(MANUAL) - {target for target, _ in links(index)} == {index}


def test_the_readme_links_to_every_section():
    index = ROOT / "docs" / "index.md"
    listed = [anchor for target, anchor in links(ROOT / "README.md") if target == index]
    assert listed == anchors(index)[1:]
