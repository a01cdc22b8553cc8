"""A user's own coupler between the states of other components."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from coupler.component import Component

if TYPE_CHECKING:
    from coupler.local_grid import LocalGrid


class Mediator(Component):
    """Reads others' exports and writes others' imports, each on its owner's grid and in its owner's units.

    `imports["atm"]` holds what `reads` lists for `atm`, and `exports["ocn"]` what `writes` lists for `ocn`. It runs
    on all ranks, and `grids` has each partner's cells on this one, for making routes. The ledger cannot follow it,
    so it writes no flux that carries something: for that, use a Component that takes another's grid.
    """

    reads: Mapping[str, Sequence[str]] = {}
    writes: Mapping[str, Sequence[str]] = {}

    grids: Mapping[str, LocalGrid]
