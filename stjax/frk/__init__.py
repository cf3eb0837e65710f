"""Fixed rank kriging by moments and adaptive least squares: an engine with no likelihood."""
