"""One small simulated network, so that the tests share their compiled programs."""

import functools

import numpy as np

import stjax as st
from stjax.space.binning import bin_sites

STEPS, SITES, NEW, BINS = 40, 90, 12, 6
BASIS = st.Bisquare(2)
GIVEN = {"ridge": 0.05, "rho_trend": 0.4, "rho_cov": 0.02, "noise": 0.3}


@functools.cache
def network(gaps=0.0):
    """The data, and a panel at new sites. The trend is `1 + wind`, which varies in both."""
    rng = np.random.default_rng(0)
    coords = rng.random((SITES + NEW, 2))
    functions = BASIS.bind(st.Sites.at(coords[:SITES])).matrix(st.Sites.at(coords))
    wind, scale = rng.normal(size=(STEPS, len(coords))), rng.uniform(0.5, 2, (STEPS, len(coords)))
    states = rng.normal(size=(STEPS, functions.shape[1]))
    for t in range(1, STEPS):
        states[t] += 0.7 * states[t - 1]
    slope = 1 + 0.2 * rng.normal(size=(STEPS, 1)).cumsum(axis=0)
    values = 5 + slope * wind + states @ functions.T + 0.5 * rng.normal(size=wind.shape)
    if gaps:
        values[:, :SITES][rng.random((STEPS, SITES)) < gaps] = np.nan
        values[[7, 20, 21], :SITES] = np.nan
    whole = st.Panel(values, coords, covariates={"wind": wind, "scale": scale})
    return whole.select(whole.sites[:SITES]), whole.select(whole.sites[SITES:])


def model(**options):
    return st.AdaptiveFRK(BASIS, "wind", BINS, **options)


def matrices(data, new):
    """The trend's orthonormal columns and the basis at both panels, and the bins."""
    sites = st.Sites.at(data.coords)
    trends = [np.stack(np.broadcast_arrays(1, p.covariate("wind")), axis=2) for p in (data, new)]
    rows = trends[0].reshape(-1, 2)
    change = np.linalg.inv(np.linalg.cholesky(rows.T @ rows / len(rows)).T)
    bases = [BASIS.bind(sites).matrix(st.Sites.at(p.coords)) for p in (data, new)]
    return [trend @ change for trend in trends], bases, bin_sites(sites, BINS)


def predicted(fit, at=None, **options):
    """The prediction and its sd, `(2, time, site)`."""
    found = fit.predict(at, **options)
    return np.stack([found["prediction"].values, found["sd"].values])[..., 0]
