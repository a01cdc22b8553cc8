"""Read Gridspec mosaics and their tiles.

A tile's file holds a supergrid, with twice the cells each way: its even points are corners and its odd ones centres.
"""

import os
import re
from pathlib import Path

import numpy as np
from netCDF4 import Dataset

from exchange import coordinates
from exchange.errors import InputError
from exchange.formats.angles import read_degrees
from exchange.formats.netcdf import attribute, opened, read_string, read_strings, variable
from exchange.grid import Grid
from exchange.memory import check_fits
from exchange.mosaic import Border, Contact

OVERLAPPING = "its tiles overlap, and their ground would count twice. Give tiles that only touch."
CONTACT_TILES = re.compile(r"[^:]*:([^:]+)::[^:]*:([^:]+)")
BORDER_INDICES = re.compile(r"(\d+):(\d+),(\d+):(\d+)")


def is_mosaic(dataset: Dataset) -> bool:
    return "gridfiles" in dataset.variables or _variable_for(dataset, "grid_mosaic_spec") is not None


def is_tile(dataset: Dataset) -> bool:
    if not {"x", "y"} <= dataset.variables.keys():
        return False
    return dataset["x"].dimensions == ("nyp", "nxp") or _variable_for(dataset, "grid_tile_spec") is not None


def _variable_for(dataset: Dataset, standard_name: str) -> str | None:
    names = (name for name, each in dataset.variables.items() if attribute(each, "standard_name") == standard_name)
    return next(names, None)


def mosaic_name(dataset: Dataset) -> str:
    return read_string(dataset, _variable_for(dataset, "grid_mosaic_spec") or "mosaic")


def read_tile(dataset: Dataset, path: Path) -> Grid:
    x, y = variable(dataset, "x"), variable(dataset, "y")
    spec = _variable_for(dataset, "grid_tile_spec")
    if spec and attribute(dataset[spec], "geometry").lower() == "planar":
        raise InputError("the tile is planar. Only grids on the sphere can be read.")
    if x.ndim != 2 or any(points < 3 or points % 2 == 0 for points in x.shape):
        raise InputError(
            f"x has the shape {x.shape}, which is no supergrid. It must be (2 × rows + 1, 2 × columns + 1), "
            "with corners and centres in turn."
        )
    check_fits(x.shape[0] * x.shape[1] // 4, corners=9)
    lon, lat = read_degrees(x, y, "degrees")
    if x.dimensions == ("nxp", "nyp"):
        lon, lat = lon.T, lat.T
    if lon.shape[1] == 3 and coordinates.is_rectilinear(*coordinates.points(lon, lat)):
        # Only the midpoints say which way round a single column goes.
        lon = np.unwrap(lon, period=360)
    return Grid.from_nodes(lon[::2, ::2], lat[::2, ::2], (lon[1::2, 1::2], lat[1::2, 1::2]))


def read_mosaic(dataset: Dataset, path: Path) -> Grid:
    files = tile_files(dataset, path)
    names = _tile_names(dataset, len(files))
    tiles = {}
    for name, file in zip(names, files, strict=True):
        with opened(file) as tile:
            tiles[name] = read_tile(tile, file)
    grid = Grid.from_tiles(tiles, _read_contacts(dataset, tiles))
    # FMS lists a nest as one more tile, with no contact that gives it away.
    if len(tiles) > 1 and grid.area.sum() > 4 * np.pi * (1 + 1e-6):
        raise InputError(OVERLAPPING)
    return grid


def tile_files(dataset: Dataset, path: Path) -> list[Path]:
    """Where a mosaic's tiles are: all beside it, or all in its `gridlocation`."""
    files = [Path(file) for file in read_strings(dataset, "gridfiles")]
    if not files or len(set(files)) < len(files):
        raise InputError("gridfiles must name one or more files, each of them once.")
    location = Path(read_string(dataset, "gridlocation"))
    stated = [path.parent / location / file for file in files]
    beside = [path.parent / file.name for file in files]
    # An absolute location says where the mosaic was made, which is seldom where it is now.
    choices = [beside, stated] if location.is_absolute() else [stated, beside]
    if path.is_symlink():
        choices.append([path.resolve().parent / file.name for file in files])
    best = max(choices, key=lambda choice: sum(os.access(file, os.F_OK) for file in choice))
    for file in best:
        if not os.access(file, os.F_OK):
            raise InputError(
                f'its tile {file.name} is neither beside it nor in its gridlocation "{location}". '
                "Put all its tiles beside it."
            )
    return best


def _tile_names(dataset: Dataset, count: int) -> list[str]:
    spec = _variable_for(dataset, "grid_mosaic_spec")
    listing = (spec and attribute(dataset[spec], "children")) or "gridtiles"
    if listing not in dataset.variables:
        return [f"tile{number + 1}" for number in range(count)]
    names = read_strings(dataset, listing)
    if len(names) != count or len(set(names)) != count:
        raise InputError(f"{listing} must give each of the {count} tiles a name of its own, but it has {names}.")
    return names


def _read_contacts(dataset: Dataset, tiles: dict[str, Grid]) -> list[Contact]:
    listing = _variable_for(dataset, "grid_contact_spec") or "contacts"
    if listing not in dataset.variables:
        return []
    if attribute(dataset[listing], "contact_type").lower() == "overlap":
        raise InputError(OVERLAPPING)
    index_listing = attribute(dataset[listing], "contact_index") or "contact_index"
    if index_listing not in dataset.variables:
        return []
    pairs, indices = read_strings(dataset, listing), read_strings(dataset, index_listing)
    if len(pairs) != len(indices):
        raise InputError(f"{listing} has {len(pairs)} lines but {index_listing} has {len(indices)}. They must match.")
    contacts = [_contact(pair, index, tiles) for pair, index in zip(pairs, indices, strict=True) if pair or index]
    # Where the resolution changes from tile to tile, cells do not meet one for one.
    return [contact for contact in contacts if _length(contact.first) == _length(contact.second)]


def contact_tiles(pair: str) -> tuple[str, str]:
    """The two tile names in "mosaic:tile::mosaic:tile"."""
    match = CONTACT_TILES.fullmatch(pair)
    if not match:
        raise InputError(f'the contact "{pair}" must have the form mosaic:tile::mosaic:tile.')
    return match[1].strip(), match[2].strip()


def _contact(pair: str, index: str, tiles: dict[str, Grid]) -> Contact:
    first, second = contact_tiles(pair)
    first_index, _, second_index = index.replace(" ", "").partition("::")
    return Contact(_border(first, first_index, tiles), _border(second, second_index, tiles))


def _border(name: str, index: str, tiles: dict[str, Grid]) -> Border:
    """From "i:i,j:j", which counts the supergrid's cells from 1."""
    if name not in tiles:
        raise InputError(f'a contact names the tile "{name}". The tiles are: {", ".join(tiles)}.')
    match = BORDER_INDICES.fullmatch(index)
    if not match:
        raise InputError(f'the contact index "{index}" must have the form i:i,j:j.')
    i0, i1, j0, j1 = ((int(number) - 1) // 2 for number in match.groups())
    rows, columns = tiles[name].shape
    inside = min(i0, i1, j0, j1) >= 0 and max(i0, i1) < columns and max(j0, j1) < rows
    on_side = (i0 == i1 and i0 in (0, columns - 1)) or (j0 == j1 and j0 in (0, rows - 1))
    if not (inside and on_side):
        raise InputError(
            f'the contact "{index}" is not along a side of {name}, whose supergrid has {2 * columns}x{2 * rows} cells. '
            "Check that the tile belongs to this mosaic."
        )
    return Border(list(tiles).index(name), (i0, j0), (i1, j1))


def _length(border: Border) -> int:
    return abs(border.end[0] - border.start[0]) + abs(border.end[1] - border.start[1]) + 1
