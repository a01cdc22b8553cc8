"""Events at set times."""

from __future__ import annotations

from fractions import Fraction
from typing import TYPE_CHECKING, Any

from coupler.time.exact import Exact, exact
from coupler.time.instant import Time, steps_to
from coupler.time.interval import Interval
from exchange.errors import InputError

if TYPE_CHECKING:
    from coupler.time.clock import Clock


class Alarm:
    """Made by `Clock.alarm`. It rings in the first step that begins at or after a ring time.

    Each ring time lies between the beginnings of exactly two steps, so no alarm need remember that it has rung.
    """

    #: A disabled alarm does not ring.
    enabled: bool

    def __init__(
        self,
        clock: Clock,
        *,
        at: Time,
        every: Interval | None,
        until: Time | None,
        duration: Interval | None,
        sticky: bool,
        enabled: bool,
    ) -> None:
        for name, interval in {"every": every, "duration": duration}.items():
            if interval is not None and not interval:
                raise InputError(f'an alarm\'s "{name}" cannot be zero')
        if sticky and duration is not None:
            raise InputError("a sticky alarm rings until it is silenced, so it cannot have a duration too")
        self.enabled = self._enabled_at_first = enabled
        self._clock = clock
        self._at = at
        self._every = None if every is None else abs(every) * clock._sense
        self._duration = None if duration is None else abs(duration) * clock._sense
        self._sticky = sticky
        # Ring number n is at `at + every * n`, up to this one.
        self._last = None if every else 0
        if until is not None:
            if clock._place(until) < clock._place(at):
                raise InputError(f"an alarm that first rings at {at} cannot stop before that, at {until}")
            self._last = steps_to(until, at, self._every) if self._every else 0
        # Where each ring was silenced is kept, so that the rings before it come again when the clock is rewound.
        self._silenced_at: dict[int, Exact] = {}
        self._silenced_in_move: int | None = None

    @property
    def ringing(self) -> bool:
        return self._current_ring() is not None

    def silence(self) -> None:
        """Stop ringing until the next ring time."""
        ring = self._current_ring()
        if ring is not None:
            self._silenced_at[ring] = self._clock._place(self._clock.now)
            self._silenced_in_move = self._clock._moves

    def _current_ring(self) -> int | None:
        """The number of the ring that sounds in this step."""
        if not self.enabled:
            return None
        clock = self._clock
        now, previous = clock.now, clock._previous()
        here, before = clock._place(now), clock._place(previous)
        # A step against the clock's sense passes the ring times from `now` up to, but not at, where it began.
        turned_back = before > here
        ring = self._latest_ring(previous, inclusive=False) if turned_back else self._latest_ring(now, inclusive=True)
        if ring < 0:
            return None
        began = self._ring_time(ring)
        place, start = clock._place(began), clock._place(clock.start)
        if self._sticky:
            sounds = place >= start
        else:
            sounds = place >= here if turned_back else place > before and place >= min(start, here)
            if self._duration is not None:
                sounds = sounds or clock._place(began + self._duration) > here
        return ring if sounds and not self._is_silenced(ring, here) else None

    def _latest_ring(self, time: Time, *, inclusive: bool) -> int:
        """The number of the last ring before `time`; negative if there is none."""
        if self._every is not None:
            ring = steps_to(time, self._at, self._every)
        else:
            ring = 0 if self._clock._place(self._at) <= self._clock._place(time) else -1
        if not inclusive and self._ring_time(ring) == time:
            ring -= 1
        return ring if self._last is None else min(ring, self._last)

    def _ring_time(self, ring: int) -> Time:
        return self._at if self._every is None else self._at + self._every * ring

    def _is_silenced(self, ring: int, here: Exact) -> bool:
        silenced_at = self._silenced_at.get(ring)
        if silenced_at is None or here < silenced_at:
            return False
        # Coming back to the step in which it was silenced finds it ringing, as the first time.
        return here > silenced_at or self._silenced_in_move == self._clock._moves

    def _has_state(self) -> bool:
        return self.enabled != self._enabled_at_first or bool(self._silenced_at)

    def _saved(self) -> dict[str, Any]:
        return {
            "enabled": bool(self.enabled),
            "silenced_at": {str(ring): str(place) for ring, place in self._silenced_at.items()},
            "silenced_now": self._silenced_in_move == self._clock._moves,
        }

    def _restore(self, saved: dict[str, Any]) -> None:
        self.enabled = saved.get("enabled", self._enabled_at_first)
        self._silenced_at = {int(ring): exact(Fraction(place)) for ring, place in saved.get("silenced_at", {}).items()}
        self._silenced_in_move = self._clock._moves if saved.get("silenced_now") else None
