"""A flux law at work: fields from both sides go to the exchange cells, and the flux comes back to both."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial

import numpy as np

from coupler.channel import Channel
from coupler.connector import Sending, part_of
from coupler.errors import RunError
from coupler.layout import Layout
from coupler.ledger import Ledger
from coupler.member import Member
from coupler.time import Time
from coupler.wiring import LawWiring
from exchange.arrays import Floats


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

        flux = wiring.law.flux
        self.channels = []
        for member in (self._host, self._guest):
            channel = Channel(wiring.gains[member.name], member.site, member.site)
            member.incoming[flux.name].append(channel)
            self.channels.append(channel)
            if flux.carries:
                ledger.open_transit(channel.wire.received, member.site.owned, channel.arrived)  # type: ignore[arg-type]
        self._transfer = ledger.open_transfer(str(wiring), flux, shore.area) if flux.carries else None

    def start(self, now: Time, seconds: float) -> list[Sending]:
        """Apply the law for the loop step that begins now, from the latest exports."""
        amount = self._evaluate(now) * seconds
        if self._transfer is not None:
            self._transfer.add(amount)
        taker = self.wiring.below if self.wiring.law.positive == "down" else self.wiring.above
        sendings = []
        for channel, route in zip(self.channels, self._routes, strict=True):
            transfer = route.start([amount * (channel.wire.scale * (1 if channel.wire.importer == taker else -1))])
            channel.post(now, partial(part_of, transfer, 0), seconds)
            sendings.append(Sending(transfer, is_urgent=not channel.wire.lag))
        return sendings

    def _evaluate(self, now: Time) -> Floats:
        host, guest, wiring = self._host, self._guest, self.wiring
        theirs = [guest.exports[wire.sent.name] for wire in wiring.inputs[guest.name]]
        values = {
            guest.name: self._fetch(theirs) if theirs else [],
            host.name: [host.exports[wire.sent.name].take(self._rows, axis=-1) for wire in wiring.inputs[host.name]],
        }
        above, below = (
            {
                wire.received.name: array if (wire.scale, wire.offset) == (1, 0) else array * wire.scale + wire.offset
                for wire, array in zip(wiring.inputs[side], values[side], strict=True)
            }
            for side in (wiring.above, wiring.below)
        )
        name, flux = wiring.law.flux.name, np.zeros(wiring.law.flux.shape(len(self._rows)))
        if host.model.component is None:
            return flux

        function = host.model.component.laws[wiring.number].function
        host.model.guarded(f'its law for "{name}"', lambda: np.copyto(flux, function(above, below)), now=now)
        if not np.isfinite(flux).all():
            where = tuple(np.argwhere(~np.isfinite(flux))[0])
            cells = host.site.cells
            raise RunError(
                f'the law of {host.name} gave {str(flux[where]).replace("nan", "NaN")} for "{name}" at {now}, '
                f"at its {cells.grid.locate(cells.cells[self._rows[where[-1]]])}"
            )
        return flux
