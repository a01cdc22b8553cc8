"""Read SCRIP grid files: a list of cells, each with its own corners."""

import math
from pathlib import Path

import numpy as np
from netCDF4 import Dataset

from exchange import coordinates
from exchange.arrays import Flags, Floats
from exchange.errors import InputError
from exchange.formats.angles import read_degrees
from exchange.formats.netcdf import attribute, read_numbers, variable
from exchange.grid import Grid
from exchange.memory import check_fits
from exchange.sphere.vectors import to_vectors

SAME_CORNER = 1e-6  # radians: more than the error of single precision


def is_scrip(dataset: Dataset) -> bool:
    return any(name in dataset.variables for name in ("grid_corner_lon", "grid_corner_lat", "grid_center_lon"))


def read_scrip(dataset: Dataset, path: Path) -> Grid:
    lon, lat = _read_corners(dataset)
    active = _read_mask(dataset, len(lon))
    lon, lat = coordinates.points(*_without_fill(lon, lat, active))
    shape = _shape(dataset, lon, lat)
    grid = Grid.from_corners(lon.reshape(*shape, -1), lat.reshape(*shape, -1), _read_centres(dataset))
    return grid.with_mask(active.reshape(shape))


def _read_corners(dataset: Dataset) -> tuple[Floats, Floats]:
    """Longitudes and latitudes of shape (cells, corners)."""
    lon, lat = variable(dataset, "grid_corner_lon"), variable(dataset, "grid_corner_lat")
    if lon.ndim < 2 or 0 in lon.shape:
        raise InputError(f"grid_corner_lon has the shape {lon.shape}. It must be (grid_size, grid_corners).")
    axis = lon.dimensions.index("grid_corners") if "grid_corners" in lon.dimensions else -1
    corners = lon.shape[axis]
    check_fits(math.prod(lon.shape) // corners, corners)
    centre_units = attribute(dataset.variables.get("grid_center_lon", lon), "units")
    x, y = (np.moveaxis(values, axis, -1).reshape(-1, corners) for values in read_degrees(lon, lat, centre_units))
    return x, y


def _read_centres(dataset: Dataset) -> tuple[Floats, Floats] | None:
    """None if any is missing: the corners then give them."""
    if not {"grid_center_lon", "grid_center_lat"} <= dataset.variables.keys():
        return None
    corner_units = attribute(dataset["grid_corner_lon"], "units") or "degrees"
    lon, lat = read_degrees(dataset["grid_center_lon"], dataset["grid_center_lat"], corner_units)
    return None if np.isnan(lon + lat).any() else (lon, lat)


def _read_mask(dataset: Dataset, cells: int) -> Flags:
    if "grid_imask" not in dataset.variables:
        return np.ones(cells, dtype=bool)
    mask = dataset["grid_imask"]
    if math.prod(mask.shape) != cells:
        raise InputError(f"grid_imask has the shape {mask.shape}. It must have one value for each of {cells} cells.")
    return read_numbers(mask).ravel() > 0


def _without_fill(lon: Floats, lat: Floats, active: Flags) -> tuple[Floats, Floats]:
    """Corners that are fill repeat the one before. A masked cell with no corner at all becomes a point."""
    present = ~(np.isnan(lon) & np.isnan(lat))
    if present.all():
        return lon, lat
    shapeless = active & (present.sum(axis=1) < 3) & ~present.all(axis=1)
    if shapeless.any():
        raise InputError(
            f"cell {shapeless.argmax()} has fill values for corners. Give it three or more, or set its grid_imask to 0."
        )
    first = present.argmax(axis=1, keepdims=True)
    kept = np.maximum.accumulate(np.where(present, np.arange(lon.shape[1]), first), axis=1)
    lon, lat = np.take_along_axis(lon, kept, axis=1), np.take_along_axis(lat, kept, axis=1)
    nowhere = ~present.any(axis=1)
    lon[nowhere] = lat[nowhere] = 0
    return lon, lat


def _shape(dataset: Dataset, lon: Floats, lat: Floats) -> tuple[int, ...]:
    """(rows, columns) from `grid_dims`, as far as the cells bear it out, or else (cells,)."""
    dims = read_numbers(dataset["grid_dims"]).ravel() if "grid_dims" in dataset.variables else np.empty(0)
    if dims.size != 2 or not (dims >= 1).all() or np.floor(dims).prod() != len(lon):
        return (len(lon),)
    columns, rows = map(int, dims)
    swapped = not _rows_touch(lon, lat, columns) and _rows_touch(lon, lat, rows)
    return (columns, rows) if swapped else (rows, columns)


def _rows_touch(lon: Floats, lat: Floats, columns: int) -> bool:
    """Whether, with rows this long, the first cell of each row shares a corner with that of the next."""
    corners = to_vectors(lon[::columns], lat[::columns])
    gaps = np.abs(corners[1:, :, None] - corners[:-1, None, :]).max(axis=-1)
    return bool((gaps.min(axis=(1, 2)) < SAME_CORNER).all())
