"""Sections of text, tables and figures as HTML. All text is escaped, and nothing is fetched."""

import base64
import html
import io
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import pandas as pd

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff; margin: 0; }
main { max-width: 62rem; margin: 0 auto; padding: 1rem 1.2rem 4rem; overflow-wrap: anywhere; }
h1 { font-size: 1.7rem; } h2 { margin-top: 2.5rem; border-bottom: 1px solid #ccc; }
nav a { margin-right: 1rem; color: #1f6fb2; white-space: nowrap; display: inline-block; }
img { max-width: 100%; height: auto; display: block; margin: 1rem 0; }
.wide, pre { overflow-x: auto; margin: 1rem 0; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: normal; }
th, td { padding: 0.2rem 0.7rem; text-align: right; border-bottom: 1px solid #e6e6e6; }
tbody th, .facts td { text-align: left; vertical-align: top; }
pre { background: #f5f5f5; padding: 0.8rem; font-size: 0.85rem; }
.note { border-left: 4px solid #d95f02; padding-left: 0.8rem; }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def paragraph(text: str, *, note: bool = False) -> str:
    kind = ' class="note"' * note
    return f"<p{kind}>{html.escape(text)}</p>"


def code(text: str) -> str:
    return f"<pre>{html.escape(text)}</pre>"


def facts(pairs: Mapping[str, str]) -> str:
    rows = (
        f"<tr><th>{html.escape(k)}</th><td>{html.escape(v)}</td></tr>" for k, v in pairs.items()
    )
    return f'<div class="wide"><table class="facts"><tbody>{"".join(rows)}</tbody></table></div>'


def table(frame: pd.DataFrame, digits: int = 4, *, index: bool = True) -> str:
    cells = frame.to_html(
        border=0, index=index, index_names=False, na_rep="", float_format=f"{{:.{digits}g}}".format
    )
    return f'<div class="wide">{cells}</div>'


def figure(draw: Callable[[Any], Any], size: tuple[float, float], description: str) -> str:
    """`draw` fills a figure that no window knows of."""
    from matplotlib.figure import Figure

    canvas, picture = Figure(size, layout="constrained"), io.BytesIO()
    draw(canvas)
    canvas.savefig(picture, format="png", dpi=110, bbox_inches="tight")
    source = "data:image/png;base64," + base64.b64encode(picture.getvalue()).decode()
    return f'<img alt="{html.escape(description)}" src="{source}">'


def page(title: str, sections: Mapping[str, Iterable[str]]) -> str:
    anchors = {name: name.lower().replace(" ", "-") for name in sections}
    links = "".join(f'<a href="#{anchor}">{name}</a>' for name, anchor in anchors.items())
    body = "\n".join(
        f'<section id="{anchors[name]}"><h2>{name}</h2>\n' + "\n".join(blocks) + "</section>"
        for name, blocks in sections.items()
    )
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{html.escape(title)}</title><style>{_STYLE}</style></head>\n"
        f"<body><main><h1>{html.escape(title)}</h1><nav>{links}</nav>\n{body}\n</main></body></html>\n"
    )
