"""The exchange cells between two grids, spread over ranks, and the routes across them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from exchange.arrays import Floats, Indices
from exchange.parallel.decomposition import Decomposition
from exchange.parallel.route import Route, deal
from exchange.sphere.sums import stable_order, sum_by


@dataclass(eq=False)
class Shore:
    """One grid's view of its exchange cells with another: those that lie in this rank's cells.

    `rows` are positions among this rank's cells, `across` are cell numbers of the other grid. Within a row,
    `across` rises, and every sum follows that order.
    """

    near: Decomposition
    far: Decomposition
    rows: Indices
    across: Indices
    area: Floats

    def opposite(self) -> Shore:
        """The same exchange cells as the other grid's ranks see them. Collective."""
        own, other, area = self._dealt(self.area)
        return Shore(self.far, self.near, self.far.position(other), own, area)

    @cached_property
    def covered(self) -> Floats:
        """The sum of the exchange cells in each of this rank's cells."""
        return sum_by(self.rows, self.area, self.near.size)

    def inward(self, owned: Floats) -> Route:
        """From the other grid's cells to means over the area `owned` of ours. Collective."""
        return Route.between(self.far, self.near.size, self.rows, self.across, self.area / owned[self.rows])

    def onto_exchange_cells(self) -> Route:
        """From the other grid's cells to our exchange cells. Collective."""
        return Route.fetch(self.far, self.across)

    def from_exchange_cells(self, owned: Floats, far_owned: Floats) -> tuple[Route, Route]:
        """From our exchange cells to means over the owned area of our cells, and of the other grid's. Collective."""
        team, count = self.near.team, len(self.area)
        positions, holders = np.arange(count, dtype=np.int32), np.full(count, team.rank, np.int32)
        weights = self.area / owned[self.rows]
        near = Route(team, (count, self.near.size), self.rows, weights, holders, positions, np.asarray)

        _, other, area, holders, positions = self._dealt(self.area, holders, positions)
        rows = self.far.position(other)
        return near, Route(team, (count, self.far.size), rows, area / far_owned[rows], holders, positions, np.asarray)

    def _dealt(self, *columns: np.ndarray) -> list[np.ndarray]:
        """Both parents' numbers and some columns, on the other grid's ranks, in order of our grid's number."""
        table = deal(self.near.team, self.far.owner[self.across], self.near.cells[self.rows], self.across, *columns)
        order = stable_order(table[0], self.near.grid.size)
        return [column[order] for column in table]
