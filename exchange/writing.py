"""Write a grid in any format that can hold it."""

import dataclasses
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from netCDF4 import Dataset

from exchange.errors import InputError
from exchange.files import output_file
from exchange.formats import gridspec
from exchange.formats.cf_writer import fill_cf
from exchange.formats.fms import VERSION, VERSION_ATTRIBUTE
from exchange.formats.gridspec_writer import tile_paths, write_mosaic
from exchange.formats.mesh_writer import fill_esmfmesh, fill_ugrid
from exchange.formats.netcdf import open_netcdf
from exchange.formats.outlines import stated_area
from exchange.formats.scrip_writer import fill_scrip
from exchange.geometry.mending import mended
from exchange.grid import Grid
from exchange.opening import open_grid, split_variable

FILLERS = {"scrip": fill_scrip, "esmfmesh": fill_esmfmesh, "ugrid": fill_ugrid, "cf": fill_cf}
FORMATS = (*FILLERS, "mosaic")


def write_grid(grid: Grid | str | Path, path: str | Path, format: str | None = None) -> str:
    """Write a grid as `scrip`, `esmfmesh`, `ugrid`, `cf` or `mosaic`: by default the first of these that can hold it.

    Cells, their order and the mask are kept, or the grid is refused. The result is the format that was written.
    """
    grid, path = _unmended(open_grid(grid)), Path(path).expanduser()
    format = _checked_format(grid, format)
    refuse_replacing([path, *(tile_paths(grid, path) if format == "mosaic" else ())], grid.name)
    if format == "mosaic":
        write_mosaic(grid, path)
        return format
    with output_file(path) as draft, Dataset(draft.absolute(), "w", format="NETCDF4_CLASSIC") as dataset:
        dataset.setncatts({"title": Path(grid.name).name, VERSION_ATTRIBUTE: np.int32(VERSION)})
        FILLERS[format](dataset, grid)
    return format


def fill_grid(dataset: Dataset, grid: Grid) -> None:
    """A grid in one open file, in its default format."""
    grid = _unmended(grid)
    FILLERS[_checked_format(grid, None)](dataset, grid)


def refuse_replacing(outputs: Iterable[Path], source: str, tile_folder: Path | None = None) -> None:
    """No output may be the file of `source`, under any name, nor one of its tiles."""
    file = split_variable(source)[0]
    existing = [path for path in outputs if path.exists()]
    if not existing or not file.is_file():
        return
    with open_netcdf(file) as dataset:
        inputs = [file, *(gridspec.tile_files(dataset, file, tile_folder) if gridspec.is_mosaic(dataset) else ())]
    for path in existing:
        if any(path.samefile(each) for each in inputs):
            raise InputError(f"{path} is an input, and writing there would destroy it. Choose another name.")


def _unmended(grid: Grid) -> Grid:
    """Cells that were cut only to mend a file's faults are written whole, since reading mends them again."""
    if grid.parts is None or grid.parts.rank is not None:
        return grid
    whole = dataclasses.replace(grid, parts=None, distinct=False, given_area=stated_area(grid))
    try:
        again = mended(whole)
    except InputError:
        return grid
    if again.parts is None:
        return grid
    # Another mask may give shared ground to another cell, but it cannot change the ground.
    before, after = (each.area[each.with_mask(np.zeros(each.size)).counted].sum() for each in (grid, again))
    return whole if abs(after - before) <= 1e-12 * before else grid


def _checked_format(grid: Grid, format: str | None) -> str:
    able = [each for each in FORMATS if not _obstacle(grid, each)]
    format = able[0] if format is None else format.lower()
    if format not in FORMATS:
        raise InputError(f'"{format}" is no grid format. Choose from {", ".join(FORMATS)}.')
    if format not in able:
        raise InputError(f"{grid.name}: {format} cannot hold {_obstacle(grid, format)}. Choose from {', '.join(able)}.")
    return format


def _obstacle(grid: Grid, format: str) -> str:
    """What a format would lose of a grid, if anything."""
    if not grid.has_cells:
        return "" if format == "cf" else "points without cells"
    if format == "scrip" and grid.planar:
        return "a planar grid"
    if format == "mosaic" and any(len(tile.shape) != 2 for tile in grid.tiles):
        return "cells that are not in rows and columns"
    # Whoever reads a mosaic cuts its cells again, where a contact says that tiles overlap.
    cuts_again = format == "mosaic" and any(contact.overlap for contact in grid.contacts)
    if grid.parts is not None and format not in ("esmfmesh", "ugrid") and not cuts_again:
        return "cells that are cut, or made of several polygons"
    return ""
