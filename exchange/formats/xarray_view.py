"""Show an xarray object as the readers expect a netCDF file, without copying it or importing xarray."""

from typing import Any, cast

import numpy as np
from netCDF4 import Dataset

LINKS = ("coordinates", "bounds", "grid_mapping")  # attributes that xarray moves to `encoding`


class _Variable:
    def __init__(self, name: str, source: Any) -> None:
        links = {key: source.encoding[key] for key in LINKS if source.encoding.get(key)}
        self._attributes = links | source.attrs
        self._source = source
        self._unpack = True
        self.name = name
        self.dimensions = tuple(map(str, source.dims))
        self.shape, self.ndim, self.size = source.shape, source.ndim, source.size
        self.dtype = self.datatype = source.dtype

    def __getattr__(self, name: str) -> Any:
        if name not in self._attributes:
            raise AttributeError(name)
        return self._attributes[name]

    def ncattrs(self) -> list[str]:
        return list(self._attributes)

    def set_auto_maskandscale(self, unpack: bool) -> None:
        self._unpack = unpack

    def __getitem__(self, index: Any) -> Any:
        values = self._source[index].to_numpy()
        if not self._unpack:
            return values
        # xarray has done this already, unless it was told not to, and then the attributes are still there.
        fills = [fill for key in ("_FillValue", "missing_value") for fill in np.ravel(getattr(self, key, []))]
        masked = np.ma.masked_where(np.isin(values, fills), values)
        return masked * getattr(self, "scale_factor", 1) + getattr(self, "add_offset", 0)


class _Dataset:
    def __init__(self, source: Any) -> None:
        self.dimensions = {str(name): range(length) for name, length in source.sizes.items()}
        self.variables = {str(name): _Variable(str(name), each) for name, each in source.variables.items()}
        self._path = str(source.encoding.get("source", ""))

    def filepath(self) -> str:
        return self._path

    def __getitem__(self, name: str) -> _Variable:
        return self.variables[name]


def as_dataset(source: Any) -> tuple[Dataset, str | None]:
    """The view, and the variable's name if `source` is a DataArray."""
    if hasattr(source, "data_vars"):
        return cast(Dataset, _Dataset(source)), None
    name = "data" if source.name is None or source.name in source.coords else str(source.name)
    return cast(Dataset, _Dataset(source.to_dataset(name=name))), name
