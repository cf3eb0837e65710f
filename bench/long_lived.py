"""A process that refits, smooths and forecasts every day, on a window that keeps growing.

    python -m bench.long_lived [REFITS]

Every length of window needs programs of its own. This counts what they hold. Linux only.
"""

import os
import sys
import warnings
from pathlib import Path

import numpy as np

import stjax as st
from stjax.numerics.compiling import memory_maps

FIRST, SITES, EVERY = 40, 4, 50


def resident_megabytes():
    pages = int(Path("/proc/self/statm").read_text().split()[1])
    return pages * os.sysconf("SC_PAGE_SIZE") / 1e6


def main(refits=300):
    warnings.simplefilter("ignore", st.FitWarning)
    like = st.Panel(np.zeros((FIRST + refits, SITES)), np.random.default_rng(0).random((SITES, 2)))
    model = st.Model(st.Separable(st.Exponential(0.5), st.AR(1, 0.7, 1.0)), noise=0.3)
    data, held = st.simulate(0, model, like), []
    print("| refits | most memory maps | most resident MB |\n|---|---|---|")
    for day in range(1, refits + 1):
        fit = st.fit(model, data.select(times=slice(None, FIRST + day - 1)))
        assert np.isfinite(fit.smooth().prediction).all()
        assert np.isfinite(fit.forecast(1).prediction).all()
        held.append((memory_maps(), resident_megabytes()))
        print(f"refit {day}: {held[-1][0]} maps, {held[-1][1]:.0f} MB", file=sys.stderr)
        if day % EVERY == 0 or day == refits:
            maps, megabytes = np.max(held, axis=0)
            print(
                f"| {day - len(held) + 1} to {day} | {maps:,.0f} | {megabytes:,.0f} |", flush=True
            )
            held = []


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
