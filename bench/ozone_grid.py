"""STARG on the bundled ozone grid, against each cell's climatology and persistence.

Climatology is the cell's mean for the calendar month, over 1995 to 1998. STARG is fitted to those
years' departures from it. Scores are in Dobson units. Run `python -m bench.ozone_grid`.
"""

import numpy as np

import stjax as st
from bench import measure

MODELS = {
    "STARG(1, 1), zero": st.STARG(),
    "STARG(1, 1), reflect": st.STARG(boundary="reflect"),
    "STARG(2, 2), reflect": st.STARG(2, 2, boundary="reflect"),
}
TRAINING_MONTHS, HELD_OUT = 48, 256


def climatology(values, steps):
    """`(steps, site, 1)`, from whole years of `values`."""
    means = np.nanmean(values.reshape(-1, 12, *values.shape[1:]), axis=0)
    return np.tile(means, (steps // 12, 1, 1))


def row(name, errors, sd=None):
    inside = "" if sd is None else float((abs(errors) < 1.96 * sd).mean())
    scores = {"RMSE": float(np.sqrt((errors**2).mean())), "MAE": float(abs(errors).mean())}
    return {"predictor": name, **scores, "inside 95%": inside}


def baselines(values, normal, known, scored):
    """Persistence repeats the last reading that is `known`, or its departure from `normal`."""
    steps = np.where(known, np.arange(len(values))[:, None, None], 0)
    last = np.roll(np.maximum.accumulate(steps), 1, axis=0)
    rows = [row("climatology", (values - normal)[scored])]
    for name, x in (("persistence", values), ("persistence of the anomaly", values - normal)):
        rows.append(row(name, (x - np.take_along_axis(x, last, 0))[scored]))
    return rows


def scored_row(name, fit, found, anomalies, scored):
    errors = (anomalies - found.prediction.values)[scored]
    return row(name + ", not converged" * (not fit.converged), errors, found.sd.values[scored])


def forecasts(fits, anomalies, normal):
    """Each month of 1999 and 2000, from the months before it."""
    later = np.zeros(anomalies.shape, bool)
    later[TRAINING_MONTHS:] = True
    rows = baselines(anomalies.values + normal, normal, True, later)
    for name, fit in fits.items():
        found = st.condition(fit.model, anomalies).predict(lead=1, noise=True)
        rows.append(scored_row(name, fit, found, anomalies.values, later))
    return rows


def held_out(fits, anomalies, normal):
    """Readings of 1999 and 2000 hidden at random, from all the others."""
    values, hidden = anomalies.values, np.zeros(anomalies.shape, bool)
    later = hidden[TRAINING_MONTHS:]
    later.flat[np.random.default_rng(0).choice(later.size, HELD_OUT, replace=False)] = True
    rows, rest = (
        baselines(values + normal, normal, ~hidden, hidden),
        np.where(hidden, np.nan, values),
    )
    padded = np.pad(rest.reshape(-1, 24, 24), [(0,), (1,), (1,)], constant_values=np.nan)
    around = [np.roll(padded, k, axis)[:, 1:-1, 1:-1] for k in (1, -1) for axis in (1, 2)]
    nearby = np.nanmean(np.reshape(around, (4, *values.shape))[:, hidden], axis=0)
    rows.append(row("mean of the four neighbours' anomalies", values[hidden] - nearby))
    for name, fit in fits.items():
        found = st.condition(fit.model, anomalies.with_values(rest)).smooth(noise=True)
        rows.append(scored_row(name, fit, found, values, hidden))
    return rows


if __name__ == "__main__":
    ozone = st.datasets.ozone_grid_1995_2000()
    normal = climatology(ozone.values[:TRAINING_MONTHS], ozone.shape[0])
    anomalies = ozone.with_values(ozone.values - normal)
    training = anomalies.select(times=slice(None, ozone.times[TRAINING_MONTHS - 1]))
    fits = {k: st.fit(st.Model(v, trend=None), training, progress=False) for k, v in MODELS.items()}
    for task in (forecasts, held_out):
        print(task.__doc__, end="\n\n")
        measure.print_table(task(fits, anomalies, normal))
