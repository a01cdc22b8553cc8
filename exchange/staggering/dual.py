"""The dual of a mesh: its cells' centres become corners, and its nodes become centres."""

import dataclasses

import numpy as np

from exchange.errors import InputError
from exchange.geometry.borders import survey
from exchange.geometry.mending import crossed_cells
from exchange.geometry.welding import shared_nodes
from exchange.grid import Grid
from exchange.sphere.tidy import CONCAVE
from exchange.staggering.centres import with_inner_centres
from exchange.staggering.fans import fans, outlines

MOST_OPEN = 0.25  # of a global grid's nodes: it has no boundary, so these hang on the sides of other cells


def dual(grid: Grid) -> Grid:
    """A cell for each node that three or more cells go all round, in the nodes' order. It is active if they all are."""
    lon, lat, faces = shared_nodes(grid)
    counts = (faces >= 0).sum(axis=1)
    cell, corner = np.nonzero((faces >= 0) & (grid.counted & (grid.area > 0))[:, None])
    hub = faces[cell, corner]
    # An anticlockwise turn round a node enters a cell along the side that leaves the node.
    table, closed = fans(hub, faces[cell, (corner + 1) % counts[cell]], faces[cell, (corner - 1) % counts[cell]])
    if not grid.planar and np.count_nonzero(~closed) > MOST_OPEN * closed.size and grid.area.sum() > 0.999 * 4 * np.pi:
        raise InputError(f"{grid.name} has no dual: its cells do not meet corner to corner. Use a grid whose cells do.")
    table = outlines(table[closed & ((table >= 0).sum(axis=1) >= 3)])
    if not table.size:
        raise InputError(f"{grid.name} has no dual: none of its nodes is surrounded by cells that share their sides.")
    nodes = hub[table[:, 0]]
    polygons = np.where(table >= 0, cell[table], -1)

    def joining(cells: Grid) -> Grid:
        return Grid.from_mesh(cells.lon, cells.lat, polygons, (lon[nodes], lat[nodes]), planar=grid.planar)

    found = joining(grid)
    # A centre outside its cell is fine, as a circumcentre often is, unless it folds the new cells over.
    concave = np.flatnonzero(survey(found, np.arange(found.size)).kinds == CONCAVE)
    if not found.parallels and crossed_cells(found, concave).size:
        found = joining(with_inner_centres(grid))
    mask = np.count_nonzero((polygons >= 0) & ~grid.mask[polygons], axis=1) == 0
    return dataclasses.replace(found, mask=mask, name=f"the dual of {grid.name}")
