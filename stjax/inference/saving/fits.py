"""What each kind of fit saves, and how it is put together again."""

import functools
import os
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

from stjax.inference.custom import StateSpaceFit
from stjax.inference.estimator import Options
from stjax.inference.fit import Fit
from stjax.inference.frk.fit import AdaptiveFit
from stjax.inference.frk.model import BinnedEncoder
from stjax.inference.history import History
from stjax.inference.saving import archive, panels, schema
from stjax.inference.saving.values import Reader, Writer
from stjax.models.encoder import Encoder
from stjax.numerics.arrays import in_float64
from stjax.numerics.parameters import check_parameters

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


def _fit_record(fit: Fit) -> Record:
    options, origin = fit.options, fit.encoder.origin
    used = [name for name in schema.CODE if getattr(options, name) not in (None, {})]
    return {
        "data": panels.to_record(fit.data),
        "fitted": None if fit.history.steps == origin.shape[0] else panels.to_record(origin),
        "terms": list(fit.terms),
        "settings": {name: getattr(options, name) for name in schema.SETTINGS},
        "unsaved": options.penalty.used if isinstance(options.penalty, _Unsaved) else used,
    }


def _fit(record: Record, code: Record, kind: type = Fit, encode: type = Encoder) -> Fit:
    data, model = panels.from_record(record["data"]), record["model"]
    encoder = encode(model, panels.from_record(record["fitted"]) if record["fitted"] else data)
    then, now = record["terms"], encoder.trend.names
    # Another release of formulaic may spell a term differently, but must not move it.
    if len(then) != len(now) or any(a != b and a in now for a, b in zip(then, now, strict=True)):
        raise ValueError(f"its trend had the terms {then}, but now gives {now}")
    if any(code[name] is None for name in record["unsaved"]):
        code = {"penalty": _Unsaved(record["unsaved"])}
    options = Options(**record["settings"], **code)
    return kind(model, record["report"], encoder, options, History(data))


class _Kind(NamedTuple):
    """A class of fit, what it saves besides its model and report, and the way back."""

    kind: type
    record: Callable[[Any], Record]
    rebuild: Callable[[Record, Record], Any]


_KINDS = {
    "AdaptiveFit": _Kind(
        AdaptiveFit, _fit_record, functools.partial(_fit, kind=AdaptiveFit, encode=BinnedEncoder)
    ),
    "Fit": _Kind(Fit, _fit_record, _fit),
    "StateSpaceFit": _Kind(
        StateSpaceFit,
        lambda fit: {"data": fit.data},
        lambda record, _: StateSpaceFit(record["model"], record["report"], record["data"]),
    ),
}


def save(fit: Any, path: str | os.PathLike[str]) -> None:
    """See `Fit.save`."""
    name = next((name for name, entry in _KINDS.items() if type(fit) is entry.kind), None)
    if name is None:
        raise TypeError(f"a {type(fit).__name__} cannot be saved")
    record, writer = {"model": fit.model, "report": fit.report} | _KINDS[name].record(fit), Writer()
    content = {key: writer(value) for key, value in record.items()}
    archive.write(path, {"kind": name, "content": content}, writer.arrays)


@in_float64
def load(
    path: str | os.PathLike[str],
    *,
    like: Any = None,
    classes: Iterable[Any] = (),
    optimizer: Any = None,
    penalty: Callable[[Any], Any] | None = None,
    priors: Mapping[str, Any] | None = None,
) -> Any:
    """The fit that `save` wrote, by this or any earlier release. No code in the file is run.

    Args:
        like: For a model with parts of your own: one of the same structure. Its classes and
            functions are used, and its values are not.
        classes: Or those classes and functions themselves, which are matched by name.
        optimizer: With `penalty` and `priors`, as given to `fit`. Only a refit needs them.
    """
    document, arrays = archive.read(path)
    reader = Reader(arrays, [classes] if callable(classes) else classes)
    code = {"optimizer": optimizer, "penalty": penalty, "priors": priors}
    try:
        if document["kind"] not in _KINDS:
            raise ValueError(f"this stjax does not have {document['kind']!r}; upgrade it")
        record = {
            key: reader(node, like if key == "model" else None)
            for key, node in document["content"].items()
        }
        check_parameters(record["model"], complete=False)
        return _KINDS[document["kind"]].rebuild(record, code)
    except ValueError as error:
        raise ValueError(f"cannot load {Path(path).name}: {error}") from None
    except (LookupError, TypeError, AttributeError, ArithmeticError, RecursionError) as error:
        raise ValueError(f"cannot load {Path(path).name}: it is damaged ({error!r})") from error
