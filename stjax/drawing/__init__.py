"""Figures of data and of results, with matplotlib. None of them needs a fit."""
