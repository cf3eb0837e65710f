"""`jax.shard_map`, with its checks on, gives on each device what one device gives."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

SETTINGS = {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu", "JAX_ENABLE_X64": "1"}
SETTINGS |= {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}


def on_two_devices(code):
    done = subprocess.run(
        [sys.executable, "-c", f"from tests.numerics.on_two_devices import *; {code}"],
        env=os.environ | SETTINGS,
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0, done.stderr[-3000:]


def test_loops_derivatives_and_batches():
    on_two_devices("transformations(); batches_of_matrices()")


@pytest.mark.slow
@pytest.mark.parametrize(
    "code",
    [
        "kalman_likelihood(); kalman_states(); simulation(); lattice()",
        "of_case('ar1', 'eigen', 'x'); of_case('coefficients', 'lowrank'); neighbours()",
        "counts(); vectorised_study()",
    ],
)
def test_solvers(code):
    on_two_devices(code)
