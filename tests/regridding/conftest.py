import numpy as np
import pytest
from netCDF4 import Dataset

from coupler.cli import main


@pytest.fixture(autouse=True)
def _in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def write():
    """Writes a lat-lon file from its edges. A variable is (dimensions, values, attributes), or a list for one row."""

    def write(path="in.nc", lon=(0, 90, 180, 270, 360), lat=(-90, 90), about=None, format="NETCDF4", **variables):
        with Dataset(path, "w", format=format) as dataset:
            dataset.setncatts(about or {})
            dataset.createDimension("nv", 2)
            for name, edges, units in (("lon", lon, "degrees_east"), ("lat", lat, "degrees_north")):
                bounds = np.column_stack([edges[:-1], edges[1:]]).astype(float)
                dataset.createDimension(name, len(bounds))
                dataset.createVariable(name, "f8", (name,))[:] = bounds.mean(axis=1)
                dataset[name].setncatts({"units": units, "bounds": f"{name}_bnds"})
                dataset.createVariable(f"{name}_bnds", "f8", (name, "nv"))[:] = bounds
            for name, given in variables.items():
                dimensions, values, attributes = ("lat lon", [given], {}) if isinstance(given, list) else given
                values, attributes = np.asarray(values), dict(attributes)
                for dimension, length in zip(dimensions.split(), values.shape, strict=True):
                    if dimension not in dataset.dimensions:
                        dataset.createDimension(dimension, None if dimension == "time" else length)
                fill = attributes.pop("_FillValue", None)
                target = dataset.createVariable(name, values.dtype, dimensions.split(), fill_value=fill)
                target[...] = values
                target.setncatts(attributes)
        return path

    return write


@pytest.fixture
def regrid():
    """Runs the command, and gives the output's variables with NaN for missing."""

    def regrid(*flags, source="in.nc", to="latlon:2x2", output="out.nc", read=None):
        words = ["regrid", "-s", source, "-d", to, "-m", "conserve", "-o", output, *flags]
        assert main(list(map(str, words))) == 0
        with Dataset(read or output) as dataset:
            numbers = {name: each for name, each in dataset.variables.items() if np.dtype(each.dtype).kind in "iuf"}
            return {
                name: np.ma.filled(np.ma.asarray(each[...]).astype(float), np.nan) for name, each in numbers.items()
            }

    return regrid


@pytest.fixture
def refused(capsys, tmp_path):
    """Runs a command that must end as bad input and leave no file, and gives its message."""

    def refused(*flags, source="in.nc", output="out.nc"):
        before = {path: path.read_bytes() for path in tmp_path.iterdir()}
        assert main(["regrid", "-s", source, "-d", "latlon:2x2", "-m", "conserve", "-o", output, *flags]) == 2
        assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
        return capsys.readouterr().err

    return refused
