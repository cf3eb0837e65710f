"""Batched simulation studies."""
