"""Longitudes and latitudes in degrees, however a file stores them."""

import numpy as np
from netCDF4 import Variable

from exchange.arrays import Floats
from exchange.errors import InputError
from exchange.formats.netcdf import attribute, read_coordinates

SINGLE_PRECISION = float(np.finfo(np.float32).eps)


def read_degrees(lon: Variable, lat: Variable, default_units: str = "") -> tuple[Floats, Floats]:
    """Both variables in degrees, with NaN for fill. One without units takes the other's, or else the default."""
    if lon.shape != lat.shape:
        raise InputError(f"{lon.name} has the shape {lon.shape} but {lat.name} has {lat.shape}. They must match.")
    x, y = read_coordinates(lon), read_coordinates(lat)
    lon_units, lat_units = attribute(lon, "units"), attribute(lat, "units")
    units = lon_units or lat_units or default_units
    if not units:
        if not ((np.abs(y) > 2).any() or (np.abs(x) > 4 * np.pi).any()):
            raise InputError(
                f"{lon.name} and {lat.name} have no units, and their values could be degrees or radians. "
                f"Add them: ncatted -a units,{lon.name},c,c,radians -a units,{lat.name},c,c,radians FILE"
            )
        units = "degrees"
    x, y = _in_degrees(x, lon.name, units), _in_degrees(y, lat.name, lat_units or units)
    if lon.dtype == np.float32:
        _close_gaps(x, y)
    return x, y


def _in_degrees(values: Floats, name: str, units: str) -> Floats:
    if units.lower().startswith("deg"):
        return values
    if units.lower().startswith("rad"):
        return np.degrees(values)
    raise InputError(f'{name} is in "{units}". Only grids on the sphere, in degrees or radians, can be read.')


def _close_gaps(lon: Floats, lat: Floats) -> None:
    """Single precision misses the poles and a whole turn by a metre or so, which would leave a gap or an overlap."""
    polar = np.abs(np.abs(lat) - 90) <= 90 * SINGLE_PRECISION
    lat[polar] = np.copysign(90, lat[polar])
    turn = np.fmin.reduce(lon, axis=None, initial=np.inf) + 360
    lon[np.abs(lon - turn) <= 360 * SINGLE_PRECISION] = turn
