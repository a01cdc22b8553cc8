"""Grids made from a name and a size."""
