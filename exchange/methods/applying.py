"""A matrix applied to arrays that may have missing values."""

from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from exchange.arrays import Floats
from exchange.errors import InputError
from exchange.grid import Grid
from exchange.methods.recipe import Matrix
from exchange.sphere.compiled import on_threads
from exchange.sphere.means import weighted_means
from exchange.sphere.sums import row_starts

_JOB = 1 << 20  # products that make a thread's turn worth its cost


def by_place(values: ArrayLike, grid: Grid) -> Floats:
    """Floats with the grid's places on one last axis, and NaN where masked. Single precision is not copied."""
    array: np.ndarray = np.ma.asarray(values)
    if array.dtype.kind not in "biuf":
        raise InputError(f"values of type {array.dtype} cannot be regridded. Give real numbers.")
    filled: Floats = np.ma.filled(array if array.dtype == np.float32 else array.astype(float, copy=False), np.nan)
    for shape in (grid.shape, (grid.size,)):
        if filled.shape[-len(shape) :] == shape:
            return filled.reshape(*filled.shape[: -len(shape)], grid.size)
    raise InputError(f"an array of shape {filled.shape} does not end in {grid.name}'s {grid.shape}")


class Averager:
    """Rows of a matrix as weighted means."""

    def __init__(self, matrix: Matrix, rows: int) -> None:
        self.matrix, self.rows, self.starts = matrix, rows, row_starts(matrix.row, rows)

    def __call__(self, values: Floats, shares: Floats, want_cover: bool = False) -> tuple[Floats, np.ndarray]:
        """The mean or the cover of each row for each leading index, and whether that index's field had no gaps."""
        try:
            levels = np.broadcast_shapes(values.shape[:-1], shares.shape[:-1])
        except ValueError:
            raise InputError(f"a fraction of shape {shares.shape} does not fit values of {values.shape}") from None
        values, shares = (np.broadcast_to(array, (*levels, array.shape[-1])) for array in (values, shares))
        result, whole = np.empty((*levels, self.rows)), np.ones(levels, dtype=bool)
        indices, work = list(np.ndindex(levels)), self.matrix.row.size + self.rows
        together = max(1, _JOB // work)
        cuts = np.linspace(0, self.rows, 2 + work // (2 * _JOB)).astype(int)

        def job(task: tuple[int, int, int]) -> None:
            level, first, end = task
            starts, spare = self.starts[first : end + 1], np.empty(end - first)
            for index in indices[level : level + together]:
                outputs = (spare, result[index][first:end]) if want_cover else (result[index][first:end], spare)
                inputs = _for_kernel(values[index]), _for_kernel(shares[index].astype(float, copy=False))
                if not weighted_means(starts, self.matrix.column, self.matrix.weight, *inputs, *outputs):
                    whole[index] = False

        tasks = [(level, *pair) for level in range(0, len(indices), together) for pair in pairwise(cuts)]
        list(on_threads(job, tasks) if len(tasks) > 1 else map(job, tasks))
        return result, whole


def _for_kernel(array: Floats) -> Floats:
    """Always contiguous and read-only, so that one compiled version serves."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view
