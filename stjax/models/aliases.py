"""A formula respelt with plain names, so that formulaic cannot mistake one thing for another.

It evaluates names as Python, which many column names are not, and keeps what `center` and the like
learn under the text of the call, which two equal calls in one term would have to share.
"""

import re
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

LEARNING = ("center", "scale", "poly", "bs", "cr", "cc", "C")
"""The functions that learn something from the fitted data."""

_TOKEN = re.compile(
    r"""(?P<text>'[^']*'|"[^"]*"|%in%)|`(?P<quoted>[^`]*)`|(?P<open>[({])|(?P<close>[)}])"""
    r"""|(?P<word>[^\s+\-*/:^~|()\[\]{},<>=!&%`'"\\#]+)(?P<call>\s*\(|\s*=(?!=))?"""
)
_ALIAS, _COPY = re.compile(r"_c(\d+)_"), re.compile(r"_copy\d+_")
_CONSTANTS = ("True", "False", "None", "not", "in", "is")


class Respelt(NamedTuple):
    """`covariates[k]` is spelt `_ck_` in `formula`; `copies` are second names of functions."""

    formula: str
    covariates: list[str]
    copies: dict[str, str]

    @classmethod
    def of(cls, formula: str, has: Callable[[str], bool]) -> "Respelt":
        """`has` tells whether the data have a covariate, which settles what `pi` means."""
        covariates, copies = dict[str, int](), dict[str, str]()
        in_code, calls = [False], Counter[str]()

        def respell(found: re.Match[str]) -> str:
            word, call = found["word"], found["call"]
            if found["open"] or (call and call.endswith("(")):
                if not in_code[-1]:
                    calls.clear()
                in_code.append(in_code[-1] or found["open"] != "(")
                calls[word] += 1
                if word in LEARNING and calls[word] > 1:
                    copies[name := f"{word}_copy{calls[word]}_"] = word
                    return f"{name}("
            elif found["close"] and len(in_code) > 1:
                in_code.pop()
            name = found["quoted"]
            if word and not call and _is_name(word, in_code[-1], has):
                name = word
            if name is None:
                return found[0]
            return f"_c{covariates.setdefault(name, len(covariates))}_"

        return cls(_TOKEN.sub(respell, formula), list(covariates), copies)

    def restored(self, text: str) -> str:
        """A column's name or a message, in the user's spelling."""

        def name(found: re.Match[str]) -> str:
            own, before = self.covariates[int(found[1])], found.string[: found.start()]
            quoted = before.count("(") > before.count(")") and not own.isidentifier()
            return f"`{own}`" if quoted else own

        return _ALIAS.sub(name, _COPY.sub("", text))


def _is_name(word: str, in_code: bool, has: Callable[[str], bool]) -> bool:
    if not in_code:
        return not re.fullmatch(r"[\d.]+", word)
    if word == "pi":
        return has(word)
    return not (word[0].isdigit() or "." in word or word in _CONSTANTS)
