"""Writing a problem for `fit.R`, and timing that in a new process."""

import functools
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy import io, sparse

from stjax.space.triangles import barycentric

HERE = Path(__file__).parent
BUILD = HERE.parent.parent / "build" / "tmb"


@functools.cache
def library():
    """The compiled template, or `None` without R. Its compiling is not timed."""
    if shutil.which("Rscript") is None:
        return None
    source = BUILD / "counts.cpp"
    if not source.exists() or source.read_text() != (HERE / source.name).read_text():
        BUILD.mkdir(parents=True, exist_ok=True)
        shutil.copy(HERE / source.name, source)
    command = ["Rscript", "-e", "TMB::compile('counts.cpp', framework = 'TMBad')"]
    subprocess.run(command, cwd=BUILD, check=True, capture_output=True)
    return BUILD / "counts"


def _projection(mesh, places):
    triangle = mesh.locate(places)
    weights, nodes = barycentric(mesh.corners[triangle], places), mesh.triangles[triangle]
    rows = np.repeat(np.arange(len(places)), 3)
    return sparse.coo_array(
        (weights.ravel(), (rows, nodes.ravel())), (len(places), len(mesh.nodes))
    )


def fit(mesh, places, year, readings, design, years, memory=False, grid=None):
    """The seconds of a whole run with standard errors, and the numbers that it prints.

    With a `grid`, the readings are Tweedie, and it also gives a corrected index.
    """
    mass, stiffness = sparse.diags_array(mesh.mass()), mesh.stiffness(np.eye(2))
    squared = stiffness @ sparse.diags_array(1 / mesh.mass()) @ stiffness
    matrices = {"M0": mass, "M1": stiffness, "M2": squared, "projection": _projection(mesh, places)}
    matrices |= {} if grid is None else {"cells": _projection(mesh, grid)}
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(Path(folder, "rows.txt"), np.column_stack([readings, year, design]))
        for name, matrix in matrices.items():
            io.mmwrite(Path(folder, f"{name}.mtx"), matrix.tocoo(), symmetry="general")
        flags = (str(int(flag)) for flag in (years, memory, grid is not None))
        command = ["Rscript", HERE / "fit.R", library(), folder, *flags]
        start = time.perf_counter()
        output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
        return time.perf_counter() - start, [float(word) for word in output.split()]
