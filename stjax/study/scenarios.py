"""From the arguments of a study to its scenarios, each checked and ready to run."""

import itertools
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from stjax.data.readings import Data
from stjax.estimation.estimator import Options
from stjax.estimation.setup import Setup
from stjax.frk.model import AdaptiveFRK
from stjax.models.component import Component
from stjax.models.encoder import Encoder
from stjax.models.hurdle import Hurdle, as_hurdle
from stjax.models.model import Model
from stjax.models.simulation import Simulator, as_key
from stjax.numerics.arrays import is_traced
from stjax.numerics.parameters import parameters
from stjax.numerics.unconstrained import match_fixed
from stjax.study.devices import Batching, check_count
from stjax.study.fingerprint import fingerprint
from stjax.study.lagged import with_shortcut
from stjax.study.replicates import Job, Source
from stjax.workflow.results.summary import axis_labels

AXES = {"truth": "process", "like": "design"} | {
    n: n for n in ("model", "method", "fixed", "solver", "approximation")
}
"""The arguments that span a grid when they are dicts, and what tables call their labels."""

Label = tuple[Hashable, ...]


def expand(
    arguments: dict[str, Any], scenarios: Mapping[Hashable, Mapping[str, Any]] | None
) -> tuple[list[str], dict[Label, dict[str, Any]]]:
    """The names of the grid's axes, and the arguments at each of its points."""
    axes: dict[str, Mapping[Hashable, Mapping[str, Any]]] = {}
    if scenarios is not None:
        axes["scenario"] = _checked(scenarios, arguments)
    for name, axis in AXES.items():
        value = arguments[name]
        if name in ("method", "solver", "approximation") and isinstance(value, list | tuple):
            value = {choice: choice for choice in value}
        if isinstance(value, Mapping):
            if any(name in changes for changes in (scenarios or {}).values()):
                raise ValueError(f"{name} is an axis of the grid, so scenarios cannot also set it")
            axes[axis] = {label: {name: choice} for label, choice in value.items()}
    for name in (name for name, axis in axes.items() if not axis):
        raise ValueError(f"the grid has no {name}; give at least one")
    points = {}
    for label in itertools.product(*axes.values()):
        points[label] = dict(arguments)
        for choices, choice in zip(axes.values(), label, strict=True):
            points[label] |= choices[choice]
    return list(axes), points


def _checked(scenarios: Any, arguments: dict[str, Any]) -> Any:
    if not isinstance(scenarios, Mapping) or not all(
        isinstance(changes, Mapping) for changes in scenarios.values()
    ):
        raise TypeError("scenarios must be a dict of dicts, such as {'short': {'like': panel}}")
    for label, changes in scenarios.items():
        for name in (name for name in changes if name not in arguments):
            raise ValueError(
                f"scenario {label!r} sets {name!r}, but it can set only {', '.join(arguments)}"
            )
    return scenarios


def check_model(name: str, model: Any) -> None:
    if is_traced(model):
        raise TypeError(f"{name} is traced, but batches of fits cannot run under jit, grad or vmap")
    if isinstance(model, Component):
        raise TypeError(f"{type(model).__name__} is a component; wrap it as st.Model(component)")
    if isinstance(model, AdaptiveFRK):
        raise TypeError(
            f"{name} is an AdaptiveFRK, which can be neither simulated nor fitted in a batch; call "
            "st.fit on each st.simulate(...), or use its exact twin st.Model(st.LowRank(...))"
        )
    if as_hurdle(model) is not None:
        parts = "hurdle.presence and hurdle.amount"
        if not isinstance(model, Hurdle):
            parts = "the model with family='binomial', and with the family of its amounts"
        raise TypeError(
            f"{name} is a hurdle, whose two parts are fitted apart; study each part: {parts}"
        )
    if not isinstance(model, Model):
        raise TypeError(
            f"{name} must be a st.Model, which has a likelihood and can be simulated, not "
            f"{type(model).__name__}; for anything else, call st.fit in a loop"
        )


def options_for(model: Model | Hurdle, fixed: Any, max_steps: int, **others: Any) -> Options:
    """From the arguments of `st.fit`."""
    steps = check_count("max_steps", max_steps)
    return Options(match_fixed(model, fixed), max_steps=steps, **others)


def key_bits(key: Any) -> tuple[np.ndarray, str]:
    """A seed, or a key of either style, as numbers and the name of their generator."""
    try:
        key = as_key(key)
        bits = np.asarray(jax.random.key_data(key))
    except TypeError:
        bits = np.zeros(())
    if bits.ndim != 1:
        raise TypeError(
            "the first argument must be a whole number or one key from jax.random.key, not "
            f"{type(key).__name__}" + (f" of shape {key.shape}" if bits.ndim else "")
        )
    return bits, str(jax.random.key_impl(key))


class Scenario(NamedTuple):
    """One truth, design and way of fitting.

    Attributes:
        truth: The true value of each fitted parameter; NaN where the truth has no such thing.
        labels: Names along the axes of those parameters that have any.
        inputs: All that the replicates depend on, by the name of the argument.
    """

    job: Job
    truth: dict[str, np.ndarray]
    labels: dict[str, Any]
    inputs: dict[str, Any]

    def identity(self) -> dict[str, str]:
        return {name: fingerprint(value) for name, value in self.inputs.items()}

    @classmethod
    def of(
        cls,
        key: tuple[np.ndarray, str],
        batching: tuple[int | None, bool | None, Any],
        truth: Any,
        like: Any,
        model: Any,
        **fitting: Any,
    ) -> "Scenario":
        """`batching` is the user's `batch_size`, `vectorize` and `client`."""
        model = truth if model is None else model
        check_model("truth", truth)
        check_model("model", model)
        if not isinstance(like, Data) or is_traced(like):
            raise TypeError(
                "like must be a Panel or Points with the places, times and gaps to draw, such as "
                f"st.Panel(np.zeros((times, sites)), coords), not {type(like).__name__}"
            )
        options = options_for(model, **fitting)
        source = Source(*key, Simulator.of(truth, like))
        batches = Batching.of(batching[0], batching[1], like.values.size, batching[2])
        setup = Setup.of(model, _pilot(source, batches, like), options).checked_at_the_start()
        unset = {p.name for p in parameters(model) if p.value is None}
        owners = np.array([name in unset for name in setup.estimator.owners()], dtype=bool)
        true = _true_values(source, Encoder(truth, like).trend.names, setup)
        index = like.index
        kind = index.station if index.listed else index.layout.lattice
        inputs = {
            "key": key,
            "like": (np.isnan(like.values), like.coords, like.lonlat, kind),
            "truth": truth,
            "model": model,
            "covariates": {
                name: np.asarray(index.covariate(name)) for name in like.covariate_names
            },
            "times": None if like.times is None else like.times.astype(str).tolist(),
        } | options._asdict()
        # These count only where they apply, so that checkpoints from before them still resume.
        del inputs["approximation"]
        if setup.estimator.options.approximation == "ep":
            inputs["approximation"] = "ep"
        if source.simulator.limits is not None:
            inputs["limits"] = tuple(source.simulator.limits)
        return cls(
            Job(
                source,
                with_shortcut(setup.estimator, setup.problem),
                setup.problem,
                owners,
                batches,
            ),
            true,
            {name: axis_labels(setup.estimator.model, setup.encoder, name) for name in true},
            inputs,
        )


def _pilot(source: Source, batching: Batching, like: Data) -> Data:
    """The data that set the searches up. If any replicate can be censored, these are."""
    values, limits = source.pilot(batching), source.simulator.limits
    pilot = like.with_values(values.reshape(like.shape))
    if limits is None:
        return pilot
    flags = np.array(limits.flags(values))
    if not flags.any():
        flags.flat[np.nanargmin(values)] = -1
    return pilot.with_censored(flags.reshape(like.shape))


def _true_values(source: Source, terms: list[str], setup: Setup) -> dict[str, np.ndarray]:
    """Matched by name. Lags, terms, noise and nuggets that the truth lacks are truly 0."""
    truth, fitted, found = source.simulator.model, setup.estimator.model, {}
    known = {p.name: np.asarray(p.value) for p in parameters(truth)}
    owners = {name.rpartition(".")[0] for name in known}
    for name, value, _ in parameters(fitted):
        shape, (owner, _, field) = np.shape(value), name.rpartition(".")
        own = known.get(name)
        if own is None:
            absent = name == "noise" or (field in ("ar", "ma", "nugget") and owner in owners)
            own = np.full(shape, 0.0 if absent else np.nan)
        if field in ("ar", "ma") and own.shape[1:] == shape[1:] and len(shape) == 3:
            own = np.pad(own, ((0, shape[0]), (0, 0), (0, 0)))[: shape[0]]
        fits = own.shape == shape or (name == "noise" and own.shape == shape[1:])
        found[name] = np.broadcast_to(own if fits else np.nan, shape).copy()
    if fitted_terms := setup.encoder.trend.names:
        variables = source.simulator.problem.shape[2]
        given = (
            truth.coefficients if terms and truth.coefficients is not None else [0.0] * len(terms)
        )
        rows = dict(zip(terms, np.reshape(given, (len(terms) or 1, -1)), strict=False))
        found["trend"] = np.array([rows.get(t, 0.0) * np.ones(variables) for t in fitted_terms])
    if type(truth.family) is not type(fitted.family):
        found |= {k: np.full_like(v, np.nan) for k, v in found.items() if k.startswith("family.")}
    if truth.offset != fitted.offset and "trend" in found:
        found["trend"] = np.full_like(found["trend"], np.nan)
    if truth.scale.name != fitted.scale.name and "transform.power" not in found:
        return {name: np.full_like(value, np.nan) for name, value in found.items()}
    return found
