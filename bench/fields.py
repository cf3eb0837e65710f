"""Meshes, districts and smooths on real data, beside published fits.

`python -m bench.fields [PART ...]` prints a table for each of `PARTS` that is named, or for all.
sdmTMB's ranges are √8 times ours, and are shown in its unit.
"""

import sys
import warnings

import pandas as pd

import stjax as st
from bench import measure
from bench.scattered import table

TIED = {"yearly.space.range": "static.space.range"}
INDEX = [936, 1832, 1757, 452, 723, 1358, 1423, 1487, 750]
INDEX_ERRORS = [0.183, 0.152, 0.184, 0.163, 0.169, 0.142, 0.161, 0.146, 0.164]
"""sdmTMB's index of cod in tonnes, and the standard errors of its logarithm."""


def compared(found, published):
    """Rows of a table."""
    return [
        {"": name, "stjax": f"{found[name]:.7g}", "published": text}
        for name, text in published.items()
    ]


def values(fit):
    return {name: value.item() for name, value in fit.params.items() if value.size == 1}


def trawls():
    rows = table("pcod")
    return st.Points(rows["density"], rows[["X", "Y"]], rows["year"], covariates=rows[["depth"]])


def cod_mesh(cutoff):
    return st.Mesh(*(table(f"pcod_mesh{cutoff}_{name}") for name in ("nodes", "triangles")))


def two_fields(kernel):
    return {
        "static": st.Separable(kernel, st.Static()),
        "yearly": st.Separable(kernel, st.Independent()),
    }


def _of_two_fields(fit):
    found = values(fit)
    return {
        "range": 8**0.5 * found["static.space.range"],
        "static sd": found["static.time.cov"] ** 0.5,
        "yearly sd": found["yearly.time.cov"] ** 0.5,
    }


def cod_by_depth():
    model = st.Model(st.Separable(st.SPDE(cod_mesh(10)), st.Static()), "s(depth)", family="tweedie")
    found = values(fit := st.fit(model, trawls(), approximation="laplace"))
    return {
        "-log L": -fit.loglik,
        "range": 8**0.5 * found["space.range"],
        "sd": found["time.cov"] ** 0.5,
        "dispersion": found["family.dispersion"],
        "power": found["family.power"],
    }


def yearly_fit():
    model = st.Model(two_fields(st.SPDE(cod_mesh(10))), "0 + C(year)", family="tweedie", tied=TIED)
    return st.fit(model, trawls(), approximation="laplace")


def index_of(fit):
    """In tonnes, and the standard errors of its logarithm."""
    years = fit.data.times.unique()
    total = fit.total(table("qcs_grid")[["X", "Y"]], 4 / 1000, times=years, parameter_error=True)
    return total.prediction.values.ravel(), (total.sd / total.prediction).values.ravel()


def cod_by_year():
    fit = yearly_fit()
    found, (index, errors) = values(fit), index_of(fit)
    return _of_two_fields(fit) | {
        "-log L": -fit.loglik,
        "dispersion": found["family.dispersion"],
        "power": found["family.power"],
        "index, largest difference": abs(index / INDEX - 1).max(),
        "its errors, largest difference": abs(errors / INDEX_ERRORS - 1).max(),
    }


def cod_delta():
    model = st.Model(two_fields(st.SPDE(cod_mesh(15))), "s(depth)", family="delta_gamma", tied=TIED)
    fit = st.fit(model, trawls(), approximation="laplace")
    found = {"amount shape": values(fit.amount)["family.shape"]}
    for name, part in fit.parts.items():
        own = _of_two_fields(part) | {"-log L": -part.loglik}
        found |= {f"{name} {key}": value for key, value in own.items()}
    return found


def ohio():
    folder, pairs = measure.data_folder(), table("ohio_lung_neighbours").query("shared_edge == 1")
    data = st.read(folder / "ohio_lung.csv", folder / "ohio_lung.geojson", "cases", site="county")
    parts, tied = (
        two_fields(st.CAR(st.Graph(pairs[["a", "b"]]))),
        {"yearly.space.alpha": "static.space.alpha"},
    )
    model = st.Model(
        parts, "0 + C(year) + pct_male", family="poisson", offset="log(pop)", tied=tied
    )
    found = values(fit := st.fit(model, data, approximation="laplace"))
    sds = {f"{name} sd": found[f"{name}.time.cov"] ** 0.5 for name in parts}
    return {"-log L": -fit.loglik, "alpha": found["static.space.alpha"]} | sds


def _with_trend(fit):
    return values(fit) | dict(zip(fit.terms, fit.params["trend"][:, 0], strict=True))


def glasgow():
    folder = measure.data_folder()
    polygons = folder / "glasgow_respiratory.geojson.gz"
    data = st.read(folder / "glasgow_respiratory.csv", polygons, "observed", site="IZ")
    field = st.Separable(st.Leroux(st.Graph.of(data)), st.AR(1, start="zero"))
    model = st.Model(field, "jsa + price + pm10", family="poisson", offset="log(expected)")
    return _with_trend(st.fit(model, data))


def scotland():
    folder = measure.data_folder()
    data = st.read(folder / "scotland_lip.csv", value="cases", site="district", coords=[])
    field = st.Separable(st.BYM2(st.Graph(folder / "scotland_lip_neighbours.csv")), st.Static())
    model = st.Model(field, "I(aff_percent / 10)", family="poisson", offset="log(expected)")
    found = _with_trend(st.fit(model, data))
    return {
        "intercept": found["mean"],
        "slope": found["I(aff_percent / 10)"],
        "sd": found["time.cov"] ** 0.5,
    }


def owls():
    rows = table("snowy_owl")
    covariates = pd.DataFrame({"nao": rows["nao"], "winter": rows["year"].astype(str)})
    data = st.Points(rows["count"], rows[["X", "Y"]], rows["year"], covariates=covariates)
    kernel = st.SPDE(st.Mesh.around(data, 1.5))
    parts = two_fields(kernel) | {"slope": st.Scaled(st.Separable(kernel, st.Static()), by="nao")}
    tied = TIED | {"slope.space.range": "static.space.range"}
    model = st.Model(parts, "nao + (1 | winter)", family="negative_binomial", tied=tied)
    found = _with_trend(fit := st.fit(model, data, approximation="laplace"))
    return {
        "-log L": -fit.loglik,
        "nao": found["nao"],
        "its standard error": fit.stderr["trend"][1, 0],
        "dispersion": found["family.dispersion"],
        "range": 8**0.5 * found["static.space.range"],
    }


PUBLISHED = {
    cod_by_depth: {
        "-log L": 6402.136,
        "range": 16.393,
        "sd": 1.8644,
        "dispersion": 12.6865,
        "power": 1.5845,
    },
    cod_by_year: {
        "-log L": 6418.476,
        "range": 15.886,
        "static sd": 2.6415,
        "yearly sd": 1.6309,
        "dispersion": 11.7219,
        "power": 1.5092,
        "index, largest difference": 0,
        "its errors, largest difference": 0,
    },
    cod_delta: {
        "presence -log L": 1029.670,
        "presence range": 61.406,
        "presence static sd": 1.7088,
        "presence yearly sd": 0.8055,
        "amount -log L": 5096.730,
        "amount range": 14.800,
        "amount static sd": 0.6908,
        "amount yearly sd": 1.4481,
        "amount shape": 1.0327,
    },
    ohio: {"-log L": 825.199, "alpha": 0.597, "static sd": 0.465, "yearly sd": 0.145},
    glasgow: {
        "jsa": (0.0570, 0.0773),
        "price": (-0.236, -0.154),
        "pm10": (0.0217, 0.0445),
        "time.cov": (0.0496, 0.0691),
        "space.rho": (0.408, 0.730),
        "time.ar": (0.694, 0.816),
    },
    scotland: {"intercept": (-0.346, -0.088), "slope": (0.231, 0.499), "sd": (0.425, 0.603)},
    owls: {
        "-log L": 17512.366,
        "nao": (0.14, 0.58),
        "its standard error": 0.22,
        "dispersion": 0.46,
        "range": 25.2,
    },
}
"""A pair is a 95% interval for Glasgow, and otherwise one standard error either way."""

PARTS = {part.__name__: part for part in PUBLISHED}

if __name__ == "__main__" and measure.data_folder():
    warnings.simplefilter("ignore", st.SlowFitWarning)
    for name in sys.argv[1:] or PARTS:
        seconds, found = measure.seconds(PARTS[name])
        print(f"{name}: {seconds:.0f} s\n")
        measure.print_table(compared(found, PUBLISHED[PARTS[name]]))
