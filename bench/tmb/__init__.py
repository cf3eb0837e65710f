"""TMB as a peer. It needs R with the package TMB, and `Rscript` on the PATH."""
