"""A component in a running system: its states, what reaches it, and what it gives."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from coupler.channel import Channel
from coupler.errors import RunError
from coupler.field import Declaration, Field, Flux, Stock
from coupler.layout import Site
from coupler.ledger import Flow, Ledger
from coupler.local_grid import LocalGrid
from coupler.model import Model
from coupler.state import State
from coupler.time import Interval, Time
from exchange.arrays import Floats

if TYPE_CHECKING:
    from coupler.output.checkpoint import Reader, Writer


class Member:
    def __init__(self, model: Model, site: Site, ledger: Ledger, phases: Sequence[str]) -> None:
        """`phases` are those that the sequence runs, in order."""
        self.model, self.site, self.name, self.interface = model, site, model.name, model.interface
        self._phases = phases
        size, interface = site.cells.size, model.interface
        self.imports, self.exports = State(interface.imports, size), State(interface.exports, size)
        self.state = State((*interface.holds, *interface.sources), size)
        self.states = {"imports": self.imports, "exports": self.exports, "holds": self.state, "sources": self.state}
        self.incoming: dict[str, list[Channel]] = {declared.name: [] for declared in interface.imports}
        self.outgoing: dict[str, list[Channel]] = {declared.name: [] for declared in interface.exports}
        self._owns = site.owned > 0

        #: Each flux's amount per owned square metre since the last history record.
        self.totals: dict[tuple[str, str], Floats] = {}
        self._flows: dict[tuple[str, str], Flow] = {}
        for role, declared in interface.declarations():
            if isinstance(declared, Flux):
                self.totals[role, declared.name] = np.zeros(declared.shape(size))
                if declared.carries:
                    self._flows[role, declared.name] = ledger.open_flow(self.name, role, declared, site.owned)
            elif isinstance(declared, Stock):
                ledger.open_stock(self.name, declared, site.owned, self.state[declared.name])
            elif role == "imports":
                self.imports[declared.name] = declared.default

        if model.component is not None and site.own_cells is not None:
            model.component.grid = LocalGrid(site.own_cells, site.area, site.fraction)
            model.component.state = self.state

    def call(self, phase: str) -> None:
        self.model.call(phase, self.imports, self.exports, self.model.clock)

    def initialize(self) -> None:
        self.call("initialize")
        self._check_exports("initialize")

    def run(self, phase: str, now: Time, windows: Sequence[tuple[Time, Time]], until: Mapping[Channel, Time]) -> None:
        """Run a phase over each window, with what is due at the loop step that begins `now`.

        A flux that must last `until` a later time is taken only in part, so that its rate stays constant.
        """
        first, last = windows[0][0], windows[-1][1]
        seconds = (last - first).total_seconds()
        self._receive(phase, now, seconds, {key: seconds / (end - first).total_seconds() for key, end in until.items()})
        for begin, end in windows:
            step = end - begin
            self.model.clock.move_to(begin, step)
            self.call(phase)
            self._check_exports(phase)
            self._give(phase, step)

    def merge_field(self, declared: Field) -> None:
        """The mean over the area that exports it, and the default where there is none."""
        channels = [channel for channel in self.incoming[declared.name] if channel.latest is not None]
        if channels:
            total, cover = channels[0].latest, channels[0].cover
            for channel in channels[1:]:
                total, cover = total + channel.latest, cover + channel.cover  # type: ignore[operator]
            self.imports[declared.name] = declared.default
            np.divide(total, cover, out=self.imports[declared.name], where=cover > 0)  # type: ignore[arg-type]

    def _receive(self, phase: str, now: Time, seconds: float, shares: Mapping[Channel, float]) -> None:
        for declared in self.interface.imports:
            channels = self.incoming[declared.name]
            if isinstance(declared, Field):
                if any([channel.take_field(now) for channel in channels]):
                    self.merge_field(declared)
            elif phase == (declared.phase or self._phases[0]):
                taken = (channel.take_amount(now, shares.get(channel, 1.0)) for channel in channels)
                amounts = [amount for amount in taken if amount is not None]
                amount = sum(amounts[1:], amounts[0]) if amounts else np.zeros_like(self.imports[declared.name])
                np.divide(amount, seconds, out=self.imports[declared.name])
                self._count("imports", declared, amount)

    def _give(self, phase: str, step: Interval) -> None:
        seconds = step.total_seconds()
        # Cells that are not owned may hold anything.
        with np.errstate(invalid="ignore", over="ignore"):
            for role in ("exports", "sources"):
                for declared in getattr(self.interface, role):
                    values = self.states[role][declared.name]
                    if isinstance(declared, Flux):
                        if phase != (declared.phase or self._phases[-1]):
                            continue
                        self._count(role, declared, values * seconds)
                    for channel in self.outgoing[declared.name] if role == "exports" else ():
                        channel.collect(values, seconds)

    def _count(self, role: str, declared: Flux, amount: Floats) -> None:
        self.totals[role, declared.name] += amount
        if declared.carries and not self._flows[role, declared.name].add(amount):
            raise self._not_finite("moved", declared, amount, f"at {self.model.clock.now}")

    def check_stocks(self, now: Time) -> None:
        for declared in self.interface.holds:
            if isinstance(declared, Stock) and not self._is_finite(self.state[declared.name]):
                raise self._not_finite("holds", declared, self.state[declared.name], f"at {now}")

    def _check_exports(self, phase: str) -> None:
        for role, verb in (("exports", "exported"), ("sources", "declared as a source")):
            for declared in getattr(self.interface, role):
                values = self.states[role][declared.name]
                if not self._is_finite(values):
                    raise self._not_finite(verb, declared, values, f"in {phase} at {self.model.clock.now}")

    def _is_finite(self, values: Floats) -> bool:
        finite = np.isfinite(values)
        return bool(finite.all() or finite[..., self._owns].all())

    def _not_finite(self, verb: str, declared: Declaration, values: Floats, when: str) -> RunError:
        wrong = ~np.isfinite(values) & self._owns
        *level, cell = (
            np.argwhere(wrong)[0] if wrong.any() else np.unravel_index(np.nanargmax(abs(values)), values.shape)
        )
        cells = self.site.cells
        place = cells.grid.locate(cells.cells[cell]) + (f", level {level[0]}" if level else "")
        rank = f" on rank {cells.team.rank}" if cells.team.size > 1 else ""
        value = str(values[*level, cell]).replace("nan", "NaN")
        return RunError(f'{self.name} {verb} {value} in "{declared.name}" {when}{rank}, at {place}')

    def save(self, store: Writer) -> None:
        for role, declared in self.interface.declarations():
            store.put(f"{role}/{declared.name}", self.site.cells, self.states[role][declared.name])
        for (role, name), total in self.totals.items():
            store.put(f"totals/{role}/{name}", self.site.cells, total)
        store.note("clock", self.site.cells.team.broadcast(self.model.clock.saved(), self.model.ranks[0]))
        self.model.call("write_restart", store.folder_for(self.name))

    def restore(self, store: Reader) -> None:
        for role, declared in self.interface.declarations():
            self.states[role][declared.name] = store.get(f"{role}/{declared.name}", self.site.cells)
        for (role, name), total in self.totals.items():
            total[...] = store.get(f"totals/{role}/{name}", self.site.cells)
        if self.model.component is not None:
            self.model.guarded("restoring its alarms", self.model.clock.restore, store.note("clock"))
        self.model.call("read_restart", store.folder_for(self.name))
