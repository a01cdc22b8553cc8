"""What a weight file holds, whichever tool spelled it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from exchange.arrays import Flags, Floats, Indices
from exchange.grid import Grid

FORMAT, FORMAT_MARK = 1, "xgrid_coupler_format"
LINE_TYPE = "line_type"
#: The values of the attribute ESMF_regrid_method.
METHOD_NAMES = {
    "bilinear": "Bilinear",
    "patch": "Higher-order Patch",
    "neareststod": "Nearest source to destination",
    "nearestdtos": "Nearest destination to source",
    "conserve": "First-order Conservative",
    "conserve2nd": "Second-order Conservative",
}


@dataclass(frozen=True)
class Side:
    """A grid, and what a weight file says of it. Areas are in steradians, and what it does not say is None."""

    grid: Grid
    shape: tuple[int, ...]
    active: Flags
    area: Floats | None
    fraction: Floats | None

    def areas(self) -> Floats:
        return np.zeros(self.grid.size) if self.area is None else self.area

    def fractions(self) -> Floats:
        return np.zeros(self.grid.size) if self.fraction is None else self.fraction


@dataclass(frozen=True)
class StoredWeights:
    """Entries are numbered from 0, in the order of destination and then source, and none is there twice."""

    source: Side
    destination: Side
    row: Indices
    column: Indices
    weight: Floats
    #: The nearest of our own methods, which says how the weights are to be applied.
    method: str
    #: These two are None where the file has no need of them, or does not tell.
    normalization: str | None
    line_type: str | None

    @property
    def is_conservative(self) -> bool:
        return self.method.startswith("conserve")

    def product(self, values: Floats) -> Floats:
        """The bare product of the matrix and one value for each source cell."""
        return np.bincount(self.row, self.weight * values[self.column], self.destination.grid.size).astype(float)

    def has_user_areas(self) -> bool:
        """No file says so. But a row of such weights does not sum to its fraction, or under fracarea to 1."""
        if not self.is_conservative or self.destination.fraction is None:
            return False
        fraction = self.destination.fraction
        expected = 1.0 if self.normalization == "fracarea" else fraction
        sums = self.product(np.ones(self.source.grid.size))
        return bool((np.abs(sums - expected)[(fraction > 0) & (sums != 0)] > 1e-9).any())
