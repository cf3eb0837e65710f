import jax
import numpy as np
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
