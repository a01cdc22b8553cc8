"""How a wire's values get from the exporter's cells to the importer's."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from coupler.config.schema import ImportSection, read_method, read_unmapped
from coupler.hints import did_you_mean
from coupler.layout import Site
from exchange.arrays import Floats, Indices
from exchange.coordinates import in_space
from exchange.errors import InputError
from exchange.grid import Grid
from exchange.parallel.decomposition import positions
from exchange.parallel.route import Route, sums_of_cells
from exchange.parallel.shore import Shore
from exchange.sphere.sums import sum_by

# NUOPC's options that only tune how a sum is formed. Ours is always formed in one order.
_TUNING = ("termorder", "srctermprocessing", "pipelinedepth")


@dataclass(frozen=True)
class Method:
    """`unmapped` is for cells that lie over the exporter's ground, and yet get no value from it."""

    name: str = "conserve"
    unmapped: str = "error"

    @property
    def conserves(self) -> bool:
        return self.name in ("conserve", "redist")

    def updated(self, asked: ImportSection) -> Method:
        return Method(asked.method or self.name, asked.unmapped or self.unmapped)


def method_of_connector(options: Mapping[str, str]) -> Method:
    """From the options of a line in the run sequence."""
    known = ("remapMethod", "unmappedAction")
    for key in options.keys() - {*map(str.lower, known), *_TUNING}:
        raise InputError(f'a connector has no option "{key}".{did_you_mean(key, known)} It has {", ".join(known)}.')
    try:
        return Method(
            read_method(options.get("remapmethod", "conserve")), read_unmapped(options.get("unmappedaction", "error"))
        )
    except ValueError as error:
        raise InputError(str(error)) from error


def route_for(method: Method, shore: Shore, near: Site) -> tuple[Route, Floats]:
    """The route onto `near`, and the share of each cell there that it covers. Collective.

    Whatever the method, an exporter counts by the area that it shares with a cell, so several of them merge alike.
    """
    # Summed from the weights themselves, so that a constant field comes out as that constant.
    cover = sum_by(shore.rows, shore.area / near.owned[shore.rows], near.cells.size)
    if method.name == "redist":
        _require_same_cells(shore, near)
    if method.name in ("conserve", "redist"):
        return shore.inward(near.owned), cover

    cells, columns, weights = _nearest(shore.far.grid, near.cells.grid, np.sort(near.cells.cells[cover > 0]))
    rows = positions(near.cells, cells)
    is_mapped = np.bincount(rows, minlength=near.cells.size) > 0
    first = near.cells.max(-near.cells.cells[(cover > 0) & ~is_mapped])
    if method.unmapped == "error" and first > -np.inf:
        place = near.cells.grid.locate(int(-first))
        raise InputError(f"{method.name} cannot map {place}. Choose another method, or set unmapped: ignore.")
    return sums_of_cells(shore.far, near.cells.size, rows, columns, weights * cover[rows]), cover * is_mapped


def _nearest(source: Grid, destination: Grid, cells: Indices) -> tuple[Indices, Indices, Floats]:
    from scipy.spatial import KDTree

    active = np.flatnonzero(source.mask & source.counted).astype(np.int32)
    tree = KDTree(in_space(source.lon[active], source.lat[active], source.planar))
    found = tree.query(in_space(destination.lon[cells], destination.lat[cells], destination.planar))[1]
    return cells, active[found], np.ones(len(cells))


def _require_same_cells(shore: Shore, near: Site) -> None:
    if near.cells.max(near.cells.cells[shore.rows] != shore.across) > 0:
        names = f"{shore.far.grid.name} and {near.cells.grid.name}"
        raise InputError(f"redist only moves cells between ranks, but {names} differ. Use conserve.")
