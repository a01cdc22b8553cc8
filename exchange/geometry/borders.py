"""The sides of cells that no other cell shares. A grid's gaps and overlaps all begin at such sides.

The number of cells over a point changes only across an unshared side. So wherever cells overlap, short of doing so
over the whole sphere, one with an unshared side is among them, and a sound grid is proved so by its border alone.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from exchange.arrays import Flags, Floats, Indices
from exchange.geometry.cells import batches, corner_vectors, tidied
from exchange.sphere.compiled import on_threads
from exchange.sphere.matching import find_unpaired, name_sides
from exchange.sphere.tidy import COLLAPSED, CONVEX, TOO_LARGE

if TYPE_CHECKING:
    from exchange.grid import Grid


class Survey(NamedTuple):
    """For each of some cells, as its `corners` give it with great circles: its kind, as in `tidy`, and its area."""

    kinds: Indices
    area: Floats
    #: True for every cell with an unshared side, and by chance for a few others.
    on_border: Flags


def survey(grid: Grid, cells: Indices) -> Survey:
    kinds, area = np.empty(len(cells), np.int8), np.empty(len(cells))
    names = np.zeros((len(cells), grid.corners.shape[1]), np.int64)

    def look(positions: Indices) -> None:
        run = slice(positions[0], positions[-1] + 1) if positions.size else slice(0)
        nodes, corners = corner_vectors(grid, cells[run])
        counts, kinds[run], area[run] = tidied(nodes, corners)
        counts[(kinds[run] == COLLAPSED) | (kinds[run] == TOO_LARGE)] = 0
        name_sides(nodes, corners, counts, names[run])

    list(on_threads(look, batches(np.arange(len(cells)))))
    unpaired = np.empty(names.size, dtype=bool)
    find_unpaired(names.ravel(), np.zeros(2 ** max(len(cells).bit_length() - 1, 16), np.int64), unpaired)
    on_border = np.zeros(len(cells), dtype=bool)
    on_border[np.flatnonzero(unpaired) // names.shape[1]] = True
    return Survey(kinds, area * grid.scale**2, on_border)


def border_cells(grid: Grid, cells: Indices, seen: Survey | None = None) -> Indices:
    """Those of some rising cells that may have a side which the others do not share. `seen` is their survey."""
    is_plain = np.ones(len(cells), dtype=bool) if grid.parts is None else ~np.isin(cells, grid.parts.cell)
    if seen is None or grid.parts:
        seen = survey(grid, cells[is_plain])
    if not grid.planar and seen.area.sum() > 6 * np.pi:
        return cells  # a second whole layer would have no border
    is_suspect = ~is_plain
    # A box may be too large to be judged by its corners.
    is_suspect[is_plain] = seen.on_border | (grid.parallels & (seen.kinds != CONVEX))
    return cells[is_suspect]
