"""Cloud or clear in 33,750 pixels of a MODIS image: a field on a mesh, beside GPBoost.

`python -m bench.cloud [laplace] [ep]` fits each in a new process. GPBoost's does not import JAX.
"""

import itertools
import sys

import numpy as np

from bench import measure
from bench.scattered import table


def split(name):
    rows = table("modis_cloud")
    return (rows[rows[name] == part] for part in ("train", "test"))


def by_stjax(name, approximation):
    """The mesh is the default one, around all the pixels."""
    import stjax as st

    train, test = split(name)
    mesh = st.Mesh.around(table("modis_cloud")[["x", "y"]])
    model = st.Model(st.Separable(st.SPDE(mesh), st.Static()), family="binomial")
    data = st.Points(train["cloud"], train[["x", "y"]])
    fit = st.fit(model, data, approximation=approximation, progress=False)
    assert fit.converged
    chances = fit.predict(test[["x", "y"]]).prediction.values.ravel()
    return float(np.mean((chances - test["cloud"]) ** 2))


def by_gpboost(name):
    """With 20 neighbours, and otherwise its defaults."""
    import gpboost

    train, test = split(name)
    places, new = (rows[["x", "y"]].to_numpy(float) for rows in (train, test))
    model = gpboost.GPModel(
        gp_coords=places, likelihood="bernoulli_logit", gp_approx="vecchia", num_neighbors=20
    )
    model.fit(train["cloud"].to_numpy(float), np.ones((len(train), 1)))
    chances = model.predict(gp_coords_pred=new, X_pred=np.ones((len(test), 1)))["mu"]
    return float(np.mean((chances - test["cloud"]) ** 2))


if __name__ == "__main__" and measure.data_folder():
    from bench import cloud

    runs = {("random", "GPBoost"): (cloud.by_gpboost, "random")}
    for name, how in itertools.product(("random", "block"), sys.argv[1:] or ("laplace", "ep")):
        runs[name, f"stjax, {how}"] = cloud.by_stjax, name, how
    columns = ("split", "engine", "Brier score", "seconds", "peak, GB")
    rows = [(*names, *measure.in_new_process(*call)) for names, call in runs.items()]
    measure.print_table([dict(zip(columns, row, strict=True)) for row in rows])
