"""The three grids of an exchange set: what each is called there, and which files carry it."""

import dataclasses
import re
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from exchange.errors import InputError
from exchange.formats import gridspec
from exchange.formats.fms import Content
from exchange.formats.gridspec_writer import fill_mosaic, fill_tile
from exchange.formats.netcdf import open_netcdf
from exchange.generators.names import is_name, split_name
from exchange.geometry.cells import require_cells
from exchange.grid import Grid
from exchange.mosaic import Tile
from exchange.opening import LOCATION, split_variable
from exchange.writing import fill_grid

PROJECTIONS = {"cubed_sphere": "cube_gnomonic", "tripolar": "tripolar"}


@dataclass(frozen=True)
class Parent:
    """A grid under its mosaic's `name`. `files` all go into `folder`, and `file` is the one that opens it."""

    grid: Grid
    name: str
    file: str
    files: dict[str, Content]
    folder: str = "./"
    #: What was asked for, such as `FILE:VARIABLE`, if the files do not show it.
    source: str = ""


def parent(grid: Grid, role: str) -> Parent:
    """For a grid that `open_grid` gave, as "atmos", "land" or "ocean"."""
    require_cells(grid)
    if grid.planar:
        raise InputError(f"{grid.name} is planar, and exchange files are for the sphere. Give a grid in degrees.")
    if is_name(grid.name) and not LOCATION.search(grid.name):
        return _generated(grid, role) if len(grid.tiles[0].shape) == 2 else _written(grid, role)
    path, variable = split_variable(grid.name)
    if not variable and path.is_file():
        return _copied(grid, role, path)
    return dataclasses.replace(_written(grid, role), source=Path(grid.name).name)


def _written(grid: Grid, role: str) -> Parent:
    """A mesh has no supergrid, and one grid among several in a file has no file of its own."""
    file = f"{role}_grid.nc"
    # Exchange cells must be numbered as the file will be read, and it holds one tile.
    shape = grid.shape if grid.parts is None else (grid.size,)
    grid = dataclasses.replace(grid, tiles=(Tile("tile1", shape),), contacts=())
    return Parent(grid, f"{role}_mosaic", file, {file: partial(fill_grid, grid=grid)})


def _generated(grid: Grid, role: str) -> Parent:
    kind = split_name(grid.name)[0]
    stem = f"C{grid.tiles[0].shape[0]}" if kind == "cubed_sphere" and role != "ocean" else role
    tile_files = [f"{stem}_grid.{tile.name}.nc" for tile in grid.tiles] if len(grid.tiles) > 1 else [f"{stem}_hgrid.nc"]
    tiles: dict[str, Content] = {
        file: partial(fill_tile, grid=grid, tile=tile, projection=PROJECTIONS.get(kind, "none"))
        for tile, file in enumerate(tile_files)
    }
    return _with_new_mosaic(grid, f"{stem}_mosaic", tiles)


def _copied(grid: Grid, role: str, path: Path) -> Parent:
    name = f"{role}_mosaic"
    files: dict[str, Content] = {path.name: path}
    with open_netcdf(path) as dataset:
        if gridspec.is_mosaic(dataset):
            # The name goes into file names and into contacts, where a slash or a colon would cut it.
            name = re.sub(r"[/:\s]", "_", gridspec.mosaic_name(dataset)).lstrip(".") or name
            files = {file.name: file for file in gridspec.tile_files(dataset, path)} | files
        elif gridspec.is_tile(dataset) and path.name != f"{name}.nc":
            return _with_new_mosaic(grid, name, files)
    return Parent(grid, name, path.name, files)


def _with_new_mosaic(grid: Grid, name: str, tiles: dict[str, Content]) -> Parent:
    file = f"{name}.nc"
    return Parent(grid, name, file, tiles | {file: partial(fill_mosaic, grid=grid, name=name, tile_files=list(tiles))})


def gather(parents: dict[str, Parent], files: dict[str, Content]) -> tuple[dict[str, Parent], dict[str, Content]]:
    """Add the parents' files to `files`. A parent with a file whose name is taken moves to a folder of its own."""
    parents, files = dict(parents), dict(files)
    # Files that were given come first: they may be in place already.
    for role, each in sorted(parents.items(), key=lambda item: is_name(item[1].grid.name)):
        if any(not _is_same(files.get(name, content), content) for name, content in each.files.items()):
            parents[role] = dataclasses.replace(each, folder=f"./{role}/")
        files |= {str(Path(parents[role].folder, name)): content for name, content in each.files.items()}
    return parents, files


def _is_same(content: Content, other: Content) -> bool:
    return content is other or (isinstance(content, Path) and isinstance(other, Path) and content.samefile(other))
