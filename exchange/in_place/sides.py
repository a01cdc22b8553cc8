"""Find a variable and its grid, or the place for a new one, in the files of either side."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from pathlib import Path

from netCDF4 import Dataset, Variable

from exchange.errors import InputError
from exchange.formats import cf, esmfmesh, scrip
from exchange.formats.netcdf import attribute, holds_numbers
from exchange.formats.own_marks import as_marked
from exchange.formats.sites import Site
from exchange.formats.variables import all_sites, choose_site, describing_variables
from exchange.grid import Grid
from exchange.in_place.holders import TILE_DIMENSIONS
from exchange.mosaic import Tile
from exchange.opening import announced, sound
from exchange.regridding.stored import DataFile, Stored


@dataclass(frozen=True)
class Place:
    """Where on a side a variable is, or is to be."""

    grid: Grid
    horizontal: tuple[str, ...]
    #: What a new variable says of it.
    attributes: dict[str, str]
    #: For data on nodes, the mesh that they belong to.
    mesh: Grid | None = None


class Side:
    """The open data files of a source or a destination. Each grid in them is read once."""

    def __init__(self, file: DataFile, mosaic: Grid | None) -> None:
        self.file, self.mosaic = file, mosaic
        self._grids: dict[tuple[object, ...], Grid] = {}

    def has(self, name: str) -> bool:
        return any(name in dataset.variables for dataset in self.file.datasets)

    def find(self, name: str) -> tuple[Stored, Place]:
        for path, dataset in zip(self.file.paths, self.file.datasets, strict=True):
            if name not in dataset.variables:
                raise InputError(
                    f'{path}: there is no variable "{name}". The file has: {", ".join(dataset.variables)}.'
                )
            if not holds_numbers(dataset[name]):
                raise InputError(f'{path}: "{name}" does not hold numbers. Name a variable that does.')
        if not self.mosaic:
            place = self._place(name, on_nodes=False)
            return Stored(self.file, name, place.horizontal), place
        data = Stored(self.file, name, _last_run(self.file.dataset[name], self.mosaic.tiles[0]))
        for path, dataset, tile in zip(self.file.paths, self.file.datasets, self.mosaic.tiles, strict=True):
            lengths = data.levels | dict(zip(data.horizontal, tile.shape, strict=False))
            if not data.horizontal or dict(zip(dataset[name].dimensions, dataset[name].shape, strict=True)) != lengths:
                raise InputError(
                    f'{path}: "{name}" has the shape {dataset[name].shape}, which does not fit the {tile.shape} cells '
                    f"of {tile.name}, or the other tiles. Give the files of one run, and the mosaic that it used."
                )
        return data, Place(self.mosaic, data.horizontal, {})

    def new_place(self, on_nodes: bool) -> Place:
        if not self.mosaic:
            return self._place(None, on_nodes)
        if on_nodes:
            raise InputError(f"{self.mosaic.name}: a mosaic's data is at its centres. Leave out --dst_loc corner.")
        found = list(map(_tile_dimensions, self.file.datasets, self.mosaic.tiles, self.file.paths))
        if any(each != found[0] for each in found):
            raise InputError(f"{self.file.path}: the other tiles' files name their grids otherwise. Give one run's.")
        return Place(self.mosaic, *found[0])

    def refuse_grid_variable(self, name: str) -> None:
        if name in describing_variables(self.file.dataset) or name in self.file.dataset.dimensions:
            raise InputError(f'{self.file.path}: "{name}" describes the grid. Give --dst_var another name.')

    def _place(self, name: str | None, on_nodes: bool) -> Place:
        dataset = self.file.dataset
        try:
            if name is None and (scrip.sites(dataset) or esmfmesh.sites(dataset)):
                raise InputError("SCRIP and ESMFMESH files hold no data. Name a new file with -o.")
            site = choose_site(dataset, name)
            if site is None or not site.dimensions:
                raise InputError(
                    f"{f'{name} is on' if name else 'there is'} no CF or UGRID grid. Name a file that has one, or a "
                    "mosaic with --srcdatafile or --dstdatafile, or else use -o."
                )
            mesh = [each for each in all_sites(dataset) if each.mesh and each.mesh == site.mesh]
            if on_nodes and not mesh:
                raise InputError("only a UGRID mesh has data at its corners. Leave out --dst_loc corner.")
            site = mesh[-1] if on_nodes else site
            grid = self._grid(site)
            if not mesh:
                return Place(grid, site.dimensions, _links(dataset, site))
            at_nodes = site.dimensions == mesh[-1].dimensions
            faces = self._grid(mesh[0]) if at_nodes and mesh[0].has_bounds else None
            return Place(grid, site.dimensions, {"mesh": site.mesh, "location": "node" if at_nodes else "face"}, faces)
        except InputError as error:
            raise InputError(f"{self.file.path}: {error}") from error

    def _grid(self, site: Site) -> Grid:
        key = (site.dimensions, site.coordinates, site.mesh)
        if key not in self._grids:
            grid = as_marked(site.read(), self.file.dataset, site.describing)
            self._grids[key] = announced(sound(dataclasses.replace(grid, name=str(self.file.path))))
        return self._grids[key]


def _links(dataset: Dataset, site: Site) -> dict[str, str]:
    mappings = [name for name, each in dataset.variables.items() if attribute(each, "grid_mapping_name")]
    return {"coordinates": " ".join(site.coordinates)} | ({"grid_mapping": mappings[0]} if len(mappings) == 1 else {})


def _last_run(variable: Variable, tile: Tile) -> tuple[str, ...]:
    rank = len(tile.shape)
    starts = [start for start in range(variable.ndim) if variable.shape[start : start + rank] == tile.shape]
    return variable.dimensions[starts[-1] :][:rank] if starts else ()


def _tile_dimensions(dataset: Dataset, tile: Tile, path: Path) -> tuple[tuple[str, ...], dict[str, str]]:
    """Those of the file's coordinates, or else of its data, or else FMS's."""
    lengths = {name: len(each) for name, each in dataset.dimensions.items()}
    for site in sorted(cf.sites(dataset), key=lambda site: site.secondary):
        if tuple(lengths[name] for name in site.dimensions) == tile.shape:
            return site.dimensions, {"coordinates": " ".join(site.coordinates)}
    for each in dataset.variables.values():
        if dimensions := _last_run(each, tile):
            return dimensions, {}
    if tuple(map(lengths.get, TILE_DIMENSIONS)) == tile.shape:
        return TILE_DIMENSIONS, {}
    raise InputError(f"{path}: nothing in it has the shape of {tile.name}, {tile.shape}. Give a new --dstdatafile.")
