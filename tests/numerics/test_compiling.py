import tomllib
from pathlib import Path

import jax
import jaxlib
import numpy as np
import pytest
from numpy.testing import assert_allclose

from stjax.numerics import compiling


@compiling.jit
def cube(x):
    return x**3


def test_a_quick_program_can_be_called_inside_any_other():
    two = np.array(2.0)
    assert cube(two) == jax.jit(cube)(two) == jax.jit(lambda: cube(two))() == 8
    assert jax.grad(cube)(two) == 12 and jax.grad(lambda x: x * cube(two))(1.0) == 8
    assert_allclose(jax.vmap(lambda x: cube(x) + cube(two))(np.arange(2.0)), [8, 9])
    assert jax.lax.fori_loop(0, 2, lambda _, total: total + cube(two), 0.0) == 16


def test_an_option_that_xla_lacks_is_noticed():
    assert not compiling._accepted(("xla_cpu_has_no_such_option", True))


def test_only_so_many_programs_are_kept(monkeypatch):
    monkeypatch.setattr(compiling, "_MOST_PROGRAMS", 4)
    compiling.release()
    alive = jax.devices()[0].client.live_executables
    before = len(alive())
    for length in range(1, 14):
        assert_allclose(cube(np.full(length, 2.0)), 8)
        assert len(alive()) <= before + 5


@pytest.fixture
def users_traces():
    """Calls a program of the user's own, and tells how often it has been traced."""
    traces = []
    program = jax.jit(lambda x: traces.append(x) or 2 * x)
    return lambda: program(1.0) and len(traces)


def test_the_users_programs_are_kept(users_traces, compilations):
    assert users_traces() == 1
    compilations.clear()
    compiling.release()
    assert users_traces() == 1 and not compilations


def test_all_programs_go_only_to_save_the_process(monkeypatch, users_traces):
    assert users_traces() == 1
    monkeypatch.setattr(compiling, "memory_maps", lambda: 60_000)
    monkeypatch.setenv("STJAX_KEEP_PROGRAMS", "1")
    compiling.release()
    assert users_traces() == 1
    monkeypatch.delenv("STJAX_KEEP_PROGRAMS")
    with pytest.warns(RuntimeWarning, match="60,000 memory maps.*STJAX_KEEP_PROGRAMS"):
        compiling.release()
    assert users_traces() == 2


def test_maps_that_others_hold_cause_no_endless_recompiling(monkeypatch):
    monkeypatch.setattr(compiling, "memory_maps", lambda: 40_000)
    compiling.release()
    before = compiling._Kept.traces
    for _ in range(3):
        cube(np.ones(2))
    assert compiling._Kept.traces == before + 1


@pytest.mark.parametrize("package", [jax, jaxlib])
def test_a_release_that_miscompiles_is_refused(monkeypatch, package):
    monkeypatch.setattr(package, "__version__", "0.10.2")
    with pytest.raises(RuntimeError, match=r"0\.10\.2 can compile.*wrongly.*pip install"):
        cube(np.ones((3, 1, 2)))


def test_the_same_releases_are_kept_out_at_install():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())
    (pin,) = (line for line in project["project"]["dependencies"] if line.startswith("jax>"))
    assert tuple(pin.split(",!=")[1:]) == compiling._MISCOMPILING
