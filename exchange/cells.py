"""A grid's cells as the convex pieces that the kernels work on."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from exchange.arrays import Floats, Indices
from exchange.errors import InputError
from exchange.sphere.compiled import on_threads, thread_count
from exchange.sphere.intersect import Pieces, measure
from exchange.sphere.parallels import WIDEST
from exchange.sphere.sums import sum_by
from exchange.sphere.tidy import CONCAVE, CONVEX, FARTHEST, TOO_LARGE, tidy, triangulate
from exchange.sphere.vectors import to_vectors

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
    return measured(_boxes(grid, cells) if grid.parallels else _polygons(grid, cells))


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


def _boxes(grid: Grid, cells: Indices) -> Pieces:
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


def corner_vectors(grid: Grid, cells: Indices) -> tuple[Floats, Indices]:
    """The nodes that some cells use, as unit vectors, and each cell's corners among them."""
    corners = grid.corners[cells]
    first, last = (corners.min(), corners.max()) if corners.size else (0, -1)
    corners -= first
    used = np.zeros(last + 1 - first, dtype=bool)
    used[corners] = True
    nodes = to_vectors(grid.node_lon[first : last + 1][used], grid.node_lat[first : last + 1][used])
    return nodes, np.ascontiguousarray((np.cumsum(used, dtype=np.int32) - 1)[corners])


def tidied(nodes: Floats, corners: Indices) -> tuple[Indices, Indices, Floats]:
    """Make each row of `corners` counter-clockwise and free of repeats, and give its count, kind and area."""
    counts, kinds, area = np.empty(len(corners), np.int32), np.empty(len(corners), np.int8), np.empty(len(corners))
    tidy(nodes, corners, counts, kinds, area, np.empty((corners.shape[1], 3)))
    return counts, kinds, area


def _polygons(grid: Grid, cells: Indices) -> Pieces:
    nodes, corners = corner_vectors(grid, cells)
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
    return np.pad(triangles.reshape(-1, 3), ((0, 0), (0, width - 3)), mode="edge")
