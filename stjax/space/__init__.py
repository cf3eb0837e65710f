"""Sites, kernels, bases, lattice weights, variograms and classical kriging."""
