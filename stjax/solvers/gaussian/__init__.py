"""The posterior of a Gaussian model under any solver that works on columns."""
