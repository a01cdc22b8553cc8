"""Everything that one component sends to another, in one message."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from coupler.config import Setup
from coupler.errors import Mistakes
from coupler.field import Field, Flux, Scalar
from coupler.planning.interface import quantity_of
from coupler.planning.wiring import Wire
from coupler.running.channel import Channel
from coupler.running.layout import ROUNDING, Layout, same_cells, site_name
from coupler.running.ledger import Ledger, Transfer
from coupler.running.mapping import route_for
from coupler.running.member import Member
from coupler.time import Time
from exchange.arrays import Floats
from exchange.parallel import route
from exchange.parallel.decomposition import first_cell


class Connector:
    def __init__(self, exporter: Member, importer: Member, wires: Sequence[Wire], layout: Layout, ledger: Ledger):
        """Collective. The wires have one method, and are all scalars or none."""
        self.exporter, self.importer = exporter, importer
        source, destination = exporter.site_of(wires[0].sent), importer.site_of(wires[0].received)
        if isinstance(wires[0].sent, Scalar):
            self.route, cover = same_cells(destination, source).inward(destination.owned), destination.fraction
        else:
            carries = any(quantity_of(wire.received) for wire in wires)
            self.route, cover = route_for(wires[0].method, layout, *_sites_of(wires[0]), carries)
        self.channels = [Channel(wire, source, destination) for wire in wires]
        self.importer_is_first = False
        self._transfers: dict[Channel, Transfer] = {}
        for channel in self.channels:
            wire = channel.wire
            exporter.outgoing[wire.sent.name].append(channel)
            importer.incoming[wire.received.name].append(channel)
            channel.cover = cover
            if isinstance(wire.received, Flux) and wire.received.carries:
                covered = layout.shore(exporter.name, importer.name).covered
                ledger.open_transit(wire.received, covered, channel.unsent)
                ledger.open_transit(wire.received, importer.site.owned, channel.arrived)
                self._transfers[channel] = ledger.open_transfer(str(wire), wire.received, covered)

    def send_first_fields(self) -> None:
        """The start-up exchange: fields as `initialize` left them arrive at once, whatever their lag.

        So does the rate of a flux, for an importer that runs first, unless it carries something that is yet to leave.
        """
        channels = [channel for channel in self.channels if not quantity_of(channel.wire.sent)]
        if not channels:
            return
        with np.errstate(invalid="ignore", over="ignore"):
            values = [
                channel.converted(self.exporter.arrays["exports", channel.wire.sent.name]) for channel in channels
            ]
        for channel, arrived in zip(channels, self.route(values), strict=True):
            if isinstance(channel.wire.received, Field):
                channel.latest = arrived * 0 if channel.wire.reduction == "sum" else arrived
                self.importer.merge_field(channel.wire.received)
            elif self.importer_is_first:
                channel.first_rate = arrived

    def start(self, now: Time) -> Sending | None:
        """Send what the exporter has written since the last time. The importer waits only when it needs it."""
        samples = {channel: channel.outbox for channel in self.channels if channel.outbox is not None}
        if not samples:
            return None
        transfer = self.route.start([sample.values for sample in samples.values()])
        for number, (channel, sample) in enumerate(samples.items()):
            if channel in self._transfers:
                self._transfers[channel].add(sample.values)
            channel.outbox = None
            channel.post(now, partial(part_of, transfer, number), sample.seconds)
        return Sending(transfer, is_urgent=not all(channel.wire.lag for channel in samples))


class Sending:
    """A message under way. It is urgent if somebody may need it within this loop step."""

    def __init__(self, transfer: route.Transfer, is_urgent: bool) -> None:
        self.transfer, self.is_urgent = transfer, is_urgent


def _sites_of(wire: Wire) -> tuple[str, str]:
    return site_name(wire.exporter, wire.sent.at), site_name(wire.importer, wire.received.at)


def part_of(transfer: route.Transfer, number: int) -> Floats:
    return transfer.wait()[number]


def make_connectors(
    config: Setup, wires: Sequence[Wire], members: Mapping[str, Member], layout: Layout, ledger: Ledger
) -> dict[tuple[str, str], list[Connector]]:
    """By exporter and importer. Wires that need different routes get a connector each. Collective."""
    groups: dict[tuple[object, ...], list[Wire]] = {}
    for wire in wires:
        must_conserve = bool(wire.method.weights and quantity_of(wire.received))
        key = (*_sites_of(wire), wire.method, isinstance(wire.sent, Scalar), must_conserve)
        groups.setdefault(key, []).append(wire)
    mistakes = Mistakes()
    connectors: dict[tuple[str, str], list[Connector]] = {}
    for group in groups.values():
        exporter, importer = group[0].exporter, group[0].importer
        with mistakes.at(config.where("components", importer, "imports", group[0].received.name), str(group[0])):
            connector = Connector(members[exporter], members[importer], group, layout, ledger)
            connectors.setdefault((exporter, importer), []).append(connector)
    _check_outlets(config, members, layout, mistakes)
    mistakes.refuse()
    return connectors


def _check_outlets(config: Setup, members: Mapping[str, Member], layout: Layout, mistakes: Mistakes) -> None:
    """A flux that carries something must have exactly one taker for every square metre that it leaves. Collective."""
    for exporter in members.values():
        site = exporter.site
        for name, outgoing in exporter.outgoing.items():
            channels = [channel for channel in outgoing if quantity_of(channel.wire.received)]
            if not channels:
                continue
            takers = [channel.wire.importer for channel in channels]
            taken = np.zeros(site.cells.size)
            for taker in takers:
                taken = taken + layout.shore(exporter.name, taker).covered
            spread = np.divide(site.owned, taken, out=np.ones(len(taken)), where=taken > 0)
            for channel in channels:
                channel.spread = spread

            subject = f'{exporter.name} exports "{name}", which carries {quantity_of(channels[0].wire.sent)}, to '
            subject += " and ".join(takers)
            slack = ROUNDING * site.area
            if missed := _worst(exporter, np.where(taken > 0, site.owned - taken - slack, site.owned)):
                mistakes.add(
                    config.where("components", exporter.name),
                    f"{subject}, but it has nowhere to go from {missed}. A flux goes straight up or down, so have "
                    f"a component there import it, or mask {exporter.name} there.",
                )
            elif doubled := _worst(exporter, taken - site.owned - slack):
                mistakes.add(
                    config.where("components", exporter.name),
                    f"{subject}, and it would be delivered twice from {doubled}. List those who share the ground "
                    "under exchange: below.",
                )


def _worst(member: Member, excess: Floats) -> str:
    """How much of a component's area is amiss, and the first cell that is. Nothing if none is. Collective."""
    cells, amiss = member.site.cells, excess > 0
    first = first_cell(cells, cells.cells[amiss])
    if first is None:
        return ""
    share = cells.sum(excess[amiss]) / cells.sum(member.site.owned)
    return f"{100 * share:.3g} % of its area, such as {cells.grid.locate(first)}"
