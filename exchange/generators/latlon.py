"""The regular latitude-longitude grid: global and placed by the CMIP6 rule, or between given edges."""

import dataclasses

import numpy as np

from exchange.arrays import Floats
from exchange.errors import InputError
from exchange.grid import Grid
from exchange.memory import check_fits
from exchange.mosaic import Contact, seam

NARROWEST = 1e-9  # degrees: in a smaller cell, round-off in the coordinates would show


def latlon(
    columns: int,
    rows: int,
    *,
    west: float | None = None,
    east: float | None = None,
    south: float | None = None,
    north: float | None = None,
) -> Grid:
    """With even `rows` a corner is at 0°E, 90°S. With odd, a centre is at 0°E, 0°N and the polar cells are halves.

    With any edge given, the cells are equal steps between the edges, and those left out are the globe's.
    """
    check_fits(columns * rows)
    if west is east is south is north is None:
        lon, lat = _cmip6_axes(columns, rows)
    else:
        lon, lat = axes(columns, rows, west, east, south, north)
    centre_lon, centre_lat = np.meshgrid(lon[1::2], lat[1::2])
    grid = Grid.from_edges(lon[::2], lat[::2])
    return dataclasses.replace(grid, lon=centre_lon.ravel(), lat=centre_lat.ravel(), contacts=seam_if_any(lon, lat))


def _cmip6_axes(columns: int, rows: int) -> tuple[Floats, Floats]:
    odd = rows % 2
    # Edges and centres in turn. One division of whole numbers each, so that grids which share an edge share its bits.
    lon = 180 * (np.arange(2 * columns + 1) - odd) / columns
    lat = np.clip(90 * np.arange(-rows, rows + 1) / max(rows - odd, 1), -90, 90)
    lon[0] = lon[-1] - 360
    return lon, lat


def axes(
    columns: int, rows: int, west: float | None, east: float | None, south: float | None, north: float | None
) -> tuple[Floats, Floats]:
    """Edges and centres in turn. An `east` below `west` lies across the date line or the prime meridian."""
    if west is None and east is not None:
        raise InputError("east needs west. Give both.")
    west = west or 0.0
    east = west + 360 if east is None else east + 360 * (east < west)
    south, north = -90 if south is None else south, 90 if north is None else north
    if not columns * NARROWEST < east - west <= 360 + NARROWEST:
        raise InputError("east must lie east of west, by at most 360 degrees.")
    if not rows * NARROWEST < north - south:
        raise InputError(f"north ({north:g}) must lie north of south ({south:g}).")
    lon = _steps(west, east, 2 * columns)
    if east - west > 360 - NARROWEST:
        lon[-1] = west + 360
        lon[0] = lon[-1] - 360
    return lon, _steps(south, north, 2 * rows)


def _steps(first: float, last: float, count: int) -> Floats:
    values = (first * count + (last - first) * np.arange(count + 1)) / count
    values[[0, -1]] = first, last
    return values


def seam_if_any(lon: Floats, lat: Floats) -> tuple[Contact, ...]:
    """The contacts of a tile with these `axes`."""
    return (seam(lon.size // 2, lat.size // 2),) if lon[-1] - lon[0] > 360 - NARROWEST else ()
