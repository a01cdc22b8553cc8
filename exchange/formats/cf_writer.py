"""Describe a grid in a netCDF file by the CF conventions, so that xarray and CDO know its cells."""

from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np
from netCDF4 import Dataset

from exchange.arrays import Floats
from exchange.grid import Grid

_AXES = {"lon": ("longitude", "degrees_east", "X"), "lat": ("latitude", "degrees_north", "Y")}
_SLAB = 65_536  # cells written at once: all their corners together would outweigh the grid


@dataclass(frozen=True)
class CFGrid:
    """What a variable on the grid needs: its last `dimensions`, and some `attributes`."""

    dimensions: tuple[str, ...]
    attributes: dict[str, str]
    #: Writes the coordinates. A classic file is rewritten by each definition after its first value, so call it last.
    fill: Callable[[], None]


def unused(name: str, taken: Collection[str]) -> str:
    while name in taken:
        name += "_"
    return name


def define_grid(dataset: Dataset, grid: Grid, taken: Collection[str] = ()) -> CFGrid:
    """As (lat, lon) if it is rectilinear, (row, column) if it is one tile, or else (cell), avoiding `taken` names."""
    axes = _rectilinear_axes(grid)
    names = {axis: unused(axis, taken) for axis in _AXES}
    kinds = ("lat", "lon") if axes else ("row", "column") if len(grid.shape) == 2 else ("cell",)
    dimensions = tuple(unused(kind, taken) for kind in kinds)
    corner = unused("bound" if axes else "corner", taken)
    for dimension, size in zip((*dimensions, corner), (*grid.shape, 2 if axes else grid.corners.shape[1]), strict=True):
        if dimension not in dataset.dimensions:
            dataset.createDimension(dimension, size)

    for axis, (standard_name, units, letter) in _AXES.items():
        own = (names[axis],) if axes else dimensions
        centres = dataset.createVariable(names[axis], "f8", own)
        centres.setncatts({"standard_name": standard_name, "units": units, "bounds": unused(f"{axis}_bnds", taken)})
        if axes:
            centres.axis = letter
        dataset.createVariable(centres.bounds, "f8", (*own, corner))

    def fill() -> None:
        for axis in _AXES:
            variable = dataset[names[axis]]
            bounds = dataset[variable.bounds]
            if axes:
                variable[:], bounds[:] = axes[axis]
            else:
                step = max(1, _SLAB * grid.shape[0] // grid.size)
                for rows in (slice(first, first + step) for first in range(0, grid.shape[0], step)):
                    variable[rows] = getattr(grid, axis).reshape(grid.shape)[rows]
                    bounds[rows] = getattr(grid, f"node_{axis}")[grid.corners.reshape(bounds.shape)[rows]]

    return CFGrid(dimensions, {} if axes else {"coordinates": f"{names['lon']} {names['lat']}"}, fill)


def _rectilinear_axes(grid: Grid) -> dict[str, tuple[Floats, Floats]] | None:
    """The 1-D centres and bounds of a grid whose rows and columns are all alike."""
    if not grid.parallels or len(grid.shape) != 2:
        return None
    axes = {}
    for axis, across, centres, nodes in (("lon", 0, grid.lon, grid.node_lon), ("lat", 1, grid.lat, grid.node_lat)):
        table = np.stack([centres, nodes[grid.corners[:, 0]], nodes[grid.corners[:, 2]]]).reshape(3, *grid.shape)
        first = table.take([0], axis=across + 1)
        middle, low, high = first.reshape(3, -1)
        steps = np.diff(middle)
        if (table != first).any() or not ((steps > 0).all() or (steps < 0).all()):
            return None
        axes[axis] = middle, np.stack([high, low] if (steps < 0).any() else [low, high], axis=1)
    return axes
