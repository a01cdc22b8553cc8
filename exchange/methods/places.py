"""The points at which a grid's values stand."""

import dataclasses

import numpy as np

from exchange.grid import Grid


def places(grid: Grid, location: str) -> Grid:
    """The grid itself for "center". For "corner", its nodes as points, each active if a cell that has it is."""
    if location == "center":
        return grid
    active = np.zeros(grid.node_lon.size, dtype=bool)
    active[grid.corners[grid.mask]] = True
    if grid.parts and np.array_equal(grid.parts.node_lon, grid.node_lon):  # cells of several faces
        active[grid.parts.corners[grid.mask[grid.parts.cell]]] = True
    shape = tuple(length + 1 for length in grid.shape)
    shape = shape if len(shape) == 2 and np.prod(shape) == active.size else active.shape
    nodes = Grid.from_points(grid.node_lon.reshape(shape), grid.node_lat.reshape(shape), planar=grid.planar)
    return dataclasses.replace(nodes, mask=active, name=grid.name)
