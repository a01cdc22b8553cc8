"""The dual of a mesh: its cells' centres become corners, and its nodes become centres."""

import dataclasses

import numpy as np

from exchange.errors import InputError
from exchange.fans import fans, outlines
from exchange.grid import Grid
from exchange.welding import shared_nodes


def dual(grid: Grid) -> Grid:
    """A cell for each node that three or more cells go all round, in the nodes' order. It is active if they all are."""
    lon, lat, faces = shared_nodes(grid)
    counts = (faces >= 0).sum(axis=1)
    cell, corner = np.nonzero((faces >= 0) & (grid.counted & (grid.area > 0))[:, None])
    hub = faces[cell, corner]
    # An anticlockwise turn round a node enters a cell along the side that leaves the node.
    table, closed = fans(hub, faces[cell, (corner + 1) % counts[cell]], faces[cell, (corner - 1) % counts[cell]])
    table = outlines(table[closed & ((table >= 0).sum(axis=1) >= 3)])
    if not table.size:
        raise InputError(f"{grid.name} has no dual: none of its nodes is surrounded by cells that share their sides.")
    nodes = hub[table[:, 0]]
    polygons = np.where(table >= 0, cell[table], -1)
    found = Grid.from_mesh(grid.lon, grid.lat, polygons, (lon[nodes], lat[nodes]), planar=grid.planar)
    mask = np.count_nonzero((polygons >= 0) & ~grid.mask[polygons], axis=1) == 0
    return dataclasses.replace(found, mask=mask, name=f"the dual of {grid.name}")
