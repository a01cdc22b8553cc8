"""Grids that derive from others: supergrids, staggered control volumes and duals."""
