"""Which rank owns which cell."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from exchange.arrays import Floats, Indices
from exchange.errors import InputError
from exchange.grid import Grid
from exchange.parallel.partition import block_owners, compact_owners
from exchange.parallel.team import Team
from exchange.sphere.sums import exact_sum, rounded, row_starts, stable_order

NOBODY = -1


class Decomposition:
    """A grid's cells spread over a team. `owner` is each cell's rank, or -1, and `cells` are this rank's.

    The last axis of a rank's arrays follows `cells`. All methods are collective.
    """

    def __init__(
        self, grid: Grid, team: Team, owner: Indices, cells: Indices | None = None, in_order: bool = True
    ) -> None:
        """`in_order` says that every rank's cells rise, so that `owner` alone tells where each one stands."""
        self.grid, self.team, self.owner, self._in_order = grid, team, owner, in_order
        self.cells: Indices = np.flatnonzero(owner == team.rank).astype(np.int32) if cells is None else cells

    @classmethod
    def compact(cls, grid: Grid, team: Team) -> Decomposition:
        """Patches with short borders and equal numbers of active cells."""
        owner = compact_owners(grid, grid.mask, team.size) if team.rank == 0 else None
        return cls(grid, team, team.broadcast(owner))

    @classmethod
    def blocks(cls, grid: Grid, team: Team) -> Decomposition:
        """Rectangles of rows and columns, or runs of cells on a mesh."""
        return cls(grid, team, block_owners(grid, team.size))

    @classmethod
    def from_cells(cls, grid: Grid, team: Team, cells: ArrayLike) -> Decomposition:
        """Each rank lists its own cells by 0-based number, in any order. Inactive cells may be left out."""
        lists = [np.asarray(listed).ravel() for listed in team.share(np.asarray(cells))]
        owner = np.full(grid.size, NOBODY, np.int32)
        for rank, listed in enumerate(lists):
            if listed.size and (listed.dtype.kind not in "iu" or listed.min() < 0 or listed.max() >= grid.size):
                raise InputError(f"rank {rank} must list cells of {grid.name} as integers from 0 to {grid.size - 1}")
            lists[rank] = listed.astype(np.int32)
            owner[lists[rank]] = rank
        times = np.bincount(np.concatenate(lists), minlength=grid.size)
        if (times > 1).any():
            raise InputError(f"{grid.locate(int(times.argmax()))} of {grid.name} is listed more than once")
        forgotten = np.flatnonzero((times == 0) & grid.mask & grid.counted)
        if forgotten.size:
            raise InputError(f"{grid.locate(forgotten[0])} of {grid.name} is active, but no rank lists it")
        return cls(grid, team, owner, lists[team.rank], in_order=False)

    @property
    def size(self) -> int:
        return len(self.cells)

    def position(self, cells: Indices) -> Indices:
        """Where some of this rank's cells stand in its arrays. Not collective."""
        lookup = np.empty(self.grid.size, np.int32)
        lookup[self.cells] = np.arange(self.size, dtype=np.int32)
        return lookup[cells]

    def sum(self, values: ArrayLike) -> float:
        """The sum over all ranks and levels, rounded once: the same bits however the cells are spread."""
        flat = np.ascontiguousarray(values, dtype=float).ravel()
        exact = exact_sum(flat, np.ones(flat.size))
        odd = (np.isnan(flat).any(), np.isposinf(flat).any(), np.isneginf(flat).any()) if exact is None else (0, 0, 0)
        total, nan, plus, minus = self.team.total([exact or 0, *map(int, odd)])
        if nan or (plus and minus):
            return float("nan")
        return float("inf") if plus else float("-inf") if minus else rounded(total)

    def max(self, values: ArrayLike) -> float:
        """The greatest value on any rank."""
        return self.team.greatest(float(np.max(np.asarray(values, dtype=float), initial=-np.inf))) + 0.0

    def gather(self, values: ArrayLike, fill: float = np.nan) -> Floats | None:
        """The whole field on rank 0, with `fill` in cells that nobody owns, and None on the others."""
        values = self._local(values)
        lists = self._lists
        if self.team.rank != 0:
            self.team.wait([self.team.send(values, 0)] if self.size else [])
            return None
        whole = np.full((*values.shape[:-1], self.grid.size), fill, dtype=float)
        for rank, cells in lists.items():
            part = values if rank == 0 else np.empty((*values.shape[:-1], len(cells)))
            self.team.wait([self.team.receive(part, rank)] if rank else [])
            whole[..., cells] = part
        return whole

    def scatter(self, whole: ArrayLike | None) -> Floats:
        """This rank's part of a field that rank 0 gives, with all cells on its last axis."""
        values = np.asarray(whole if self.team.rank == 0 else (), dtype=float)
        shape = self.team.broadcast(values.shape)
        if shape[-1:] != (self.grid.size,):
            raise InputError(
                f"an array of shape {shape} does not end in the {self.grid.size} cells of {self.grid.name}"
            )
        mine = np.empty((*shape[:-1], self.size))
        for rank, cells in self._lists.items():
            part = values.take(cells, axis=-1)
            self.team.wait([self.team.send(part, rank)] if rank else [])
            mine = mine if rank else part
        if self.team.rank != 0 and self.size:
            self.team.wait([self.team.receive(mine, 0)])
        return mine

    def _local(self, values: ArrayLike) -> Floats:
        array = np.ascontiguousarray(values, dtype=float)
        if array.shape[-1] != self.size:
            raise ValueError(f"an array of shape {array.shape} does not end in this rank's {self.size} cells")
        return array

    @cached_property
    def _lists(self) -> dict[int, Indices]:
        """On rank 0, the cells of each rank that has any."""
        if not self._in_order:
            return self.team.swap({0: self.cells} if self.size else {})
        return split_by(self.owner, self.team.size) if self.team.rank == 0 else {}


def split_by(ranks: Indices, count: int) -> dict[int, Indices]:
    """For each of `count` ranks that occurs in `ranks`, the positions where it does."""
    order, starts = stable_order(ranks + 1, count + 1).astype(np.int32), row_starts(ranks + 1, count + 1)[1:]
    return {int(rank): order[starts[rank] : starts[rank + 1]] for rank in np.flatnonzero(np.diff(starts))}
