"""A component in a running system: its states, what reaches it, and what it gives."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING, Any

import numpy as np

from coupler.errors import RunError
from coupler.field import Declaration, Field, Flux, Scalar, Stock
from coupler.local_grid import LocalGrid
from coupler.planning.model import Model
from coupler.running.channel import Channel
from coupler.running.layout import Layout, Site, site_name
from coupler.running.ledger import Flow, Ledger
from coupler.running.timers import Timers
from coupler.state import State
from coupler.time import Interval, Time
from exchange.arrays import Floats
from exchange.errors import InputError

if TYPE_CHECKING:
    from coupler.output.checkpoint import Reader, Writer

Key = tuple[str, str]  # a role and a name


class Member:
    def __init__(self, model: Model, layout: Layout, ledger: Ledger, phases: Sequence[str], timers: Timers) -> None:
        """`phases` are those that the sequence runs, in order."""
        self.model, self.name, self.interface = model, model.name, model.interface
        self.site, self._scalar_site, self._phases = layout.sites[self.name], layout.scalar_site(self.name), phases
        self.staggered = {at: layout.sites[site_name(self.name, at)] for at in self.interface.locations()}
        self._timers = timers
        # When each phase last ran. Its next run hears the alarms that have come due since.
        self._ran_at = dict.fromkeys(phases, model.clock.start - Interval(seconds=1))
        self.incoming: dict[str, list[Channel]] = {declared.name: [] for declared in self.interface.imports}
        self.outgoing: dict[str, list[Channel]] = {declared.name: [] for declared in self.interface.exports}
        #: Our imports that a mediator writes, and for a mediator, those of others that it does.
        self.mediated: set[str] = set()
        self.written: list[tuple[Member, Declaration]] = []

        self.arrays: dict[Key, Floats] = {}
        #: Each flux's amount per owned square metre since the last history record.
        self.totals: dict[Key, Floats] = {}
        # The component sees copies of its imports, so that changing one in place does not last into its next step.
        self._copies: dict[Key, Floats] = {}
        # A scalar lives in one cell on the first rank, like any field, and each rank sees a copy of that.
        self._scalars: dict[Key, Floats] = {}
        self._flows: dict[Key, Flow] = {}
        for role, declared in self.interface.declarations():
            self._allocate((role, declared.name), declared, ledger)

        self.imports, self.exports = self._state("imports"), self._state("exports")
        self._own_state = self._state("holds", "sources")
        if model.component is not None:
            model.component.grid = self.local_grid(lambda site: site.own_cells)
            model.component.state = self._own_state
            model.component._coupler_timers = timers

    def site_of(self, declared: Declaration) -> Site:
        if declared.at:
            return self.staggered[declared.at]
        return self._scalar_site if isinstance(declared, Scalar) else self.site

    def local_grid(self, cells_of: Callable[[Site], Any]) -> LocalGrid:
        """The cells as a component sees them, spread as `cells_of` chooses: over its own ranks or over all."""
        staggered = {at: LocalGrid(cells_of(site), site.area, site.fraction) for at, site in self.staggered.items()}
        return LocalGrid(cells_of(self.site), self.site.area, self.site.fraction, staggered)

    def timed(self, name: str) -> AbstractContextManager[None]:
        """Ranks on which the component does not run would only bring its least time down to nothing."""
        return nullcontext() if self.model.component is None else self._timers(name)

    def call(self, phase: str) -> None:
        self._refresh_copies()
        with self.timed(phase):
            self.model.call(phase, self.imports, self.exports, self.model.clock)
        if (
            self.model.component is not None
            and self.model.component.state is not self._own_state
            and len(self._own_state)
        ):
            raise InputError(
                f"{self.name} replaced self.state in {phase}, so its stocks could be neither counted nor saved. "
                "Write into it instead: self.state[name] = values."
            )
        for key, seen in self._scalars.items():
            if key[0] != "imports":
                self.arrays[key][...] = seen[..., None]

    def initialize(self, phase: str) -> None:
        self.call(phase)
        self._check_exports(phase)

    def run(self, phase: str, now: Time, windows: Sequence[tuple[Time, Time]], until: Mapping[Channel, Time]) -> None:
        """Run a phase over each window, with what is due at the loop step that begins `now`.

        A flux that must last `until` a later time is taken only in part, so that its rate stays constant.
        """
        first, last = windows[0][0], windows[-1][1]
        seconds = (last - first).total_seconds()
        shares = {key: seconds / (end - first).total_seconds() for key, end in until.items()}
        with self.timed("(imports)"):
            self._receive(phase, now, first, seconds, shares)
        for begin, end in windows:
            step = end - begin
            ran_at = self._ran_at.get(phase)
            self.model.clock.move_to(begin, step, previous=ran_at and min(ran_at, begin))
            self._ran_at[phase] = max(ran_at or begin, begin)
            self.call(phase)
            self._check_exports(phase)
            self._give(phase, step)

    def merge_field(self, declared: Field) -> None:
        """The mean over the area that exports it, and the default where there is none."""
        parts = [(each.latest, each.cover) for each in self.incoming[declared.name] if each.latest is not None]
        if parts:
            total, cover = (sum(column[1:], column[0]) for column in zip(*parts, strict=True))
            values = self.arrays["imports", declared.name]
            values[...] = declared.default
            np.divide(total, cover, out=values, where=cover > 0)

    def check_stocks(self, now: Time) -> None:
        for declared in self.interface.holds:
            if isinstance(declared, Stock):
                self.require_finite("holds", declared, f"{self.name} holds", lambda: f"at {now}")

    def require_finite(self, role: str, declared: Declaration, culprit: str, when: Callable[[], str]) -> None:
        """Stop the run at the first owned value that is NaN or infinite."""
        site, values = self.site_of(declared), self.arrays[role, declared.name]
        finite = np.isfinite(values)
        if finite.all() or not len(wrong := np.argwhere(~finite & (site.owned > 0))):
            return
        *level, cell = wrong[0]
        cells, value = site.cells, str(values[*wrong[0]]).replace("nan", "NaN")
        place = f" on rank {cells.team.rank}" if cells.team.size > 1 else ""
        place += "" if isinstance(declared, Scalar) else f", at {cells.grid.locate(cells.cells[cell])}"
        place += f", level {', '.join(map(str, level))}" if level else ""
        raise RunError(f'{culprit} {value} in "{declared.name}" {when()}{place}')

    def save(self, store: Writer) -> None:
        for role, declared in self.interface.declarations():
            store.put(f"{role}/{declared.name}", self.site_of(declared).cells, self.arrays[role, declared.name])
        for (role, name), total in self.totals.items():
            store.put(f"totals/{role}/{name}", self.site_of(self.interface.find(role, name)).cells, total)
        clock = self.site.cells.team.broadcast(self.model.clock.saved(), self.model.ranks[0])
        store.note("clock", clock | {"ran_at": {phase: str(time) for phase, time in self._ran_at.items()}})

    def restore(self, store: Reader) -> None:
        for role, declared in self.interface.declarations():
            self.arrays[role, declared.name][...] = store.get(f"{role}/{declared.name}", self.site_of(declared).cells)
        for (role, name), total in self.totals.items():
            total[...] = store.get(f"totals/{role}/{name}", self.site_of(self.interface.find(role, name)).cells)
        ran_at = store.note("clock").get("ran_at", {})
        self._ran_at = {phase: Time(time, store.calendar) for phase, time in ran_at.items()}
        if self.model.component is not None:
            self.model.guarded("restoring its alarms", self.model.clock.restore, store.note("clock"))
        self._refresh_copies()

    def _allocate(self, key: Key, declared: Declaration, ledger: Ledger) -> None:
        role, site = key[0], self.site_of(declared)
        values = self.arrays[key] = np.zeros(declared.shape(site.cells.size))
        if isinstance(declared, Scalar):
            self._scalars[key] = np.zeros(values.shape[:-1])
        elif role == "imports":
            self._copies[key] = np.zeros(values.shape)
        if isinstance(declared, Flux):
            self.totals[key] = np.zeros(values.shape)
            if declared.carries:
                self._flows[key] = ledger.open_flow(self.name, role, declared, site.owned)
        elif isinstance(declared, Stock):
            ledger.open_stock(self.name, declared, site.owned, values)
        elif isinstance(declared, Field) and role == "imports":
            values[...] = declared.default

    def _state(self, *roles: str) -> State:
        seen = self.arrays | self._copies | self._scalars
        return State({name: values for (role, name), values in seen.items() if role in roles})

    def _refresh_copies(self) -> None:
        for key, seen in self._copies.items():
            seen[...] = self.arrays[key]
        team = self.model.team
        # After a failure no message can pass, and `finalize` must still be called.
        if self._scalars and team is not None and not team.line.broken:
            for key, values in team.broadcast({key: self.arrays[key] for key in self._scalars}).items():
                self._scalars[key][...] = values[..., 0]

    def _receive(self, phase: str, now: Time, first: Time, seconds: float, shares: Mapping[Channel, float]) -> None:
        for declared in self.interface.imports:
            channels, values = self.incoming[declared.name], self.arrays["imports", declared.name]
            if isinstance(declared, Field):
                if any([channel.take_field(now) for channel in channels]):
                    self.merge_field(declared)
            elif phase != (declared.phase or self._phases[0]):
                continue
            elif declared.name in self.mediated:
                self._count("imports", declared, values * seconds)
            else:
                taken = (channel.take_amount(now, shares.get(channel, 1.0)) for channel in channels)
                amounts = [amount for amount in taken if amount is not None]
                if first == self.model.clock.start:
                    amounts += [rate * seconds for each in channels if (rate := each.first_rate) is not None]
                amount = sum(amounts[1:], amounts[0]) if amounts else np.zeros_like(values)
                np.divide(amount, seconds, out=values)
                self._count("imports", declared, amount)

    def _give(self, phase: str, step: Interval) -> None:
        seconds = step.total_seconds()
        # Cells that are not owned may hold anything.
        with np.errstate(invalid="ignore", over="ignore"):
            for role in ("exports", "sources"):
                for declared in getattr(self.interface, role):
                    values = self.arrays[role, declared.name]
                    if isinstance(declared, Flux):
                        if phase != (declared.phase or self._phases[-1]):
                            continue
                        self._count(role, declared, values * seconds)
                    for channel in self.outgoing[declared.name] if role == "exports" else ():
                        channel.collect(values, seconds)

    def _count(self, role: str, declared: Flux, amount: Floats) -> None:
        self.totals[role, declared.name] += amount
        if declared.carries and not self._flows[role, declared.name].add(amount):
            raise RunError(f'"{declared.name}" of {self.name} is too large to count, at {self.model.clock.now}')

    def _check_exports(self, phase: str) -> None:
        def when() -> str:
            return f"in {phase} at {self.model.clock.now}"

        for role, verb in (("exports", "exported"), ("sources", "declared as a source")):
            for declared in getattr(self.interface, role):
                self.require_finite(role, declared, f"{self.name} {verb}", when)
        for partner, declared in self.written:
            partner.require_finite("imports", declared, f"{self.name} gave {partner.name}", when)
