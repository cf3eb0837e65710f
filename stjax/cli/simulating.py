"""`stjax simulate` and `study`."""

from pathlib import Path
from typing import Any

import stjax as st
from stjax.cli import console, fitting, inputs, model_file, outputs
from stjax.cli.model_file import Description
from stjax.cli.options import Fitting, Format, Layout, Output
from stjax.models.hurdle import Hurdle, as_hurdle

_MOST_BOXES = 24


def _truth(
    path: Path, like: Path | None, layout: Layout, form: Format
) -> tuple[Description, st.Panel]:
    """The model that makes the data, with the way to fit it; and the panel that they imitate."""
    data = None
    if path.suffix.lower() == ".toml":
        truth = model_file.read(path)
    else:
        fit = inputs.saved_fit(path)
        held = sorted(fit.options.fixed) if fit.report.estimated else []
        options = {"method": fit.method, "fixed": held, "approximation": fit.options.approximation}
        truth, data = Description(fit.model, options | {"priors": fit.options.priors}), fit.data
    if not isinstance(truth.model, st.Model | Hurdle):
        raise ValueError(f"{type(truth.model).__name__} is a recursion, and cannot make data")
    if like is not None:
        data = inputs.panel(like, layout, form)
    elif data is None:
        raise ValueError(f"{path.name} has no sites or times; give data to imitate with --like")
    elif (layout, form) != (Layout(), Format()):
        raise ValueError("the flags for reading data apply to the file given with --like")
    return truth, data


def _check_seed(seed: int) -> None:
    if not 0 <= seed < 2**63:
        raise ValueError(f"--seed is {seed}, but it must be from 0 to 2^63 - 1")


def simulate(
    path: Path, like: Path | None, seed: int, layout: Layout, form: Format, output: Output
) -> None:
    kinds = (*outputs.TABLES, ".png", ".gif")
    destination = outputs.Destination(output, kinds, [path, *inputs.files([like]), layout.sites])
    _check_seed(seed)
    truth, data = _truth(path, like, layout, form)
    if isinstance(data, st.Points) and ".gif" in destination.kinds:
        raise ValueError("scattered readings make no .gif; write a .png or a .csv")
    destination.check_frames(data.shape[0])
    with console.stage("simulating"):
        drawn = st.simulate(seed, truth.model, data)

    if isinstance(drawn, st.Points):
        writers = {
            ".nc": outputs.netcdf_of(lambda: drawn.to_frame().rename_axis("point").to_xarray()),
            ".png": outputs.picture_of(lambda fig: st.plot.map(drawn, ax=fig.subplots()), (7, 5)),
        }
        return destination.deliver_rows(
            drawn.to_frame, writers, {"points": len(drawn), "seed": seed}
        )

    def draw(figure: Any) -> None:
        left, right = figure.subplots(1, 2)
        st.plot.map(drawn, ax=left)
        st.plot.series(drawn, ax=right)

    writers = {
        ".nc": outputs.netcdf_of(drawn.to_xarray),
        ".png": outputs.picture_of(draw, (11, 4)),
        ".gif": outputs.picture_of(lambda fig: st.plot.animate(drawn, ax=fig.subplots()), (7, 5)),
    }
    sizes = dict(zip(("time", "site", "variable"), drawn.shape, strict=True))
    destination.deliver_rows(drawn.to_frame, writers, {"sizes": sizes, "seed": seed})


def study(
    path: Path,
    like: Path | None,
    seed: int,
    described: Path | None,
    options: dict[str, Any],
    flags: Fitting,
    layout: Layout,
    form: Format,
    output: Output,
) -> None:
    kinds = (*outputs.TABLES, ".png")
    destination = outputs.Destination(
        output, kinds, [path, *inputs.files([like]), layout.sites, described]
    )
    _check_seed(seed)
    truth, data = _truth(path, like, layout, form)
    model, settings = truth if described is None else model_file.read(described)
    if as_hurdle(truth.model) is not None or as_hurdle(model) is not None:
        raise ValueError(
            "a hurdle's two parts are fitted apart; study each from a model file of its own, one "
            'with family = "binomial" and one with the family of the amounts'
        )
    options = options | settings | flags.given() | {"progress": fitting.progress()}
    with console.stage(f"simulating and fitting {options['n']} data sets"):
        result = st.study(seed, truth.model, data, model=model, **options)
    table = result.table

    def replicates() -> Any:
        long = result.to_frame().set_index(["replicate", "parameter"])
        each = long[["estimate", "stderr"]].to_xarray().rename(stderr="estimate_stderr")
        whole = table.to_xarray().merge(each, join="left")
        return whole.assign(status=("replicate", result.status))

    def draw(figure: Any) -> None:
        axes = [figure.add_subplot(rows, 4, index + 1) for index in range(len(shown))]
        st.plot.study(result, shown, axes=axes)

    shown = list(table.index[:_MOST_BOXES])
    rows = -(-len(shown) // 4)
    writers = {
        ".csv": outputs.csv_of(table.reset_index),
        ".nc": outputs.netcdf_of(replicates),
        ".png": outputs.picture_of(draw, (10, 2.8 * rows)),
    }
    facts = {"n": result.n, "seed": seed, "method": result.method, "solver": result.solver}
    facts |= {"approximation": result.approximation}
    facts |= {"failures": result.failures.to_dict(), "table": table.to_dict("index")}
    destination.deliver(writers, facts, repr(result))
