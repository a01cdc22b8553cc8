"""Find the cell under each pixel of a map, so that drawing costs the same for any number of cells.

A column of pixels is a meridian. Sorted from south to north, the places where a cell's edges cross it pair up into
the spans that lie inside the cell. That holds for concave cells, across the seam and around the poles.
"""

from dataclasses import dataclass

import numpy as np

from exchange.arrays import Floats, Indices
from exchange.errors import InputError
from exchange.geometry.parts import as_polygons
from exchange.grid import Grid

NOTHING = -1
PIXELS = 2160  # along the longer side
MARGIN = 0.04  # of the longer side, around a regional grid
BATCH = 16_384  # polygons whose crossings are held at once
MOST_PIXELS = 5 * PIXELS**2  # for one batch: only cells with scrambled corners come near it


@dataclass(frozen=True)
class Window:
    """Square pixels of side `step`, from a south-west corner. On the sphere, a whole number of them make a turn."""

    west: float
    south: float
    step: float
    rows: int
    columns: int

    @property
    def extent(self) -> tuple[float, float, float, float]:
        return self.west, self.west + self.step * self.columns, self.south, self.south + self.step * self.rows

    def centres(self) -> tuple[Floats, Floats]:
        x, y = np.arange(self.columns) + 0.5, np.arange(self.rows) + 0.5
        return self.west + self.step * x, self.south + self.step * y


GLOBE = Window(-180, -90, 360 / PIXELS, PIXELS // 2, PIXELS)


def window_around(grid: Grid) -> Window:
    """The grid's ground and a margin, or the globe if that is not much more."""
    grid = as_polygons(grid)[0]
    x, y = grid.node_lon, grid.node_lat
    west, width = (x.min(), np.ptp(x)) if grid.planar else _longitudes_spanned(grid, x)
    margin = MARGIN * max(width, np.ptp(y)) or 1.0
    south, north = y.min() - margin, y.max() + margin
    if not grid.planar:
        if width > 170:  # nearer half a turn, edges bulge far beyond their corners
            return GLOBE
        bulge = 0 if grid.parallels else _highest_bulge(grid)
        south, north = max(south - bulge, -90), min(north + bulge, 90)
    width += 2 * margin
    step = max(width, north - south) / PIXELS
    if not grid.planar:
        step = 360 / np.ceil(360 / step)
    return Window(west - margin, south, step, int((north - south) / step), int(width / step))


def _longitudes_spanned(grid: Grid, lon: Floats) -> tuple[float, float]:
    """The west and the width of what the widest gap between longitudes leaves."""
    if grid.parallels and np.ptp(lon[grid.corners], axis=1).max() >= 180:
        return -180, 360
    lon = np.unique((lon + 180) % 360 - 180)
    gaps = np.diff(lon, append=lon[0] + 360)
    return lon[(gaps.argmax() + 1) % lon.size], 360 - gaps.max()


def _highest_bulge(grid: Grid) -> float:
    """Degrees by which a great-circle edge can pass the latitude of its ends."""
    lon = grid.node_lon[grid.corners]
    half = np.radians(np.abs((lon - np.roll(lon, 1, axis=1) + 180) % 360 - 180).max()) / 2
    return np.degrees(np.arcsin(np.tan(half / 2) ** 2))


def cells_under(grid: Grid, window: Window) -> Indices:
    """A cell's number, or `NOTHING`, for each pixel, with row 0 in the south. Of overlapping cells, the last shows."""
    image = np.full((window.rows, window.columns), NOTHING, np.int32)
    grid, owner = as_polygons(grid)
    for first in range(0, grid.size, BATCH):
        batch = grid.corners[first : first + BATCH]
        polygon, column, row = _crossings(grid, grid.node_lon[batch], grid.node_lat[batch], window)
        order = np.lexsort((row, column, polygon))
        bottom, top = order[::2], order[1::2]
        span, rows = _runs(row[bottom], row[top])
        image[rows, column[bottom][span]] = owner[first + polygon[bottom][span]]
    return image


def _crossings(grid: Grid, x: Floats, y: Floats, window: Window) -> tuple[Indices, Indices, Indices]:
    """The polygon, the column and the first row above, wherever an edge crosses the middle of a column."""
    x, y = np.hstack([x, x[:, :1]]), np.hstack([y, y[:, :1]])
    straight = grid.planar or grid.parallels
    x, y, turns = (x, y, np.zeros(1, int)) if straight else _closed_over_poles(x, y)
    # Turns are added as whole numbers of columns, so that no round-off keeps an outline from closing.
    turn = round(360 / window.step)
    columns = np.ceil((x - window.west) / window.step - 0.5).astype(np.int64) + turn * turns
    x = x + 360 * turns
    before, after = columns[:, :-1].ravel(), columns[:, 1:].ravel()
    edge, column = _runs(np.minimum(before, after), np.maximum(before, after))
    polygon, corner = np.divmod(edge, x.shape[1] - 1)

    at = window.west + window.step * (column + 0.5)
    ends = x[polygon, corner], y[polygon, corner], x[polygon, corner + 1], y[polygon, corner + 1]
    height = _on_line(at, *ends) if straight else _on_great_circle(at, *ends)
    row = np.clip(np.ceil((height - window.south) / window.step - 0.5), 0, window.rows).astype(np.int64)
    if not grid.planar:
        column %= turn
    seen = (column >= 0) & (column < window.columns)
    return polygon[seen], column[seen], row[seen]


def _closed_over_poles(lon: Floats, lat: Floats) -> tuple[Floats, Floats, Indices]:
    """Outlines, and the turns that undo their jumps. One that has gone round a pole returns along the map's edge."""
    turns = -np.cumsum(np.round(np.diff(lon, axis=1, prepend=lon[:, :1]) / 360), axis=1).astype(np.int64)
    pole = np.copysign(90, lat.sum(axis=1, keepdims=True))
    back = [-1, 0]
    return np.hstack([lon, lon[:, back]]), np.hstack([lat, pole, pole]), np.hstack([turns, turns[:, back]])


def _on_line(x: Floats, x0: Floats, y0: Floats, x1: Floats, y1: Floats) -> Floats:
    return y0 + (y1 - y0) * np.divide(x - x0, x1 - x0, out=np.zeros_like(x), where=x1 != x0)


def _on_great_circle(lon: Floats, lon0: Floats, lat0: Floats, lon1: Floats, lat1: Floats) -> Floats:
    """Latitudes. An edge with an end on a pole follows a meridian there, and changes its longitude on the pole."""
    slope0, slope1 = np.tan(np.radians(lat0)), np.tan(np.radians(lat1))
    rise = slope0 * np.sin(np.radians(np.abs(lon1 - lon))) + slope1 * np.sin(np.radians(np.abs(lon - lon0)))
    lat = np.degrees(np.arctan2(rise, np.sin(np.radians(np.abs(lon1 - lon0)))))
    return np.where(np.abs(lat0) == 90, lat0, np.where(np.abs(lat1) == 90, lat1, lat))


def _runs(start: Indices, stop: Indices) -> tuple[Indices, Indices]:
    """All the integers of some ranges, and before them the range that each comes from."""
    lengths = stop - start
    if lengths.sum() > MOST_PIXELS:
        raise InputError("the cells cover each other too often to be drawn. `coupler grid info` tells what is wrong.")
    run = np.repeat(np.arange(len(lengths)), lengths)
    return run, np.arange(len(run)) + (stop - np.cumsum(lengths))[run]
