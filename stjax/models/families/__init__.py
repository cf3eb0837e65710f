"""Laws of readings that are not Gaussian, given the sum of the trend and the components."""
