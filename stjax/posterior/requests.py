"""From `Targets` to the arrays that a posterior takes, and from its results back to their cells."""

import numpy as np

from stjax.data.covariates import Coded, Column
from stjax.data.targets import Targets
from stjax.models.encoder import Encoder
from stjax.numerics.arrays import Numbers, namespace
from stjax.numerics.parameters import replace
from stjax.solvers.posterior import Posterior
from stjax.solvers.request import Request, Sum
from stjax.space.sites import SiteCovariates, Sites


def request_for(encoder: Encoder, targets: Targets) -> Request:
    """Sites at steps where data and targets are both grids, and otherwise a list of events.

    The design is made a chunk of targets at a time, as it can be larger than all the results.
    """
    lookup, steps, (_, places) = encoder.lookup(targets), targets.steps, targets.shape

    def design(time: np.ndarray | slice, place: np.ndarray) -> Numbers:
        return encoder.trend.design(lambda name: _cells(lookup(name), time, place))

    def inputs(first: int) -> dict[str, Numbers]:
        """The last target's own value acts only on later times."""
        if not encoder.model.input_names:
            return {}
        if steps is None:
            raise ValueError("a model with inputs is predicted at sites and times=, not at Points")
        known = encoder.inputs(targets.at_steps(np.arange(first, steps.max())))
        return {name: namespace(values).append(values, 0) for name, values in known.items()}

    if steps is not None and not encoder.origin.index.listed:
        sites, own = _from_the_first_time(encoder.sites(targets), steps), targets.at_known_sites
        return Request(sites, steps, lambda chunk: design(slice(None), chunk), inputs, own)
    return Request(
        encoder.events(targets),
        np.zeros(1, int),
        lambda chunk: design(*divmod(chunk[None], places)),
        inputs,
        targets.at_known_sites,
    )


def _from_the_first_time(sites: Sites, steps: np.ndarray) -> Sites:
    """With each covariate that changes over the `steps` laid out over all times up to the last."""
    columns = np.zeros(steps.max() + 1, int)
    columns[steps] = np.arange(len(steps))
    timed = {k: v[:, columns] for k, v in sites.covariates.items() if v.shape[1:] > (1,)}
    return replace(sites, covariates=SiteCovariates(sites.covariates | timed))


def on_cells(targets: Targets, found: Numbers) -> Numbers:
    """A result that ends in a request's `(time, target, variable)`, over the targets' cells."""
    return found.reshape(*found.shape[:-3], *targets.shape, found.shape[-1])


def variance_of_sums(
    posterior: Posterior, request: Request, targets: Targets, sums: list[Sum]
) -> np.ndarray | None:
    """That of the posterior, for sums over the targets' own cells."""
    times, places = targets.shape
    if len(request.steps) == times:
        return posterior.variance_of_sums(request, sums)
    # The request lists the cells, so each time's total is a sum of its own.
    listed = [Sum(s.members + t * places, s.weights[t, None]) for s in sums for t in range(times)]
    found = posterior.variance_of_sums(request, listed)
    return None if found is None else found.reshape(len(sums), times, -1)


def _cells(column: Column, time: np.ndarray | slice, place: np.ndarray) -> Column:
    """An axis of length 1 stays as it is."""
    if isinstance(column, Coded):
        return column._replace(codes=_cells(column.codes, time, place))
    if isinstance(time, slice):
        return column if column.shape[1] == 1 else column[:, place]
    return column[time.clip(max=len(column) - 1), place.clip(max=column.shape[1] - 1)]
