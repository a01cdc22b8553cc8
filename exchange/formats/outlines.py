"""A grid's cells in the shapes that file formats ask for."""

import dataclasses
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from exchange.arrays import Floats, Indices
from exchange.coordinates import in_space
from exchange.geometry.parts import as_polygons
from exchange.geometry.welding import shared_nodes
from exchange.grid import Grid

PADDING, BREAK = -1, -8


@dataclass(frozen=True)
class Mesh:
    """Each cell has `counts` entries of `nodes`: numbers from 0, with `BREAK` between its polygons."""

    x: Floats
    y: Floats
    nodes: Indices
    counts: Indices

    @property
    def has_breaks(self) -> bool:
        return bool((self.nodes == BREAK).any())

    def table(self) -> Indices:
        """A padded row for each cell."""
        table = np.full((len(self.counts), self.counts.max()), PADDING, np.int32)
        table[np.arange(table.shape[1]) < self.counts[:, None]] = self.nodes
        return table


def mesh_of(grid: Grid) -> Mesh:
    polygons, cell = as_polygons(grid)
    x, y, faces = shared_nodes(polygons)
    more_follow = np.diff(cell, append=grid.size) == 0
    entries = np.column_stack([faces, np.where(more_follow, np.int32(BREAK), np.int32(PADDING))])
    real = entries != PADDING
    return Mesh(x, y, entries[real], np.bincount(cell, real.sum(axis=1)).astype(np.int32))


def counterclockwise(grid: Grid) -> Grid:
    """The grid with its clockwise cells reversed. Each keeps its first corner first and its padding last."""
    if grid.parallels:
        return grid
    nodes = in_space(grid.node_lon, grid.node_lat, grid.planar)
    if grid.planar:
        nodes = np.column_stack([nodes[:, :2], np.ones(len(nodes))])
    first, width = nodes[grid.corners[:, 0]], grid.corners.shape[1]
    spokes = (nodes[column] - first for column in grid.corners.T[1:])
    turning = sum(np.vecdot(np.cross(one, other), first) for one, other in pairwise(spokes))
    clockwise = np.flatnonzero(turning < 0)

    old = grid.corners[clockwise]
    is_padding = np.logical_and.accumulate((nodes[old] == nodes[old[:, -1:]]).all(axis=-1)[:, ::-1], axis=1)
    count = width + 1 - is_padding.sum(axis=1, keepdims=True)
    corners = grid.corners.copy()
    corners[clockwise] = np.take_along_axis(old, -np.minimum(np.arange(width), count - 1) % count, axis=1)
    return dataclasses.replace(grid, corners=corners)


def stated_area(grid: Grid) -> Floats:
    """The areas that came with the grid, or else those of its shapes."""
    return grid.area if grid.given_area is None else grid.given_area
