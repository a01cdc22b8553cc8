"""Time the overlaps of a cubed sphere with a tripolar grid, and `cdo gencon` on the same grids.

    python benchmarks/overlaps.py [--small] [--threads N]

Each side runs in a process of its own, so that its peak memory is its own. Ours is timed in memory, with compiled
kernels. CDO's time is for its whole job, which includes reading the grids and writing the weights.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from netCDF4 import Dataset
from scipy.sparse import coo_array

from exchange import Grid, Weights, open_grid

FULL, SMALL = ("cubed_sphere:384", "tripolar:1440x1080"), ("cubed_sphere:48", "tripolar:180x136")
TARGET = 5.0  # seconds, for the full size on two cores
AGREEMENT = 1e-8  # the largest difference in a weight: CDO's areas lose digits on small cells


def our_job(names: tuple[str, str], folder: Path) -> None:
    Weights(open_grid("cubed_sphere:2"), open_grid("tripolar:8x6"))  # loads or compiles the kernels
    source, destination = map(open_grid, names)
    start = time.perf_counter()
    weights = Weights(source, destination, unmapped="ignore")
    seconds = time.perf_counter() - start
    np.savez(folder / "ours.npz", seconds=seconds, weight=weights.weight, row=weights.row, column=weights.column)


def write_for_cdo(grid: Grid, path: Path) -> None:
    """A field on an unstructured CF grid, with the same corners to the last bit."""
    with Dataset(path, "w") as file:
        file.createDimension("cell", grid.size)
        file.createDimension("corner", 4)
        for name, units, centres, nodes in (
            ("lon", "degrees_east", grid.lon, grid.node_lon),
            ("lat", "degrees_north", grid.lat, grid.node_lat),
        ):
            file.createVariable(name, "f8", ("cell",))[:] = centres
            file[name].setncatts({"units": units, "bounds": f"{name}_bounds"})
            file.createVariable(f"{name}_bounds", "f8", ("cell", "corner"))[:] = nodes[grid.corners]
        file.createVariable("one", "f4", ("cell",))[:] = 1
        file["one"].coordinates = "lon lat"


def measure(command: list[str], threads: int) -> tuple[float, float]:
    """A command's seconds and peak megabytes."""
    start = time.perf_counter()
    process = subprocess.Popen(command, env=os.environ | {"NUMBA_NUM_THREADS": str(threads)})
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{' '.join(command)} failed")
    return time.perf_counter() - start, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6


def compare(names: tuple[str, str], threads: int, folder: Path) -> bool:
    """Print both sides' figures, and say whether their weights agree."""
    # A child's peak memory starts from its parent's, so this process holds no grid until both have run.
    myself = [sys.executable, *sys.argv, "--folder", str(folder), "--job"]
    _, our_memory = measure([*myself, "ours"], threads)
    ours = np.load(folder / "ours.npz")
    seconds = float(ours["seconds"])
    print(f"{names[0]} to {names[1]}, on {threads} threads")
    print(f"ours {seconds:8.2f} s {our_memory:6.0f} MB" + (f"   (target: {TARGET:g} s)" if names == FULL else ""))
    if shutil.which("cdo") is None:
        sys.exit("cdo is not installed, so there is nothing to compare with")

    measure([*myself, "files"], threads)
    files = [f"gencon,{folder}/destination.nc", f"{folder}/source.nc", f"{folder}/cdo.nc"]
    cdo_seconds, cdo_memory = measure(["cdo", "-s", "-P", str(threads), *files], threads)
    print(f"CDO  {cdo_seconds:8.2f} s {cdo_memory:6.0f} MB")
    print(f"CDO takes {cdo_seconds / seconds:.1f} times as long, and {cdo_memory / our_memory:.1f} times the memory")

    with Dataset(folder / "cdo.nc") as file:
        shape = len(file.dimensions["dst_grid_size"]), len(file.dimensions["src_grid_size"])
        weight, row, column = (np.ravel(file[name][:].data) for name in ("remap_matrix", "dst_address", "src_address"))
    theirs = coo_array((weight, (row - 1, column - 1)), shape)
    mine = coo_array((ours["weight"], (ours["row"], ours["column"])), shape)
    difference = abs(mine - theirs).max()
    verdict = "agree" if difference < AGREEMENT else "DISAGREE"
    print(f"{mine.nnz:,} weights and CDO's {theirs.nnz:,} {verdict}: the largest difference is {difference:.1e}")
    return bool(difference < AGREEMENT)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--small", action="store_true", help=" against ".join(SMALL))
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--job", choices=["ours", "files"], help=argparse.SUPPRESS)
    parser.add_argument("--folder", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    names = SMALL if arguments.small else FULL
    if arguments.job == "ours":
        our_job(names, arguments.folder)
    elif arguments.job == "files":
        for name, file in zip(names, ("source.nc", "destination.nc"), strict=True):
            write_for_cdo(open_grid(name), arguments.folder / file)
    else:
        with tempfile.TemporaryDirectory() as folder:
            sys.exit(0 if compare(names, arguments.threads, Path(folder)) else 1)


if __name__ == "__main__":
    main()
