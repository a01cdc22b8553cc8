"""What a component declares: values at an instant, rates, amounts, and bundles of those."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any


@dataclass(frozen=True)
class Declaration:
    """A named array in `units`, of the shape (categories, levels, cells) less the axes that are not given.

    `categories` is a count or a list of names. `attributes` go into the history file. `at` is "corner", "east"
    or "north" for values at staggered points, whose last axis then follows `self.grid.at(...)`.
    """

    name: str
    units: str
    _: KW_ONLY
    levels: int | None = None
    categories: int | Sequence[str] | None = field(default=None, hash=False)
    at: str | None = None
    long_name: str | None = None
    standard_name: str | None = None
    attributes: Mapping[str, Any] = field(default_factory=dict, hash=False)

    def shape(self, cells: int) -> tuple[int, ...]:
        categories = len(self.categories) if isinstance(self.categories, Sequence) else self.categories
        return tuple(size for size in (categories, self.levels, cells) if size is not None)


@dataclass(frozen=True)
class Field(Declaration):
    """A value at an instant. An import keeps its `default` where nobody exports it; if `optional`, nobody need."""

    _: KW_ONLY
    default: float = 0.0
    optional: bool = False


@dataclass(frozen=True)
class Scalar(Field):
    """A field with no axis of cells: one value for the whole component, taken from its first rank."""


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
    """An amount of the conserved quantity `of`, per owned square metre. Levels and categories add up."""

    _: KW_ONLY
    of: str


@dataclass(frozen=True)
class Bundle:
    """Declarations, or other bundles, under one name. `state["tracers"]["co2"]` is `state["tracers.co2"]`."""

    name: str
    items: Sequence[Declaration | Bundle]
