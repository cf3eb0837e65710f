"""Keeping BLAS to one thread where more would gain nothing."""

import contextlib
import functools
from typing import Any

_LARGE = 1000
"""From this many rows, a factorisation is long enough for threads to pay on a busy machine too."""


def suiting(rows: int) -> contextlib.AbstractContextManager[Any]:
    """For work on matrices of this size. OpenBLAS's threads wait by spinning, so that many small
    calls run ten times slower when another process shares the cores."""
    return contextlib.nullcontext() if rows >= _LARGE else _pools().limit(limits=1, user_api="blas")


@functools.cache
def _pools() -> Any:
    import scipy.linalg  # noqa: F401  JAX calls SciPy's BLAS, which must be loaded to be found.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
