"""Choosing a model from the data: its scale, its trend, its components and its solver."""
