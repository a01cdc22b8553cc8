"""What a component declares: values at an instant, rates, and amounts."""

from dataclasses import KW_ONLY, dataclass


@dataclass(frozen=True)
class Declaration:
    """A named array in `units`. With `levels` its shape is (levels, cells), and otherwise (cells,)."""

    name: str
    units: str
    _: KW_ONLY
    levels: int | None = None
    long_name: str | None = None
    standard_name: str | None = None

    def shape(self, cells: int) -> tuple[int, ...]:
        return (cells,) if self.levels is None else (self.levels, cells)


@dataclass(frozen=True)
class Field(Declaration):
    """A value at an instant. An import keeps its `default` where nobody exports it; if `optional`, nobody need."""

    _: KW_ONLY
    default: float = 0.0
    optional: bool = False


@dataclass(frozen=True)
class Flux(Declaration):
    """A rate per owned square metre: the mean over the step, positive from the exporter to the importer.

    `carries` names the conserved quantity that it moves. An `optional` import is zero if nobody exports it.
    Where the sequence runs several phases, `phase` names the one that takes or writes it: by default the first
    takes imports, and the last writes exports.
    """

    _: KW_ONLY
    carries: str | None = None
    optional: bool = False
    phase: str | None = None


@dataclass(frozen=True)
class Stock(Declaration):
    """An amount of the conserved quantity `of`, per owned square metre. Levels add up."""

    _: KW_ONLY
    of: str
