"""Grids and exchange grids in files."""
