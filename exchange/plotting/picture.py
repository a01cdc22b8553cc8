"""A picture of a grid itself: its cells, tiles and mask."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from exchange.arrays import Flags, Indices
from exchange.errors import InputError
from exchange.files import output_file
from exchange.grid import Grid
from exchange.plotting.maps import POLAR_CAP, View, draw_map, draw_pixels, polar_view, view_of
from exchange.plotting.raster import GLOBE, NOTHING

MASKED = "#bdbdbd"
TILES = ("#7db7e8", "#f7b977", "#8fd38a", "#f29b9b", "#c0a5e0", "#f0e070", "#7fd8d0", "#eeaad8", "#c9a98a", "#c2d66b")
CELL_EDGE, TILE_EDGE = (40, 40, 70, 170), (150, 0, 30, 255)
FADING = (3, 16)  # pixels across: the edges of smaller cells fade, or they would hide all else
SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


def plot_grid(grid: Grid, path: Path) -> None:
    suffix = path.suffix.lower() or ".png"
    if suffix not in SUFFIXES:
        raise InputError(f"{path}: a picture cannot be saved as {suffix}. End its name with {', '.join(SUFFIXES)}.")
    with output_file(path) as draft:
        grid_figure(grid).savefig(draft, format=suffix[1:], dpi=130)


def grid_figure(grid: Grid) -> Figure:
    """One map, and under a map of the globe's cells a view of each pole."""
    view = view_of(grid)
    tile = np.repeat(np.arange(len(grid.tiles)), [each.size for each in grid.tiles])
    if view.window == GLOBE and grid.has_cells:
        figure = Figure(figsize=(12, 11.5), layout="constrained")
        panels = figure.subplot_mosaic("MM;NS", height_ratios=(6, 5))
        for name, pole, title in (("N", 1, "North pole"), ("S", -1, "South pole")):
            _draw_grid(panels[name], polar_view(view, pole), tile)
            panels[name].set_title(title)
    else:
        height = np.clip(11 * view.window.rows / view.window.columns, 2, 9)
        figure = Figure(figsize=(12, height + 1.3), layout="constrained")
        panels = figure.subplot_mosaic("M")
    _draw_grid(panels["M"], view, tile)

    counts = f"{grid.size:,} {'cells' if grid.has_cells else 'points'}, {np.count_nonzero(grid.mask):,} active"
    panels["M"].set_title(f"{Path(grid.name).name}: {counts}", parse_math=False)
    names = [each.name for each in grid.tiles] if 1 < len(grid.tiles) <= len(TILES) else ["active"]
    keys = [Patch(color=colour, label=name) for colour, name in zip(TILES, names, strict=False)]
    keys.append(Patch(color=MASKED, label="masked"))
    figure.legend(handles=keys, loc="outside lower center", ncols=len(keys), frameon=False)
    return figure


def _draw_grid(axes: Axes, view: View, tile: Indices) -> None:
    colour = np.where(view.grid.mask, 1 + tile % len(TILES), 0)
    draw_map(axes, view, colour, cmap=ListedColormap([MASKED, *TILES]), vmin=-0.5, vmax=len(TILES) + 0.5)
    if not view.grid.has_cells:
        return
    lines = np.zeros((*view.cells.shape, 4), np.uint8)
    covered = view.cells != NOTHING
    pixels = np.bincount(view.cells[covered], minlength=view.grid.size)
    edges = _changes(view.cells) & covered
    lines[edges] = CELL_EDGE
    lines[edges, 3] = np.interp(np.sqrt(pixels[view.cells[edges]]), FADING, (0, CELL_EDGE[3]))
    tiles = np.where(covered, tile[view.cells], NOTHING)
    borders = _changes(tiles) | _changes(tiles[::-1, ::-1])[::-1, ::-1]
    if view.pole:  # the rim of the view is no border
        borders &= np.hypot(*np.meshgrid(*view.window.centres())) < POLAR_CAP - 2 * view.window.step
    lines[borders] = TILE_EDGE
    draw_pixels(axes, view, lines)


def _changes(labels: Indices) -> Flags:
    """The pixels that differ from the one to their south or west."""
    south, west = np.diff(labels, axis=0, prepend=labels[:1]), np.diff(labels, axis=1, prepend=labels[:, :1])
    return (south != 0) | (west != 0)
