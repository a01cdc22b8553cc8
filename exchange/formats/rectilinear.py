"""Grids from two 1-D axes, with or without bounds, and on a rotated sphere."""

import dataclasses

import numpy as np

from exchange import coordinates
from exchange.arrays import Floats
from exchange.errors import InputError
from exchange.formats.corners import noted
from exchange.grid import Grid
from exchange.sphere.vectors import to_degrees, to_vectors

ROUND_OFF = 4 * float(np.finfo(np.float32).eps)  # relative: doubles in files have often been singles before
NEAR_POLE = 0.45  # rows: Gaussian latitudes leave 0.27 of one, and a grid without its polar row leaves 0.5


def from_axes(x: Floats, y: Floats, x_bounds: Floats | None, y_bounds: Floats | None, planar: bool = False) -> Grid:
    """Rows along y and columns along x, in the file's order. Edges that are not given lie halfway between centres."""
    if np.isnan(x).any() or np.isnan(y).any():
        raise InputError("an axis holds fill values. Give every row and every column a position.")
    along = x if planar else _unwrapped(x)
    x_cells = _paired(_between(along, not planar)) if x_bounds is None else _ordered(x_bounds, along, not planar)
    y_cells = _paired(_between(y, False)) if y_bounds is None else _ordered(y_bounds, y, False)
    notes = []
    if not planar:
        x_cells = _with_exact_turn(x_cells)
        y_cells = np.where(np.abs(y_cells) >= 90 * (1 - ROUND_OFF), np.copysign(90, y_cells), y_cells)
        gap = 90 - np.abs(y_cells)
        short = (gap > 0) & (gap < NEAR_POLE * np.ptp(y_cells, axis=1, keepdims=True))
        short &= (y_cells == y_cells.min()) | (y_cells == y_cells.max())
        if short.any() and np.ptp(x_cells) >= 360 - coordinates.SAME:
            if y_bounds is None:
                y_cells = np.where(short, np.copysign(90, y_cells), y_cells)
            else:
                notes.append(f"the bounds stop {gap[short].max():.3g}° short of a pole, and that cap is in no cell.")

    centres = np.meshgrid(x, y) if planar else coordinates.points(*np.meshgrid(x, y))
    x_edges, y_edges = _joined(x_cells), _joined(y_cells)
    if x_edges is None or y_edges is None or x_edges.size == 2:
        corners = np.broadcast_arrays(np.sort(x_cells)[None, :, [0, 1, 1, 0]], np.sort(y_cells)[:, None, [0, 0, 1, 1]])
        return noted(Grid.from_corners(corners[0], corners[1], centres, planar=planar), *notes)
    grid = Grid.from_edges(x_edges, y_edges, planar=planar)
    return noted(dataclasses.replace(grid, lon=centres[0].ravel(), lat=centres[1].ravel()), *notes)


def _unwrapped(lon: Floats) -> Floats:
    steps = np.diff(lon)
    return lon if lon.size > 2 and ((steps > 0).all() or (steps < 0).all()) else np.unwrap(lon, period=360)


def _between(centres: Floats, cyclic: bool) -> Floats:
    steps = np.diff(centres)
    if not steps.size or not ((steps > 0).all() or (steps < 0).all()):
        raise InputError("an axis with no bounds must have two or more values that rise or fall. Add its bounds.")
    before, after = centres[0] - steps[0], centres[-1] + steps[-1]
    if cyclic:
        # Round the globe, the neighbours of the ends are centres from the other end.
        turn = np.copysign(360, steps[0])
        earlier, later = centres - turn, centres + turn
        left, right = earlier[np.abs(earlier - before).argmin()], later[np.abs(later - after).argmin()]
        if abs(left - before) < abs(steps[0]) / 2 and abs(right - after) < abs(steps[-1]) / 2:
            before, after = left, right
    padded = np.concatenate([[before], centres, [after]])
    return (padded[1:] + padded[:-1]) / 2


def _paired(edges: Floats) -> Floats:
    return np.column_stack([edges[:-1], edges[1:]])


def _ordered(bounds: Floats, centres: Floats, cyclic: bool) -> Floats:
    """Each cell's two bounds in the direction of the axis, and for longitudes on the same turn as its centre."""
    if np.isnan(bounds).any():
        raise InputError("the bounds of an axis hold fill values. Mend them, or remove them to have them inferred.")
    if cyclic and not (np.ptp(bounds, axis=1) >= 360 * (1 - ROUND_OFF)).all():
        bounds = bounds - 360 * np.round((bounds - centres[:, None]) / 360)
    bounds = np.sort(bounds)
    return bounds[:, ::-1] if centres[0] > centres[-1] else bounds


def _tolerance(cells: Floats) -> float:
    return float(min(ROUND_OFF * np.abs(cells).max(), np.median(np.ptp(cells, axis=1)) / 20))


def _with_exact_turn(cells: Floats) -> Floats:
    """Edges that nearly repeat others a turn later do so exactly, which leaves neither gap nor sliver at the seam."""
    again = np.unique(cells) + 360
    nearest = again[np.searchsorted(again, cells - _tolerance(cells)).clip(max=again.size - 1)]
    return np.where(np.abs(nearest - cells) <= _tolerance(cells), nearest, cells)


def _joined(cells: Floats) -> Floats | None:
    """The edges of cells that each begin where the last one ends."""
    touching = (np.abs(cells[1:, 0] - cells[:-1, 1]) <= _tolerance(cells)).all()
    return np.append(cells[:, 0], cells[-1, 1]) if touching else None


def unrotated(grid: Grid, pole_lon: float, pole_lat: float, north_lon: float) -> Grid:
    """True positions for a grid in rotated ones, given the three angles of CF's `rotated_latitude_longitude`."""
    pole = to_vectors(np.array(pole_lon), np.array(pole_lat))
    towards_north = to_vectors(np.array(pole_lon + 180), np.array(90 - pole_lat))
    axes = np.stack([towards_north, np.cross(pole, towards_north), pole])
    node_lon, node_lat = to_degrees(to_vectors(grid.node_lon - north_lon, grid.node_lat) @ axes)
    lon, lat = to_degrees(to_vectors(grid.lon - north_lon, grid.lat) @ axes)
    return dataclasses.replace(grid, node_lon=node_lon, node_lat=node_lat, lon=lon, lat=lat, parallels=False)
