"""The one table from which every solver prices its plans.

A solver counts its work in a few kinds. Each kind's price is in operations of a large matrix
product, so only the ratios decide among solvers. `python -m bench.networks choice` checks them.
"""

from typing import NamedTuple

FLOPS_PER_SECOND = 8e10
"""Of a large matrix product in float64, on two cores."""


class Work(NamedTuple):
    """Counts of work, or their prices.

    Attributes:
        products: Operations in matrix products.
        factors: Operations in Cholesky and LU factors, and in triangular solves.
        eigh: The cube of the size of each eigendecomposition.
        elements: Numbers that an elementwise pass writes.
        kernels: Small operations in a loop's body, each of which takes a while to launch.
    """

    products: float = 0.0
    factors: float = 0.0
    eigh: float = 0.0
    elements: float = 0.0
    kernels: float = 0.0


PRICES = Work(products=1, factors=4, eigh=15, elements=50, kernels=4e4)

COMPILING = 3.0
"""Seconds that a solver takes to compile. The recursion takes as long again for each size."""

MANY_PASSES, FEW_PASSES = 1e4, 3
"""How often a program is expected to run: one from `st.loglik`, and one for a prediction."""

PASSES_OF_LAPLACE = 5
"""Gaussian likelihoods that one evaluation of a model with a family costs."""

SWEEPS = 7
"""The same under expectation propagation, from the pseudo-readings of the evaluation before."""

NUMBERS_OF_A_TERM = 400
"""What the quadrature of one reading's tilted moments writes, under a family."""

PASSES_OF_TREND = 6
"""Such evaluations that finding its trend takes."""

MOST_FLOPS = 1e15
"""A single pass that costs more takes hours, and is refused."""

QUICK_FLOPS = 1e12
"""A pass up to this cost is not worth avoiding."""

FOLD_FLOPS = 1e9
"""What a fold of a cross-validation costs beside its solver's pass."""

MOST_SCATTERED = 8000
"""With more scattered readings than this, an exact fit takes hours."""

SLOW_SECONDS = 60
"""A fit that will take longer says so at its start."""


def passes_of_fit(parameters: int) -> int:
    """The usual count of evaluations, those for the Hessian included."""
    return 10 + 8 * parameters


def flops(*works: Work, times: float = 1.0) -> float:
    """The price of all the works, done so many times."""
    return times * sum(n * price for work in works for n, price in zip(work, PRICES, strict=True))
