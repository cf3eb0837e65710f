"""The terms of a trend that are random effects: `s(x)` and `(1 + x | group)`."""

import ast
import functools
import re

from stjax.models.effects import Effect, GroupEffect, Smooth

_TOKEN = re.compile(r"""`[^`]*`|'[^']*'|"[^"]*"|.""", re.DOTALL)
_NAME = r"`[^`]+`|[^\W\d][\w.]*"


def split(formula: str | None) -> tuple[str | None, dict[str, Effect]]:
    """The formula of the other terms, and the effects by name."""
    if formula is None:
        return None, {}
    rest, effects = "", {}
    for sign, term in _terms(formula):
        if (found := _effect(term)) is None:
            rest += f" {sign} {term}" if rest or sign == "-" else term
        elif sign == "-" or found[0] in effects:
            raise ValueError(f"the trend {formula!r} subtracts or repeats {term}; write it once")
        else:
            effects[found[0].replace(".", "_")] = found[1]
    return (rest.strip() or "1") if effects else formula, effects


def with_terms(formula: str | None, terms: tuple[str, ...]) -> str | None:
    """The formula with more terms."""
    return " + ".join([formula or "0", *terms]) if terms else formula


@functools.lru_cache(maxsize=64)
def _terms(formula: str) -> tuple[tuple[str, str], ...]:
    """Each with the sign before it."""
    found, depth = [["+", ""]], 0
    for token in _TOKEN.findall(formula):
        depth += (token in ("(", "[", "{")) - (token in (")", "]", "}"))
        if token in ("+", "-") and not depth:
            found.append([token, ""])
        else:
            found[-1][1] += token
    return tuple((sign, term.strip()) for sign, term in found if term.strip())


def _effect(term: str) -> tuple[str, Effect] | None:
    if re.match(r"s\s*\(", term):
        return _smooth(term)
    if found := re.fullmatch(r"\(([^()|]*)(\|\|?)([^()|]*)\)", term):
        return _group(term, found[1], found[2], found[3].strip())
    return None


def _smooth(term: str) -> tuple[str, Effect]:
    usage = ValueError(
        f"the trend term {term!r} must be like s(depth), s(depth, k=5) or s(hour, cyclic=True, "
        "period=24), for one covariate as it stands; for a surface, use a field"
    )
    found = re.fullmatch(rf"s\s*\(\s*({_NAME})\s*(,[^()]*)?\)", term)
    try:
        call = ast.parse(f"s(x{found[2] or ''})", mode="eval").body if found else None
        if not (found and isinstance(call, ast.Call)) or len(call.args) > 1:
            raise usage
        options = {str(word.arg): ast.literal_eval(word.value) for word in call.keywords}
    except (SyntaxError, ValueError):
        raise usage from None
    if not set(options) <= {"k", "cyclic", "period", "cov"}:
        raise usage
    name = found[1].strip("`")
    return f"s({name})", Smooth(name, **options)


def _group(term: str, left: str, bar: str, group: str) -> tuple[str, Effect]:
    signed = _terms(left)
    slopes = [name for sign, name in signed if name not in ("0", "1")]
    plain = all(re.fullmatch(_NAME, name) for name in [*slopes, group])
    if not (plain and signed) or any(sign == "-" and name != "1" for sign, name in signed):
        raise ValueError(
            f"the trend term {term!r} must be like (1 | vessel) or (1 + depth | vessel), with "
            "covariates as they stand; for nested or crossed levels, give the data a column of them"
        )
    intercept = not {("+", "0"), ("-", "1")} & set(signed)
    slopes, group = [name.strip("`") for name in slopes], group.strip("`")
    name = f"({' + '.join(['1' if intercept else '0', *slopes])} {bar} {group})"
    return name, GroupEffect(group, slopes, intercept, bar == "|")
