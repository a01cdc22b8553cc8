"""A finer tile over a block of a parent's cells."""

import re

import numpy as np

from exchange.arrays import Floats
from exchange.errors import InputError
from exchange.grid import Grid
from exchange.memory import check_fits
from exchange.mosaic import Border, Contact, tile_cells, whole
from exchange.sphere.vectors import to_degrees, to_vectors
from exchange.staggering.lattice import tile_nodes

BLOCK = re.compile(r"(\d{1,10})-(\d{1,10})x(\d{1,10})-(\d{1,10})")


def nested(parent: Grid, *, nest: str = "", nest_tile: int = 1, refine: int = 3) -> Grid:
    """One more tile, which cuts each cell of the block into `refine` by `refine`. Numbers count from 1, as in FMS."""
    if nest_tile > len(parent.tiles):
        raise InputError(f"nest_tile must be from 1 to {len(parent.tiles)}, not {nest_tile}.")
    if refine < 2:
        raise InputError("refine must be at least 2.")
    block = _block(nest, nest_tile - 1, parent.tiles[nest_tile - 1].shape)
    (i0, j0), (i1, j1) = block.start, block.end
    columns, rows = refine * (i1 + 1 - i0), refine * (j1 + 1 - j0)
    check_fits(parent.size + columns * rows, corners=12)

    tiles = {
        tile.name: Grid.from_nodes(*tile_nodes(parent, number), (parent.lon[cells], parent.lat[cells]))
        for number, (tile, cells) in enumerate(tile_cells(parent.tiles))
    }
    lon, lat = (values[j0 : j1 + 2, i0 : i1 + 2] for values in tile_nodes(parent, block.tile))
    if parent.parallels:
        child = Grid.from_edges(_refined(lon[0], refine), _refined(lat[:, 0], refine))
    else:
        # Sums of two corners lie on the great circle between them, so the nest fills its block exactly.
        points = _refined(_refined(to_vectors(lon, lat), refine).swapaxes(0, 1), refine).swapaxes(0, 1)
        child = Grid.from_nodes(*to_degrees(points))
    contact = Contact(block, whole(len(tiles), columns, rows), overlap=True)
    return Grid.from_tiles(tiles | {f"tile{len(tiles) + 1}": child}, [*parent.contacts, contact])


def _block(text: str, tile: int, shape: tuple[int, ...]) -> Border:
    if len(shape) != 2:
        raise InputError("only a grid of rows and columns can hold a nest. Choose such a parent.")
    match = BLOCK.fullmatch(text.replace(" ", ""))
    if not match:
        raise InputError("write the nest's first and last column and row, counted from 1, such as nest=4-9x3-6.")
    i0, i1, j0, j1 = (int(number) - 1 for number in match.groups())
    if not (0 <= i0 <= i1 < shape[1] and 0 <= j0 <= j1 < shape[0]):
        raise InputError(f"the nest's columns and rows must rise, and lie within 1-{shape[1]}x1-{shape[0]}.")
    return Border(tile, (i0, j0), (i1, j1))


def _refined(values: Floats, refine: int) -> Floats:
    """Equal steps between neighbours on the first axis, which keep their bits."""
    share = (np.arange(refine) / refine).reshape(-1, *[1] * (values.ndim - 1))
    between = values[:-1, None] + share * np.diff(values, axis=0)[:, None]
    return np.concatenate([between.reshape(-1, *values.shape[1:]), values[-1:]])
