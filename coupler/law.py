"""Fluxes that are computed on the exchange cells."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

from coupler.field import Field, Flux

if TYPE_CHECKING:
    from numpy.typing import ArrayLike


@dataclass(frozen=True, kw_only=True)
class FluxLaw:
    """`flux` = `function(above, below)`, on every exchange cell between two components, as each loop step begins.

    The function gets two mappings with the exports named in `above` and `below`, in the units given there,
    for some of the cells at a time. If it has a parameter `clock`, that stands at the step for which the flux holds.
    `positive` says which way a positive result goes. Both components import `flux`, and as with any import, each
    sees its own gain as positive.
    """

    flux: Flux
    positive: Literal["down", "up"]
    above: Sequence[Field]
    below: Sequence[Field]
    function: Callable[..., ArrayLike]
