import jax
import numpy as np
import pytest
from scipy import fft

from stjax.numerics import trigonometric
from stjax.numerics.trigonometric import Waves

SHAPE = (4, 7)


def basis(kind):
    units = np.eye(28).reshape(-1, *SHAPE)
    if kind == "fourier":
        spectrum = fft.fft2(units, norm="ortho")
        return (spectrum.real - spectrum.imag).reshape(28, 28)
    transform, number = (fft.dstn, 1) if kind == "sine" else (fft.dctn, 2)
    return transform(units, number, axes=(1, 2), norm="ortho").reshape(28, 28)


@pytest.mark.parametrize(
    ("kind", "longest"),
    [("sine", 99), ("sine", 0), ("cosine", 99), ("cosine", 0), ("fourier", 0)],
)
def test_products_and_ffts_match_scipy(kind, longest, monkeypatch):
    monkeypatch.setattr(trigonometric, "LONGEST_PRODUCT", longest)
    waves, matrix = Waves(kind, SHAPE), basis(kind)
    values, cells = np.random.default_rng(0).normal(size=(3, 28)), np.array([0, 9, 27])
    down, along = waves.frequencies()
    even = (2 + np.cos(down + along) + np.cos(2 * along)).ravel()
    found = jax.jit(
        lambda x: (waves.forward(x), waves.inverse(x), waves.rows(cells), waves.variances(even))
    )(values)
    wanted = values @ matrix, values @ matrix.T, matrix[cells], matrix**2 @ even
    for ours, theirs in zip(found, wanted, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-13)
