"""A flux law at work: fields from both sides go to the exchange cells, and the flux comes back to both."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from functools import partial

import numpy as np

from coupler.errors import RunError
from coupler.planning.wiring import LawWiring
from coupler.running.channel import Channel
from coupler.running.connector import Sending, part_of
from coupler.running.layout import Layout
from coupler.running.ledger import Ledger
from coupler.running.member import Member
from coupler.time import Clock, Interval, Time
from exchange.arrays import Floats

BLOCK = 8192  # exchange cells a call, so that the law's temporary arrays stay in the cache


class LawConnector:
    """The law is evaluated on the ranks of the component that declares it, which alone have its code."""

    def __init__(self, wiring: LawWiring, members: Mapping[str, Member], layout: Layout, ledger: Ledger) -> None:
        """Collective."""
        self.wiring = wiring
        self._host = members[wiring.host]
        self._guest = members[wiring.below if wiring.host == wiring.above else wiring.above]
        shore = layout.shore(self._host.name, self._guest.name)
        self._rows = shore.rows
        self._fetch = shore.onto_exchange_cells()
        self._routes = shore.from_exchange_cells(self._host.site.owned, self._guest.site.owned)

        component, clock = self._host.model.component, self._host.model.clock
        self._clock = Clock(clock.start, clock.stop, clock.step)
        wanted = inspect.signature(component.laws[wiring.number].function).parameters if component else {}
        self._extras = {"clock": self._clock} if "clock" in wanted else {}

        flux = wiring.law.flux
        self.channels = []
        for member in (self._host, self._guest):
            channel = Channel(wiring.gains[member.name], member.site, member.site)
            member.incoming[flux.name].append(channel)
            self.channels.append(channel)
            if flux.carries:
                ledger.open_transit(channel.wire.received, member.site.owned, channel.arrived)  # type: ignore[arg-type]
        self._transfer = ledger.open_transfer(str(wiring), flux, shore.area) if flux.carries else None

    def start(self, now: Time, step: Interval) -> list[Sending]:
        """Apply the law for the loop step that begins now, from the latest exports."""
        seconds = step.total_seconds()
        amount = self._evaluate(now, step)
        amount *= seconds
        if self._transfer is not None:
            self._transfer.add(amount)
        taker = self.wiring.below if self.wiring.law.positive == "down" else self.wiring.above
        sendings = []
        for channel, route in zip(self.channels, self._routes, strict=True):
            transfer = route.start([amount * (channel.wire.scale * (1 if channel.wire.importer == taker else -1))])
            channel.post(now, partial(part_of, transfer, 0), seconds)
            sendings.append(Sending(transfer, is_urgent=not channel.wire.lag))
        return sendings

    def _evaluate(self, now: Time, step: Interval) -> Floats:
        host, guest, wiring = self._host, self._guest, self.wiring
        theirs = [guest.exports[wire.sent.name] for wire in wiring.inputs[guest.name]]
        fetched = self._fetch(theirs) if theirs else []
        name, flux = wiring.law.flux.name, np.zeros(wiring.law.flux.shape(len(self._rows)))
        if host.model.component is None:
            return flux
        function = host.model.component.laws[wiring.number].function

        def inputs(side: str, cells: slice) -> dict[str, Floats]:
            arrays = {}
            for number, wire in enumerate(wiring.inputs[side]):
                if side == host.name:
                    array = host.exports[wire.sent.name].take(self._rows[cells], axis=-1)
                else:
                    array = fetched[number][..., cells]
                is_alike = (wire.scale, wire.offset) == (1, 0)
                arrays[wire.received.name] = array if is_alike else array * wire.scale + wire.offset
            return arrays

        def fill() -> None:
            for first in range(0, len(self._rows), BLOCK):
                cells = slice(first, first + BLOCK)
                flux[..., cells] = function(inputs(wiring.above, cells), inputs(wiring.below, cells), **self._extras)

        self._clock.move_to(now, step)
        host.model.guarded(f'its law for "{name}"', fill, now=now)
        if not np.isfinite(flux).all():
            where = tuple(np.argwhere(~np.isfinite(flux))[0])
            cells = host.site.cells
            rank = f" on rank {cells.team.rank}" if cells.team.size > 1 else ""
            raise RunError(
                f'the law of {host.name} gave {str(flux[where]).replace("nan", "NaN")} for "{name}" at {now}{rank}, '
                f"at its {cells.grid.locate(cells.cells[self._rows[where[-1]]])}"
            )
        return flux
