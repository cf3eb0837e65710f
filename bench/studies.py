"""Replicates a second in a simulation study, against a loop of statsmodels fits.

The study is the bivariate VAR(1) at 25 sites x 200 times. Each contender runs in a new process with
no compilation cache, starts at the truth, and returns standard errors. Imports are not timed.
"""

import argparse
import os
import time

import jax
import numpy as np

import stjax as st
from bench import measure, peers
from bench.papers import wold

TRUTH, LIKE = wold.short_memory(wold.CASE_1)(None), wold.design(25, 200, 2)
START = np.array([0.5, 0.45, 0.15, 0.2, 0.65, 1, 0.5, 1])
UNIT = 0.15
"""Of the peer's search. It makes the Hessian about 1, and keeps the first step stationary."""


class NoiseFree(peers.Separable):
    """The range, the autoregression and the lower triangle of the covariance."""

    def update(self, params, transformed=True, **options):
        params = params if transformed else self.transform_params(params)
        self["transition"], self["state_cov"], _, start = peers.matrices(
            np.r_[params, 0, 0], self.distances
        )
        self.ssm.initialize_known(np.zeros(self.k_states), start)

    @property
    def start_params(self):
        return START

    def transform_params(self, free):
        free = UNIT * free
        first, second = np.exp(free[[5, 7]])
        cross = np.tanh(free[6]) * np.sqrt(first * second)
        return np.r_[np.exp(free[0]), free[1:5], first, cross, second]

    def untransform_params(self, params):
        first, cross, second = params[5:]
        correlation = np.arctanh(cross / np.sqrt(first * second))
        free = np.r_[np.log(params[0]), params[1:5], np.log(first), correlation, np.log(second)]
        return free / UNIT


def timed(function):
    wall, cpu = time.perf_counter(), time.process_time()
    result = function()
    return time.perf_counter() - wall, time.process_time() - cpu, result


def ours(n, options):
    """Wall and CPU seconds, and the first maxima."""
    wall, cpu, study = timed(lambda: st.study(0, TRUTH, LIKE, n, progress=False, **options))
    assert study.converged.all()
    return wall, cpu, study.loglik[:100].tolist()


def peer(n, univariate, method):
    """The same for the first `n` of our data sets. A `method` of `None` is a plain `fit()`."""
    keys = [jax.random.fold_in(jax.random.key(0), index) for index in range(n)]
    panels = [st.simulate(key, TRUTH, LIKE).values for key in keys]
    distances = np.linalg.norm(LIKE.coords[:, None] - LIKE.coords, axis=2)

    def fit(values):
        model = NoiseFree(values, distances, univariate=univariate)
        if method is None:
            result = model.fit(disp=False)
            return result.llf, result.bse
        # No smoothing and no results object; errors by the outer product of gradients.
        x = model.fit(disp=False, maxiter=500, method=method, return_params=True)
        terms, scores = peers.forward_differences(model.loglikeobs, x)
        return terms.sum(), np.sqrt(np.diag(np.linalg.inv(scores @ scores.T)))

    return timed(lambda: [fit(values)[0] for values in panels])


def main():
    parser = argparse.ArgumentParser("python -m bench.studies", description=__doc__)
    parser.add_argument("--replicates", type=int, default=1000)
    parser.add_argument("--peer-fits", type=int, default=5, help="timed, and then scaled up")
    given = parser.parse_args()
    n, few = given.replicates, given.peer_fits
    measure.print_hardware()
    runs = {}
    for name, options in {
        "st.study": {},
        "st.study, vectorize=True": {"vectorize": True},
        'st.study, solver="eigen"': {"solver": "eigen"},
        'st.study, solver="eigen", vectorize=True': {"solver": "eigen", "vectorize": True},
    }.items():
        runs[name] = n, *measure.in_new_process(ours, n, options)[0]
    # At this size threads only slow the peer's BLAS down.
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    for name, options in {
        "statsmodels, default fit()": (False, None),
        "statsmodels, univariate filter, L-BFGS": (True, "lbfgs"),
        "statsmodels, univariate filter, BFGS": (True, "bfgs"),
    }.items():
        runs[name] = few, *measure.in_new_process(peer, few, *options)[0]
    _, best_wall, best_cpu, maxima = runs["st.study"]
    measure.print_table(
        [
            {
                "way": name,
                "fits timed": count,
                f"CPU seconds for {n}": cpu * n / count,
                "replicates a CPU second": count / cpu,
                "CPU time / first row": cpu * n / count / best_cpu,
                "wall time / first row": wall * n / count / best_wall,
                "gap in the maxima": f"{abs(np.subtract(found[:few], maxima[:few])).max():.0e}",
            }
            for name, (count, wall, cpu, found) in runs.items()
        ]
    )


if __name__ == "__main__":
    main()
