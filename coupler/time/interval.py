"""A length of time."""

from __future__ import annotations

from datetime import timedelta
from fractions import Fraction
from numbers import Real
from typing import overload

from coupler.time.calendar import Calendar, as_calendar
from coupler.time.duration_text import add_terms, read_duration, whole_months, write_duration, write_iso_duration
from coupler.time.exact import Exact, exact
from exchange.errors import InputError


class Interval:
    """Whole months, which follow the calendar, plus exact seconds.

    `Interval("6 hours")`, `Interval(hours=6)` and `Interval(timedelta(hours=6))` are the same. A day is 86,400 s and
    a year 12 months, unless a custom `calendar` says otherwise.
    """

    __slots__ = ("_months", "_seconds")
    _months: int
    _seconds: Exact

    def __init__(
        self,
        value: str | timedelta | Interval | None = None,
        calendar: Calendar | str | None = None,
        *,
        years: float | Fraction = 0,
        months: float | Fraction = 0,
        days: float | Fraction = 0,
        hours: float | Fraction = 0,
        minutes: float | Fraction = 0,
        seconds: float | Fraction = 0,
    ) -> None:
        calendar = None if calendar is None else as_calendar(calendar)
        amounts = {"year": years, "month": months, "day": days, "hour": hours, "minute": minutes, "second": seconds}
        terms = [(exact(amount), unit) for unit, amount in amounts.items() if amount]
        if value is None:
            self._months, self._seconds = add_terms(terms, calendar)
        elif terms:
            raise InputError("give an Interval either a value or amounts by keyword, not both")
        elif isinstance(value, Interval):
            self._months, self._seconds = value._months, value._seconds
        elif isinstance(value, timedelta):
            self._months, self._seconds = 0, exact(Fraction(value // timedelta(microseconds=1), 10**6))
        else:
            self._months, self._seconds = read_duration(str(value), calendar)

    @property
    def months(self) -> int:
        return self._months

    @property
    def seconds(self) -> Exact:
        """All the seconds beside the months: days, hours and minutes are counted in."""
        return self._seconds

    def total_seconds(self) -> float:
        if self._months:
            raise InputError(f'"{self}" has no fixed length in seconds; measure it from a time: (t + interval) - t')
        return float(self._seconds)

    def isoformat(self) -> str:
        return write_iso_duration(self._months, self._seconds)

    def __add__(self, other: Interval) -> Interval:
        if not isinstance(other, Interval):
            return NotImplemented
        return interval_of(self._months + other._months, self._seconds + other._seconds)

    def __sub__(self, other: Interval) -> Interval:
        if not isinstance(other, Interval):
            return NotImplemented
        return interval_of(self._months - other._months, self._seconds - other._seconds)

    def __neg__(self) -> Interval:
        return interval_of(-self._months, -self._seconds)

    def __abs__(self) -> Interval:
        return -self if self._sign() < 0 else self

    def __mul__(self, factor: float | Fraction) -> Interval:
        if type(factor) is int:
            return interval_of(self._months * factor, self._seconds * factor)
        if not isinstance(factor, Real):
            return NotImplemented
        ratio = exact(factor)
        return interval_of(whole_months(self._months * ratio), self._seconds * ratio)

    __rmul__ = __mul__

    @overload
    def __truediv__(self, other: Interval) -> Fraction: ...
    @overload
    def __truediv__(self, other: float | Fraction) -> Interval: ...
    def __truediv__(self, other: Interval | float | Fraction) -> Fraction | Interval:
        """A part of this interval, or its exact ratio to another."""
        if not isinstance(other, Interval):
            return self * Fraction(1, exact(other))
        ratio = Fraction(self._months, other._months) if other._months else Fraction(self._seconds, other._seconds)
        if (other._months * ratio, other._seconds * ratio) != (self._months, self._seconds):
            raise InputError(f'the ratio of "{self}" to "{other}" depends on the date, since months differ in length')
        return ratio

    def __floordiv__(self, other: Interval) -> int:
        return (self / other) // 1 if isinstance(other, Interval) else NotImplemented

    def __mod__(self, other: Interval) -> Interval:
        return self - other * (self // other)

    def __bool__(self) -> bool:
        return bool(self._months or self._seconds)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Interval) and self._seconds == other._seconds and self._months == other._months

    def __hash__(self) -> int:
        return hash((self._months, self._seconds))

    def __lt__(self, other: Interval) -> bool:
        return self._compare(other) < 0

    def __le__(self, other: Interval) -> bool:
        return self._compare(other) <= 0

    def __gt__(self, other: Interval) -> bool:
        return self._compare(other) > 0

    def __ge__(self, other: Interval) -> bool:
        return self._compare(other) >= 0

    def __str__(self) -> str:
        return write_duration(self._months, self._seconds)

    def __repr__(self) -> str:
        return f"Interval({str(self)!r})"

    def _compare(self, other: Interval) -> int:
        difference = self - other
        if difference._months * difference._seconds < 0:
            raise InputError(f'"{self}" and "{other}" compare only from a date: add each to a time, and compare those')
        return difference._sign()

    def _sign(self) -> int:
        if self._months * self._seconds < 0:
            raise InputError(f'"{self}" goes both forward and back; give its months and its seconds the same sign')
        size = self._months or self._seconds
        return (size > 0) - (size < 0)


def interval_of(months: int, seconds: Exact) -> Interval:
    """The quick way to an Interval, for arithmetic."""
    interval = object.__new__(Interval)
    interval._months = months
    interval._seconds = seconds if type(seconds) is int else exact(seconds)
    return interval
