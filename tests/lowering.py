"""Checking that a likelihood would run on a GPU, on a machine that has none."""

import equinox as eqx
import jax


def assert_lowers_for_cuda(function, *args):
    """A scalar `function(*args)` and its gradient export for CUDA, and hold no host callback.

    The gradient is in the float arrays of the first argument. Arguments may be any pytrees; leaves
    that are not arrays are held fixed.
    """
    leaves, structure = jax.tree.flatten(args)

    def value_and_gradient(arrays):
        given = jax.tree.unflatten(structure, eqx.combine(arrays, leaves))
        return function(*given), jax.tree.leaves(eqx.filter_grad(function)(*given))

    compiled, arrays = jax.jit(value_and_gradient), eqx.filter(leaves, eqx.is_array)
    program = compiled.trace(arrays).jaxpr
    assert "callback" not in str(program), "the program holds a host callback"
    exported = jax.export.export(compiled, platforms=["cuda"])(arrays)
    assert exported.platforms == ("cuda",)
    assert "lapack" not in exported.mlir_module(), "the program calls LAPACK, on the host"
