"""Weighted means over whatever values are present."""

import numpy as np

from exchange.arrays import Floats, Indices
from exchange.sphere.compiled import inner, kernel

_SHORT = 16  # entries in a run whose rounding is not worth recovering


@kernel
def weighted_means(
    starts: Indices, columns: Indices, weights: Floats, values: Floats, shares: Floats, means: Floats, covers: Floats
) -> bool:
    """For each row, Σ weight × share over the values that are not NaN, and their mean with those weights.

    `shares` has one entry for each value, or one for all. Returns whether all rows met whole, equal shares only.
    """
    step, all_even = np.uint64(len(shares) > 1), True
    for row in range(len(starts) - 1):
        first, end = np.uint64(starts[row]), np.uint64(starts[row + 1])
        if step == 0 and shares[0] > 0:
            total, cover, gaps = _quick_sums(first, end, columns, weights, values)
            if total == total and not (gaps and _any_negative(first, end, weights)):
                means[row], covers[row] = total / cover if cover > 0 else np.nan, cover * shares[0]
                all_even &= not gaps
                continue
        total, cover, even = _careful_sums(columns[first:end], weights[first:end], values, shares)
        means[row], covers[row] = total / cover if cover > 0 else np.nan, cover
        all_even &= even
    return all_even


@inner
def _quick_sums(
    first: np.uint64, end: np.uint64, columns: Indices, weights: Floats, values: Floats
) -> tuple[float, float, bool]:
    """The sums over the values that are present, in one pass, and whether any was not."""
    total = cover = total_lost = cover_lost = 0.0
    gaps = False
    while first < end:
        stop, run_total, run_cover = min(end, first + np.uint64(_SHORT)), 0.0, 0.0
        for k in range(first, stop):
            value = values[np.uint64(columns[k])]
            if value == value:
                run_total += weights[k] * value
                run_cover += weights[k]
            else:
                gaps = True
        total, total_lost = _add(total, total_lost, run_total)
        cover, cover_lost = _add(cover, cover_lost, run_cover)
        first = stop
    return total + total_lost, cover + cover_lost, gaps


@inner
def _any_negative(first: np.uint64, end: np.uint64, weights: Floats) -> bool:
    found = False
    for k in range(first, end):
        found |= weights[k] < 0
    return found


@inner
def _careful_sums(columns: Indices, weights: Floats, values: Floats, shares: Floats) -> tuple[float, float, bool]:
    step, even = int(len(shares) > 1), True
    for column in columns:
        even &= values[column] == values[column] and shares[column * step] == shares[columns[0] * step]
    total = cover = total_lost = cover_lost = 0.0
    for k in range(len(columns)):
        value, share = values[columns[k]], shares[columns[k] * step]
        # Negative weights make sense only in a whole stencil. In a broken one they could take the sum near zero.
        if value == value and share > 0 and (even or weights[k] > 0):
            total, total_lost = _add(total, total_lost, weights[k] * share * value)
            cover, cover_lost = _add(cover, cover_lost, weights[k] * share)
    return total + total_lost if total_lost == total_lost else total, cover + cover_lost, even


@inner
def _add(total: float, lost: float, term: float) -> tuple[float, float]:
    """Knuth's two-sum, which keeps what rounding drops."""
    rounded = total + term
    taken = rounded - total
    return rounded, lost + (total - (rounded - taken)) + (term - taken)
