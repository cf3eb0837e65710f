"""The block Vecchia approximation: each block of readings is conditioned on a few near it."""
