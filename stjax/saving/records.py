"""A fit as a record of plain values, in a file, and back."""

import contextlib
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NoReturn

from stjax.data.readings import Data
from stjax.estimation.estimator import Options
from stjax.estimation.setup import Fitted
from stjax.models.encoder import Encoder
from stjax.models.hurdle import Hurdle, as_hurdle
from stjax.models.model import Model
from stjax.numerics.parameters import check_parameters, replace
from stjax.saving import archive, panels, schema
from stjax.saving.values import Reader, Writer
from stjax.starg.component import STARG

Record = dict[str, Any]


class _Unsaved:
    """Stands as the penalty of a loaded fit that lacks code, so that no refit goes without it."""

    def __init__(self, used: list[str]) -> None:
        self.used = used

    def __call__(self, _: Any) -> NoReturn:
        arguments = ", ".join(f"{name}=..." for name in self.used)
        raise ValueError(
            f"a refit needs the {' and '.join(self.used)} of the original fit, and code is never "
            f"saved; in Python, load it with st.load(path, {arguments})"
        )


def of_fit(fit: Fitted, data: Data) -> Record:
    """`data` are the fitted rows, and any that were added later."""
    options, origin = fit.options, fit.encoder.origin
    used = [name for name in schema.CODE if getattr(options, name) not in (None, {})]
    settings = {name: getattr(options, name) for name in schema.SETTINGS}
    if options.priors is not None and not options.priors:
        settings["priors"] = {}  # It holds no code, and it switches the weak prior off.
    return {
        "model": fit.model,
        "report": fit.report,
        "data": panels.to_record(data),
        "fitted": None if data.shape[0] == origin.shape[0] else panels.to_record(origin),
        "terms": list(fit.encoder.trend.names),
        "settings": settings,
        "unsaved": options.penalty.used if isinstance(options.penalty, _Unsaved) else used,
    }


def to_fit(record: Record, code: Record, encode: Callable[..., Encoder]) -> tuple[Fitted, Data]:
    """The inverse of `of_fit`. `code` holds the options that are never saved."""
    data, model = panels.from_record(record["data"]), record["model"]
    encoder = encode(model, panels.from_record(record["fitted"]) if record["fitted"] else data)
    if isinstance(model, Model) and any(isinstance(part, STARG) for part in model.parts):
        model = encoder.bind(model)
    then, now = record["terms"], encoder.trend.names
    # Another release of formulaic may spell a term differently, but must not move it.
    if len(then) != len(now) or any(a != b and a in now for a, b in zip(then, now, strict=True)):
        raise ValueError(f"its trend had the terms {then}, but now gives {now}")
    if any(code[name] is None for name in record["unsaved"]):
        code = {"penalty": _Unsaved(record["unsaved"])}
    given = {name: value for name, value in code.items() if value is not None}
    options = Options(**record["settings"] | given)
    return Fitted(model, record["report"], encoder, options), data


def of_hurdle(model: Hurdle, parts: Mapping[str, Record], data: Data) -> Record:
    """From the records of its `presence` and `amount`. `data` are the whole readings."""
    return {
        "model": replace(model, **{name: part["model"] for name, part in parts.items()}),
        "parts": {
            name: {key: value for key, value in part.items() if key != "model"}
            for name, part in parts.items()
        },
        "data": panels.to_record(data),
    }


def to_hurdle(record: Record) -> tuple[dict[str, Record], Data]:
    """The inverse of `of_hurdle`."""
    models = record["model"].models
    parts = {name: record["parts"][name] | {"model": model} for name, model in models.items()}
    return parts, panels.from_record(record["data"])


def write(path: str | os.PathLike[str], kind: str, record: Record) -> None:
    """Save the record of a fit of this kind."""
    if kind not in schema.KINDS:
        raise TypeError(f"a {kind} cannot be saved")
    writer = Writer()
    content = {key: writer(value) for key, value in record.items()}
    archive.write(path, {"kind": kind, "content": content}, writer.arrays)


@contextlib.contextmanager
def opened(
    path: str | os.PathLike[str], like: Any, classes: Iterable[Any]
) -> Iterator[tuple[str, Record]]:
    """The kind of fit in a file, and its record. Failures in the block are laid to the file."""
    document, arrays = archive.read(path)
    reader = Reader(arrays, [classes] if callable(classes) else classes)
    like = as_hurdle(like) or like
    try:
        if document["kind"] not in schema.KINDS:
            raise ValueError(f"this stjax does not have {document['kind']!r}; upgrade it")
        record = {
            key: reader(node, like if key == "model" else None)
            for key, node in document["content"].items()
        }
        check_parameters(record["model"], complete=False)
        yield document["kind"], record
    except ValueError as error:
        raise ValueError(f"cannot load {Path(path).name}: {error}") from None
    except (LookupError, TypeError, AttributeError, ArithmeticError, RecursionError) as error:
        raise ValueError(f"cannot load {Path(path).name}: it is damaged ({error!r})") from error
