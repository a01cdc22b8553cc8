"""Where everything lies: each component's grid and ranks, and the exchange cells between them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from coupler.config import Config
from coupler.errors import Mistakes
from exchange.arrays import Flags, Floats
from exchange.cells import cell_areas
from exchange.errors import InputError
from exchange.grid import Grid
from exchange.masks import apply_mask, earth_mask, is_earth
from exchange.opening import locate, open_grid
from exchange.overlaps import Overlaps, find_overlaps
from exchange.parallel.decomposition import NOBODY, Decomposition, positions, refuse_together
from exchange.parallel.route import copies_of_cells
from exchange.parallel.shared_grid import shared_on_machine
from exchange.parallel.shore import Shore
from exchange.parallel.team import Team
from exchange.sphere.vectors import EARTH_RADIUS
from exchange.xgrid import as_fraction, overlay

if TYPE_CHECKING:
    from coupler.model import Model


@dataclass(frozen=True, eq=False)
class Site:
    """One component's cells on this rank, which are none if it runs elsewhere.

    `cells` spreads them over all ranks, and `own_cells` over the component's. `area` and `owned` are in m², and
    `owned` is the sum of a cell's exchange cells.
    """

    cells: Decomposition
    own_cells: Decomposition | None
    area: Floats
    fraction: Floats
    owned: Floats


def open_grids(config: Config, team: Team, models: Mapping[str, Model], mistakes: Mistakes) -> dict[str, Grid]:
    """Collective."""
    plain: dict[str, Grid] = {}
    grids = {}
    for name, section in config.components.items():
        with mistakes.at(config.where("components", name, "grid"), name):
            if section.grid not in plain:
                plain[section.grid] = shared_on_machine(open_grid(section.grid, config.folder), team)
            grids[name] = plain[section.grid]
        if section.mask is not None and name in grids:
            with mistakes.at(config.where("components", name, "mask"), name):
                land = _is_land(config, name, models)
                if is_earth(section.mask):
                    grids[name] = _with_coastline(grids[name], team, land)
                else:
                    grids[name] = apply_mask(grids[name], section.mask, folder=config.folder)
    return grids


def _with_coastline(grid: Grid, team: Team, land: bool) -> Grid:
    """Each rank lays the coastline over its share of the cells: every nth, because coasts are unevenly spread."""
    mine, complaint = None, ""
    try:
        mine = earth_mask(grid, np.arange(team.rank, grid.size, team.size, dtype=np.int32), land)
    except InputError as error:
        complaint = str(error)
    refuse_together(team, complaint)
    mask = np.empty(grid.size, dtype=bool)
    for rank, theirs in enumerate(team.share(mine)):
        mask[rank :: team.size] = theirs
    return grid.with_mask(mask.reshape(grid.shape))


def _is_land(config: Config, name: str, models: Mapping[str, Model]) -> bool:
    """`mask: earth` means the sea, except for a model that says it is land, or that comes after the sea."""
    realm = models[name].interface.realm if name in models else None
    return realm == "land" if realm else bool(config.exchange and name in config.exchange.below[1:])


class Layout:
    """Built by all ranks together. Each computes and keeps the exchange cells under its own cells only."""

    def __init__(self, config: Config, team: Team, models: Mapping[str, Model], grids: Mapping[str, Grid]) -> None:
        self._config, self._team, self._models = config, team, models
        self._shores: dict[tuple[str, str], Shore] = {}
        self.sites: dict[str, Site] = {}
        if config.exchange:
            self._share_out_ground(config.exchange.above, config.exchange.below, grids)
        for name, grid in grids.items():
            if name not in self.sites:
                self.sites[name] = _site(*self._decompose(name, grid), owned=None)

    def shore(self, near: str, far: str) -> Shore:
        """The exchange cells between two components, on the first one's ranks, in m². Collective."""
        if (near, far) not in self._shores:
            if (far, near) in self._shores:
                self._shores[near, far] = self._shores[far, near].opposite()
            else:
                self._shores[near, far] = self._overlap(self.sites[near], self.sites[far])
        return self._shores[near, far]

    def _overlap(self, near: Site, far: Site) -> Shore:
        """For two components that are not above and below: each takes part with the share that it owns."""
        found = find_overlaps(far.cells.grid, near.cells.grid, near.cells.cells)
        rows = positions(near.cells, found.destination)
        shares = near.fraction[rows] * copies_of_cells(far.cells, found.source)(far.fraction)
        return Shore(near.cells, far.cells, rows, found.source, found.area * EARTH_RADIUS**2 * shares)

    def _share_out_ground(self, above: str, below: Sequence[str], grids: Mapping[str, Grid]) -> None:
        top, own_top = self._decompose(above, grids[above])
        parts, unowned = self._exchange_cells(top, [grids[name] for name in below])
        owned = unowned[top.cells] * EARTH_RADIUS**2
        for name in below:
            found = parts.pop(0)
            # What is active follows from the overlay, so only now can the surface's work be balanced.
            grid = grids[name].with_mask(self._reached(found, grids[name]))
            cells, own_cells = self._decompose(name, grid)
            shore = Shore(top, cells, positions(top, found.destination), found.source, found.area * EARTH_RADIUS**2)
            self._shores[above, name] = shore
            self.sites[name] = _site(cells, own_cells, self.shore(name, above).covered)
            owned = owned + shore.covered
        self.sites[above] = _site(top, own_top, owned)

    def _exchange_cells(self, top: Decomposition, below: list[Grid]) -> tuple[list[Overlaps], Floats]:
        config = self._config
        assert config.exchange is not None
        try:
            if config.exchange.grid_spec is None:
                made = overlay(top.grid, below, top.cells)
                return list(made.cells), made.unowned
            from exchange.formats.exchange_reader import read_exchange

            stored = read_exchange(locate(config.exchange.grid_spec, config.folder))
            _require_same_grids([stored.above, *stored.below], [top.grid, *below])
            mine = (top.owner == top.team.rank) & top.grid.mask
            return [found[mine[found.destination]] for found in stored.cells], stored.unowned * mine
        except InputError as error:
            raise config.error(("exchange", "grid_spec"), str(error)) from error

    def _reached(self, found: Overlaps, grid: Grid) -> Flags:
        """The cells of a surface that have an exchange cell on any rank."""
        reached = np.zeros(grid.size, dtype=bool)
        reached[found.source] = True
        if self._team.size == 1:
            return reached
        for cells in self._team.swap({0: np.flatnonzero(reached).astype(np.int32)}).values():
            reached[cells] = True
        return self._team.broadcast(reached)

    def _decompose(self, name: str, grid: Grid) -> tuple[Decomposition, Decomposition | None]:
        """A component's cells over all ranks, and over its own."""
        model = self._models[name]
        own = None
        if model.team is not None:
            listed = model.call("decompose", grid, model.team.rank, model.team.size)
            try:
                if listed is not None:
                    own = Decomposition.from_cells(grid, model.team, listed)
                elif self._config.components[name].decomposition == "blocks":
                    own = Decomposition.blocks(grid, model.team)
                else:
                    own = Decomposition.compact(grid, model.team)
            except InputError as error:
                raise self._config.error(("components", name), f"{name}: {error}") from error

        if own is not None and model.ranks == list(range(self._team.size)):
            owner = own.owner
        else:
            owner = self._team.broadcast(own and own.owner, model.ranks[0])
            owner = np.array([*model.ranks, NOBODY], np.int32)[owner]
        cells = own.cells if own else np.empty(0, np.int32)
        return Decomposition(grid, self._team, owner, cells), own


def _site(cells: Decomposition, own_cells: Decomposition | None, owned: Floats | None) -> Site:
    area = cell_areas(cells.grid, cells.cells) * EARTH_RADIUS**2
    if owned is None:
        owned = area * (cells.grid.mask & cells.grid.counted)[cells.cells]
    fraction = as_fraction(owned, area)
    return Site(cells, own_cells, np.where(fraction == 1, owned, area), fraction, owned)


def _require_same_grids(stored: list[Grid], ours: list[Grid]) -> None:
    if len(stored) != len(ours):
        raise InputError("a stored exchange grid has an ocean and a land, so below must name two components")
    for theirs, grid in zip(stored, ours, strict=True):
        same = theirs.size == grid.size and np.allclose(theirs.lat, grid.lat, rtol=0, atol=1e-4)
        if not (same and np.allclose(np.cos(np.radians(theirs.lon - grid.lon))[abs(grid.lat) < 89.999], 1)):
            raise InputError(f"the exchange grid was made for {theirs.name}, whose cells are not those of {grid.name}")
