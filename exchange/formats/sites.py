"""The places in a file where data can live."""

from collections.abc import Callable
from dataclasses import dataclass

from exchange.grid import Grid


@dataclass(frozen=True)
class Site:
    """A pair of CF coordinates, or the faces, edges or nodes of a mesh. Nothing is loaded until `read` is called."""

    #: In the order in which they flatten to the grid's cells.
    dimensions: tuple[str, ...]
    #: The variables that hold x and y, where there are such.
    coordinates: tuple[str, ...]
    #: All the variables that describe it.
    describing: frozenset[str]
    read: Callable[[], Grid]
    has_bounds: bool = False
    mesh: str = ""
    #: Read only when asked for: a mesh's edges and nodes, or axes that lie under true coordinates.
    secondary: bool = False

    def __str__(self) -> str:
        return self.mesh or ",".join(self.coordinates)
