"""Cloud or clear in 33,750 pixels of a MODIS image: a field on a mesh, beside GPBoost.

`python -m bench.cloud` fits each split in a new process. GPBoost's does not import JAX.
"""

import numpy as np

from bench import measure
from bench.scattered import table


def split(name):
    rows = table("modis_cloud")
    return (rows[rows[name] == part] for part in ("train", "test"))


def by_stjax(name):
    """The mesh is the default one, around all the pixels."""
    import stjax as st

    train, test = split(name)
    mesh = st.Mesh.around(table("modis_cloud")[["x", "y"]])
    model = st.Model(st.Separable(st.SPDE(mesh), st.Static()), family="binomial")
    data = st.Points(train["cloud"], train[["x", "y"]])
    fit = st.fit(model, data, approximation="laplace", progress=False)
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

    runs = [("random", cloud.by_gpboost), ("random", cloud.by_stjax), ("block", cloud.by_stjax)]
    found = [(name, who, *measure.in_new_process(who, name)) for name, who in runs]
    columns = ("split", "engine", "Brier score", "seconds", "peak, GB")
    rows = [(name, who.__name__.removeprefix("by_"), *rest) for name, who, *rest in found]
    measure.print_table([dict(zip(columns, row, strict=True)) for row in rows])
