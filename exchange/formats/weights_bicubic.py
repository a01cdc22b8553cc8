"""SCRIP's bicubic weights as one plain matrix."""

import numpy as np
from scipy.sparse import csr_array

from exchange.arrays import Flags, Floats, Indices


def with_differences(row: Indices, column: Indices, weights: Floats, active: Flags) -> tuple[Indices, Indices, Floats]:
    """A link's weights multiply a value, its differences along a row and a column, and the mixed difference."""
    cells = np.arange(active.size).reshape(active.shape)
    along = _difference(np.roll(cells, 1, axis=1), np.roll(cells, -1, axis=1), active)
    across = _difference(np.vstack([cells[:1], cells[:-1]]), np.vstack([cells[1:], cells[-1:]]), active)
    shape = (int(row.max(initial=0)) + 1, active.size)
    value, by_along, by_across, by_both = (csr_array((each, (row, column)), shape) for each in weights.T)
    whole = (value + by_along @ along + by_across @ across + by_both @ across @ along).tocoo()
    return whole.row.astype(np.int32), whole.col.astype(np.int32), whole.data


def _difference(before: Indices, after: Indices, active: Flags) -> csr_array:
    """Centred, and one-sided at an edge or beside a masked cell."""
    own = np.arange(active.size)
    before, after = (np.where(active.ravel()[each.ravel()], each.ravel(), own) for each in (before, after))
    step = np.where((before == own) | (after == own), 1.0, 0.5)
    return csr_array((np.append(step, -step), (np.tile(own, 2), np.append(after, before))), (own.size, own.size))
