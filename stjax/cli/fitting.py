"""`stjax fit`, `check` and `report`."""

import sys
from pathlib import Path
from typing import Any

import numpy as np

import stjax as st
from stjax.cli import console, inputs, model_file, outputs
from stjax.cli.options import Choosing, Fitting, Format, Layout, Output
from stjax.saving import model_text
from stjax.selection.domains import Domains


def fit(
    paths: list[Path],
    described: Path | None,
    changes: dict[str, str | float | None],
    choosing: Choosing,
    fitting: Fitting,
    layout: Layout,
    form: Format,
    output: Output,
) -> None:
    """`changes` are the flags that stand for arguments of `st.Model`."""
    if not choosing.auto and (choosing.budget is not None or choosing.covariate):
        raise ValueError("--budget and --covariate go with --auto")
    domains = Domains(choosing.mesh, choosing.graph)
    if described is not None and domains != Domains():
        raise ValueError("--mesh and --graph choose the components, which --model already gives")
    files = inputs.files(paths)
    path = files[0]
    saved = Path((path.name.removesuffix(".gz").rpartition(".")[0] or path.name) + ".stjax")
    kinds = (".stjax", *outputs.TABLES, ".png", ".html", ".toml")
    destination = outputs.Destination(
        output, kinds, [*files, layout.sites, described, choosing.graph], saved
    )
    given = {name: value for name, value in changes.items() if value is not None}
    description = None if described is None else model_file.read(described, **given)
    with console.stage(f"reading {path.name}"):
        data = inputs.panel(paths, layout, form)
    if ".png" in destination.kinds:
        _check_diagnostics(data)
    with console.stage(f"fitting {np.isfinite(data.values).sum():,} readings"):
        if choosing.auto:
            stated = {} if described is None else model_file.stated(described)
            found = _chosen(data, stated | given | fitting.given(), choosing)
        else:
            model, options = description or model_file.default(data, domains, **given)
            found = st.fit(model, data, progress=progress(), **options | fitting.given())
    table = found.table().rename_axis("parameter")
    writers = {
        ".stjax": found.save,
        ".csv": outputs.csv_of(table.reset_index),
        ".nc": outputs.netcdf_of(table.to_xarray),
        ".png": outputs.picture_of(
            lambda figure: st.plot.diagnostics(found, axes=figure.subplots(2, 2)), (10, 6.4)
        ),
        ".html": lambda path: found.report(path),
        ".toml": lambda path: path.write_text(_model_file(found), encoding="utf-8"),
    }
    choice = getattr(found, "choice", None)
    text = "\n\n".join(str(block) for block in (choice, found.summary()) if block)
    destination.deliver(writers, facts(found), text)


def _check_diagnostics(data: Any) -> None:
    from stjax.plot.residuals import FEWEST_TIMES  # matplotlib is slow to load

    if isinstance(data, st.Panel) and data.shape[0] < FEWEST_TIMES:
        raise ValueError(
            f"the diagnostics in a .png need residuals at {FEWEST_TIMES} times or more, but the "
            f"data have {data.shape[0]}; use `stjax cv`, or read the data with --scattered"
        )


def _chosen(data: Any, given: dict[str, Any], choosing: Choosing) -> st.Fit:
    if choosing.covariate:
        given["covariates"] = [] if choosing.covariate == ["none"] else choosing.covariate
    if choosing.budget is not None:
        given["budget"] = choosing.budget
    return st.auto(
        data, progress=progress(), quiet=True, mesh=choosing.mesh, graph=choosing.graph, **given
    )


def _model_file(found: Any) -> str:
    if isinstance(found.model, st.Model | st.Hurdle):
        of_parts = [part.options for part in found.parts.values()]
        if text := model_text.both(found.model, found.options, of_parts)[1]:
            return text
    raise ValueError(
        "this model has a part that a model file cannot be written for, such as a basis"
    )


def check(saved: Path, output: Output) -> None:
    """`stjax check`."""
    destination = outputs.Destination(output, (".csv",), [saved])
    found = inputs.saved_fit(saved)
    with console.stage("checking"):
        table = found.check()
    rows = table.reset_index()
    shown = table.drop(columns="finding").to_string(float_format="{:.4g}".format, na_rep="")
    findings = [f"Warning: {finding}" for finding in table.loc[~table["ok"], "finding"]]
    destination.deliver(
        {".csv": outputs.csv_of(lambda: rows)},
        {"ok": table["ok"].all(), "checks": rows},
        "\n".join([shown, "", *(findings or ["The fit passes every check."])]),
    )


def report(saved: Path, variable: str | None, title: str | None, output: Output) -> None:
    """`stjax report`."""
    destination = outputs.Destination(output, (".html",), [saved], Path(saved.stem + ".html"))
    found = inputs.saved_fit(saved)
    destination.deliver(
        {".html": lambda path: found.report(path, variable=variable, title=title)}, {}
    )


def progress() -> bool | None:
    """A terminal has its bar at once, and a log only on long jobs."""
    return True if sys.stderr.isatty() else None


def facts(found: Any) -> dict[str, Any]:
    """A fit's summary as plain values."""
    report, choice = found.report, getattr(found, "choice", None)
    chosen = {} if choice is None else {"reasons": choice.reasons, "candidates": choice.candidates}
    return chosen | {
        "model": found.facts()["Model"],
        "method": found.method,
        "solver": found.solver,
        "approximation": found.approximation,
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
