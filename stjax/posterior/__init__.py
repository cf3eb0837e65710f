"""From a model with its parameters to values at places and times: means, variances, draws."""
