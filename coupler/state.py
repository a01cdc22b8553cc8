"""Named arrays on a component's cells."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np
from numpy.typing import ArrayLike

from coupler.field import Declaration
from exchange.arrays import Floats


class State(Mapping[str, Floats]):
    """A float64 array for each declaration, with this rank's cells on its last axis.

    The arrays stay the same objects for the whole run: `state[name] = values` copies into one.
    """

    def __init__(self, declarations: Iterable[Declaration], cells: int) -> None:
        self._arrays = {declared.name: np.zeros(declared.shape(cells)) for declared in declarations}

    def __getitem__(self, name: str) -> Floats:
        try:
            return self._arrays[name]
        except KeyError:
            raise KeyError(f'"{name}" is not declared here, only: {", ".join(self) or "nothing"}') from None

    def __setitem__(self, name: str, values: ArrayLike) -> None:
        # What is masked must not pass for the number that happens to lie under the mask.
        self[name][...] = np.ma.filled(np.asanyarray(values) * 1.0, np.nan) if np.ma.isMA(values) else values

    def __iter__(self) -> Iterator[str]:
        return iter(self._arrays)

    def __len__(self) -> int:
        return len(self._arrays)

    def __repr__(self) -> str:
        return f"<State: {', '.join(self)}>"
