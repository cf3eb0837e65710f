"""Models: a trend, a transform, a sum of components and noise."""
