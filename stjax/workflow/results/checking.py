"""`fit.check()`: a predictive check (Gelman, Meng and Stern 1996), and the state of the search.

Data sets are drawn from the fitted model with fresh fields, at the data's own places, times and
gaps. A model with a diffuse start has no such draws, so its fields come from the posterior.
"""

from collections import OrderedDict
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, PRNGKeyArray

from stjax.data.readings import Data
from stjax.estimation import approximating
from stjax.estimation.means import FAR, is_stationary
from stjax.models.effects import Smooth
from stjax.models.limits import Limits
from stjax.models.model import Model
from stjax.models.simulation import Simulator, draw_values
from stjax.numerics import compiling
from stjax.numerics.parameters import replace
from stjax.posterior.parts import showing

if TYPE_CHECKING:
    from stjax.workflow.results.fit import Fit

_MOST_DRAWS, _FEWEST_DRAWS, _MOST_NUMBERS, _MOST_PLACES = 200, 40, 2**23, 1500

_REMEDIES = {
    "mean": "totals and far predictions tend to the model's",
    "zeros": "consider floor=0, a hurdle or a zero-inflated family, or dropping one",
    "censored": "consider another transform",
    "sd": "consider another scale or family",
    "minimum": "look for an outlier, or consider another scale or family",
    "maximum": "look for an outlier, or consider another scale or family",
}


class Row(NamedTuple):
    """`model` is the mean over the draws, of which 99% lie from `lower` to `upper`."""

    check: str
    variable: str = ""
    data: float = np.nan
    model: float = np.nan
    lower: float = np.nan
    upper: float = np.nan
    ok: bool = True
    finding: str = ""


def check(fit: "Fit", key: PRNGKeyArray) -> pd.DataFrame:
    """See `Fit.check`."""
    rows = [*_against_the_data(fit, key), _convergence(fit)]
    rows += [_approximation(part, name) for name, part in fit.parts.items()]
    table = pd.DataFrame(rows).set_index("check")
    return table if len(fit.data.variables) > 1 else table.drop(columns="variable")


def _convergence(fit: "Fit") -> Row:
    if not fit.converged:
        return Row("convergence", ok=False, finding="The search did not converge.")
    stuck = [name for name in fit.report.estimated if np.isnan(fit.stderr[name]).any()]
    text = f"On a boundary or a ridge, with no standard error: {', '.join(stuck)}."
    return Row("convergence", finding=text if stuck else "")


def _approximation(fit: "Fit", owner: str) -> Row:
    name = f"{owner} approximation".lstrip()
    if fit.approximation == "laplace":
        error = fit._predictor.laplace_error()
        if approximating.is_adequate(error):
            return Row(name, model=error, finding=approximating.adequate_note(error))
        return Row(name, model=error, ok=False, finding=approximating.poor_warning(error))
    if fit.approximation == "ep":
        return Row(name, finding="The sweeps of expectation propagation have settled.")
    if fit.approximation is not None:
        move, text = fit._doubling()
        return Row(name, model=move, ok=not move > 1, finding=text)
    return Row(name, finding="" if fit.exact else f"The {fit.method} method is not checked.")


def _against_the_data(fit: "Fit", key: PRNGKeyArray) -> Iterator[Row]:
    parts = fit.parts.values()
    drawn = [(c, part.problem) for part in parts for c in _without_smooths(part.model).parts]
    fresh = all(is_stationary(*pair) for pair in drawn)
    data = _some_places(fit) if fresh else fit.data
    values, limits = np.asarray(data.cells), Limits.of_data(data)
    count = int(np.clip(2 * _MOST_NUMBERS // values.size, _FEWEST_DRAWS, _MOST_DRAWS))
    size = int(np.clip(_MOST_NUMBERS // 2 // values.size, 1, count))
    simulators = [_simulator(part, data.with_censored(None)) for part in parts if fresh]
    found = []
    for own in jax.random.split(key, -(-count // size)):
        if fresh:
            keys = jax.random.split(own, (len(simulators), size))
            drawn = np.prod(list(map(_draws, keys, simulators)), axis=0)
        else:
            drawn = fit.sample(own, size, noise=True).to_numpy().reshape(size, *values.shape)
        found.append(_statistics(drawn, values, limits))
    observed = _statistics(values[None], values, limits)
    for index, variable in enumerate(data.variables):
        own = {name: float(value[0, index]) for name, value in observed.items()}
        least = np.nanmin(values[..., index], initial=np.inf)
        for name in own:
            drawn = np.concatenate([each[name][:, index] for each in found])
            if np.isfinite(least) and (name != "zeros" or least >= 0):
                yield _compared(name, str(variable), own, drawn, least >= 0)


def _without_smooths(model: Model) -> Model:
    kept = {
        k: part for k, part in model.components.items() if not isinstance(part.unscaled, Smooth)
    }
    return replace(model, components=OrderedDict(kept), tied=None)


def _simulator(fit: "Fit", data: Data) -> Simulator:
    """Smooths are held at their estimates, as the trend is."""
    whole = Simulator.of(fit.model, data)
    model, problem = _without_smooths(whole.model), whole.problem
    if not (
        smooths := [
            name or "field" for name in whole.model.components if name not in model.components
        ]
    ):
        return whole
    predictor = showing(fit._predictor, smooths)
    curves = np.nan_to_num(predictor.moments(predictor.targets(data), None).mean)
    offset = curves + (0 if problem.offset is None else problem.offset)
    return whole._replace(model=model, problem=replace(problem, offset=offset))


def _some_places(fit: "Fit") -> Data:
    """The data, or a part of them if joint draws would need a matrix over too many places."""
    data, parts = fit.data, fit.parts.values()
    by_matrix = any(c.draws_by_matrix(p.problem.sites) for p in parts for c in p.model.parts)
    if len(data.coords) <= _MOST_PLACES or not by_matrix:
        return data
    if any(part.model.counts_stations for part in parts):
        return data
    some = np.sort(np.random.default_rng(0).permutation(len(data.coords))[:_MOST_PLACES])
    return data.select(some if data.index.listed else data.index.site_names()[some])  # pyright: ignore[reportCallIssue]


@compiling.jit
def _draws(keys: PRNGKeyArray, simulator: Simulator) -> Array:
    return jax.vmap(lambda key: draw_values(key, simulator))(keys)


def _statistics(
    drawn: np.ndarray, values: np.ndarray, limits: Limits | None
) -> dict[str, np.ndarray]:
    """Each over `(draw, variable)`, from the cells that `values` has readings in."""
    cells, seen = (1, 2), ~np.isnan(values)
    drawn = drawn if limits is None else np.asarray(limits.clip(drawn))
    with np.errstate(all="ignore"):

        def mean(x: np.ndarray) -> np.ndarray:
            return x.sum(axis=cells, where=seen) / seen.sum(axis=(0, 1))

        found = {"mean": mean(drawn), "zeros": mean(drawn <= 0)}
        if limits is not None:
            found["censored"] = mean(np.asarray(limits.flags(drawn)) != 0)
        return found | {
            "sd": np.sqrt(mean((drawn - found["mean"][:, None, None]) ** 2)),
            "minimum": drawn.min(axis=cells, where=seen, initial=np.inf),
            "maximum": drawn.max(axis=cells, where=seen, initial=-np.inf),
        }


def _compared(
    name: str, variable: str, observed: dict[str, float], drawn: np.ndarray, positive: bool
) -> Row:
    """Many readings make the band so narrow that no model lies in it, so small misses pass."""
    value, drawn = observed[name], np.nan_to_num(drawn, nan=np.inf, posinf=np.inf, neginf=-np.inf)
    lower, upper = (
        np.quantile(drawn, 0.005, method="lower"),
        np.quantile(drawn, 0.995, method="higher"),
    )
    miss = max(lower - value, value - upper)
    if name in ("minimum", "maximum"):
        nearest = np.clip(value, lower, upper)
        reaches = abs(value - observed["mean"]), abs(nearest - observed["mean"])
        allowed = max(min(reaches), observed["sd"] if name == "minimum" else 0)
    elif name in ("zeros", "censored"):
        allowed = 0.05
    else:
        allowed = 0.25 * value if name == "sd" else 0.1 * max(abs(value), observed["sd"])
    with np.errstate(invalid="ignore", over="ignore"):
        centre = float(drawn.mean())
    ok = miss <= allowed
    if name == "mean" and positive and value > 0:
        # A long tail widens the band until it holds any mean, and it is the mean that totals take.
        error = 3 * float(drawn.clip(max=FAR * value).std()) / np.sqrt(len(drawn))
        ok &= value / FAR <= centre + error and centre - error <= FAR * value
    what = {"zeros": "share of zeros", "censored": "censored share"}.get(name, name)
    text = (
        f"The {what} of {variable!r} is {value:.3g}, but data drawn from the model have "
        f"{centre:.3g} ({lower:.3g} to {upper:.3g}); {_REMEDIES[name]}."
    )
    return Row(name, variable, value, centre, lower, upper, bool(ok), "" if ok else text)
