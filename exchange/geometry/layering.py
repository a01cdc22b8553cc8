"""Which tile of a mosaic keeps the ground that several cover."""

import math

import numpy as np

from exchange.geometry.parts import counted_once
from exchange.grid import Grid
from exchange.mosaic import Border, tile_cells


def finest_on_top(grid: Grid) -> Grid:
    """Each place counted once: in a nest before its parent, else in the finer tile, else in the earlier one."""
    if len(grid.tiles) == 1 or _is_closed(grid):
        return grid
    depth = [0] * len(grid.tiles)
    for contact in [contact for contact in grid.contacts if contact.overlap] * len(grid.tiles):
        coarse, fine = sorted((contact.first, contact.second), key=_cells)
        if _cells(coarse) < _cells(fine):
            depth[fine.tile] = max(depth[fine.tile], depth[coarse.tile] + 1)
    # In single precision, so that rounding does not choose between tiles that are alike.
    size = [np.float32(grid.area[cells].mean()) for _, cells in tile_cells(grid.tiles)]
    return counted_once(grid, sorted(range(len(grid.tiles)), key=lambda tile: (-depth[tile], size[tile])))


def _cells(border: Border) -> int:
    return math.prod(abs(end - start) + 1 for start, end in zip(border.start, border.end, strict=True))


def _is_closed(grid: Grid) -> bool:
    """Whether the tiles only touch, along all their sides, as a cube's do."""
    joined = sum(_cells(contact.first) + _cells(contact.second) for contact in grid.contacts)
    sides = sum(2 * sum(tile.shape) for tile in grid.tiles)
    return joined == sides and not any(contact.overlap for contact in grid.contacts)
