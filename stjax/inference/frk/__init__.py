"""Fixed rank kriging by moments: for one time, and adaptively through time."""
