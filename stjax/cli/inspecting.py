"""`stjax inspect`."""

import json
from pathlib import Path
from typing import Any

import numpy as np

import stjax as st
from stjax.cli import console, inputs
from stjax.cli.options import Format, Layout
from stjax.data.labels import listing
from stjax.data.times import show
from stjax.data.unplaced import UNPLACED
from stjax.io import account

_MOST_OF_A_TOPIC = 6


def inspect(paths: list[Path], layout: Layout, form: Format, as_json: bool) -> None:
    """Print what the reader understood, even if it then had to stop."""
    with account.inspecting() as notes:
        try:
            data = inputs.panel(paths, layout, form)
        except ValueError:
            if not as_json:
                _print(notes, layout, form)
            raise
    facts = _facts(data)
    if as_json:
        topics = {topic: [text for t, text in notes if t == topic] for topic, _ in notes}
        return print(json.dumps(facts | {"understood": topics}))
    step = "" if facts["step"] is None else f", step {facts['step']}"
    if facts["first"] is not None:
        count = len(data.times.unique())
        notes.append(("times", f"{count:,} from {facts['first']} to {facts['last']}{step}"))
    if isinstance(data, st.Points):
        notes.append(("points", f"{len(data):,}"))
    else:
        notes.append(("sites", f"{data.shape[1]:,}: {listing(data.sites, 6)}"))
    for name, (low, high) in facts["coordinates"].items():
        notes.append(("extent", f"{name} from {low:g} to {high:g}"))
    for name, found in facts["variables"].items():
        span = f" from {found['min']:g} to {found['max']:g}" if found["readings"] else ""
        bounds = f", {found['censored']:,} censored" if "censored" in found else ""
        counts = f"{found['readings']:,} readings{span}{bounds}, {found['gaps']:,} gaps"
        notes.append(("variable", f"{name}: {counts}"))
    if facts["covariates"]:
        notes.append(("covariates", listing(facts["covariates"], 20)))
    _print(notes, layout, form)


def _facts(data: Any) -> dict[str, Any]:
    variables = {}
    for at, name in enumerate(data.variables):
        values = data.values[..., at]
        seen = values[~np.isnan(values)]
        variables[name] = {"readings": seen.size, "gaps": values.size - seen.size} | (
            {"min": float(seen.min()), "max": float(seen.max())} if seen.size else {}
        )
        if data.is_censored:
            variables[name]["censored"] = int(np.count_nonzero(data.censored[..., at]))
    axes = zip(data.coord_names, data.coords.T, strict=True)
    step = getattr(data, "step", None)
    return {
        "shape": data.shape,
        "first": None if data.times is None else show(data.times.min()),
        "last": None if data.times is None else show(data.times.max()),
        "step": None if step is None else str(getattr(step, "freqstr", step)),
        "sites": [] if data.sites is None else list(dict.fromkeys(data.sites)),
        "coordinates": {n: [float(a.min()), float(a.max())] for n, a in axes if n not in UNPLACED},
        "variables": variables,
        "covariates": [name for name in data.covariate_names if name not in data.coord_names],
    }


def _print(notes: account.Notes, layout: Layout, form: Format) -> None:
    flags = frozenset({*vars(layout), *vars(form)})
    for topic in dict.fromkeys(topic for topic, _ in notes):
        texts = [console.with_flags(text, flags) for t, text in notes if t == topic]
        if len(texts) > _MOST_OF_A_TOPIC and topic not in ("assumed", "variable"):
            texts[_MOST_OF_A_TOPIC:] = [f"and {len(texts) - _MOST_OF_A_TOPIC} more"]
        for at, text in enumerate(texts):
            line = f"{'' if at else topic:<13}{text}"
            print("".join(c if c.isprintable() else "?" for c in line), flush=True)
