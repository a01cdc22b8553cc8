"""Latitude-longitude grids whose north pole stands elsewhere. Their edges are great circles."""

import dataclasses

import numpy as np

from exchange.arrays import Floats
from exchange.errors import InputError
from exchange.generators.latlon import axes, seam_if_any
from exchange.grid import Grid
from exchange.memory import check_fits
from exchange.sphere.vectors import sin_cos, to_degrees, to_vectors


def rotated_pole(
    columns: int,
    rows: int,
    *,
    pole_lon: float = -162.0,
    pole_lat: float = 39.25,
    west: float | None = None,
    east: float | None = None,
    south: float | None = None,
    north: float | None = None,
) -> Grid:
    """CF's rotated_latitude_longitude, by default with EURO-CORDEX's pole. The edges are in rotated degrees."""
    check_fits(columns * rows, corners=9)
    lon, lat = axes(columns, rows, west, east, south, north)
    if max(lon[2] - lon[0], lat[2] - lat[0]) > 90:
        raise InputError("a cell with great-circle edges may span at most 90 degrees. Use more cells.")
    nodes, centres = (
        to_degrees(tilted(to_vectors(lon[first::2], lat[first::2, None]), pole_lon, pole_lat)) for first in (0, 1)
    )
    return dataclasses.replace(Grid.from_nodes(*nodes, centres), contacts=seam_if_any(lon, lat))


def tilted(points: Floats, lon: float, lat: float) -> Floats:
    """Turn the sphere so that the north pole comes to (lon, lat), and the meridian of 0° runs through the true pole."""
    (sin_lon, cos_lon), (sin_lat, cos_lat) = sin_cos(lon), sin_cos(lat)
    # No matrix product: a point that occurs twice must get the same bits both times.
    x, y, z = np.moveaxis(points, -1, 0)
    outward = z * cos_lat - x * sin_lat
    return np.stack([outward * cos_lon + y * sin_lon, outward * sin_lon - y * cos_lon, z * sin_lat + x * cos_lat], -1)


def displaced_pole(columns: int, rows: int, *, pole_lon: float = -40.0, pole_lat: float = 75.0) -> Grid:
    """Meridians and parallels in the south, and in the north orthogonal circles round a pole, by default in Greenland.

    In the polar stereographic plane the north is a disc, which a Möbius map takes onto itself and its centre to the
    new pole. Each column goes on southward along the meridian at which it leaves the disc.
    """
    if columns < 8 or rows < 4:
        raise InputError("NX must be at least 8, and NY at least 4.")
    if pole_lat < 30:
        raise InputError(f"the displaced pole must lie north of 30°N, not at pole_lat={pole_lat:g}.")
    check_fits(columns * rows, corners=12)
    east, regular_lat = axes(columns, rows, None, None, None, None)
    join = 2 * (rows // 2)
    rim = np.tan(np.radians(90 - regular_lat[join]) / 2)
    pole = np.tan(np.radians(90 - pole_lat) / 2) / rim
    sin, cos = sin_cos(east)
    regular = np.tan(np.radians(90 - np.maximum(regular_lat, regular_lat[join]))[:, None] / 2) / rim * (cos + 1j * sin)
    moved = (regular + pole) / (1 + pole * regular)
    lon, lat = (pole_lon + np.angle(moved, deg=True)) % 360, 90 - 2 * np.degrees(np.arctan(rim * np.abs(moved)))
    lon[:, -1], lat[: join + 1] = lon[:, 0], regular_lat[: join + 1, None]
    grid = Grid.from_nodes(lon[::2, ::2], lat[::2, ::2], (lon[1::2, 1::2], lat[1::2, 1::2]))
    return dataclasses.replace(grid, contacts=seam_if_any(east, regular_lat))
