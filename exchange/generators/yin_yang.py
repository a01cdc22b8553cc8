"""Two equal bands at right angles, which cover the sphere like a tennis ball's two halves (Gridspec, figure 14)."""

import numpy as np

from exchange.errors import InputError
from exchange.generators.latlon import axes
from exchange.grid import Grid
from exchange.memory import check_fits
from exchange.mosaic import Contact, whole
from exchange.sphere.vectors import to_degrees, to_vectors


def yin_yang(columns: int, rows: int, *, overlap: float = 0.0) -> Grid:
    """Yin spans 135°W to 135°E and 45°S to 45°N, and `overlap` degrees more on every side. The tiles overlap."""
    if columns < 4 or rows < 2:
        raise InputError("NX must be at least 4, and NY at least 2.")
    if not 0 <= overlap <= 30:
        raise InputError(f"overlap must be from 0 to 30 degrees, not {overlap:g}.")
    check_fits(2 * columns * rows, corners=9)
    lon, lat = axes(columns, rows, -135 - overlap, 135 + overlap, -45 - overlap, 45 + overlap)
    yin = to_vectors(lon, lat[:, None])
    yang = yin[..., [0, 2, 1]] * np.array([-1, 1, 1])
    tiles = {
        name: Grid.from_nodes(*to_degrees(points[::2, ::2]), to_degrees(points[1::2, 1::2]))
        for name, points in (("yin", yin), ("yang", yang))
    }
    return Grid.from_tiles(tiles, [Contact(whole(0, columns, rows), whole(1, columns, rows), overlap=True)])
