"""Keeping BLAS to one thread where more would gain nothing.

OpenBLAS's threads wait by spinning, so that many small calls run ten times slower when another
process shares the cores.
"""

import contextlib
import functools
import math
import threading
from collections import Counter
from collections.abc import Iterator
from typing import Any

_LARGE = 1000
"""From this many rows, a factorisation is long enough for threads to pay on a busy machine too."""


class _Limit:
    """BLAS has one setting for the whole process, so fits in several threads share one limit.

    It is in force while some fit is small and none is large.
    """

    def __init__(self) -> None:
        self.lock, self.running = threading.Lock(), Counter[str]()
        self.limiter: Any = None

    def count(self, size: str, change: int) -> None:
        with self.lock:
            self.running[size] += change
            wanted = self.running["small"] > 0 and self.running["large"] == 0
            if wanted and self.limiter is None:
                self.limiter = _pools().limit(limits=1, user_api="blas")
            elif not wanted and self.limiter is not None:
                self.limiter.restore_original_limits()
                self.limiter = None


_LIMIT = _Limit()


@contextlib.contextmanager
def blas_threads_for(solver: str, shape: tuple[int, ...]) -> Iterator[None]:
    """For the work of the solver of this name, on data of this shape, whose first axis is time."""
    rows = math.prod(shape if solver == "joint" else shape[1:])
    size = "large" if rows >= _LARGE and solver != "sparse" else "small"
    try:
        _LIMIT.count(size, 1)
        yield
    finally:
        _LIMIT.count(size, -1)


@functools.cache
def _pools() -> Any:
    import scipy.linalg  # noqa: F401  JAX calls SciPy's BLAS, which must be loaded to be found.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
