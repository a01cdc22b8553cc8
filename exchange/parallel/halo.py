"""The cells around a rank's own. They are found from shared corners, so tile edges, seams and folds are not special."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from exchange.arrays import Flags, Floats, Indices
from exchange.cells import batches, corner_vectors, tidied
from exchange.errors import InputError
from exchange.grid import Grid
from exchange.parallel.decomposition import Decomposition
from exchange.parallel.route import Route, Transfer
from exchange.sphere.vectors import to_vectors

SAME_NODE = 1e-9  # radians, or 6 mm


class Halo:
    """`cells` numbers the extended array: this rank's cells, then `width` rings of those that share a corner.

    The other arrays have the shape (corners, n), for the first n of `cells`: all but the outermost ring.
    `corner_lon` and `corner_lat` go counter-clockwise, with the same bits in every cell that shares a corner.
    `neighbours[k]` is the position in the extended array of the cell across the side from corner k to k + 1. It is
    the cell's own position at a coast, at the edge of the grid, and for a side of no length.
    """

    def __init__(self, decomposition: Decomposition, width: int = 1, active: Flags | None = None) -> None:
        """Collective. `active` says which of this rank's cells are, if the grid's mask does not."""
        if width < 1:
            raise InputError(f"a halo is at least one cell wide, not {width}")
        grid, own = decomposition.grid, decomposition.cells
        self.cells = own
        for _ in range(width):
            inner = len(self.cells)
            node = _shared_nodes(grid, self.cells)
            touching = (node >= 0)[grid.corners].any(axis=1) & grid.counted
            touching[self.cells] = False
            self.cells = np.concatenate([self.cells, np.flatnonzero(touching).astype(np.int32)])
        self._route = Route.fetch(decomposition, self.cells[len(own) :])

        corners = node[_counter_clockwise(grid, self.cells)]
        self.corner_lon: Floats = np.ascontiguousarray(grid.node_lon[corners[:inner]].T)
        self.corner_lat: Floats = np.ascontiguousarray(grid.node_lat[corners[:inner]].T)
        is_active = self.update((grid.mask[own] if active is None else active) & grid.counted[own]) > 0
        self.neighbours: Indices = np.ascontiguousarray(_across(corners, is_active)[:inner].T)

    def update(self, values: Any) -> Any:
        """The extended array for an array of this rank's cells, with or without levels, or for a list of them."""
        return self.start(values).wait()

    def start(self, values: ArrayLike | list[Floats]) -> HaloUpdate:
        """Begin an update, to `wait` for after other work."""
        single = not isinstance(values, list)
        arrays = [np.array(array, dtype=float) for array in (values if isinstance(values, list) else [values])]
        return HaloUpdate(arrays, self._route.start(arrays), single)


class HaloUpdate:
    def __init__(self, own: list[Floats], transfer: Transfer, single: bool) -> None:
        self._own, self._transfer, self._single = own, transfer, single

    def wait(self) -> Any:
        extended = [np.concatenate(parts, axis=-1) for parts in zip(self._own, self._transfer.wait(), strict=True)]
        return extended[0] if self._single else extended


def _shared_nodes(grid: Grid, cells: Indices) -> Indices:
    """For each node of the grid at a corner of `cells`, the first node in that place; for the others, -1."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import KDTree

    nodes = grid.node_lon.size
    places = np.unique(corner_vectors(grid, cells)[0] + 0.0, axis=0)
    if not len(places):
        return np.full(nodes, -1, np.int32)
    tree = KDTree(places)
    pairs = tree.query_pairs(SAME_NODE, output_type="ndarray")
    links = coo_array((np.ones(len(pairs)), pairs.T), shape=(len(places), len(places)))
    count, cluster = connected_components(links, directed=False)

    # A query that finds nothing gives the number after the last.
    cluster = np.append(cluster, count)
    vectors = (to_vectors(grid.node_lon[batch], grid.node_lat[batch]) for batch in batches(np.arange(nodes)))
    group = np.concatenate([cluster[tree.query(batch, distance_upper_bound=SAME_NODE)[1]] for batch in vectors])
    first = np.full(count + 1, nodes, np.int32)
    np.minimum.at(first, group, np.arange(nodes, dtype=np.int32))
    first[count] = -1
    return first[group]


def _counter_clockwise(grid: Grid, cells: Indices) -> Indices:
    """The node numbers of each cell's corners, padded with the last."""
    if grid.parallels:
        return grid.corners[cells]
    numbers, corners = np.unique(grid.corners[cells], return_inverse=True)
    corners = corners.reshape(-1, grid.corners.shape[1]).astype(np.int32)
    counts = tidied(to_vectors(grid.node_lon[numbers], grid.node_lat[numbers]), corners)[0]
    return numbers[np.take_along_axis(corners, np.minimum(np.arange(corners.shape[1]), counts[:, None] - 1), axis=1)]


def _across(corners: Indices, active: Flags) -> Indices:
    """For each side of each cell, the cell that has the same side the other way round, or else itself."""
    start, end = corners.astype(np.int64), np.roll(corners, -1, axis=1).astype(np.int64)
    neighbours = np.repeat(np.arange(len(corners)), corners.shape[1])
    sides = np.flatnonzero((start >= 0) & (end >= 0) & (start != end) & active[:, None])
    start, end = start.ravel()[sides], end.ravel()[sides]
    # Where three cells meet along one side there is no telling who borders whom, so it is a wall for all of them.
    keys, first, uses = np.unique(start << 32 | end, return_index=True, return_counts=True)
    keys, sides = keys[uses == 1], sides[first[uses == 1]]
    opposite = (keys & 0xFFFFFFFF) << 32 | keys >> 32
    at = np.minimum(np.searchsorted(keys, opposite), len(keys) - 1)
    met = keys[at] == opposite
    neighbours[sides[met]] = sides[at[met]] // corners.shape[1]
    return neighbours.reshape(corners.shape)
