"""The regular latitude-longitude grid, placed by the CMIP6 rule."""

import dataclasses

import numpy as np

from exchange.grid import Grid
from exchange.memory import check_fits
from exchange.mosaic import seam


def latlon(columns: int, rows: int) -> Grid:
    """With even `rows` a corner is at 0°E, 90°S. With odd, a centre is at 0°E, 0°N and the polar cells are halves."""
    check_fits(columns * rows)
    odd = rows % 2
    # Edges and centres in turn. One division of whole numbers each, so that grids which share an edge share its bits.
    lon = 180 * (np.arange(2 * columns + 1) - odd) / columns
    lat = np.clip(90 * np.arange(-rows, rows + 1) / max(rows - odd, 1), -90, 90)
    lon[0] = lon[-1] - 360

    centre_lon, centre_lat = np.meshgrid(lon[1::2], lat[1::2])
    grid = Grid.from_edges(lon[::2], lat[::2])
    return dataclasses.replace(grid, lon=centre_lon.ravel(), lat=centre_lat.ravel(), contacts=(seam(columns, rows),))
