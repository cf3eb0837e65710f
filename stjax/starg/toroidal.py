"""The likelihood with space and time wrapped round, by one three-dimensional FFT."""

from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from stjax.kalman.forward import cross_products
from stjax.models.model import Model
from stjax.models.problem import Problem, observe
from stjax.numerics import compiling
from stjax.numerics.gls import profile
from stjax.numerics.parameters import parameters, replace
from stjax.solvers import costs
from stjax.solvers.choice import Cheapest
from stjax.solvers.criteria import evaluate
from stjax.solvers.posterior import Evaluation, Posterior
from stjax.solvers.solver import Plan, Solver, Task
from stjax.starg.density import only_starg, power


class Toroidal(Solver):
    """Exact for a field on a torus in all three axes, and biased at the edges of any other.

    Attributes:
        spectra: The transformed trend columns and data, once prepared.
    """

    name: ClassVar[str] = "fft"
    exact: ClassVar[bool] = False

    spectra: Array | None = None

    def cost(self, model: Model, problem: Problem, task: Task = "likelihood") -> Plan:
        numbers = problem.values.size * (1 + problem.design.shape[2])
        return Plan(self, costs.flops(costs.Work(elements=10 * numbers)), 8 * 6 * numbers)

    def condition(
        self, model: Model, problem: Problem, known: Evaluation | None = None
    ) -> Posterior:
        """Predictions are exact, with no wrapping."""
        return Cheapest().condition(model, problem)

    def prepare(self, model: Model, problem: Problem) -> Self:
        if parameters(model.transform):
            return self
        return replace(self, spectra=_spectra(model, problem))

    def evaluate(self, model: Model, problem: Problem, reml: bool) -> Evaluation:
        field = only_starg(model, "method='toroidal'")
        observations, centring = observe(model, problem)
        spectra = _spectra(model, problem) if self.spectra is None else self.spectra
        steps, (rows, columns) = problem.shape[0], problem.sites.lattice or (0, 0)
        time, down, along = np.ix_(
            np.fft.fftfreq(steps), np.fft.fftfreq(rows), np.fft.rfftfreq(columns)
        )
        variances = power(field, *(2 * np.pi * x for x in (down, along, time))) + observations.noise
        # A real FFT leaves out the mirror image of all but its first and middle frequencies.
        copies = np.where(along % 0.5 > 1e-9, 2.0, 1.0)
        weighted = spectra * (copies / variances).reshape(steps, 1, 1, -1)
        logdet = (copies * jnp.log(variances)).sum()
        result = profile(logdet, cross_products(spectra, weighted), 0)[0]
        return evaluate(result, centring, observations.seen.sum(), 0.0, False)


@compiling.jit
def _spectra(model: Model, problem: Problem) -> Float[Array, "time real_imaginary column wave"]:
    columns = observe(model, problem)[0].columns()[:, :, 0].swapaxes(1, 2)
    grids = columns.reshape(*columns.shape[:2], *(problem.sites.lattice or ()))
    spectra = jnp.fft.rfftn(grids, axes=(0, 2, 3), norm="ortho").reshape(*columns.shape[:2], -1)
    return jnp.stack([spectra.real, spectra.imag], axis=1)
