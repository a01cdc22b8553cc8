"""Cut a grid into parts, one for each rank."""

import numpy as np

from exchange.arrays import Flags, Indices
from exchange.grid import Grid


def compact_owners(grid: Grid, active: Flags, parts: int) -> Indices:
    """Recursive coordinate bisection (Berger and Bokhari, 1987).

    Active and inactive cells are cut separately, so that both the work and the memory are even.
    """
    owner = np.zeros(grid.size, np.int32)
    if parts == 1:
        return owner
    # Single precision is plenty for choosing a side.
    lon, lat = np.radians(grid.lon, dtype=np.float32), np.radians(grid.lat, dtype=np.float32)
    axes = [grid.lon, grid.lat] if grid.planar else [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    groups = [(np.flatnonzero(chosen).astype(np.int32), 0, parts) for chosen in (active, ~active)]
    while groups:
        cells, first, count = groups.pop()
        if count == 1 or len(cells) <= 1:
            owner[cells] = first
            continue
        longest = max(axes, key=lambda axis, cells=cells: axis[cells].std())
        half = count // 2
        cut = -(-len(cells) * half // count)
        cells = cells[np.argpartition(longest[cells], cut)]
        groups += [(cells[:cut], first, half), (cells[cut:], first + half, count - half)]
    return owner


def block_owners(grid: Grid, parts: int) -> Indices:
    """Nearly square blocks. Tiles get ranks of their own if the ranks divide among them, and otherwise share."""
    tiles = len(grid.tiles)
    each = parts // tiles if parts % tiles == 0 else parts
    owners = []
    for number, tile in enumerate(grid.tiles):
        rows, columns = tile.shape if len(tile.shape) == 2 else (1, tile.size)
        layouts = [(down, each // down) for down in range(1, each + 1) if each % down == 0]
        down, across = min(layouts, key=lambda layout: (layout[0] - 1) * columns + (layout[1] - 1) * rows)
        block = (np.arange(rows) * down // rows)[:, None] * across + np.arange(columns) * across // columns
        owners.append((block.ravel() + number * each) % parts)
    return np.concatenate(owners).astype(np.int32)
