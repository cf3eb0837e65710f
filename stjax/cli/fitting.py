"""`stjax fit`."""

import sys
from pathlib import Path
from typing import Any

import stjax as st
from stjax.cli import console, inputs, model_file, outputs
from stjax.cli.options import Fitting, Format, Layout, Output


def fit(
    paths: list[Path],
    described: Path | None,
    changes: dict[str, str | None],
    fitting: Fitting,
    layout: Layout,
    form: Format,
    output: Output,
) -> None:
    """`changes` are the flags that stand for arguments of `st.Model`."""
    files = inputs.files(paths)
    path = files[0]
    saved = Path((path.name.removesuffix(".gz").rpartition(".")[0] or path.name) + ".stjax")
    kinds = (".stjax", *outputs.TABLES, ".png")
    destination = outputs.Destination(output, kinds, [*files, layout.sites, described], saved)
    given = {name: value for name, value in changes.items() if value is not None}
    description = None if described is None else model_file.read(described, **given)
    with console.stage(f"reading {path.name}"):
        data = inputs.panel(paths, layout, form)
    model, options = description or model_file.default(data, **given)
    size = f"{data.shape[0]} times at {data.shape[1]} sites"
    size = f"{len(data)} points" if isinstance(data, st.Points) else size
    with console.stage(f"fitting {size}"):
        found = st.fit(model, data, progress=progress(), **options | fitting.given())
    table = found.table().rename_axis("parameter")
    writers = {
        ".stjax": found.save,
        ".csv": outputs.csv_of(table.reset_index),
        ".nc": outputs.netcdf_of(table.to_xarray),
        ".png": outputs.picture_of(
            lambda figure: st.plot.diagnostics(found, axes=figure.subplots(2, 2)), (10, 6.4)
        ),
    }
    destination.deliver(writers, facts(found), str(found.summary()))


def progress() -> bool | None:
    """A terminal has its bar at once, and a log only on long jobs."""
    return True if sys.stderr.isatty() else None


def facts(found: Any) -> dict[str, Any]:
    """A fit's summary as plain values."""
    report = found.report
    return {
        "model": found.facts()["Model"],
        "method": found.method,
        "solver": found.solver,
        "exact": getattr(found, "exact", False),
        "converged": found.converged,
        "loglik": report.loglik if report.is_likelihood else None,
        "aic": found.aic if report.is_likelihood else None,
        "bic": found.bic if report.is_likelihood else None,
        "readings": report.observed,
        "params": found.params,
        "stderr": found.stderr,
        "terms": getattr(found, "terms", []),
        "warnings": report.problems,
        "notes": found.notes()[len(report.problems) :],
    }
