"""The two simulations of Zes's paper: `AdaptiveFRK` against the paper and the true model.

    python -m bench.frk_paper [seeds]

Each fit sees the paper's number of sites, and tunes on 24 of them. It is scored from time 100 on,
against readings at 200 further sites that it never saw.
"""

import sys
from typing import NamedTuple

import numpy as np

import stjax as st
from bench.measure import print_hardware, print_table, seconds

STEPS, BURN_IN, UNSEEN, SIDE = 1000, 100, 200, 10.0


class Example(NamedTuple):
    sites: int
    bins: int
    waves: int
    first: tuple[int, ...]
    published: tuple[float, float]

    @property
    def trend(self):
        return st.Cosine(0.2 * np.pi * np.arange(1, self.waves + 1), [0.2 * np.pi, 0.4 * np.pi])


EXAMPLES = (
    Example(196, 7, 2, (7, -1, 7, -1), (1.087, 1.277)),
    Example(784, 18, 3, (7, -1, 7, -1, 0, 0), (1.027, 1.299)),
)


def true_model(example, walk=None, cov=None, range=None, nugget=None):
    """A nugget stands for the paper's 0.5 I: alone, its exponential is indefinite on the torus."""
    kernel = st.Toroidal(st.Exponential(range, nugget=nugget), SIDE)
    parts = {
        "trend_walk": st.LowRank(example.trend, st.RandomWalk(walk, covariance="common")),
        "error": st.Separable(kernel, st.Independent(cov)),
    }
    return st.Model(parts, trend=None, noise=0)


def simulate(example, seed, steps=STEPS):
    """The panel to fit, and the one to score on."""
    coords = np.random.default_rng(seed).uniform(0, SIDE, (example.sites + UNSEEN, 2))
    coords[:, 0] += SIDE
    like = st.Panel(np.zeros((steps, len(coords))), coords)
    truth = true_model(example, walk=0.1, cov=1.5, range=2.5, nugget=1 / 3)
    start = example.trend.matrix(st.Sites.at(coords)) @ np.array(example.first)
    data = like.with_values(st.simulate(seed, truth, like).values + start[:, None])
    return data.select(data.sites[: example.sites]), data.select(data.sites[example.sites :])


def rmse(fit, unseen, lead):
    scored = unseen.select(times=slice(BURN_IN, None))
    errors = fit.predict(scored, lead=lead)["prediction"].values - scored.values
    return float(np.sqrt(np.mean(errors**2)))


def one_seed(example, seed):
    """For each lead, the errors of `AdaptiveFRK` and of exact ML, their times, and convergence."""
    data, unseen = simulate(example, seed)
    exact_time, exact = seconds(lambda: st.fit(true_model(example), data, progress=False))
    rows = []
    for lead in (0, 1):
        options = {"lead": lead, "holdout": 24, "burn_in": BURN_IN}
        model = st.AdaptiveFRK(st.Bisquare(3, period=SIDE), example.trend, example.bins, **options)
        time, fit = seconds(lambda model=model: st.fit(model, data, progress=False))
        errors = rmse(fit, unseen, lead), rmse(exact, unseen, lead)
        rows.append([*errors, time, exact_time, fit.converged, exact.converged])
        print(example.sites, "sites, seed", seed, "lead", lead, rows[-1], file=sys.stderr)
    return rows


def main(seeds=3):
    print_hardware()
    table = []
    for example in EXAMPLES:
        found = np.array([one_seed(example, seed) for seed in range(seeds)])
        for lead, published in enumerate(example.published):
            adaptive, exact, time, exact_time, *converged = found[:, lead].T
            table.append(
                {
                    "sites": example.sites,
                    "lead": lead,
                    "paper": f"{published:.3f}",
                    "AdaptiveFRK": span(adaptive),
                    "true model by ML": span(exact),
                    "seconds a fit": f"{np.median(time):.0f}, {np.median(exact_time):.0f}",
                    "converged": f"{np.sum(converged):.0f} of {2 * seeds}",
                }
            )
    print_table(table)


def span(values):
    return f"{values.mean():.3f} ({values.min():.3f} to {values.max():.3f})"


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
