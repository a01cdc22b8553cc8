"""ESMF_Regrid's --check: how far a result is from the test field that the source is taken to hold."""

import numpy as np

from exchange.grid import Grid
from exchange.regridding.stored import Stored, blocks


def compare_with_test_field(target: Stored, grid: Grid) -> str:
    """The field is 2 + cos²(lat) cos(2 lon) + k + 2 l. From 0, k counts along the last other dimension, l the next."""
    surface = 2 + np.cos(np.radians(grid.lat)) ** 2 * np.cos(2 * np.radians(grid.lon))
    total, largest, count = 0.0, 0.0, 0
    for block in blocks(target.levels, grid.size):
        steps = np.ix_(*(np.arange(each.start, each.stop) for each in block.values()))
        offset = np.asarray(sum(factor * step for factor, step in enumerate(steps[::-1], start=1)))
        errors = np.abs(target.read(block) / (surface + offset[..., None]) - 1)
        errors = errors[~np.isnan(errors)]
        total, largest, count = total + errors.sum(), max(largest, errors.max(initial=0)), count + errors.size
    if not count:
        return f"{target.name}: there are no values to check."
    return f"{target.name}: mean relative error = {total / count:.6e}, maximum relative error = {largest:.6e}"
