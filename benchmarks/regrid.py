"""Time `coupler regrid` against CDO and NCO on a 2 GB file, all with ready weights. `--small` takes a tenth of it."""

import argparse
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from measuring import COUPLER, cost_of
from netCDF4 import Dataset

COLUMNS, ROWS, LEVELS, TIMES = 1440, 720, 10, 50
DESTINATION = "latlon:288x192"
FILL = np.float32(1e20)


def make_data(path: Path, times: int, with_land: bool) -> None:
    """Single precision on a quarter-degree grid, uncompressed. Land is missing, and the same at all levels."""
    with Dataset(path, "w") as file:
        for name, length in {"time": None, "lev": LEVELS, "lat": ROWS, "lon": COLUMNS, "bnds": 2}.items():
            file.createDimension(name, length)
        for name, units, edges in (
            ("lon", "degrees_east", np.linspace(0, 360, COLUMNS + 1)),
            ("lat", "degrees_north", np.linspace(-90, 90, ROWS + 1)),
        ):
            file.createVariable(name, "f8", (name,))[:] = (edges[1:] + edges[:-1]) / 2
            file.createVariable(f"{name}_bnds", "f8", (name, "bnds"))[:] = np.column_stack([edges[:-1], edges[1:]])
            file[name].setncatts({"units": units, "bounds": f"{name}_bnds"})
        for name, units, length in (("time", "days since 2000-01-01", times), ("lev", "m", LEVELS)):
            file.createVariable(name, "f8", (name,))[:] = np.arange(length)
            file[name].units = units
        lon, lat = np.meshgrid(np.radians(file["lon"][:].data), np.radians(file["lat"][:].data))
        field = (10 + np.cos(lat) ** 2 * np.cos(8 * lon) + np.random.default_rng(0).random(lon.shape)).astype("f4")
        land = with_land & (np.sin(5 * lon) * np.cos(7 * lat) > 0.3)
        dimensions, chunk = ("time", "lev", "lat", "lon"), (1, 1, ROWS, COLUMNS)
        data = file.createVariable("thetao", "f4", dimensions, fill_value=FILL, chunksizes=chunk)
        data.units = "degC"
        for time, level in np.ndindex(times, LEVELS):
            data[time, level] = np.where(land, FILL, field + np.float32(time / 10 + level))


def largest_difference(ours: Path, theirs: Path) -> float:
    """Relative, over every value. Both must be missing in the same cells."""
    largest = 0.0
    with Dataset(ours) as first, Dataset(theirs) as second:
        assert first["thetao"].shape == second["thetao"].shape
        for mine, other in zip(first["thetao"], second["thetao"], strict=True):
            assert (np.ma.getmaskarray(mine) == np.ma.getmaskarray(other)).all(), f"{theirs.name} has other gaps"
            largest = max(largest, float(np.abs(mine / other - 1).max()))
    return largest


def compare(folder: Path, times: int, with_land: bool, repeats: int) -> None:
    data, grid, weights, cdo_weights = (folder / f"{name}.nc" for name in ("data", "grid", "weights", "cdo_weights"))
    make_data(data, times, with_land)
    for command in (
        [COUPLER, "grid", "make", DESTINATION, "--format", "cf", "-o", grid],
        [COUPLER, "weights", "-s", data, "-d", DESTINATION, "-m", "conserve", "-w", weights],
        ["cdo", "-s", "-P", "2", f"gencon,{grid}", data, cdo_weights],  # CDO's hold the mask
    ):
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    commands = {
        "coupler regrid": [COUPLER, "regrid", "-s", data, "-d", DESTINATION, "--weights", weights, "-o"],
        "cdo -P 2 remap": ["cdo", "-s", "-O", "-P", "2", f"remap,{grid},{cdo_weights}", data],
        "ncks --map": ["ncks", "-O", "-t", "2", f"--map={weights}", *["--rnr_thr=0.0"] * with_land, data],
    }
    outputs = {name: folder / f"{name.split()[0]}.nc" for name in commands}
    rounds = [{name: cost_of([*each, outputs[name]]) for name, each in commands.items()} for _ in range(repeats)]
    costs = {name: min(each[name] for each in rounds) for name in commands}
    faster_peer = min(cost.seconds for name, cost in costs.items() if name != "coupler regrid")
    for name, cost in costs.items():
        difference = largest_difference(outputs["coupler regrid"], outputs[name])
        assert difference < 1e-6, f"{name} differs from ours by {difference:.1e}"
        print(
            f"| {data.stat().st_size / 1e9:.1f} GB, {'land missing' if with_land else 'no gaps'} | `{name}` "
            f"| {cost.seconds:.2f} | {cost.seconds / faster_peer:.2f} | {cost.megabytes:.0f} | {difference:.0e} |",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true")
    parser.add_argument("--repeats", type=int, default=2, help="the fastest run counts (default: 2)")
    flags = parser.parse_args()
    print("| File | Command | Seconds | Ratio to the faster peer | Peak MB | Difference from ours |")
    print("|---|---|--:|--:|--:|--:|")
    for with_land in (False, True):
        with tempfile.TemporaryDirectory() as folder:
            compare(Path(folder), TIMES // 10 if flags.small else TIMES, with_land, flags.repeats)


if __name__ == "__main__":
    main()
