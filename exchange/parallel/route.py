"""A sparse matrix between arrays that are spread over ranks: stored once, applied many times."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike

from exchange.arrays import Floats, Indices
from exchange.cells import cell_areas
from exchange.errors import InputError
from exchange.overlaps import find_overlaps
from exchange.parallel.decomposition import NOBODY, Decomposition, split_by
from exchange.parallel.team import Team
from exchange.sphere.sums import row_starts, stable_order, weighted_rows


class Route:
    """destination[row] = Σ weight × source[column], with the same bits on any number of ranks.

    A row is summed in one fixed order by the rank that owns it, which fetches the source values that it lacks.
    Making a route and applying it are collective, and ranks must start their routes in the same order.
    """

    def __init__(
        self,
        team: Team,
        sizes: tuple[int, int],
        rows: Indices,
        weights: Floats,
        holders: Indices,
        columns: Indices,
        position: Callable[[Indices], Indices],
    ) -> None:
        """`sizes` are this rank's source and destination lengths, and the entries of one row are in summing order.

        Rank `holders[k]` has entry k's source value, and finds it in its own array by `position(columns[k])`.
        """
        self.team = team
        self._source_size, self._size = sizes
        order = stable_order(rows, self._size)
        self._starts, self._weights = row_starts(rows, self._size), weights[order]
        holders, columns = holders[order], columns[order]
        del order

        # Rows read from our own source values, followed by those that come from each other rank.
        self._columns = np.empty(len(columns), np.int32)
        wanted, offset = {}, self._source_size
        for rank, entries in split_by(holders, team.size).items():
            if rank == team.rank:
                self._columns[entries] = position(columns[entries])
            else:
                wanted[rank], among = np.unique(columns[entries], return_inverse=True)
                self._columns[entries] = offset + among
                offset += len(wanted[rank])
        #: How many values a level comes from each other rank.
        self.incoming = {rank: len(cells) for rank, cells in wanted.items()}
        self._outgoing = {rank: position(cells) for rank, cells in team.swap(wanted).items()}

    @classmethod
    def regrid(cls, source: Decomposition, destination: Decomposition) -> Route:
        """First-order conservative regridding, by the destination cell's area. What no source covers counts as 0."""
        found = find_overlaps(source.grid, destination.grid, destination.cells)
        rows = destination.position(found.destination)
        area = cell_areas(destination.grid, destination.cells)
        return cls.between(source, destination.size, rows, found.source, found.area / area[rows])

    @classmethod
    def redistribute(cls, source: Decomposition, destination: Decomposition) -> Route:
        """The same cells, from one decomposition to another."""
        if source.grid.size != destination.grid.size:
            raise InputError(f"{source.grid.name} and {destination.grid.name} differ in size, so regrid instead")
        return cls.fetch(source, destination.cells)

    @classmethod
    def from_matrix(
        cls, source: Decomposition, destination: Decomposition, rows: ArrayLike, columns: ArrayLike, weights: ArrayLike
    ) -> Route:
        """A matrix by 0-based cell numbers. Any rank may give any of its entries, and repeated entries add up."""
        row, column, weight = np.ravel(rows), np.ravel(columns), np.ravel(weights).astype(float)
        if not len(row) == len(column) == len(weight):
            raise InputError(f"{len(row)} rows, {len(column)} columns and {len(weight)} weights are not one matrix")
        for cells, grid in ((row, destination.grid), (column, source.grid)):
            if cells.size and (cells.dtype.kind not in "iu" or cells.min() < 0 or cells.max() >= grid.size):
                raise InputError(f"the matrix must number cells of {grid.name} by integers from 0 to {grid.size - 1}")
        row, column = row.astype(np.int32), column.astype(np.int32)
        row, column, weight = deal(destination.team, destination.owner[row], row, column, weight)
        order = np.lexsort((weight, column))
        return cls.between(source, destination.size, destination.position(row[order]), column[order], weight[order])

    @classmethod
    def fetch(cls, source: Decomposition, cells: Indices) -> Route:
        """Copies of some cells, whoever owns them."""
        return cls.between(source, len(cells), np.arange(len(cells), dtype=np.int32), cells, np.ones(len(cells)))

    @classmethod
    def between(cls, source: Decomposition, size: int, rows: Indices, cells: Indices, weights: Floats) -> Route:
        """Into `size` rows on this rank, from numbered cells. A cell that nobody owns adds nothing."""
        holders = source.owner[cells]
        if (holders == NOBODY).any():
            rows, cells, weights, holders = (array[holders != NOBODY] for array in (rows, cells, weights, holders))
        return cls(source.team, (source.size, size), rows, weights, holders, cells, source.position)

    @overload
    def __call__(self, values: Floats) -> Floats: ...
    @overload
    def __call__(self, values: list[Floats]) -> list[Floats]: ...
    def __call__(self, values: Any) -> Any:
        """Apply the route to an array, with or without levels, or to a list of them."""
        return self.start(values).wait()

    def start(self, values: Floats | Sequence[Floats]) -> Transfer:
        """Send one message to each rank that needs any, and return at once. `values` may then be changed."""
        single = isinstance(values, np.ndarray)
        arrays = [np.asarray(array, dtype=float) for array in ([values] if single else values)]
        for array in arrays:
            if array.shape[-1:] != (self._source_size,):
                raise ValueError(
                    f"an array of shape {array.shape} does not end in this rank's {self._source_size} cells"
                )
        return Transfer(self, arrays, single)


class Transfer:
    """A route under way."""

    def __init__(self, route: Route, arrays: list[Floats], single: bool) -> None:
        self._route, self._single = route, single
        self._levels = [array.shape[:-1] for array in arrays]
        rows = [array.reshape(math.prod(array.shape[:-1]), array.shape[-1]) for array in arrays]
        count = sum(map(len, rows))

        self._arriving = [np.empty((count, size)) for size in route.incoming.values()]
        self._receives = list(map(route.team.receive, self._arriving, route.incoming))
        self._leaving = [np.concatenate([row.take(at, axis=1) for row in rows]) for at in route._outgoing.values()]
        self._sends = list(map(route.team.send, self._leaving, route._outgoing))
        self._own = np.concatenate(rows) if self._receives else None
        self._sums = [] if self._receives else [self._product(row) for row in rows]

    def let_leave(self) -> None:
        """Wait until our messages are out. MPI may not move a large one while its sender computes."""
        self._route.team.wait(self._sends)
        self._sends, self._leaving = [], []

    def wait(self) -> Any:
        """The results, in the form in which the values were given."""
        self._route.team.wait(self._receives + self._sends)
        if self._own is not None:
            sums = self._product(np.concatenate([self._own, *self._arriving], axis=1))
            self._sums = np.split(sums, np.cumsum([math.prod(levels) for levels in self._levels])[:-1])
        self._own, self._receives, self._sends = None, [], []
        results = [sums.reshape(*levels, sums.shape[1]) for sums, levels in zip(self._sums, self._levels, strict=True)]
        return results[0] if self._single else results

    def _product(self, rows: Floats) -> Floats:
        route = self._route
        sums = np.empty((len(rows), route._size))
        weighted_rows(route._starts, route._columns, route._weights, np.ascontiguousarray(rows), sums)
        return sums


def deal(team: Team, ranks: Indices, *columns: np.ndarray) -> list[Any]:
    """Send each row of a table to its rank. Rows arrive in order of their sender, and those for nobody are dropped."""
    if team.size == 1 and not (ranks == NOBODY).any():
        return list(columns)
    parts = team.swap({rank: [column[at] for column in columns] for rank, at in split_by(ranks, team.size).items()})
    return [np.concatenate([column[:0], *(part[k] for part in parts.values())]) for k, column in enumerate(columns)]
