"""Which grid each variable of a file is on, and the weights from there. Files on one grid share them."""

from __future__ import annotations

import dataclasses
import hashlib
import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from exchange.errors import InputError
from exchange.formats.detection import read_grid
from exchange.formats.netcdf import attribute, blamed, holds_numbers, read_coordinates
from exchange.formats.own_marks import as_marked
from exchange.formats.sites import Site
from exchange.formats.variables import all_sites, describing_variables, place_on, site_of
from exchange.grid import Grid
from exchange.grid_choice import GridChoice
from exchange.opening import announced, sound
from exchange.regridding.mapper import Mapper
from exchange.regridding.node_cells import node_cells
from exchange.regridding.request import Request
from exchange.regridding.stored import DataFile, Stored
from exchange.weights import Weights

log = logging.getLogger("exchange")
#: How models name the axes and coordinates of points beside their cells' centres.
_STAGGERED = re.compile(r"(?i:^[xy][quv]$|_[uvcq]$|stag|^[uv]l(on|ong|at)$|^sl(on|at)$|grid_[xy]$)")


@dataclass
class Placed:
    """A file's variables, sorted by what becomes of them. Those in none of these describe the old grid."""

    gridded: dict[str, tuple[Stored, Mapper]] = field(default_factory=dict)
    copied: list[str] = field(default_factory=list)
    #: All that are on a grid, whether they were asked for or not.
    candidates: list[str] = field(default_factory=list)
    #: With the reason for each.
    left_out: dict[str, str] = field(default_factory=dict)
    #: Those of the old grids.
    dimensions: set[str] = field(default_factory=set)


@dataclass
class _Group:
    """Variables that are at the same places."""

    dimensions: tuple[str, ...]
    site: Site | None
    #: Set if they are on the grid that the user gave, or on its nodes.
    given: Grid | None
    names: list[str] = field(default_factory=list)

    @property
    def is_staggered(self) -> bool:
        names = (*self.dimensions, *(self.site.coordinates if self.site else ()))
        return bool(self.site and self.site.secondary and self.site.mesh) or any(map(_STAGGERED.search, names))


class Placer:
    def __init__(self, request: Request) -> None:
        self._request = request
        self._mappers: dict[bytes, Mapper] = {}
        self.source = self._open(request.source_grid)
        self._destination = self._open(request.destination)

    @cached_property
    def destination(self) -> Grid:
        return self._destination or _with_axes(self._read_weights(None).destination)

    def place(self, file: DataFile) -> Placed:
        request, dataset = self._request, file.dataset
        with blamed(file.path):
            placed, groups = self._sorted(file)
        placed.candidates = [name for group in groups for name in group.names]
        wanted = [group for group in groups if request.variables is None or set(group.names) & set(request.variables)]
        wanted.sort(key=lambda group: (group.is_staggered, -len(group.dimensions), -len(group.names)))
        for group in wanted:
            try:
                mapper = self._mapper(file, group, wanted[0])
            except InputError as error:
                if group is wanted[0] or request.variables:
                    raise
                placed.left_out |= dict.fromkeys(group.names, str(error).removeprefix(f"{file.path}: "))
                continue
            placed.gridded |= {name: (Stored(file, name, group.dimensions), mapper) for name in group.names}
        placed.gridded = {name: placed.gridded[name] for name in dataset.variables if name in placed.gridded}
        return placed

    def _open(self, spec: str | None) -> Grid | None:
        if spec is None:
            return None
        return announced(sound(GridChoice(spec, tile_folder=self._request.tile_folder).open_unmended()))

    def _read_weights(self, source: Grid | None) -> Weights:
        assert self._request.weights
        return Weights.read(self._request.weights, source, self._destination)

    def _sorted(self, file: DataFile) -> tuple[Placed, list[_Group]]:
        dataset, placed, groups = file.dataset, Placed(), dict[object, _Group]()
        sites, describing = all_sites(dataset), describing_variables(dataset)
        # A lone position is a grid only in a file that has no other.
        if lone := [site for site in sites if not site.dimensions and (self.source or sites[0].dimensions)]:
            sites = [site for site in sites if site not in lone]
            describing -= {name for site in lone for name in site.describing}
        given = self.source
        if given is None and not sites:
            with _hint_at_source_grid():
                given = self._read_weights(None).source if self._request.weights else read_grid(dataset, file.path)
        others = []
        for name, source in dataset.variables.items():
            if name in describing:
                continue
            site, fit = site_of(source, sites), None
            if source.dimensions == (name,) or not holds_numbers(source):
                site = None
            elif given is not None:
                fit = _fit(file, name, site, given)
            if fit or (site and given is None):
                grid, dimensions = fit or (None, site.dimensions if site else ())
                groups.setdefault((dimensions, id(site)), _Group(dimensions, site, grid)).names.append(name)
            else:
                others.append(source)
        placed.dimensions = {name for site in sites for name in site.dimensions}
        placed.dimensions |= {name for group in groups.values() for name in group.dimensions}
        bounds = {attribute(dataset[name], "bounds") for name in placed.dimensions & dataset.variables.keys()}
        for source in others:
            if not (own := placed.dimensions & set(source.dimensions)):
                placed.copied.append(source.name)
            elif not holds_numbers(source):
                placed.left_out[source.name] = "it does not hold numbers."
            elif source.dimensions != (source.name,) and source.name not in bounds:
                whole = given.name if given else "a whole grid"
                placed.left_out[source.name] = f"it is on {', '.join(sorted(own))}, which is not {whole}."
        if not groups:
            is_apart = self.source or self._request.weights
            where = f"fits {given.name}, of shape {given.shape}" if given and is_apart else "is on its grid"
            raise InputError(
                f"no variable {where}. Name a file with data, and with --src_grid the grid it was made on."
            )
        return placed, list(groups.values())

    def _mapper(self, file: DataFile, group: _Group, main: _Group) -> Mapper:
        request = self._request
        if group is not main and group.given is main.given is not None and group.is_staggered:
            raise InputError(
                f"{file.path}: the grid of {', '.join(group.names)} is staggered from that of {main.names[0]}. "
                "Regrid those apart, with their own grid as --src_grid."
            )
        with blamed(file.path):
            grid = group.given or self._own_grid(file, group)
            if group.given and group.site and grid.parallels and len(grid.shape) == 2:
                _refuse_other_order(file, group.site, grid)
            if not grid.has_cells and request.method.startswith("conserve") and not request.weights:
                grid = self._with_cells(file, group, grid)
        if (key := _fingerprint(grid)) not in self._mappers:
            if group.given is None:
                grid = announced(sound(grid))
            if request.weights:
                weights = self._read_weights(grid)
            else:
                weights = Weights(grid, self.destination, request.method, unmapped="ignore", **request.options)
            if not weights.row.size:
                log.warning(f"{grid.name} reaches no cell of {self.destination.name}, so all its values are missing.")
            self._mappers[key] = Mapper(weights, request.preserve, request.least_cover)
        return self._mappers[key]

    def _own_grid(self, file: DataFile, group: _Group) -> Grid:
        assert group.site
        with _hint_at_source_grid():
            grid = as_marked(group.site.read(), file.dataset, group.site.describing)
        return dataclasses.replace(grid, name=str(file.path))

    def _with_cells(self, file: DataFile, group: _Group, points: Grid) -> Grid:
        mesh = self.source
        if group.given is None and group.site and group.site.mesh:
            faces = [site for site in all_sites(file.dataset) if site.mesh == group.site.mesh and site.has_bounds]
            mesh = sound(faces[0].read()) if faces else None
        on_nodes = mesh and np.array_equal(mesh.node_lat[: points.size], points.lat)
        if not (mesh and mesh.has_cells and on_nodes and mesh.parts is None):
            raise InputError(
                "the data is on points without cells, so nothing says what to conserve. "
                "Use -m neareststod, or give a grid with cells as --src_grid."
            )
        log.warning(f"{file.path}: each node stands for the nearest part of the faces around it.")
        return dataclasses.replace(
            node_cells(mesh, points), name=f"the nodes of {self._request.source_grid or file.path}"
        )


@contextmanager
def _hint_at_source_grid() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{error} (A grid that is stored apart from its data is given with --src_grid.)") from error


def _with_axes(grid: Grid) -> Grid:
    """CDO's weights give only centres. Those of a lat-lon grid are still written as its rows and columns."""
    lon, lat = grid.lon.reshape(grid.shape), grid.lat.reshape(grid.shape)
    if grid.has_cells or lon.ndim != 2 or min(lon.shape) < 2 or (lon != lon[0]).any() or (lat != lat[:, :1]).any():
        return grid
    log.warning(f"{grid.name} has no bounds, so edges are put halfway between centres. -d can give the true ones.")
    return dataclasses.replace(Grid.from_centres(lon[0], lat[:, 0], planar=grid.planar), name=grid.name)


def _refuse_other_order(file: DataFile, site: Site, grid: Grid) -> None:
    """A given grid may correct the data's own axes. But the same places in another order are a mistake."""
    for name, given in zip(site.coordinates, (grid.lon[: grid.shape[1]], grid.lat[:: grid.shape[1]]), strict=False):
        if file.dataset[name].shape == given.shape:
            own = read_coordinates(file.dataset[name])
            ours, theirs = (own + 1e-3) % 360, (given + 1e-3) % 360
            if np.allclose(np.sort(ours), np.sort(theirs), atol=1e-3) and not np.allclose(ours, theirs, atol=1e-3):
                raise InputError(
                    f"its {name} runs from {own[0]:g} to {own[-1]:g}, but that of {grid.name} from {given[0]:g} to "
                    f"{given[-1]:g}. Leave out --src_grid, or give one in the data's order."
                )


def _fit(file: DataFile, name: str, site: Site | None, grid: Grid) -> tuple[Grid, tuple[str, ...]] | None:
    """The given grid, or its nodes, and the variable's dimensions on it."""
    source = file.dataset[name]
    if len(file.datasets) == 1:
        return place_on(source, site, grid)
    first = dataclasses.replace(grid, tiles=grid.tiles[:1], corners=grid.corners[: grid.tiles[0].size])
    if not (fit := place_on(source, site, first)) or fit[0] is not first:
        return None
    for path, dataset, tile in zip(file.paths, file.datasets, grid.tiles, strict=True):
        lengths = dict(zip(source.dimensions, source.shape, strict=True)) | dict(zip(fit[1], tile.shape, strict=False))
        if name not in dataset.variables or dataset[name].shape != tuple(lengths.values()):
            raise InputError(f'"{name}" is absent from {path}, or has another shape there. Give the tiles of one run.')
    return grid, fit[1]


def _fingerprint(grid: Grid) -> bytes:
    digest = hashlib.sha256(repr((grid.tiles, grid.parallels, grid.planar)).encode())
    for array in (grid.lon, grid.lat, grid.node_lon, grid.node_lat, grid.corners, grid.mask):
        digest.update(np.ascontiguousarray(array).data)
    return digest.digest()
