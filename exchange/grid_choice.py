"""A grid as ESMF's command-line tools choose it: by file, type, coordinates, mask variable and folder of tiles."""

from __future__ import annotations

import dataclasses
import os
import re
from dataclasses import dataclass
from pathlib import Path

from netCDF4 import Dataset

from exchange.errors import InputError
from exchange.formats import cf, esmfmesh, gridspec, scrip, ugrid
from exchange.formats.netcdf import open_netcdf
from exchange.generators.names import is_name
from exchange.grid import Grid
from exchange.opening import open_unmended, split_variable

_SAME_TYPE = {"GRIDSPEC": "CFGRID", "ESMF": "ESMFMESH"}


@dataclass(frozen=True)
class GridChoice:
    spec: str
    type: str | None = None
    coordinates: tuple[str, str] | None = None
    missing_mask: str | None = None
    tile_folder: Path | None = None

    def open_unmended(self) -> Grid:
        file, variable = split_variable(self.spec)
        coordinates = self.coordinates
        is_file = not is_name(self.spec) and os.access(file, os.F_OK)
        # CMIP6 calls the weights to a standard grid by a name like awts360x180, which serves for the grid too.
        if not is_file and (standard := re.fullmatch(r"[ao]wts(\d+x\d+)", self.spec)):
            return dataclasses.replace(self, spec=f"latlon:{standard[1]}").open_unmended()
        if is_file and (self.type or self.tile_folder):
            with open_netcdf(file) as dataset:
                types = _types(dataset)
                wanted = _SAME_TYPE.get(self.type or "", self.type)
                if wanted and types and wanted not in types:
                    raise InputError(f"its type is {' or '.join(types)}, not {self.type}. Leave the type out.")
                if self.tile_folder and "MOSAIC" in types:
                    return self._mosaic(dataset, file)
                if wanted == "CFGRID" and "UGRID" in types and not (variable or coordinates or self.missing_mask):
                    coordinates = _beside_meshes(dataset)
        return open_unmended(self.spec, coordinates=coordinates, missing_mask=self.missing_mask)

    def types(self) -> list[str]:
        """ESMF's names for the formats that the file is in. A named grid has none."""
        file, _ = split_variable(self.spec)
        if is_name(self.spec) or not os.access(file, os.F_OK):
            return []
        with open_netcdf(file) as dataset:
            return _types(dataset)

    def _mosaic(self, dataset: Dataset, file: Path) -> Grid:
        if self.coordinates or self.missing_mask:
            raise InputError("a mosaic has no variables to take coordinates or a mask from. Leave those flags out.")
        return dataclasses.replace(gridspec.read_mosaic(dataset, file, self.tile_folder), name=self.spec)


def _types(dataset: Dataset) -> list[str]:
    if gridspec.is_mosaic(dataset):
        return ["MOSAIC"]
    if gridspec.is_tile(dataset):
        return ["TILE"]
    readers = {"SCRIP": scrip, "ESMFMESH": esmfmesh, "UGRID": ugrid, "CFGRID": cf}
    return [name for name, reader in readers.items() if reader.sites(dataset)]


def _beside_meshes(dataset: Dataset) -> tuple[str, str] | None:
    """The CF coordinates of a file that has a mesh too, which would otherwise come first."""
    taken = {site.dimensions for site in ugrid.sites(dataset)}
    others = [site for site in cf.sites(dataset) if site.dimensions not in taken and len(site.coordinates) == 2]
    return (others[0].coordinates[0], others[0].coordinates[1]) if len(others) == 1 else None
