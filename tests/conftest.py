import os

# Idle BLAS threads spin, which starves the other test process.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import gc
import subprocess
import sys
from pathlib import Path

import jax
import pytest

import stjax as st
from stjax.numerics import compiling

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_enable_compilation_cache", False)  # keeps the command off the user's cache
# Tracing makes many small objects, and little garbage.
gc.set_threshold(100_000, 20, 100)


def pytest_configure():
    """Have XLA compile as `stjax.numerics.compiling` does, here and in every child process."""
    flags = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    if "XLA_FLAGS" not in os.environ:
        # XLA aborts on a flag that it does not know.
        probe = [sys.executable, "-c", "import jax; jax.numpy.ones(2)"]
        tried = subprocess.run(probe, env=os.environ | {"XLA_FLAGS": flags}, capture_output=True)
        os.environ["XLA_FLAGS"] = "" if tried.returncode else flags


@pytest.fixture(scope="module", autouse=True)
def _compiler(request):
    """Most tests compile for far longer than they run, so only marked files are optimised.

    Programs are dropped after each file: together they exceed Linux's limit on memory maps.
    """
    marked = request.node.get_closest_marker("optimised")
    jax.config.update("jax_disable_most_optimizations", not marked)
    yield
    jax.clear_caches()
    compiling.release()


@pytest.fixture(scope="session")
def data_folder():
    """The folder of reference data sets, which may not ship with the package."""
    folder = os.environ.get("STJAX_DATA")
    if not folder:
        pytest.skip("STJAX_DATA does not name the folder of reference data sets")
    return Path(folder)


@pytest.fixture(scope="session")
def real(data_folder):
    """Reads a reference data set by name."""

    def read(name, **options):
        sites = data_folder / f"{name}_stations.csv"
        return st.read(data_folder / f"{name}.csv", sites=sites, **options)

    return read


@pytest.fixture
def compilations(monkeypatch):
    """A list that gains an entry whenever JAX lowers a program."""
    events = []
    monkeypatch.setattr(compiling, "_MOST_PROGRAMS", 10_000)

    def record(event, seconds, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            events.append(details)

    jax.monitoring.register_event_duration_secs_listener(record)
    jax.jit(lambda: 0)()
    assert events, "JAX no longer reports compilations by this name"
    yield events
    jax.monitoring.unregister_event_duration_listener(record)
