"""The gnomonic cubed sphere, with the tiles of FMS: equal-edge or equiangular, and stretched if asked."""

from typing import Literal

import numpy as np

from exchange.arrays import Floats
from exchange.errors import InputError
from exchange.generators.moved_poles import tilted
from exchange.grid import Grid
from exchange.memory import check_fits
from exchange.mosaic import Border, Contact
from exchange.sphere.vectors import to_degrees

WESTWARD_TURN = 10  # degrees, as in FMS
X, Y, Z = np.eye(3)
# Each face's centre, and the directions in which its column and row numbers grow.
FACES = np.array([(X, Y, Z), (Y, -X, Z), (Z, -X, -Y), (-X, -Z, -Y), (-Y, -Z, X), (-Z, Y, X)])


def cubed_sphere(
    n: int,
    *,
    spacing: Literal["equal_edge", "equiangular"] = "equal_edge",
    stretch: float | None = None,
    target_lon: float | None = None,
    target_lat: float | None = None,
) -> Grid:
    """Six tiles of n by n cells. With a `stretch` or a target, tile 6 is centred there and that many times finer."""
    check_fits(6 * n * n)
    if stretch is not None and not 1 <= stretch <= n:
        raise InputError(f"stretch must be from 1 to N ({n}), beyond which the far side's cells grow too large.")

    def placed(points: Floats, face: Floats) -> tuple[Floats, Floats]:
        # The product only swaps axes and signs, so a node has the same bits on every face that shares it.
        points = points @ face
        if stretch is target_lon is target_lat is None:
            lon, lat = to_degrees(points)
            return (lon - WESTWARD_TURN) % 360, lat
        # Half a turn brings tile 6 from the south pole to the north, from where it is tilted to the target.
        points = _schmidt(points, stretch or 1) * [-1, 1, -1]
        return to_degrees(tilted(points, target_lon or 0, -90 if target_lat is None else target_lat))

    nodes = _face_nodes(n, spacing)
    unit = nodes / np.linalg.norm(nodes, axis=-1, keepdims=True)
    centres = (unit[1:, 1:] + unit[:-1, :-1]) + (unit[1:, :-1] + unit[:-1, 1:])
    tiles = {
        f"tile{number}": Grid.from_nodes(*placed(nodes, face), centres=placed(centres, face))
        for number, face in enumerate(FACES, start=1)
    }
    return Grid.from_tiles(tiles, _contacts(n))


def _face_nodes(n: int, spacing: str) -> Floats:
    """Nodes on the face x = 1, at equal angles along its edges (√2 from the centre of the sphere) or its midlines."""
    steps = np.arange(-n, n + 1, 2) / n
    squared = 2 if spacing == "equal_edge" else 1
    ticks = np.sign(steps) * np.sqrt(squared) * np.tan(np.abs(steps) * np.arctan(np.sqrt(1 / squared)))
    ticks[[0, -1]] = -1, 1
    return np.stack(np.broadcast_arrays(1.0, ticks, ticks[:, None]), axis=-1)


def _schmidt(points: Floats, stretch: float) -> Floats:
    """Schmidt's transform, which shrinks the stereographic plane about the south pole. Lengths are not kept."""
    x, y, z = np.moveaxis(points, -1, 0)
    height = (1 - stretch**2) * np.linalg.norm(points, axis=-1) + (1 + stretch**2) * z
    return np.stack([2 * stretch * x, 2 * stretch * y, height], axis=-1)


def _contacts(n: int) -> list[Contact]:
    """Each tile's east and north side, against a side of one of the next two tiles."""
    south_west, south_east, north_west, north_east = (0, 0), (n - 1, 0), (0, n - 1), (n - 1, n - 1)
    contacts = []
    for tile in range(6):
        east, north = Border(tile, south_east, north_east), Border(tile, north_west, north_east)
        following, after = (tile + 1) % 6, (tile + 2) % 6
        if tile % 2 == 0:
            contacts.append(Contact(east, Border(following, south_west, north_west)))
            contacts.append(Contact(north, Border(after, north_west, south_west)))
        else:
            contacts.append(Contact(north, Border(following, south_west, south_east)))
            contacts.append(Contact(east, Border(after, south_east, south_west)))
    return sorted(map(_lower_tile_first, contacts), key=lambda contact: (contact.first.tile, contact.second.tile))


def _lower_tile_first(contact: Contact) -> Contact:
    """The same contact as FMS lists it: from the tile with the lower number, along rising indices."""
    first, second = sorted((contact.first, contact.second), key=lambda border: border.tile)
    if first.start > first.end:
        first, second = (Border(border.tile, border.end, border.start) for border in (first, second))
    return Contact(first, second)
