"""The record of a search: what was tried, what was chosen and why."""

import dataclasses
import textwrap
from typing import Any

import numpy as np
import pandas as pd

COLUMNS = ("step", "candidate", "loglik", "parameters", "score", "taken", "seconds", "note")
HELD_OUT = "crps"
"""A last column, which only the rows of scales have."""


@dataclasses.dataclass(frozen=True, repr=False)
class Choice:
    """What `st.auto` chose. Print it for the reasons and the model.

    Attributes:
        reasons: A sentence or two for each of the scale, the trend, the components and the solver.
        rows: Those of `candidates`.
        python: Code that builds the model, at its estimates.
        toml: The same as a model file.
    """

    reasons: list[str]
    rows: list[list[Any]]
    python: str = ""
    toml: str = ""

    @property
    def candidates(self) -> pd.DataFrame:
        columns = [*COLUMNS, HELD_OUT]
        rows = [[*row, np.nan][: len(columns)] for row in self.rows]
        return pd.DataFrame(rows, columns=pd.Index(columns))

    @classmethod
    def of_parts(cls, parts: dict[str, "Choice"]) -> "Choice":
        """That of a hurdle, from those of its presence and its amount."""
        return cls(
            [f"[{name}] {reason}" for name, part in parts.items() for reason in part.reasons],
            [[f"{name} {row[0]}", *row[1:]] for name, part in parts.items() for row in part.rows],
        )

    def __repr__(self) -> str:
        lines = [textwrap.fill(reason, 100, subsequent_indent="  ") for reason in self.reasons]
        forms = {"In Python": self.python, "As a model file": self.toml}
        blocks = [f"{name}:\n{textwrap.indent(text, '  ')}" for name, text in forms.items() if text]
        return "\n\n".join(["\n".join(lines), *(block.rstrip() for block in blocks)])
