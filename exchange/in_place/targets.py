"""The destination variable: made like the source's or checked against it, and then written."""

import logging
import math
from pathlib import Path

import numpy as np
from netCDF4 import Dataset, Variable

from exchange.arrays import Floats
from exchange.errors import InputError
from exchange.formats.cf_writer import unused
from exchange.formats.netcdf import attribute, holds_numbers, read_stored
from exchange.in_place.sides import Place
from exchange.regridding.attributes import fill_value, variable_attributes
from exchange.regridding.fields import Field
from exchange.regridding.stored import DataFile, Stored


def defined_like(field: Field, place: Place, file: DataFile) -> Stored:
    """A new variable with the source's type, attributes and other dimensions. Packed data is unpacked."""
    source, dtype = field.stored, field.dtype
    attributes = variable_attributes(field, {}, source.horizontal) | place.attributes
    for path, dataset in zip(file.paths, file.datasets, strict=True):
        if dataset.data_model not in ("NETCDF4", "NETCDF3_64BIT_DATA") and (dtype.kind == "u" or dtype == np.int64):
            raise InputError(f'{path}: its format cannot hold "{field.name}", of type {dtype}. Convert it: ncks -4.')
        levels = [_dimension(dataset, source.file.dataset, name, place.horizontal, path) for name in source.levels]
        created = dataset.createVariable(field.name, dtype, (*levels, *place.horizontal), fill_value=fill_value(field))
        created.setncatts(attributes)
    return Stored(file, field.name, place.horizontal)


def refuse_unlike(field: Field, target: Stored) -> None:
    """ESMF's conditions on a variable that is there already. One without records yet may grow."""
    subject, cure = f'{target.file.path}: "{target.name}"', "Give --dst_var a new name."
    if target.dtype != field.dtype:
        raise InputError(f"{subject} is of type {target.dtype}, but its new values are {field.dtype}. {cure}")
    if target.is_packed and target.variable.dtype.kind != "f":
        raise InputError(f"{subject} is packed, and new values may not fit its range. {cure}")
    theirs, ours = field.stored.levels, target.levels
    lengths = zip(ours.values(), theirs.values(), strict=False)
    if len(theirs) != len(ours) or any(own not in (wanted, 0) for own, wanted in lengths):
        raise InputError(f"{subject} has the dimensions {ours} beside its grid, but the source has {theirs}. {cure}")


def write(target: Stored, runs: list[slice], values: Floats) -> None:
    """`values` has an axis for each run of the other dimensions, and then all tiles' cells."""
    block = dict(zip(target.levels, runs, strict=True))
    for dataset in target.file.datasets:
        part = dataset[target.name]
        part.set_auto_maskandscale(True)
        shape = [len(dataset.dimensions[name]) for name in target.horizontal]
        piece, values = np.split(values, [math.prod(shape)], axis=-1)
        order = [[*block, *target.horizontal].index(name) for name in part.dimensions]
        piece = piece.reshape(*piece.shape[:-1], *shape).transpose(order)
        missing = np.isnan(piece)
        # By way of the widest integers, so that those declared _Unsigned wrap round.
        whole = np.where(missing, 0, piece).astype(float if part.dtype.kind == "f" else np.int64).astype(part.dtype)
        part[tuple(block.get(name, slice(None)) for name in part.dimensions)] = np.ma.array(whole, mask=missing)


def _dimension(dataset: Dataset, source: Dataset, name: str, horizontal: tuple[str, ...], path: Path) -> str:
    """The destination's dimension for one of the source's. Only one called time must match, as in ESMF."""
    length, own = len(source.dimensions[name]), name
    while own in dataset.dimensions:
        found = dataset.dimensions[own]
        if own not in horizontal and (len(found) == length or (found.isunlimited() and not len(found))):
            _compare_coordinates(source, name, dataset, own, path)
            return own
        if own == "time":
            raise InputError(f"{path} has {len(found)} times, but the source has {length}. Name a new file with -o.")
        own += "_"
    own = unused(own, dataset.variables)
    dataset.createDimension(own, length)
    if (axis := source.variables.get(name)) is not None and axis.dimensions == (name,) and holds_numbers(axis):
        _copy_axis(axis, dataset, own)
    return own


def _copy_axis(axis: Variable, dataset: Dataset, name: str) -> None:
    """A coordinate, without its links to what is not copied. Doubles fit every format."""
    copy = dataset.createVariable(name, "f8", (name,))
    stale = {"bounds", "climatology", "edges", "formula_terms", "scale_factor", "add_offset", "_FillValue"}
    copy.setncatts({key: axis.getncattr(key) for key in axis.ncattrs() if key not in stale})
    axis.set_auto_maskandscale(True)
    copy[:] = axis[:]


def _compare_coordinates(source: Dataset, name: str, dataset: Dataset, own: str, path: Path) -> None:
    theirs, ours = source.variables.get(name), dataset.variables.get(own)
    if theirs is None or ours is None or not (holds_numbers(theirs) and holds_numbers(ours)):
        return
    if ours.shape == (0,) and theirs.ndim == 1:
        ours[:] = theirs[:]
        ours.setncatts({key: theirs.getncattr(key) for key in ("units", "calendar") if key in theirs.ncattrs()})
    same = ours.shape == theirs.shape and np.allclose(read_stored(ours), read_stored(theirs), rtol=1e-7, atol=0)
    if not same or attribute(ours, "units") != attribute(theirs, "units"):
        logging.getLogger("exchange").warning(
            f"{path}: its {own} has other values or units than the source's. It is kept, and data goes in by position."
        )
