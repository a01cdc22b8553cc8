"""Prescribed data: CF netCDF files and CSV time series, played back on the model's clock."""

from components.data.component import Data

__all__ = ["Data"]
