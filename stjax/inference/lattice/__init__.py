"""Tools for `STARG` models: the test of separability, the spectral density, and trends."""

from stjax.inference.lattice.density import spectral_density
from stjax.inference.lattice.separability import separability_test
from stjax.inference.lattice.trends import polynomial_trend

__all__ = ["polynomial_trend", "separability_test", "spectral_density"]
