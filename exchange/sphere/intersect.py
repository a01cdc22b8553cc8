"""Overlaps between convex pieces of cells."""

from typing import NamedTuple

import numpy as np

from exchange.arrays import Floats, Indices
from exchange.sphere.compiled import inner, kernel
from exchange.sphere.parallels import Box, area_in_band, box_area, common_box, hull
from exchange.sphere.polygon import (
    PLANE,
    clip,
    dot,
    is_sliver,
    minus,
    on_surface,
    perimeter,
    signed_area,
    store,
    vertex,
)
from exchange.sphere.tidy import gather
from exchange.sphere.tree import Bounds, Tree, search

_EVERYWHERE = (0.0, 360.0, -90.0, 90.0)
_SINGLE_ROUNDING = 1.2e-7


class Pieces(NamedTuple):
    """Convex shapes, each a part of one cell.

    A piece is a great-circle polygon of `counts` corners, cut to the latitudes of its row in `boxes` if there are
    any. A piece with no corners is that box itself. Planar `nodes` are in units of `scale`, but `area` is not.
    """

    cell: Indices
    area: Floats
    bounds: Bounds
    nodes: Floats
    corners: Indices
    counts: Indices
    boxes: Floats
    scale: float = 1.0
    planar: bool = False


#: The arrays of `Pieces` that have a row for each piece, if they have any.
ROWS = ("cell", "area", "bounds", "corners", "counts", "boxes")


class Workspace(NamedTuple):
    held: Floats
    passing: Floats
    clipped: Floats
    outline: Floats


def workspace(held: Pieces, passing: Pieces) -> Workspace:
    most = max(held.corners.shape[1], 4) + max(passing.corners.shape[1], 4)
    return Workspace(np.empty((most, 3)), np.empty((most, 3)), np.empty((2, most + 2, 3)), np.empty((6 * most, 4)))


@inner
def _box(pieces: Pieces, piece: int) -> Box:
    if len(pieces.boxes) == 0:
        return _EVERYWHERE
    return pieces.boxes[piece, 0], pieces.boxes[piece, 1], pieces.boxes[piece, 2], pieces.boxes[piece, 3]


@inner
def _polygon(pieces: Pieces, piece: int, points: Floats) -> int:
    count = int(np.int64(pieces.counts[piece]))
    if count == 0:
        return hull(_box(pieces, piece), points)
    gather(pieces.nodes, pieces.corners[piece], count, points)
    return count


@kernel
def measure(pieces: Pieces, points: Floats) -> None:
    """Fill in the bounds of all pieces, and the areas of boxes."""
    for piece in range(len(pieces.cell)):
        count = _polygon(pieces, piece, points)
        if pieces.counts[piece] == 0:
            pieces.area[piece] = box_area(_box(pieces, piece))
        x = y = z = 0.0
        for k in range(count):
            x, y, z = x + points[k, 0], y + points[k, 1], z + points[k, 2]
        centre = on_surface((x / count, y / count, z / count))
        # The sphere rises above the flat polygon by at most half the square of the longest chord from its centre.
        bulge = 0.0
        for k in range(0 if centre[2] == PLANE else count):
            chord = minus(vertex(points, k), centre)
            bulge = max(bulge, dot(chord, chord) / 2)
        for axis in range(3):
            least = greatest = centre[axis]
            for k in range(count):
                least, greatest = min(least, points[k, axis]), max(greatest, points[k, axis])
            pieces.bounds[piece, axis] = least - bulge - _SINGLE_ROUNDING
            pieces.bounds[piece, axis + 3] = greatest + bulge + _SINGLE_ROUNDING


@kernel
def measure_perimeters(pieces: Pieces, points: Floats, perimeters: Floats) -> None:
    """Fill in the perimeter of the polygon that holds each piece."""
    for piece in range(len(perimeters)):
        perimeters[piece] = perimeter(points, _polygon(pieces, piece, points))


@inner
def _overlap(
    held: Pieces, i: int, passing: Pieces, j: int, sides: int, held_is_cut: bool, work: Workspace
) -> tuple[float, Floats, int, Box]:
    """The area, polygon and box that two pieces share. `work.passing` holds the second one's polygon."""
    box, other = _box(held, i), _box(passing, j)
    if held.counts[i] == 0 and passing.counts[j] == 0:
        box = common_box(box, other)
        return box_area(box), work.held, 0, box
    south, north = max(box[2], other[2]), min(box[3], other[3])
    band = (0.0, 0.0, south, north)
    if south >= north:
        return 0.0, work.held, 0, band

    # Cutting the smaller piece keeps more digits, and often leaves it whole.
    count = _polygon(held, i, work.held)
    if held_is_cut or held.area[i] <= passing.area[j]:
        whole, own = held.area[i], box
        points, count, changed = clip(work.held, count, work.passing, sides, work.clipped)
    else:
        whole, own = passing.area[j], other
        points, count, changed = clip(work.passing, sides, work.held, count, work.clipped)

    if count < 3:
        area = 0.0
    elif not changed and south == own[2] and north == own[3]:
        area = whole
    elif south > -90 or north < 90:
        area = area_in_band(points, count, south, north, work.outline)
    else:
        area = signed_area(points, count)
        area = 0.0 if is_sliver(points, count, area) else area * held.scale**2
    return area, points, count, band


@kernel
def intersect(
    held: Pieces,
    tree: Tree,
    passing: Pieces,
    held_is_cut: bool,
    work: Workspace,
    candidates: Indices,
    pairs: Indices,
    shapes: Pieces,
) -> int:
    """Count the overlaps, and record as many as fit: the two pieces in `pairs`, and the rest in `shapes`.

    Outlines are recorded only if `shapes` has nodes. They may have edges too short to have a direction, so they
    can be cut but cannot cut: `held_is_cut` says that `held` is such a result.
    """
    found = 0
    for j in range(len(passing.cell)):
        near = search(tree, passing.bounds[j], candidates)
        sides = _polygon(passing, j, work.passing) if near else 0
        for k in range(near):
            i = int(np.int64(candidates[k]))
            area, points, count, box = _overlap(held, i, passing, j, sides, held_is_cut, work)
            if area <= 0:
                continue
            if found < len(pairs):
                pairs[found, 0], pairs[found, 1], shapes.area[found] = i, j, area
                if len(shapes.nodes):
                    shapes.counts[found] = count
                    for side in range(4):
                        shapes.boxes[found, side] = box[side]
                    for corner in range(count):
                        store(shapes.nodes, found * shapes.corners.shape[1] + corner, vertex(points, corner))
            found += 1
    return found
