"""Tell a grid file's format from what is in it."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from netCDF4 import Dataset

from exchange.errors import InputError
from exchange.formats import gridspec, scrip
from exchange.formats.netcdf import opened, read_string
from exchange.grid import Grid


class Format(NamedTuple):
    name: str
    recognises: Callable[[Dataset], bool]
    read: Callable[[Dataset, Path], Grid]


# The first that recognises a file reads it.
FORMATS = (
    Format("a SCRIP grid", scrip.is_scrip, scrip.read_scrip),
    Format("a Gridspec mosaic", gridspec.is_mosaic, gridspec.read_mosaic),
    Format("a Gridspec tile", gridspec.is_tile, gridspec.read_tile),
)


def read_grid(path: Path) -> Grid:
    with opened(path) as dataset:
        for candidate in FORMATS:
            if candidate.recognises(dataset):
                return candidate.read(dataset, path)
        if mosaic := read_string(dataset, "ocn_mosaic_file"):
            raise InputError(f"this is the index of an exchange grid. Name one of its mosaics, such as {mosaic}.")
        known = " or ".join(candidate.name for candidate in FORMATS)
        raise InputError(f"this netCDF file holds no grid in a known format. Give {known}.")
