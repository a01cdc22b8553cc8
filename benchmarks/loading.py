"""Time `open_grid` on a file of each format, at two sizes that differ tenfold.

    python benchmarks/loading.py [--small]

Each load runs in a process of its own, with compiled kernels. Memory is the peak of the arrays that the load makes.
The peer is netCDF4 reading every variable of the same file.
"""

import argparse
import logging
import subprocess
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path
from typing import Any

import numpy as np
from netCDF4 import Dataset

from exchange import Grid, open_grid

TINY, SMALL, TENTH, FULL = "30x20", "150x100", "500x300", "1500x1000"
TARGET = 2.0  # seconds, for the full size
GROWTH = 12.0  # for ten times the cells
EAST, NORTH, DEGREES = {"units": "degrees_east"}, {"units": "degrees_north"}, {"units": "degrees"}

Variables = dict[str, tuple[str, Any, dict[str, Any]]]


def formats(grid: Grid) -> dict[str, Variables]:
    """Each format's variables, as dimensions, values and attributes."""
    rows, columns = grid.shape
    lon, lat = grid.node_lon[grid.corners], grid.node_lat[grid.corners]
    centres: Variables = {
        "lon": ("j i", grid.lon.reshape(grid.shape), EAST),
        "lat": ("j i", grid.lat.reshape(grid.shape), NORTH),
    }
    esmf: Variables = {
        "nodeCoords": ("node two", np.column_stack([grid.node_lon, grid.node_lat]), DEGREES),
        "numElementConn": ("cell", np.full(grid.size, 4, np.int8), {}),
    }
    topology = {"cf_role": "mesh_topology", "node_coordinates": "x y", "face_node_connectivity": "faces"}

    def bounded(kind: str) -> Variables:
        return centres | {
            "lon_bnds": ("j i corner", lon.reshape(rows, columns, 4).astype(kind), {}),
            "lat_bnds": ("j i corner", lat.reshape(rows, columns, 4).astype(kind), {}),
        }

    return {
        "SCRIP": {
            "grid_dims": ("rank", np.array([columns, rows]), {}),
            "grid_center_lon": ("cell", grid.lon, DEGREES),
            "grid_center_lat": ("cell", grid.lat, DEGREES),
            "grid_corner_lon": ("cell corner", lon, DEGREES),
            "grid_corner_lat": ("cell corner", lat, DEGREES),
        },
        "ESMFMESH": esmf | {"elementConn": ("cell corner", grid.corners + 1, {})},
        "ESMFMESH, ragged": esmf | {"elementConn": ("entry", grid.corners.ravel() + 1, {})},
        "UGRID": {
            "mesh": ("", np.array(0), topology),
            "x": ("node", grid.node_lon, EAST),
            "y": ("node", grid.node_lat, NORTH),
            "faces": ("cell corner", grid.corners, {}),
        },
        "CF, 1-D": {
            "lon": ("lon", np.linspace(0, 360, columns, endpoint=False), EAST),
            "lat": ("lat", np.linspace(-90, 90, rows), NORTH),
        },
        "CF, 2-D": bounded("f8"),
        "CF, 2-D, float32": bounded("f4"),
        "CF, 2-D, no bounds": centres,
    }


def write(path: Path, variables: Variables) -> None:
    with Dataset(path, "w") as file:
        for name, (dimensions, values, attributes) in variables.items():
            for dimension, length in zip(dimensions.split(), values.shape, strict=True):
                if dimension not in file.dimensions:
                    file.createDimension(dimension, length)
            file.createVariable(name, values.dtype, dimensions.split())[...] = values
            file[name].setncatts(attributes)


def load(tiny: Path, path: Path) -> None:
    """Prints our seconds, our megabytes and the peer's seconds."""
    logging.disable()
    open_grid(tiny)  # loads or compiles the kernels
    start = time.perf_counter()
    with Dataset(path) as file:
        for variable in file.variables.values():
            variable[...]
    middle = time.perf_counter()
    open_grid(path)
    end = time.perf_counter()
    tracemalloc.start()
    open_grid(path)
    print(end - middle, tracemalloc.get_traced_memory()[1] / 1e6, middle - start)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="a tenth of the size")
    parser.add_argument("--load", nargs=2, type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.load:
        load(*arguments.load)
        return 0

    sizes = (TINY, SMALL, TENTH) if arguments.small else (TINY, TENTH, FULL)
    contents = [formats(open_grid(f"tripolar:{size}")) for size in sizes]
    met = True
    print(f"{sizes[-1] + ' cells':20} seconds  x netCDF4      MB  growth: time  memory")
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{size}.nc") for size in sizes]
        for name in contents[0]:
            for path, content in zip(paths, contents, strict=True):
                write(path, content[name])
            runs = [subprocess.check_output([sys.executable, __file__, "--load", paths[0], path]) for path in paths[1:]]
            tenth, full = (np.array(run.split(), dtype=float) for run in runs)
            (seconds, megabytes, peer), growth = full, (full / tenth)[:2]
            print(
                f"{name:20} {seconds:7.2f} {seconds / peer:10.1f} {megabytes:7.0f} {growth[0]:13.1f} {growth[1]:7.1f}"
            )
            met &= seconds < TARGET and growth.max() <= GROWTH
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
