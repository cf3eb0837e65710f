"""The manual as a site, for Sphinx: `make docs`.

The pages are plain Markdown. What only the site needs is added here as they are read: the sidebar,
from the links in index.md, and the reference, from the docstrings of the public names.
"""

import inspect
import re
from collections.abc import Iterator
from typing import Any

from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx

import stjax

project, release = "stjax", stjax.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title = "furo", f"stjax {release}"
html_show_copyright = html_copy_source = False
myst_heading_anchors, smartquotes = 6, False
autodoc_member_order, autodoc_typehints = "bysource", "none"
autodoc_preserve_defaults = napoleon_use_ivar = True
autodoc_inherit_docstrings = False
toc_object_entries_show_parents = "hide"

_DOCSTRINGS = "reference/docstrings"
_SUBJECTS = {
    "workflow": "Fitting and results",
    "data": "Data",
    "io": "Data",
    "geostat": "Kriging",
    "posterior": "Fitting and results",
    "starg": "Models",
    "models": "Models",
    "space": "Kernels and bases",
    "time": "Processes",
    "frk": "Fixed rank kriging",
    "study": "Studies",
    "numerics": "Parameters and limits",
}
"""The heading over the public names of each package. Those of any other go under "Other"."""


def _sidebar(index: str) -> Iterator[str]:
    """A part for each section of the index, with the pages that it links to."""
    for section in re.split(r"^## ", index, flags=re.MULTILINE)[1:]:
        pages = dict.fromkeys(re.findall(r"\]\(([^)#]+)\.md\)", section))
        caption = section.splitlines()[0]
        yield "\n".join(["```{toctree}", ":hidden:", f":caption: {caption}", *pages, "```"])


def _entry(name: str, value: Any) -> str:
    lines = [f".. autofunction:: {name}"]
    if inspect.isclass(value):
        lines = [f".. autoclass:: {name}", "   :members:", "   :show-inheritance:"]
        if hasattr(value, "summary"):  # a result's base classes have no entries of their own
            lines[2:] = ["   :inherited-members:", "   :undoc-members:"]
    return "\n".join(["```{eval-rst}", *lines, "```"])


def _returned(values: list[Any]) -> dict[str, type]:
    """The classes that these functions and a fit's methods return, and that are not among them."""
    methods = [stjax.Fit.summary, stjax.Fit.cross_validate]
    functions = filter(inspect.isfunction, [*values, *methods])
    kinds = [function.__annotations__.get("return") for function in functions]
    own = [k for k in kinds if inspect.isclass(k) and k.__module__.startswith("stjax.")]
    return {f"{kind.__module__}.{kind.__name__}": kind for kind in own if kind not in values}


def _reference() -> Iterator[str]:
    sections: dict[str, dict[str, Any]] = {title: {} for title in [*_SUBJECTS.values(), "Other"]}
    for name in [*stjax.__all__, "plot"]:
        value = getattr(stjax, name)
        if inspect.ismodule(value):
            members = [member for member in value.__all__ if member not in stjax.__all__]
            sections[f"`st.{name}`"] = {f"{value.__name__}.{m}": getattr(value, m) for m in members}
        else:
            title = _SUBJECTS.get(value.__module__.split(".")[1], "Other")
            sections[title][f"stjax.{name}"] = value
    public = [value for entries in sections.values() for value in entries.values()]
    sections["Returned by these"] = _returned(public)
    for title, entries in sections.items():
        if entries:
            yield f"## {title}"
            yield from (_entry(name, value) for name, value in entries.items())


def _complete(app: Sphinx, page: str, source: list[str]) -> None:
    added = _sidebar(source[0]) if page == "index" else _reference() if page == _DOCSTRINGS else []
    source[0] = "\n\n".join([source[0], *added])


def _as_rst(app: Sphinx, what: str, name: str, obj: Any, options: Any, lines: list[str]) -> None:
    """Docstrings have Markdown's code spans and indented blocks, and no other markup."""
    blocks = re.sub(r"\n\n(?=    )(?<!:\n\n)", "\n\n::\n\n", "\n".join(lines))
    text = re.sub(r"(?<!::)(?<=:)\n\n(?=    )", ":\n\n", blocks)
    lines[:] = re.sub(r"(?<!`)`([^`]+)`(\w?)", _literal, text).split("\n")


def _literal(span: re.Match[str]) -> str:
    return f"``{span[1]}``" + (f"\\ {span[2]}" if span[2] else "")


def _link_names(app: Sphinx, tree: nodes.document) -> None:
    """In the list of public names, each leads to its docstring."""
    if app.env.docname != "reference":
        return
    for code in list(tree.findall(nodes.literal)):
        name = code.astext().partition("(")[0]
        owner = "stjax" if name in stjax.__all__ else "stjax.Fit" if name in dir(stjax.Fit) else ""
        if owner:
            target = {"refdomain": "py", "reftype": "obj", "reftarget": f"{owner}.{name}"}
            code.replace_self(addnodes.pending_xref("", code.deepcopy(), **target))


def setup(app: Sphinx) -> None:
    app.connect("source-read", _complete)
    app.connect("autodoc-process-docstring", _as_rst, priority=400)
    app.connect("doctree-read", _link_names)
