import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from stjax.numerics.threads import blas_threads_for


def counts():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.fixture(autouse=True)
def _two_threads():
    with threadpool_limits(2, "blas"):
        yield


def test_fits_that_overlap_restore_the_threads():
    """As in two threads, the first to begin is the first to end."""
    before = counts()
    first, second = (blas_threads_for("eigen", (100, 60, 1)) for _ in range(2))
    first.__enter__()
    second.__enter__()
    first.__exit__(None, None, None)
    assert counts() == {1}
    second.__exit__(None, None, None)
    assert counts() == before


def test_a_large_factorisation_keeps_its_threads_beside_a_small_fit():
    before = counts()
    with pytest.raises(KeyboardInterrupt), blas_threads_for("eigen", (100, 60, 1)):
        with blas_threads_for("joint", (100, 60, 1)):
            assert counts() == before
        assert counts() == {1}
        raise KeyboardInterrupt
    assert counts() == before
