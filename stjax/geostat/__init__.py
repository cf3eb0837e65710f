"""Classical geostatistics: empirical variograms, their fits, and kriging of one time."""
