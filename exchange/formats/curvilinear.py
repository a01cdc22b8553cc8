"""Infer the cells of a curvilinear grid, or of its halo, from their centres."""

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
SAME_CENTRE = 1e-4  # degrees: more than the error of single precision
BLANKS = (0, -1)  # what NEMO leaves in both coordinates where it skips a block of land


def from_centres(lon: Floats, lat: Floats, planar: bool = False) -> Grid:
    """Each corner is the mean of the four centres around it. Centres that are NaN give masked cells."""
    if min(lon.shape) < 2:
        raise InputError(f"cells cannot be inferred from centres of shape {lon.shape}. Add their bounds.")
    if (lon == lon[0]).all() and (lat == lat[:, :1]).all():
        return from_axes(lon[0], lat[:, 0], None, None, planar)
    if (lon == lon[:, :1]).all() and (lat == lat[0]).all():
        return _transposed(from_axes(lon[:, 0], lat[0], None, None, planar))

    unknown = np.isnan(lon + lat)
    for blank in BLANKS:
        same = (lon == blank) & (lat == blank)
        unknown |= same & (same.sum() > RIM)
    lon, lat = np.where(unknown, np.nan, lon), np.where(unknown, np.nan, lat)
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

    rim = np.concatenate([points[:RIM], points[-RIM:]])
    row, column = np.nonzero(~np.isnan(rim[..., 0]))
    tree = KDTree(rim[row, column])
    rows = []
    for inwards in (points, points[::-1]):
        last, inner = inwards[:2]
        beyond, step = 2 * last - inner, np.linalg.norm(last - inner, axis=1)
        known = np.flatnonzero(step > 0)
        distance, nearest = tree.query(beyond[known])
        meets = distance < step[known] / 2
        if known.size and meets.mean() >= MOSTLY:
            met, nearest = known[meets], nearest[meets]
            beyond[met] = rim[row[nearest], column[nearest]]
            # Steps are too uneven to go by next to the grid's poles, so the rest follow the majority.
            for direction in (1, -1):
                shifts = column[nearest] - direction * met
                partner = int(np.median(shifts)) + direction * np.arange(len(beyond))
                if (partner[met] == column[nearest]).mean() >= MOSTLY:
                    inside = (partner >= 0) & (partner < len(beyond))
                    beyond[inside] = rim[int(np.median(row[nearest])), partner[inside]]
        _continue_halo(inwards, beyond)
        rows.append(beyond[None])
    return np.concatenate([rows[0], points, rows[1]])


def _continue_halo(inwards: Floats, beyond: Floats) -> None:
    """Where the outer row repeats another, the row `beyond` it repeats the next one, however uneven the steps."""
    from scipy.spatial import KDTree

    known = np.flatnonzero(~np.isnan(inwards[0, :, 0]))
    reach = min(RIM, len(inwards) // 2)
    folds, seams = [(row, row + 1) for row in range(1, reach)], [(-row, -row - 1) for row in range(1, reach)]
    for depth, following in folds + seams:
        others = np.flatnonzero(~np.isnan(inwards[depth, :, 0]))
        distance, nearest = KDTree(inwards[depth, others]).query(inwards[0, known])
        twins = distance < np.radians(SAME_CENTRE)
        if known.size and twins.mean() >= MOSTLY:
            beyond[known[twins]] = inwards[following, others[nearest[twins]]]
            return


def _extend_into_holes(points: Floats) -> None:
    """Centres next to known ones are taken a step on from those."""
    turned = points.swapaxes(0, 1)
    for view in (points, points[::-1], turned, turned[::-1]):
        np.copyto(view[2:], 2 * view[1:-1] - view[:-2], where=np.isnan(view[2:]))


def with_true_halo(lon: Floats, lat: Floats, centres: tuple[Floats, Floats]) -> tuple[Floats, Floats] | None:
    """Corners by which columns with the same centres are the same cells, or None if the file's own will do.

    A halo's corners are often a guess by a program that took the grid for plainly periodic.
    """
    x, y = centres
    for width in range(1, min(RIM, x.shape[1] // 2)):
        west, east = np.s_[:, :width], np.s_[:, -width:]
        twins = (np.abs((x[west] - x[east] + 180) % 360 - 180) < SAME_CENTRE) & (abs(y[west] - y[east]) < SAME_CENTRE)
        if twins.mean() >= MOSTLY:
            break
    else:
        return None
    twins &= ~np.isnan(lon[west] + lat[west] + lon[east] + lat[east]).any(axis=-1)
    centre = to_vectors(x[west][twins], y[west][twins])
    first, last = (to_vectors(lon[side][twins], lat[side][twins]).mean(axis=1) for side in (west, east))
    differ = np.linalg.norm(first - last, axis=1) > np.radians(SAME_CENTRE)
    if not differ.any():
        return None
    first_fits = np.linalg.norm(first - centre, axis=1) <= np.linalg.norm(last - centre, axis=1)
    twins[twins] = differ
    lon, lat = lon.copy(), lat.copy()
    for values in (lon, lat):
        better = np.where(first_fits[differ, None], values[west][twins], values[east][twins])
        values[west][twins] = values[east][twins] = better
    return lon, lat
