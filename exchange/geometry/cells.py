"""A grid's cells as the convex pieces that the kernels work on."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from exchange.arrays import Floats, Indices
from exchange.errors import InputError
from exchange.geometry.parts import Parts, widened
from exchange.sphere.compiled import on_threads, thread_count
from exchange.sphere.intersect import ROWS, Pieces, measure
from exchange.sphere.parallels import WIDEST
from exchange.sphere.places import place
from exchange.sphere.sums import sum_by
from exchange.sphere.tidy import CONCAVE, CONVEX, FARTHEST, TOO_LARGE, tidy, triangulate

if TYPE_CHECKING:
    from exchange.grid import Grid

BATCH = 32_768  # cells: large enough to hide Python's overhead, small enough to stay in cache


def batches(cells: Indices) -> Iterator[Indices]:
    """Runs of cells, enough of them to keep every thread busy. There is always at least one."""
    size = min(BATCH, max(256, len(cells) // (4 * thread_count())))
    return (cells[first : first + size] for first in range(0, max(len(cells), 1), size))


def cell_areas(grid: Grid, cells: Indices) -> Floats:
    """The areas of some cells, on the unit sphere."""

    def areas(batch: Indices) -> Floats:
        pieces = pieces_of(grid, batch)
        return sum_by(pieces.cell, pieces.area, len(batch))

    return np.concatenate(list(on_threads(areas, batches(cells))))


def pieces_of(grid: Grid, cells: Indices) -> Pieces:
    """The pieces in order of their `cell`, which is a position in `cells`. A cell with no area has none."""
    require_cells(grid)
    if grid.parts is None:
        return measured(_convex(grid, cells, grid, cells))
    position, rows = grid.parts.of(cells)
    plain = np.setdiff1d(np.arange(len(cells), dtype=np.int32), position)
    whole, parts = _convex(grid, cells[plain], grid, cells[plain]), _convex(grid, cells[position], grid.parts, rows)
    return measured(_merged(whole._replace(cell=plain[whole.cell]), parts._replace(cell=position[parts.cell])))


def require_cells(grid: Grid) -> None:
    if not grid.has_cells:
        raise InputError(
            f"{grid.name} has points but no cells, so it has no areas and nothing can be conserved on it. "
            "Give a grid with cell corners, or use a method that needs only points, such as the nearest neighbour."
        )


def _convex(grid: Grid, cells: Indices, outlines: Grid | Parts, rows: Indices) -> Pieces:
    """The pieces of some `rows` of `outlines`, which belong to `cells`."""
    if grid.parallels:
        return _boxes(outlines, rows)
    pieces = _polygons(grid, cells, *corner_vectors(grid, rows, outlines))
    return pieces._replace(area=pieces.area * grid.scale**2, scale=grid.scale, planar=grid.planar)


def _merged(one: Pieces, other: Pieces) -> Pieces:
    width = max(one.corners.shape[1], other.corners.shape[1])
    one = one._replace(corners=widened(one.corners, width))
    other = other._replace(corners=widened(other.corners, width) + np.int32(len(one.nodes)))
    order = np.argsort(np.concatenate([one.cell, other.cell]), kind="stable")
    rows = {name: np.concatenate([getattr(one, name), getattr(other, name)]) for name in ROWS}
    ordered: dict[str, Any] = {name: array[order] if len(array) else array for name, array in rows.items()}
    return one._replace(nodes=np.concatenate([one.nodes, other.nodes]), **ordered)


def rescaled(pieces: Pieces, scale: float) -> Pieces:
    """Planar pieces in the units of a larger grid. Scales are powers of two, so no digit changes."""
    if scale == pieces.scale:
        return pieces
    shrink = pieces.scale / scale
    return measured(pieces._replace(nodes=pieces.nodes * [shrink, shrink, 1], scale=scale))


def measured(pieces: Pieces) -> Pieces:
    """The pieces with their bounds filled in."""
    pieces = pieces._replace(bounds=np.empty((len(pieces.cell), 6), np.float32))
    measure(pieces, np.empty((max(pieces.corners.shape[1], 4), 3)))
    return pieces


def blank_pieces(size: int, width: int = 0) -> Pieces:
    """Room for pieces, and for their outlines if these have a `width` in corners."""
    outlines = size if width else 0
    return Pieces(
        cell=np.empty(0, np.int32),
        area=np.empty(size),
        bounds=np.empty((0, 6), np.float32),
        nodes=np.empty((outlines * width, 3)),
        corners=np.empty((0, width), np.int32),
        counts=np.empty(outlines, np.int32),
        boxes=np.empty((outlines, 4)),
    )


def _boxes(grid: Grid | Parts, cells: Indices) -> Pieces:
    south_west, north_east = grid.corners[cells, 0], grid.corners[cells, 2]
    lon, lat = grid.node_lon, grid.node_lat
    boxes = np.stack([lon[south_west], lon[north_east], lat[south_west], lat[north_east]], axis=1)
    cell = np.arange(len(cells), dtype=np.int32)
    for low, high in ((0, 1), (2, 3)):
        parts = np.ceil((boxes[:, high] - boxes[:, low]) / WIDEST).astype(np.int64)
        if (parts == 1).all():
            continue
        part = np.arange(parts.sum()) - np.repeat(np.cumsum(parts) - parts, parts)
        boxes, cell, parts = np.repeat(boxes, parts, axis=0), np.repeat(cell, parts), np.repeat(parts, parts)
        start, step = boxes[:, low].copy(), (boxes[:, high] - boxes[:, low]) / parts
        boxes[:, low] = start + part * step
        boxes[:, high] = np.where(part + 1 < parts, start + (part + 1) * step, boxes[:, high])
    return blank_pieces(len(cell))._replace(cell=cell, counts=np.zeros(len(cell), np.int32), boxes=boxes)


def node_vectors(grid: Grid, nodes: Indices, outlines: Grid | Parts | None = None) -> Floats:
    """Some nodes of a grid, or of its parts, as points on the unit sphere or in the kernels' plane."""
    outlines, points = outlines or grid, np.empty((len(nodes), 3))
    lon, lat = outlines.node_lon.view(), outlines.node_lat.view()
    lon.flags.writeable = lat.flags.writeable = False  # as shared grids are, so that one compilation serves both
    place(lon, lat, nodes.astype(np.int64, copy=False), grid.planar, grid.scale, points)
    return points


def corner_vectors(grid: Grid, rows: Indices, outlines: Grid | Parts | None = None) -> tuple[Floats, Indices]:
    """The nodes that some cells or parts use, as points, and the corners of each among them."""
    corners = (outlines or grid).corners[rows]
    first, last = (corners.min(), corners.max()) if corners.size else (0, -1)
    if last - first > 4 * corners.size:  # scattered nodes are quicker to repeat than to seek out
        own = np.arange(corners.size, dtype=np.int32).reshape(corners.shape)
        return node_vectors(grid, corners.ravel(), outlines), own
    corners -= first
    used = np.zeros(last + 1 - first, dtype=bool)
    used[corners] = True
    nodes = node_vectors(grid, first + np.flatnonzero(used), outlines)
    return nodes, np.ascontiguousarray((np.cumsum(used, dtype=np.int32) - 1)[corners])


def tidied(nodes: Floats, corners: Indices) -> tuple[Indices, Indices, Floats]:
    """Make each row of `corners` counter-clockwise and free of repeats, and give its count, kind and area."""
    counts, kinds, area = np.empty(len(corners), np.int32), np.empty(len(corners), np.int8), np.empty(len(corners))
    tidy(nodes, corners, counts, kinds, area, np.empty((corners.shape[1], 3)))
    return counts, kinds, area


def _polygons(grid: Grid, cells: Indices, nodes: Floats, corners: Indices) -> Pieces:
    counts, kinds, area = tidied(nodes, corners)
    cell = np.arange(len(cells), dtype=np.int32)

    _refuse_too_large(grid, cells[kinds == TOO_LARGE])
    concave = cell[kinds == CONCAVE]
    if concave.size:
        triangles = _triangles(grid, cells[concave], nodes, corners[concave], counts[concave])
        whole, rows = area, np.where(kinds == CONCAVE, corners.shape[1] - 2, 1)
        cell = np.repeat(cell, rows)
        corners, counts, kinds, area = corners[cell], counts[cell], kinds[cell], area[cell]
        split = kinds == CONCAVE
        counts[split], kinds[split], area[split] = tidied(nodes, triangles)
        corners[split] = triangles
        # An outline that winds round much of the sphere can have ears that are not inside it.
        astray = np.abs(np.bincount(cell, area) - whole) > 1e-9
        _refuse_too_large(grid, cells[astray])
        kinds[astray[cell]] = TOO_LARGE

    real = kinds == CONVEX
    if not real.all():
        cell, area, corners, counts = cell[real], area[real], corners[real], counts[real]
    return blank_pieces(0)._replace(cell=cell, area=area, nodes=nodes, corners=corners, counts=counts)


def _refuse_too_large(grid: Grid, cells: Indices) -> None:
    if (active := cells[grid.mask[cells]]).size:
        raise InputError(
            f"{grid.name}: {grid.locate(active[0])} is too large for great-circle edges. It must lie within a "
            f"hemisphere, with its corners under {FARTHEST}° apart. Split the cell, or mask it."
        )


def _triangles(grid: Grid, cells: Indices, nodes: Floats, corners: Indices, counts: Indices) -> Indices:
    """Concave cells as two triangles fewer than the width of `corners`, padded to that width. Spare ones are empty."""
    width = corners.shape[1]
    triangles = np.zeros((len(cells), width - 2, 3), np.int32)
    triangulate(nodes, corners, counts, triangles, np.empty((width, 3)))
    crossed = cells[(counts < 0) & grid.mask[cells]]
    if crossed.size:
        raise InputError(
            f"{grid.name}: the edges of {grid.locate(crossed[0])} cross each other. "
            "List each cell's corners in order around it, or mask the cell."
        )
    triangles[counts < 0] = 0
    return widened(triangles.reshape(-1, 3), width)
