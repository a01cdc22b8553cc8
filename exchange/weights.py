"""Conservative regridding of arrays: build the weights once, and apply them often."""

from __future__ import annotations

import dataclasses
import logging

import numpy as np
from numpy.typing import ArrayLike

from exchange.arrays import Floats
from exchange.errors import InputError
from exchange.grid import Grid
from exchange.overlaps import MOST_DOUBLED, find_overlaps, refuse_overlapping
from exchange.sphere.sums import row_starts, weighted_rows
from exchange.xgrid import as_fraction


class Weights:
    """First-order conservative weights between the active cells of two grids.

    `row` and `column` are cell numbers of the destination and the source, in that order, and `weight` is their
    overlap as a share of the destination cell.
    """

    def __init__(self, source: Grid, destination: Grid) -> None:
        # A halo column of the destination wants values like any other.
        found = find_overlaps(source, dataclasses.replace(destination, distinct=True))
        self.source, self.destination = source, destination
        self.row, self.column = found.destination, found.source
        self.weight = found.area / destination.area[self.row]
        self._starts = row_starts(self.row, destination.size)
        overfull = self._product(np.ones(source.size)).ravel() > 1 + MOST_DOUBLED
        refuse_overlapping(source, np.unique(self.column[overfull[self.row]]))
        for grid in dict.fromkeys((source, destination)):
            if note := grid.note_on_collapsed(np.flatnonzero(grid.area == 0)):
                logging.getLogger("exchange").warning(note)

    def apply(self, values: ArrayLike, fraction: ArrayLike = 1.0) -> Floats:
        """The mean over the covered part of each destination cell, and NaN where none is covered.

        The last axes of `values` are the source's shape or its cells. NaN and masked values cover nothing, and the
        others cover `fraction` of their cell.
        """
        values, share = self._present(values, fraction)
        cover = self._product(share)
        total = self._product(np.where(share > 0, values, 0.0) * share)
        return np.divide(total, cover, out=np.full(total.shape, np.nan), where=cover > 0)

    def cover(self, values: ArrayLike | None = None, fraction: ArrayLike = 1.0) -> Floats:
        """The share of each destination cell that `apply` averages over.

        Integrals are Σ mean × cover × area, over the destination's `counted` cells.
        """
        cover = self._product(self._present(np.ones(self.source.size) if values is None else values, fraction)[1])
        return as_fraction(cover.ravel(), np.ones(cover.size)).reshape(cover.shape)

    def _present(self, values: ArrayLike, fraction: ArrayLike) -> tuple[Floats, Floats]:
        cells = self._by_cell(values)
        share = np.nan_to_num(self._by_cell(fraction) if np.ndim(fraction) else np.asarray(fraction, dtype=float))
        return cells, np.where(np.isnan(cells), 0.0, share)

    def _by_cell(self, values: ArrayLike) -> Floats:
        array: Floats = np.ma.filled(np.ma.asarray(values, dtype=float), np.nan)
        for shape in (self.source.shape, (self.source.size,)):
            if array.shape[-len(shape) :] == shape:
                return array.reshape(*array.shape[: -len(shape)], self.source.size)
        raise InputError(f"an array of shape {array.shape} does not end in {self.source.name}'s {self.source.shape}")

    def _product(self, values: Floats) -> Floats:
        rows = np.ascontiguousarray(values).reshape(-1, self.source.size)
        sums = np.empty((len(rows), self.destination.size))
        weighted_rows(self._starts, self.column, self.weight, rows, sums)
        return sums.reshape(*values.shape[:-1], *self.destination.shape)
