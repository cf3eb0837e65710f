"""The Laplace approximation for readings from a family, as a layer over any exact solver."""
