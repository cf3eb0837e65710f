"""Panels, readers and the bundled data sets."""
