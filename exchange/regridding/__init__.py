"""Regridding of data by its metadata: `rules` and `mapper` for values, and the rest for the files around them."""
