"""One simulated network that many tests share, so that they share compiled programs too."""

import functools

import numpy as np
import pandas as pd

import stjax as st
from tests import reference
from tests.cases import arma, exponential

STEPS = 40
COORDS = np.random.default_rng(3).uniform(0, 100, size=(8, 2))
NAMES = list("ABCDEFGH")
DAYS = pd.date_range("2020-01-01", periods=STEPS)
MODEL = st.Model(st.Separable(st.Exponential(), st.AR(1)))
TRUTH = st.Model(st.Separable(st.Exponential(60), st.AR(1, 0.7, 2)), noise=0.8)


def covariance(length=60, ar=0.7, cov=2.0, noise=0.8, coords=COORDS, steps=STEPS):
    signal = reference.separable(exponential(coords, length), arma(ar, [], cov, steps, 400))
    return signal + noise * np.eye(len(signal))


@functools.cache
def values():
    rng = np.random.default_rng(4)
    drawn = 20 + np.linalg.cholesky(covariance()) @ rng.normal(size=STEPS * len(COORDS))
    drawn[rng.choice(len(drawn), 10, replace=False)] = np.nan
    drawn.flags.writeable = False
    return drawn.reshape(STEPS, -1)


def panel(readings=None, coords=COORDS, **options):
    readings = values() if readings is None else readings
    return st.Panel(readings, coords, **{"times": DAYS, "sites": NAMES} | options)


@functools.cache
def fitted():
    return st.fit(MODEL, panel())
