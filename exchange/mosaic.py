"""How a grid's flat cell numbering falls into tiles, and where tiles touch."""

import math
from collections.abc import Iterator, Sequence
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


def tile_cells(tiles: Sequence[Tile]) -> Iterator[tuple[Tile, slice]]:
    """Each tile with its run of the flat numbering."""
    first = 0
    for tile in tiles:
        yield tile, slice(first, first + tile.size)
        first += tile.size


def seam(columns: int, rows: int) -> Contact:
    """The east side of a lone tile against its west side."""
    return Contact(Border(0, (columns - 1, 0), (columns - 1, rows - 1)), Border(0, (0, 0), (0, rows - 1)))


def fold(columns: int, rows: int) -> Contact:
    """The two halves of a lone tile's top row against each other."""
    top, half = rows - 1, columns // 2
    return Contact(Border(0, (0, top), (half - 1, top)), Border(0, (columns - 1, top), (half, top)))
