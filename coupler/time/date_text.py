"""Dates as people type them, to and from a calendar's count of seconds."""

import re
from fractions import Fraction

from coupler.time.calendar import EARTH_DAY, LAST_YEAR, Calendar
from coupler.time.duration_text import LONGEST_TEXT, read_duration, write_iso_duration
from coupler.time.exact import Exact, decimal_places, exact
from exchange.errors import InputError

_MONTH_NAMES = "january february march april may june july august september october november december"

_NUMBER = re.compile(r"[+-]?\d+(\.\d*)?")
_DAY = r"(?P<day>\d{1,2})(?:st|nd|rd|th)?"
_MONTH = r"(?P<month>[a-z]{3,9})\.?"
_YEAR = r"(?P<year>\d{3,7})"
_DATES = [
    # A year of one or two digits may be a day, or stand for 19xx. It is refused, but for the 1-1-1 of CF files.
    r"(?P<year>[+-]\d+|\d{3,})(?P<mark>[-/.])(?P<month>\d+)(?P=mark)(?P<day>\d+)",
    r"(?P<year>[01])-0?1-0?1",
    r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)",
    r"(?P<year>\d{4})-(?P<ordinal>\d{3})",
    r"(?P<first>\d{1,2})(?P<mark>[-/.])\s?(?P<second>\d{1,2})(?P=mark)\s?(?P<year>\d{4})",
    rf"{_DAY}[-/. ]*{_MONTH}[-/, ]*{_YEAR}",
    rf"{_MONTH}[- ]*{_DAY}[-, ]+{_YEAR}",
    rf"{_YEAR}[-/ ]{_MONTH}[-/ ]{_DAY}",
]
_WHOLE_MONTHS = [
    r"(?P<year>[+-]?\d{4,})[-/](?P<month>\d{1,2})",
    rf"{_MONTH}[- ]+(?P<year>\d{{4}})",
    r"(?P<year>[+-]?\d{4})",
]
# Only a date of eight digits may run straight into its time, as in 2000010106.
_TIME_OF_DAY = r"""(?x:
    (?: (?:,?\s+|t|_|(?<=^\d{8}))
        (?P<hour>\d\d|\d(?!\d)|\d+(?=:))
        (?: :?(?P<minute>\d\d|(?<=:)\d) (?: :?(?P<seconds>(?:\d\d|(?<=:)\d)(?:[.,]\d+)?) (?::(?P<part>\d+/\d+))? )? )?
        \s*(?P<half>[ap]m)?
        \s*(?:z|utc|gmt)? (?:(?P<zone>[+-])(?P<zone_hour>[01]?\d)(?::?(?P<zone_minute>[0-5]\d))?)?
      | \s*(?:z|utc|gmt)
    )?)"""


def read_time(text: str, calendar: Calendar) -> Exact:
    try:
        return exact(_seconds(text.strip().replace("−", "-").replace("–", "-"), calendar))
    except InputError as error:
        raise InputError(f'cannot read "{text[:LONGEST_TEXT]}" as a time: {error}') from None


def write_time(seconds: Exact, calendar: Calendar) -> str:
    """ISO 8601. A fraction that no decimal can give follows a third colon, as ESMF writes it: 00:00:00:1/3."""
    if not calendar._has_dates:
        return write_iso_duration(0, seconds)
    whole, fraction = divmod(seconds, 1)
    day_number, second = divmod(whole, calendar.seconds_per_day)
    year, month, day = calendar._date(day_number)
    text = f"{'-' * (year < 0)}{abs(year):04d}-{month:02d}-{day:02d}"
    text += f"T{second // 3600:02d}:{second // 60 % 60:02d}:{second % 60:02d}"
    if not fraction:
        return text
    places = decimal_places(fraction)
    return f"{text}.{places}" if places else f"{text}:{fraction}"


def _seconds(text: str, calendar: Calendar) -> Exact:
    if len(text) > LONGEST_TEXT:
        raise InputError(f"it has over {LONGEST_TEXT} characters")
    if not calendar._has_dates:
        return _elapsed(text)
    if calendar._day_zero is not None and _NUMBER.fullmatch(text):
        # Julian days begin at noon.
        return (Fraction(text) + calendar._day_zero + Fraction(1, 2)) * EARTH_DAY
    for pattern in [date + _TIME_OF_DAY for date in _DATES] + _WHOLE_MONTHS:
        if match := re.fullmatch(pattern, " ".join(text.lower().split())):
            parts = {name: part for name, part in match.groupdict().items() if part}
            return _day_number(parts, calendar) * calendar.seconds_per_day + _time_of_day(parts, calendar)
    raise InputError('write it like "2000-01-31" or "2000-01-31 06:00:00", with four digits for the year')


def _elapsed(text: str) -> Exact:
    if _NUMBER.fullmatch(text):
        return Fraction(text)
    try:
        months, seconds = read_duration(text, None)
        if not months:
            return seconds
    except InputError:
        pass
    raise InputError('the calendar none has no dates or months; give the time elapsed, like "0" or "10 days"')


def _day_number(parts: dict[str, str], calendar: Calendar) -> int:
    year, month, day = _date(parts)
    ordinal = int(parts.get("ordinal", 1))
    if "ordinal" in parts and not 1 <= ordinal <= calendar.days_in_year(year):
        raise InputError(f"{year} has days 1 to {calendar.days_in_year(year)} in the {calendar} calendar")
    return calendar._day_number(year, month, day) + ordinal - 1


def _date(parts: dict[str, str]) -> tuple[int, int, int]:
    year = int(parts["year"])
    if abs(year) > LAST_YEAR:
        raise InputError(f"years go from {-LAST_YEAR} to {LAST_YEAR}")
    if "first" not in parts:
        return year, _month(parts.get("month", "1")), int(parts.get("day", 1))
    month, day = sorted([int(parts["first"]), int(parts["second"])])
    if month != day and day <= 12:
        raise InputError(
            f"day and month may be either way round; write {year:04d}-{month:02d}-{day:02d} "
            f"or {year:04d}-{day:02d}-{month:02d}"
        )
    return year, month, day


def _month(text: str) -> int:
    if text.isdigit():
        return int(text)
    for number, name in enumerate(_MONTH_NAMES.split(), 1):
        if name.startswith(text):
            return number
    raise InputError(f'"{text}" is not the English name of a month')


def _time_of_day(parts: dict[str, str], calendar: Calendar) -> Exact:
    """The seconds since midnight, in UTC."""
    hour, minute = int(parts.get("hour", 0)), int(parts.get("minute", 0))
    numerator, denominator = map(int, parts.get("part", "0/1").split("/"))
    if numerator >= denominator:
        raise InputError("a fraction of a second must be less than 1")
    second = Fraction(parts.get("seconds", "0").replace(",", ".")) + Fraction(numerator, denominator)
    if "half" in parts:
        if not 1 <= hour <= 12:
            raise InputError("with am or pm, hours go from 1 to 12")
        hour = hour % 12 + (12 if parts["half"] == "pm" else 0)
    seconds = 3600 * hour + 60 * minute + second
    # ISO 8601 allows 24:00:00 for the end of a day.
    if minute >= 60 or second >= 60 or seconds > calendar.seconds_per_day:
        raise InputError("there is no such time of day")
    ahead = 3600 * int(parts.get("zone_hour", 0)) + 60 * int(parts.get("zone_minute", 0))
    return seconds + ahead if parts.get("zone") == "-" else seconds - ahead
