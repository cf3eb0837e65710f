"""The sparse solver beside TMB, and how its cost grows.

`python -m bench.sparse [PART ...]` prints a table for each of `PARTS` that is named, or for all.
"""

import itertools
import sys
import warnings

import jax
import numpy as np
from scipy.spatial import Delaunay

import stjax as st
from bench import fields, measure
from bench.scattered import table
from bench.tmb import peer
from stjax.models.encoder import Encoder
from stjax.numerics.parameters import with_parameters
from stjax.solvers.sparse.search import Search
from stjax.solvers.sparse.solver import Sparse

ROWS = {
    "900 nodes x 15 years, AR(1); 20,000 counts": (30, 15, 20_000, True),
    "10,000 nodes; 100,000 counts": (100, 0, 100_000, False),
    "40,000 nodes; 100,000 counts": (200, 0, 100_000, False),
    "900 nodes x 15 independent years; 20,000 counts": (30, 15, 20_000, False),
}


def square_mesh(side):
    """A jittered lattice, which reaches 0.15 beyond the unit square."""
    axis = np.linspace(-0.15, 1.15, side)
    nodes = np.stack(np.meshgrid(axis, axis), axis=2)
    jitter = np.random.default_rng(1).uniform(-0.2, 0.2, (side - 2, side - 2, 2))
    nodes[1:-1, 1:-1] += jitter * 1.3 / side
    return st.Mesh(nodes.reshape(-1, 2), Delaunay(nodes.reshape(-1, 2)).simplices)


def counts(years, count, memory):
    """Places, years and Poisson counts, under Matérn fields of ν = 1 from random waves."""
    rng = np.random.default_rng(0)
    places, year = rng.random((count, 2)), rng.integers(max(years, 1), size=count)

    def field(rows):
        waves = rng.normal(size=(2, 400)) / np.sqrt(rng.chisquare(2, 400)) / 0.106
        phases = rng.uniform(0, 2 * np.pi, 400)
        return np.cos(rows @ waves + phases).sum(axis=1) / np.sqrt(200)

    eta, ar, yearly = 0.5 + 0.8 * field(places), 0.6 * memory, 0.0
    for t in range(years):
        yearly = ar * yearly + np.sqrt(1 - ar**2 * (t > 0)) * field(places)
        eta += 0.5 * yearly * (year == t)
    return places, year, rng.poisson(np.exp(eta)) * 1.0


def model_of(mesh, years, memory):
    parts = {"static": st.Separable(st.SPDE(mesh), st.Static())}
    if not years:
        return st.Model(parts, family="poisson")
    parts["yearly"] = st.Separable(st.SPDE(mesh), st.AR(1) if memory else st.Independent())
    return st.Model(parts, family="poisson", tied={"yearly.space.range": "static.space.range"})


def _fit(path, side, years, memory):
    """In a new process, from a file of the data as TMB's is."""
    *places, year, readings = np.loadtxt(path, unpack=True)
    data = st.Points(readings, np.transpose(places), year if years else None)
    fit = st.fit(model_of(square_mesh(side), years, memory), data, approximation="laplace")
    return fit.loglik, fit.converged, fit.report.evaluations


def simulated():
    for name, (side, years, count, memory) in ROWS.items():
        places, year, readings = counts(years, count, memory)
        with measure.scratch_file(np.column_stack([places, year, readings])) as path:
            found, seconds, peak = measure.in_new_process(_fit, path, side, years, memory)
        row = {"work": name, "stjax, s": seconds, "GB": peak, "log-likelihood": f"{found[0]:.2f}"}
        assert found[1], "the fit did not converge"
        if peer.library():
            design = np.ones(count)
            theirs, numbers = peer.fit(
                square_mesh(side), places, year, readings, design, years, memory
            )
            row |= {"TMB's": f"{numbers[0]:.2f}", "TMB, s": theirs, "ratio": theirs / seconds}
        yield row


def _gradient(side, count):
    """One as a search takes it: the range moves by 5% from each to the next."""
    places, _, readings = counts(0, count, False)
    field = st.Separable(st.SPDE(square_mesh(side), 0.1), st.Static(0.64))
    model, data = st.Model(field, family="poisson"), st.Points(readings, places)
    encoder, ranges = Encoder(model, data), itertools.cycle([1.05, 1])
    model, problem = encoder.bind(encoder.model), encoder.problem(data)
    search = Search(Sparse.planned(model, problem), model, problem)

    def gradient():
        moved = with_parameters(model, {"space.range": np.array(0.1 * next(ranges))})
        return search.gradient(moved, search.frame, np.zeros(1))

    gradient(), gradient()
    return gradient


def _cod():
    return fields.index_of(fields.yearly_fit())[0].tolist()


def cod():
    """The yearly model with standard errors and a corrected index, in a new process."""
    index, seconds, peak = measure.in_new_process(_cod)
    row = {"work": "pcod's yearly model, with its index", "stjax, s": seconds, "GB": peak}
    if peer.library():
        rows, grid = table("pcod"), table("qcs_grid")[["X", "Y"]].to_numpy()
        year, places = np.unique(rows["year"], return_inverse=True)[1], rows[["X", "Y"]].to_numpy()
        theirs, numbers = peer.fit(
            fields.cod_mesh(10), places, year, rows["density"], np.eye(9)[year], 9, grid=grid
        )
        row |= {
            "2003": index[0],
            "TMB's": numbers[2] / 1000,
            "TMB, s": theirs,
            "ratio": theirs / seconds,
        }
    yield row


def scaling():
    sizes = {"base": (100, 100_000), "readings": (100, 1_000_000), "nodes": (200, 100_000)}
    found = measure.medians({name: _gradient(*size) for name, size in sizes.items()})
    for name, work in {
        "readings": "ten times the readings",
        "nodes": "four times the nodes",
    }.items():
        yield {"work": work, "gradient, s": found[name], "ratio": found[name] / found["base"]}


PARTS = {part.__name__: part for part in (simulated, cod, scaling)}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", st.SlowFitWarning)
    measure.print_hardware()
    for part in sys.argv[1:] or PARTS:
        measure.print_table(list(PARTS[part]()))
