"""Saved fits: one versioned file of JSON and arrays, which holds no code."""

from stjax.inference.saving.fits import load, save

__all__ = ["load", "save"]
