"""Weights on xarray objects, as xESMF's users call them."""
