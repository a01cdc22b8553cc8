"""Infer the cells of a curvilinear grid from their centres alone."""

import dataclasses

import numpy as np

from exchange import coordinates
from exchange.arrays import Floats
from exchange.errors import InputError
from exchange.formats.corners import cells_with_holes
from exchange.formats.rectilinear import from_axes
from exchange.grid import Grid
from exchange.mosaic import Tile
from exchange.sphere.vectors import to_degrees, to_vectors

RIM = 6  # rows and columns from the border, among which a side's neighbours are sought: more than any halo
MOSTLY = 0.8  # the share of a side that must meet other cells for it to be a seam or a fold


def from_centres(lon: Floats, lat: Floats, planar: bool = False) -> Grid:
    """Each corner is the mean of the four centres around it. Centres that are NaN give masked cells."""
    if min(lon.shape) < 2:
        raise InputError(f"cells cannot be inferred from centres of shape {lon.shape}. Add their bounds.")
    if (lon == lon[0]).all() and (lat == lat[:, :1]).all():
        return from_axes(lon[0], lat[:, 0], None, None, planar)
    if (lon == lon[:, :1]).all() and (lat == lat[0]).all():
        return _transposed(from_axes(lon[:, 0], lat[0], None, None, planar))

    unknown = np.isnan(lon + lat)
    x, y = coordinates.points(np.where(unknown, 0, lon), np.where(unknown, 0, lat), planar)
    points = np.stack([x, y], axis=-1) if planar else to_vectors(x, y)
    points[unknown] = np.nan
    for _ in range(2):
        points = _with_outer_rows(points.swapaxes(0, 1))
    if unknown.any():
        _extend_into_holes(points)
    nodes = ((points[1:, 1:] + points[:-1, :-1]) + (points[1:, :-1] + points[:-1, 1:])) / 4
    x, y = (nodes[..., 0], nodes[..., 1]) if planar else to_degrees(nodes)
    if not unknown.any():
        return Grid.from_nodes(x, y, (lon, lat), planar=planar)
    corners = coordinates.quadrilaterals(*lon.shape).reshape(*lon.shape, 4)
    x, y = (np.where(unknown[..., None], np.nan, values.ravel()[corners]) for values in (x, y))
    return cells_with_holes(x, y, (lon, lat), planar)


def _transposed(grid: Grid) -> Grid:
    order = np.arange(grid.size).reshape(grid.shape).T.ravel()
    tiles = (Tile(grid.tiles[0].name, grid.shape[::-1]),)
    return dataclasses.replace(grid, corners=grid.corners[order], lon=grid.lon[order], lat=grid.lat[order], tiles=tiles)


def _with_outer_rows(points: Floats) -> Floats:
    """A row more at each end: the grid's own centres where it meets itself (a seam, a fold), or else a step on."""
    from scipy.spatial import KDTree

    rim = np.concatenate([points[:RIM], points[-RIM:]]).reshape(-1, points.shape[-1])
    rim = rim[~np.isnan(rim).any(axis=1)]
    tree = KDTree(rim)
    rows = []
    for last, inner in ((points[0], points[1]), (points[-1], points[-2])):
        beyond, step = 2 * last - inner, np.linalg.norm(last - inner, axis=1)
        known = np.flatnonzero(step > 0)
        distance, nearest = tree.query(beyond[known])
        meets = distance < step[known] / 2
        if known.size and meets.mean() >= MOSTLY:
            beyond[known[meets]] = rim[nearest[meets]]
        rows.append(beyond[None])
    return np.concatenate([rows[0], points, rows[1]])


def _extend_into_holes(points: Floats) -> None:
    """Centres next to known ones are taken a step on from those."""
    turned = points.swapaxes(0, 1)
    for view in (points, points[::-1], turned, turned[::-1]):
        np.copyto(view[2:], 2 * view[1:-1] - view[:-2], where=np.isnan(view[2:]))
