"""How a grid's flat cell numbering falls into tiles, and where tiles touch."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Tile:
    """A run of consecutive cells: `shape` is (rows, columns), or (cells,) for an unstructured mesh."""

    name: str
    shape: tuple[int, ...]

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclass(frozen=True)
class Border:
    """The cells along one side of a tile, from `start` to `end` inclusive, as 0-based (column, row)."""

    tile: int
    start: tuple[int, int]
    end: tuple[int, int]


@dataclass(frozen=True)
class Contact:
    """Two borders that meet cell for cell: a tile edge, a periodic seam or a fold."""

    first: Border
    second: Border
