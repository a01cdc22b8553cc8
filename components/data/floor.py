"""What stands for a level that lies under the sea floor or the ground."""

import numpy as np
from scipy.spatial import KDTree

from exchange import Grid


def nearest_with_values(grid: Grid, has_value: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each level, the level to read; and for each level and each of the `cells`, the cell.

    `has_value` is (levels, all cells). A cell reads the nearest active one that has the level, so that regridding mixes
    no made-up number into its neighbours. A level that no cell has reads the nearest level that some have.
    """
    usable = has_value & grid.mask
    known = np.flatnonzero(usable.any(axis=1))
    levels = known[np.abs(np.arange(len(usable))[:, None] - known).argmin(axis=1)]
    lon, lat = np.radians(grid.lon), np.radians(grid.lat)
    points = np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=1)
    donors = np.tile(cells, (len(usable), 1))
    for row, level in zip(donors, levels, strict=True):
        lacking, candidates = ~usable[level, cells] & grid.mask[cells], np.flatnonzero(usable[level])
        if lacking.any():
            row[lacking] = candidates[KDTree(points[candidates]).query(points[cells[lacking]])[1]]
    return levels, donors
