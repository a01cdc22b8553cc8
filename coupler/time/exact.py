"""Numbers that never round: plain ints where they are whole, because those are fast, and fractions otherwise."""

import math
from fractions import Fraction
from numbers import Integral

from exchange.errors import InputError

Exact = int | Fraction


def exact(number: float | Fraction) -> Exact:
    """`number` as an int if it is whole. A float counts as the decimal that it prints as, so 0.1 is 1/10."""
    if type(number) is int:
        return number
    if type(number) is not Fraction:
        if isinstance(number, Integral):  # numpy's integers would overflow
            return int(number)
        if not math.isfinite(number):
            raise InputError(f"a time or a duration must be finite, not {number}")
        number = Fraction(str(number))
    return number.numerator if number.denominator == 1 else number


def decimal_places(fraction: Exact) -> str | None:
    """The digits after the point of a `fraction` between 0 and 1, or None if more than 18 are needed."""
    digits, rest = divmod(fraction * 10**18, 1)
    return None if rest else f"{digits:018d}".rstrip("0")
