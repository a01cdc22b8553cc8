"""FMS's gnomonic cubed sphere, whose twelve edges are cut into equal arcs."""

import numpy as np

from exchange.arrays import Floats
from exchange.grid import Grid
from exchange.memory import check_fits
from exchange.mosaic import Border, Contact
from exchange.sphere.vectors import to_degrees

WESTWARD_TURN = 10  # degrees, as in FMS
X, Y, Z = np.eye(3)
# Each face's centre, and the directions in which its column and row numbers grow.
FACES = np.array([(X, Y, Z), (Y, -X, Z), (Z, -X, -Y), (-X, -Z, -Y), (-Y, -Z, X), (-Z, Y, X)])


def cubed_sphere(n: int) -> Grid:
    """Six tiles of n by n cells."""
    check_fits(6 * n * n)
    nodes = _face_nodes(n)
    unit = nodes / np.linalg.norm(nodes, axis=-1, keepdims=True)
    centres = (unit[1:, 1:] + unit[:-1, :-1]) + (unit[1:, :-1] + unit[:-1, 1:])
    tiles = {
        f"tile{number}": Grid.from_nodes(*_placed(nodes, face), centres=_placed(centres, face))
        for number, face in enumerate(FACES, start=1)
    }
    return Grid.from_tiles(tiles, _contacts(n))


def _face_nodes(n: int) -> Floats:
    """Nodes on the face x = 1 of the cube, where an edge lies √2 from the centre of the sphere."""
    steps = np.arange(-n, n + 1, 2) / n
    ticks = np.sign(steps) * np.sqrt(2) * np.tan(np.abs(steps) * np.arctan(np.sqrt(0.5)))
    ticks[[0, -1]] = -1, 1
    return np.stack(np.broadcast_arrays(1.0, ticks, ticks[:, None]), axis=-1)


def _placed(points: Floats, face: Floats) -> tuple[Floats, Floats]:
    # The product only swaps axes and signs, so a node has the same bits on every face that shares it.
    lon, lat = to_degrees(points @ face)
    return (lon - WESTWARD_TURN) % 360, lat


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
