"""From a criterion to estimates with standard errors, eagerly or under `jit` and `vmap`."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from stjax.numerics import compiling, optimize, threads
from stjax.numerics.arrays import is_traced, namespace
from stjax.numerics.optimize import Curvature, Minimum, Point
from stjax.numerics.parameters import parameters, replace, with_parameters
from stjax.numerics.unconstrained import Free
from stjax.solvers.criteria import Criterion, Tangent
from stjax.solvers.solver import Stepwise


class Options(NamedTuple):
    """How to fit: the arguments of `st.fit`.

    An `approximation` of `None` is that of Laplace for a family, unless some readings are bounds.
    """

    fixed: frozenset[str] = frozenset()
    method: str = "ml"
    solver: Any = "auto"
    optimizer: Any = None
    max_steps: int = 1000
    penalty: Callable[[Any], Any] | None = None
    priors: Mapping[str, Any] | None = None
    approximation: str | None = None

    @property
    def penalised(self) -> bool:
        """Whether the estimates maximise more than the likelihood."""
        return self.penalty is not None or bool(self.priors)


class Estimates(NamedTuple):
    """One fit, as arrays.

    Attributes:
        values: The estimated parameters' entries, end to end, then the trend's coefficients.
        spread: `spread @ spread.T` is their covariance. Rows are NaN where it does not exist.
        flat: For each value, whether the criterion is flat in a direction that moves it.
        at_edge: For each unconstrained coordinate, whether it is flat along that one alone.
        loglik: The criterion, without any penalty or prior.
        distance: To the optimum, in standard errors.
        place: Where a search ended, unconstrained; `curvature` is measured there.
    """

    values: Any
    spread: Any
    flat: Any
    at_edge: Any
    loglik: Any
    converged: Any
    distance: Any
    evaluations: Any
    place: Any = None
    curvature: Curvature | None = None


class Estimator(eqx.Module):
    """A model's free parameters, their starting values, and the criterion to maximise.

    Attributes:
        to_terms: Maps the coefficients of the trend's orthonormal columns to the reported ones.
        weak_prior: A penalty of stjax's own, where the user gave none and the data need one.
    """

    model: Any
    free: Free
    start: Any
    criterion: Criterion
    to_terms: Any
    options: Options
    weak_prior: Callable[[Any], Any] | None = None

    @classmethod
    def of(
        cls, model: Any, chosen: Criterion, to_terms: np.ndarray, options: Options
    ) -> "Estimator":
        """For a model that has a concrete value for every parameter."""
        names, optimizer = [p.name for p in parameters(model)], options.optimizer
        if optimizer is not None and not hasattr(optimizer, "update"):
            name = getattr(optimizer, "__name__", None)
            remedy = f"call it, as optax.{name}(0.01)" if name else "such as optax.adam(0.01)"
            raise TypeError(
                f"optimizer is {name or optimizer!r}, but it must be an optax optimiser; {remedy}"
            )
        for name in options.priors or {}:
            if name not in names:
                raise ValueError(
                    f"priors names {name!r}, but the parameters are {', '.join(names)}"
                )
        free, start = Free.of(model, options.fixed)
        start = np.pad(start, (0, len(to_terms) * chosen.searches_trend))
        return cls(model, free, start, chosen.estimating(free.names), to_terms, options)

    @property
    def size(self) -> int:
        """How many of the search's coordinates are the model's parameters. Any trend's follow."""
        return sum(self.free.sizes)

    def owners(self) -> list[str]:
        """For each coordinate of the search, the name of its parameter."""
        return self.free.owners() + ["trend"] * (len(self.start) - self.size)

    def model_at(self, x: Array) -> Any:
        return with_parameters(self.model, self.free.values(x[: self.size]))

    def loss(self, x: Array, problem: Any) -> tuple[Array, tuple[Array, Any]]:
        values = self.free.values(x[: self.size])
        model = with_parameters(self.model, values)
        value, coefficients, root, memory = self.criterion.at(x[self.size :])(model, problem)
        loss = -jnp.asarray(value)
        for penalty in (self.options.penalty, self.weak_prior):
            if penalty is not None:
                loss += penalty(model)
        for name, prior in (self.options.priors or {}).items():
            if name in values:
                loss -= jnp.sum(getattr(prior, "log_prob", prior)(values[name]))
        reported = [*(v.ravel() for v in values.values()), self.to_terms @ coefficients]
        return loss, (jnp.concatenate(reported), (value, root, memory))

    def point(self, x: Any, problem: Any) -> Point:
        """The loss and its gradient, compiled."""
        return _point(self, x, problem)

    def _point_by(self, stepwise: Stepwise, x: Any) -> Point:
        bare = replace(self, criterion=None)
        tangent = Tangent(stepwise(_model_at(bare, x), x[self.size :]))
        return _point(replace(bare, criterion=tangent), x, None)

    def run(
        self,
        problem: Any,
        tick: Callable[[Point], None] | None = None,
        guess: Curvature | None = None,
        *,
        rough: bool = False,
    ) -> Estimates:
        """Fit, from a `guess` at the Hessian. Eagerly, `tick` is called after each evaluation.

        Traced, nothing can be raised: if no valid point is found, the results are NaN.
        A `rough` fit is good for its likelihood, but not for standard errors.
        """
        if is_traced(self, problem):
            return self._run(problem, tick, guess, rough, traced=True)
        shape = np.shape(getattr(problem, "values", problem))
        with threads.blas_threads_for(self.criterion.solver_name, shape):
            return self._run(problem, tick, guess, rough, traced=False)

    def _run(
        self, problem: Any, tick: Any, guess: Curvature | None, rough: bool, *, traced: bool
    ) -> Estimates:
        if not traced:
            problem = jax.tree.map(lambda x: jax.device_put(x) if eqx.is_array(x) else x, problem)
        own = replace(self, criterion=self.criterion.prepare(self.model, problem))
        compiled, best = own._for_compiling(), np.inf
        stepwise = None if traced else own.criterion.stepwise(self.model, problem)

        def function(x: Any) -> Point:
            nonlocal compiled, best
            point = compiled._point_by(stepwise, x) if stepwise else compiled.point(x, problem)
            if not traced:
                point = jax.tree.map(np.asarray, point)
                if point.loss < best:
                    resumed = compiled.criterion.resumed(point.extra[2])
                    compiled, best = replace(compiled, criterion=resumed), point.loss
            if tick is not None:
                tick(point)
            return point

        # Under jit the loops must be traced even if only the data are tracers.
        x = jax.lax.optimization_barrier(jnp.asarray(self.start)) if traced else self.start
        budget, optimizer = self.options.max_steps, self.options.optimizer
        if not len(x):
            return own._without_search(_value(compiled, x, problem))
        steps = optimize.LONG if self.criterion.iterative else optimize.SHORT
        if rough:
            found = optimize.minimise_roughly(function, x, budget, steps)
        elif optimizer is None:
            found = optimize.minimise(function, x, budget, guess, steps)
        else:
            found = optimize.minimise_with(
                function,
                x,
                budget,
                lambda *a: _follow(compiled, optimizer, problem, *a),
                optimizer.init(x),
                steps,
            )
        return own._uncertainty(found, problem)

    def gradient(self, problem: Any) -> np.ndarray:
        """Of the loss, at the start."""
        return np.asarray(self._for_compiling().point(self.start, problem).gradient)

    def _for_compiling(self) -> "Estimator":
        """Without the options that the loss does not read, so that they cause no recompiling."""
        options = Options(penalty=self.options.penalty, priors=self.options.priors)
        return replace(self, options=options)

    def _without_search(self, found: tuple[Array, tuple[Array, Any]]) -> Estimates:
        _, (reported, (value, root, _)) = (
            found if is_traced(found) else jax.tree.map(np.asarray, found)
        )
        none, valid = np.zeros(0, dtype=bool), namespace(value).isfinite(value)
        values, spread = self._with_trend(reported, np.zeros((len(reported), 0)), root)
        return Estimates(values, spread, np.zeros(len(values), bool), none, value, valid, 0.0, 1)

    def _with_trend(self, values: Any, spread: Any, root: Any) -> tuple[Any, Any]:
        """Add the trend's own uncertainty; coefficients that are not determined become NaN."""
        xp = namespace(values, root, self.to_terms)
        before = len(values) - len(root)
        absorbed = xp.pad(xp.diag(root) == 0, (before, 0))
        own = self.to_terms @ root * (not self.criterion.searches_trend)
        spread = xp.hstack([spread, xp.pad(own, ((before, 0), (0, 0)))])
        return xp.where(absorbed, np.nan, values), xp.where(absorbed[:, None], np.nan, spread)

    def _uncertainty(self, found: Minimum, problem: Any) -> Estimates:
        point, bend = found.point, found.curvature
        if point.extra is None:
            raise ValueError(
                "the likelihood or its gradient is not finite at the starting values: the "
                "covariance is singular there. Give the model noise or a nugget, or other starts"
            )
        xp, (value, root, _) = namespace(point), point.extra
        curved = bend.values > bend.floor()
        spread = bend.jacobian @ (bend.root() * curved)
        if self.criterion.sandwich:
            scores = xp.asarray(_score_cov(self._for_compiling(), point.x, problem))
            values, vectors = xp.linalg.eigh(bend.root().T @ scores @ bend.root())
            spread = spread @ (vectors * xp.sqrt(xp.maximum(values, 0)))
        along = (bend.jacobian @ bend.vectors) ** 2
        flat = (along * ~curved).sum(axis=1) > 0.01 * along.sum(axis=1)
        flat &= np.arange(len(flat)) < len(flat) - len(root) * (not self.criterion.searches_trend)
        values, spread = self._with_trend(
            point.reported, xp.where(flat[:, None], np.nan, spread), root
        )
        at_edge = (bend.vectors**2 * abs(bend.values)).sum(axis=1) <= bend.floor()
        distance = bend.decrement(point.gradient) ** 0.5
        values, spread, value = (
            xp.where(xp.isfinite(point.loss), a, np.nan) for a in (values, spread, value)
        )
        search = found.converged, distance, found.evaluations, point.x, bend
        return Estimates(values, spread, flat, at_edge, value, *search)

    def by_name(self, entries: Any, variables: int, fixed: Callable[[Any], Any]) -> dict[str, Any]:
        """Split a last axis laid out like `Estimates.values` into the shapes of `fit.params`.

        `fixed(value)` stands in for each parameter that was not estimated.
        """
        lead, offset, named = entries.shape[:-1], 0, {}
        for found in parameters(self.model):
            shape = np.shape(found.value)
            if found.name in self.free.names:
                size = int(np.prod(shape))
                named[found.name] = entries[..., offset : offset + size].reshape((*lead, *shape))
                offset += size
            else:
                named[found.name] = np.broadcast_to(
                    fixed(np.asarray(found.value)), (*lead, *shape)
                ).copy()
        if len(self.to_terms):
            named["trend"] = entries[..., offset:].reshape(*lead, -1, variables)
        return named


@compiling.jit
def _point(estimator: Estimator, x: Array, problem: Any) -> Point:
    (loss, (reported, extra)), gradient = jax.value_and_grad(estimator.loss, has_aux=True)(
        x, problem
    )
    return Point(x, loss, gradient, reported, extra)


@compiling.jit
def _model_at(estimator: Estimator, x: Array) -> Any:
    return estimator.model_at(x)


@compiling.jit
def _value(estimator: Estimator, x: Array, problem: Any) -> tuple[Array, tuple[Array, Any]]:
    return estimator.loss(x, problem)


@compiling.jit
def _score_cov(estimator: Estimator, x: Array, problem: Any) -> Array:
    return estimator.criterion.score_cov(estimator.model_at, x, problem)


@compiling.jit
def _follow(estimator: Estimator, optimizer: Any, problem: Any, point: Point, memory: Any) -> Any:
    """One step of the user's optimiser, on the loss per observation so that usual rates suit."""
    count = jnp.isfinite(getattr(problem, "values", problem)).sum()
    gradient = point.gradient / count
    updates, memory = optax.with_extra_args_support(optimizer).update(
        gradient,
        memory,
        point.x,
        value=point.loss / count,
        grad=gradient,
        value_fn=lambda x: estimator.loss(x, problem)[0] / count,
    )
    return optax.apply_updates(point.x, updates), memory
