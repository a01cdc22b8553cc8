"""The grids of spectral models: rows stand at the roots of a Legendre polynomial, with true parallels between."""

import dataclasses

import numpy as np

from exchange.arrays import Floats
from exchange.errors import InputError
from exchange.grid import Grid
from exchange.memory import check_fits
from exchange.mosaic import seam

MOST_ROWS = 10_000  # finding the roots takes a time that grows with the square of their number


def gaussian(columns: int, rows: int) -> Grid:
    """The first centre is at 0°E, and each row's area is its quadrature weight."""
    check_fits(columns * rows)
    lat, lat_edges = _latitudes(rows)
    lon_edges = 180 * (2 * np.arange(columns + 1) - 1) / columns
    lon_edges[0] = lon_edges[-1] - 360
    lon, lat = np.meshgrid(360 * np.arange(columns) / columns, lat)
    grid = Grid.from_edges(lon_edges, lat_edges)
    return dataclasses.replace(grid, lon=lon.ravel(), lat=lat.ravel(), contacts=(seam(columns, rows),))


def reduced_gaussian(n: int, *, points: tuple[int, ...] = ()) -> Grid:
    """`n` rows from each pole to the equator, with `points` cells each: by default the octahedral 20, 24, 28 …"""
    if points and len(points) != n:
        raise InputError(f"points must list the cells of each of the {n} rows from pole to equator, not {len(points)}.")
    check_fits(2 * sum(points) or 4 * n * (n + 9))
    lat, lat_edges = _latitudes(2 * n)
    half = np.array(points) if points else 20 + 4 * np.arange(n)
    lengths = np.concatenate([half, half[::-1]])
    row = np.repeat(np.arange(2 * n), lengths)
    column, length = np.arange(row.size) - (np.cumsum(lengths) - lengths)[row], lengths[row]

    east = 180 * (2 * column + 1) / length
    west = np.where(column > 0, 180 * (2 * column - 1) / length, 180 * (2 * length - 1) / length - 360)
    south, north = lat_edges[row], lat_edges[row + 1]
    corners = np.stack([west, east, east, west], axis=1), np.stack([south, south, north, north], axis=1)
    return Grid.from_corners(*corners, centres=(360 * column / length, lat[row]))


def _latitudes(rows: int) -> tuple[Floats, Floats]:
    """The rows' centres and edges, from south to north and symmetric to the bit."""
    from scipy.special import roots_legendre

    if rows > MOST_ROWS:
        raise InputError(f"{rows:,} Gaussian rows are more than the limit of {MOST_ROWS:,}. Use a coarser grid.")
    sines, weights = roots_legendre(rows)
    # From the area of the polar cap, which keeps its digits where the sine of the latitude is nearly 1.
    caps = np.cumsum(np.append(0, weights[: (rows - 1) // 2]))
    south = 2 * np.degrees(np.arcsin(np.sqrt(caps / 2))) - 90
    return np.degrees(np.arcsin(sines)), np.concatenate([south, [] if rows % 2 else [0], -south[::-1]])
