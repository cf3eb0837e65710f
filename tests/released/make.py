"""Record what a release promises: its names and flags, a model file, and a half-done study.

    python -m tests.released.make COMMIT

writes the folder `COMMIT` beside this file. Run it once, with that commit checked out.
"""

import importlib
import inspect
import json
import sys
from pathlib import Path

import numpy as np
import typer

import stjax as st
from stjax.cli import model_file
from stjax.cli.app import app

HERE = Path(__file__).parent

NAMESPACES = ("stjax", "stjax.kalman", "stjax.plot", "stjax.datasets", "stjax.lattice")
SHOWN = (
    "stjax.cli.main",
    "stjax.data.read_sites",
    "stjax.numerics.constraints.Positive",
    "stjax.numerics.parameters.parameter",
    "stjax.space.Sites",
    "stjax.space.binning.bin_sites",
)
"""Imports that the manual or a notebook shows."""

MODEL_FILE = """\
trend = "1"
transform = {kind = "BoxCox", power = 0.9}
noise = 0.2

[components.field]
space = {kind = "Anisotropic", kernel = {kind = "Matern", range = 0.5, nu = 1.2}, angle = 0.3, ratio = 0.6}
time = {kind = "AR", p = 2, ar = [0.5, 0.1], cov = 1.5}

[components.level]
kind = "LowRank"
basis = {kind = "Polynomial", degree = 1}
time = {kind = "RandomWalk", cov = 0.1, initial_cov = 1.0}

[fit]
method = "reml"
solver = "dense"
fixed = ["field.space"]
max_steps = 50
"""  # noqa: E501

LIKE = st.Panel(
    3 + np.random.default_rng(1).uniform(size=(60, 6)),
    np.random.default_rng(0).uniform(size=(6, 2)),
)
TRUTH = st.Model(
    st.Separable(st.Exponential(0.4), st.AR(1, ar=0.6, cov=2.0)), noise=0, coefficients=[3.0]
)


def resolve(path):
    """What a dotted name means, as an import or as attributes."""
    found, names = st, path.split(".")
    for index in range(1, len(names)):
        try:
            found = getattr(found, names[index])
        except AttributeError:
            found = importlib.import_module(".".join(names[: index + 1]))
    return found


def arguments(thing):
    """`[name, kind, default]` for each argument, or `None` for what is not called."""
    try:
        found = inspect.signature(thing).parameters.values()
    except (TypeError, ValueError):
        return None
    return [[p.name, p.kind.name, "" if p.default is p.empty else repr(p.default)] for p in found]


def names():
    paths = [f"{space}.{name}" for space in NAMESPACES for name in resolve(space).__all__]
    for path in list(paths):
        if inspect.isclass(kind := resolve(path)) and not issubclass(kind, Exception | tuple):
            paths += [f"{path}.{name}" for name in dir(kind) if not name.startswith("_")]
    return {path: arguments(resolve(path)) for path in [*paths, *SHOWN]}


def flags():
    commands = typer.main.get_command(app).commands
    return {
        name: sorted(flag for p in command.params for flag in (*p.opts, *p.secondary_opts))
        for name, command in commands.items()
    }


def model_file_loglik(path):
    model, options = model_file.read(path)
    return st.condition(model, LIKE, method=options["method"], solver=options["solver"]).loglik


def study(n, **options):
    return st.study(7, TRUTH, LIKE, n, batch_size=4, **options)


def main(commit):
    folder = HERE / commit
    folder.mkdir()
    (folder / "model.toml").write_text(MODEL_FILE)
    study(4, checkpoint=folder / "study")
    record = {
        "flags": flags(),
        "model_file_loglik": model_file_loglik(folder / "model.toml"),
        "study_loglik": study(8).loglik.tolist(),
    }
    (folder / "record.json").write_text(json.dumps(record, indent=1) + "\n")
    lines = (f"{json.dumps(path)}: {json.dumps(found)}" for path, found in names().items())
    (folder / "names.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main(sys.argv[1])
