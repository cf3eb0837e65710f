"""Cutting lines whose cells are aligned in columns, and may be empty or hold spaces."""

import re

import numpy as np

from stjax.io.tables.headers import is_data


def cut_aligned(header: str, names: list[str], lines: list[str]) -> list[list[str]] | None:
    """The header's cells and then each line's, or `None` if the lines do not align with it."""
    spans = _spans(lines)
    # A space that all the names of stations happen to share is no gutter.
    while len(spans) > len(names):
        worded = [not any(is_data(line[a:b]) for line in lines[:50]) for a, b in spans]
        joins = [
            (spans[at + 1][0] - spans[at][1], sum(bool(line[a:b].strip()) for line in lines), at)
            for at, (a, b) in enumerate(spans[1:])
            if worded[at] or not all(line[a:b].strip() for line in lines)
        ]
        if not joins or min(joins)[0] > 1:
            break
        at = min(joins)[2]
        spans[at : at + 2] = [(spans[at][0], spans[at + 1][1])]
    shared = _spans([header, *lines])
    titles = [header[a:b].strip() for a, b in shared]
    for at in range(len(shared) - 1, 0, -1):
        if not titles[at]:
            shared[at - 1 : at + 1] = [(shared[at - 1][0], shared[at][1])]
            del titles[at]
    for found, cuts in ((titles, shared), (names, spans)):
        if len(found) == len(cuts) >= max(len(spans), 2):
            rows = [[line[a:b].strip() for a, b in cuts] for line in lines]
            # Two numbers in one cell show that the lines were never aligned.
            if not any(re.fullmatch(r"[-+\d.]+( +[-+\d.]+)+", c) for row in rows for c in row):
                return [found, *rows]
    return None


def _spans(lines: list[str]) -> list[tuple[int, int]]:
    """The runs of positions at which some line has a character."""
    used = np.zeros(max(map(len, lines)) + 1, dtype=bool)
    for line in lines:
        used[: len(line)] |= np.frombuffer(line.encode("utf-32-le"), np.uint32) != ord(" ")
    edges = np.flatnonzero(np.diff(used, prepend=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))
