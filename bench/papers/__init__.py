"""The simulation studies of two papers, with our results beside theirs."""
