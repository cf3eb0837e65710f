"""The neighbours solver, beside GPBoost and the exact solvers.

`python -m bench.neighbours [peers] [estimates] [million]` runs the named parts, or all; a data
set's name runs that row of `peers`. GPBoost's process does not import JAX.
"""

import sys

import numpy as np

from bench import measure, scattered

SETS = ("heaton_satellite", "kaust_2a_2", "kaust_2a_5", "kaust_2a_8", "gsod_july2011")
GPGP = {"trend": 7.035, "cov": 10.59, "space.range": 0.1938 * 6371, "time_range": 51.86 * 3600}
GPGP |= {"space.nu": 0.399}


def by_stjax(name, rich=False):
    """GPBoost's model; or with `rich`, one that it does not have."""
    import stjax as st

    train, test = map(scattered.points, scattered.split(name))
    if name == "heaton_satellite":
        kernel = st.Anisotropic(st.Exponential()) if rich else st.Exponential()
        model = st.Model([st.Separable(kernel, st.Static())] * (1 + rich), "lon + lat")
    elif name == "gsod_july2011":
        station = [st.Separable(st.White(), st.Static())] * rich
        model = st.Model([st.Metric(st.Exponential()), *station], "elevation_m + lat")
    else:
        model = st.Model(st.Metric(st.Matern32()))
    fit = st.fit(model, train, solver="neighbours", progress=False)
    assert fit.converged
    return scattered.scored(fit.predict(test, noise=True), test.values)


def by_gpboost(name):
    """With 20 neighbours, and otherwise its defaults."""
    import gpboost

    def inputs(rows):
        ones = np.ones(len(rows))
        if name == "heaton_satellite":
            return rows[["lon", "lat"]].to_numpy(), np.c_[ones, rows["lon"], rows["lat"]]
        if name != "gsod_july2011":
            return rows[["t", "x", "y"]].to_numpy(), ones[:, None]
        lon, lat = np.radians(rows["lon"]), np.radians(rows["lat"])
        sphere = np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
        return np.c_[rows["t"], 6371 * sphere], np.c_[ones, rows["elevation_m"], rows["lat"]]

    train, test = scattered.split(name)
    (coords, design), (new_coords, new_design) = inputs(train), inputs(test)
    model = gpboost.GPModel(
        gp_coords=coords,
        cov_function="matern" if name == "heaton_satellite" else "matern_space_time",
        cov_fct_shape=1.5 if name.startswith("kaust") else 0.5,
        gp_approx="vecchia",
        num_neighbors=20,
    )
    model.fit(train["value"].to_numpy(), design)
    found = model.predict(gp_coords_pred=new_coords, X_pred=new_design, predict_var=True)
    half = 1.959964 * np.sqrt(found["var"])
    return scattered.scores(test["value"], found["mu"], found["mu"] - half, found["mu"] + half)


def peers(names=SETS):
    for name in names:
        runs = {"GPBoost": (by_gpboost, name), "stjax": (by_stjax, name)}
        if not name.startswith("kaust"):
            runs["stjax, richer"] = (by_stjax, name, True)
        runs = {who: measure.in_new_process(*call) for who, call in runs.items()}
        measure.print_table(
            [
                {name: who, **scattered.shown(found), "seconds": seconds, "peak, GB": peak}
                | {"GPBoost's time over it": runs["GPBoost"][1] / seconds}
                for who, (found, seconds, peak) in runs.items()
            ]
        )


def pm10_departures(simulated=False):
    """How far each estimate by neighbours lies from the exact one, in standard errors.

    `simulated` replaces the readings by a draw from their own fit, so that the model is true.
    """
    import stjax as st
    from bench import workloads

    data = workloads.real("de_pm10_2005")
    if simulated:
        data = st.simulate(0, st.fit(workloads.UNFITTED, data).model, data)
    exact, near = (st.fit(workloads.UNFITTED, data, solver=s) for s in ("auto", "neighbours"))
    return {k: ((near.params[k] - v) / exact.stderr[k]).item() for k, v in exact.params.items()}


def jason3_departures():
    """The same from GpGp's estimates, on the 1500 rows of its vignette."""
    import stjax as st

    rows = scattered.table("jason3")
    rows = rows.iloc[np.round(np.linspace(1, len(rows), 1500)).astype(int) - 1]
    data = st.Points(rows["windspeed"], rows[["lon", "lat"]], rows["time"], lonlat=True)
    fit = st.fit(st.Model(st.Metric(st.Matern())), data, solver="neighbours")
    return {k: ((fit.params[k] - v) / fit.stderr[k]).item() for k, v in GPGP.items()}


def estimates():
    rows = {"de_pm10_2005": pm10_departures(), "a draw from its fit": pm10_departures(True)}
    for name, found in (rows | {"jason3": jason3_departures()}).items():
        measure.print_table([{name: "standard errors away"} | found])


def gradient_seconds(count):
    import equinox as eqx
    import jax

    import stjax as st

    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)
    data = st.Points(rng.normal(size=count), rng.random((count, 2)), rng.random(count))
    model = st.Model(st.Metric(st.Exponential(0.2), 0.2, 1.0), noise=0.1)
    solver = st.Neighbours().on(data, model)
    gradient = eqx.filter_jit(eqx.filter_grad(lambda m, d, s: st.loglik(m, d, solver=s)))
    return min(measure.seconds(lambda: gradient(model, data, solver))[0] for _ in range(4))


def million():
    runs = {count: measure.in_new_process(gradient_seconds, count) for count in (10**5, 10**6)}
    measure.print_table(
        [
            {"readings": f"{count:,}", "gradient, s": found, "peak, GB": peak}
            | {"ratio": found / runs[10**5][0]}
            for count, (found, _, peak) in runs.items()
        ]
    )


PARTS = {"peers": peers, "estimates": estimates, "million": million}

if __name__ == "__main__" and measure.data_folder():
    for part in sys.argv[1:] or PARTS:
        peers([part]) if part in SETS else PARTS[part]()
