"""Write Gridspec mosaics and supergrid tiles, with the variables of `make_solo_mosaic` and `make_hgrid`."""

import math
from collections.abc import Sequence

import numpy as np
from netCDF4 import Dataset

from exchange.arrays import Floats
from exchange.formats.fms import add_array, add_string, add_strings
from exchange.grid import Grid
from exchange.mosaic import Border, tile_cells
from exchange.sphere.vectors import EARTH_RADIUS, sin_cos, to_degrees, to_vectors


def fill_mosaic(dataset: Dataset, grid: Grid, name: str, tile_files: Sequence[str]) -> None:
    tiles = [tile.name for tile in grid.tiles]
    links = {"children": "gridtiles", "contact_regions": "contacts", "grid_descriptor": ""}
    add_string(dataset, "mosaic", name, standard_name="grid_mosaic_spec", **links)
    add_string(dataset, "gridlocation", "./", standard_name="grid_file_location")
    add_strings(dataset, "gridfiles", "ntiles", tile_files)
    add_strings(dataset, "gridtiles", "ntiles", tiles)
    if not grid.contacts:
        return
    add_strings(
        dataset,
        "contacts",
        "ncontact",
        [f"{name}:{tiles[each.first.tile]}::{name}:{tiles[each.second.tile]}" for each in grid.contacts],
        standard_name="grid_contact_spec",
        contact_type="boundary",
        alignment="true",
        contact_index="contact_index",
        orientation="orient",
    )
    indices = [f"{_index(each.first)}::{_index(each.second)}" for each in grid.contacts]
    add_strings(dataset, "contact_index", "ncontact", indices, standard_name="starting_ending_point_index_of_contact")


def _index(border: Border) -> str:
    """A border as "i:i,j:j", in the supergrid's cells from 1."""

    def span(start: int, end: int) -> str:
        return f"{2 * start + 1}:{2 * end + 2}" if start <= end else f"{2 * start + 2}:{2 * end + 1}"

    def side(cell: int) -> str:
        return f"{2 * cell + 2}:{2 * cell + 2}" if cell else "1:1"

    (i0, j0), (i1, j1) = border.start, border.end
    return f"{side(i0)},{span(j0, j1)}" if i0 == i1 else f"{span(i0, i1)},{side(j0)}"


def fill_tile(dataset: Dataset, grid: Grid, tile: int, projection: str) -> None:
    """The supergrid of one tile of a generated grid."""
    lon, lat = _supergrid(grid, tile)
    add_string(
        dataset,
        "tile",
        grid.tiles[tile].name,
        standard_name="grid_tile_spec",
        geometry="spherical",
        north_pole="0.0 90.0",
        projection=projection,
        discretization="logically_rectangular",
        conformal="FALSE" if projection == "cube_gnomonic" else "true",
    )
    add_array(dataset, "x", ["nyp", "nxp"], lon, standard_name="geographic_longitude", units="degree_east")
    add_array(dataset, "y", ["nyp", "nxp"], lat, standard_name="geographic_latitude", units="degree_north")

    points = to_vectors(lon, lat)
    along_parallels = np.radians(np.diff(lon, axis=1)) * sin_cos(lat[:, 1:])[1]
    dx = along_parallels if grid.parallels else _arc(points[:, :-1], points[:, 1:])
    dy = _arc(points[:-1], points[1:])
    add_array(dataset, "dx", ["nyp", "nx"], EARTH_RADIUS * dx, standard_name="grid_edge_x_distance", units="meters")
    add_array(dataset, "dy", ["ny", "nxp"], EARTH_RADIUS * dy, standard_name="grid_edge_y_distance", units="meters")

    quarters = Grid.from_nodes(lon, lat)
    area = (quarters if grid.parallels else quarters.with_great_circles()).area.reshape(quarters.shape)
    add_array(dataset, "area", ["ny", "nx"], EARTH_RADIUS**2 * area, standard_name="grid_cell_area", units="m2")

    angle = np.zeros_like(lon) if grid.parallels else _angle_from_east(np.gradient(points, axis=1), lon, lat)
    name = "grid_vertex_x_angle_WRT_geographic_east"
    add_array(dataset, "angle_dx", ["nyp", "nxp"], angle, standard_name=name, units="degrees_east")
    if projection == "cube_gnomonic":
        # FMS measures this one from east too, whatever its name says.
        angle = _angle_from_east(np.gradient(points, axis=0), lon, lat)
        name = "grid_vertex_y_angle_WRT_geographic_north"
        add_array(dataset, "angle_dy", ["nyp", "nxp"], angle, standard_name=name, units="degrees_north")
    arc = "small_circle" if grid.parallels else "great_circle"
    add_string(dataset, "arcx", arc, standard_name="grid_edge_x_arc_type", north_pole="0.0 90.0")


def _supergrid(grid: Grid, tile: int) -> tuple[Floats, Floats]:
    """Corners, centres and the middle of each edge, so that a cell's four quarters make up the cell."""
    rows, columns = grid.tiles[tile].shape
    first_node = sum(math.prod(length + 1 for length in each.shape) for each in grid.tiles[:tile])
    nodes = slice(first_node, first_node + (rows + 1) * (columns + 1))
    _, cells = list(tile_cells(grid.tiles))[tile]
    corners = np.stack([grid.node_lon[nodes], grid.node_lat[nodes]]).reshape(2, rows + 1, columns + 1)
    centres = np.stack([grid.lon[cells], grid.lat[cells]]).reshape(2, rows, columns)

    points = np.empty((2, 2 * rows + 1, 2 * columns + 1))
    points[:, ::2, ::2], points[:, 1::2, 1::2] = corners, centres
    lon, lat = points
    if grid.parallels:
        lon[:], lat[:] = lon[0].copy(), lat[:, :1].copy()
        lon[:, 1::2], lat[1::2] = centres[0, 0], centres[1, :, :1]
    else:
        points[:, ::2, 1::2] = _middles(corners[:, :, :-1], corners[:, :, 1:])
        points[:, 1::2, ::2] = _middles(corners[:, :-1], corners[:, 1:])
    return lon, lat


def _middles(start: Floats, end: Floats) -> tuple[Floats, Floats]:
    """Halfway along great circles between (longitude, latitude) pairs, in the same range of longitudes."""
    lon, lat = to_degrees(to_vectors(*start) + to_vectors(*end))
    return lon - 360 * np.round((lon - start[0]) / 360), lat


def _arc(start: Floats, end: Floats) -> Floats:
    return 2 * np.arctan2(np.linalg.norm(end - start, axis=-1), np.linalg.norm(end + start, axis=-1))


def _angle_from_east(direction: Floats, lon: Floats, lat: Floats) -> Floats:
    """Degrees, anticlockwise."""
    east, north = to_vectors(lon + 90, 0), to_vectors(lon, lat + 90)
    return np.degrees(np.arctan2(np.vecdot(direction, north), np.vecdot(direction, east)))
