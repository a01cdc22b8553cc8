"""The tripolar ocean grid: regular in the south, with a bipolar cap (Murray 1996, J. Comput. Phys. 126, 251)."""

import dataclasses

import numpy as np

from exchange.arrays import Floats, Indices
from exchange.errors import InputError
from exchange.grid import Grid
from exchange.memory import check_fits
from exchange.mosaic import fold, seam
from exchange.sphere.vectors import sin_cos

WEST, SOUTH, CAP = -280, -80, 65  # degrees: the first meridian, the first parallel, and about where the cap begins


def tripolar(columns: int, rows: int) -> Grid:
    """Great-circle cells from 80°S. The two northern poles stand at 80°E and 100°W, on the row nearest 65°N."""
    if columns % 2 or columns < 4 or rows < 2:
        raise InputError("the top row folds onto itself, so NX must be even and at least 4, and NY at least 2.")
    check_fits(columns * rows)
    join = 2 * min(round(rows * (CAP - SOUTH) / (90 - SOUTH)), rows - 1)
    # Positions count half cells: nodes are even and centres odd.
    i, j = np.arange(2 * columns + 1), np.arange(2 * rows + 1)
    nodes = _points(i[::2], j[::2], 2 * columns, 2 * rows, join)
    centres = _points(i[1::2], j[1::2], 2 * columns, 2 * rows, join)
    return dataclasses.replace(Grid.from_nodes(*nodes, centres), contacts=(seam(columns, rows), fold(columns, rows)))


def _points(i: Indices, j: Indices, last_i: int, last_j: int, join: int) -> tuple[Floats, Floats]:
    regular_lat = (SOUTH * last_j + (90 - SOUTH) * np.arange(last_j + 1)) / last_j
    lon, lat = np.meshgrid((WEST * last_i + 360 * i) / last_i, regular_lat[j])
    # The second half mirrors the first, so that both sides of the fold get the same bits.
    east, cap_lat = _bipolar(
        360 * np.minimum(i, last_i - i) / last_i, regular_lat[j[j > join], None], regular_lat[join]
    )
    lon[j > join] = np.where(2 * i <= last_i, WEST + east, WEST + 360 - east)
    lat[j > join] = cap_lat
    return lon, lat


def _bipolar(east: Floats, lat: Floats, join_lat: float) -> tuple[Floats, Floats]:
    """Where the cap moves a regular point that lies 0° to 180° east of the first pole.

    In the polar stereographic plane, scaled so that the join is the unit circle, a row is a circular arc through the
    poles at ±1. It crosses the imaginary axis at r, where the regular row does. Columns cut the rows at right angles.
    """
    join_radius = np.tan(np.radians(90 - join_lat) / 2)
    r = np.tan(np.radians(90 - lat) / 2) / join_radius
    sin, cos = sin_cos(east)
    x, y, scale = cos * (1 + r**2), np.abs(sin) * 2 * r, 1 + r**2 + sin * (1 - r**2)
    cap_lat = 90 - 2 * np.degrees(np.arctan(join_radius * np.hypot(x, y) / scale))
    return np.degrees(np.arctan2(y, x)), np.where(sin == 0, join_lat, cap_lat)
