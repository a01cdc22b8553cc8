"""Who sends what to whom: exports meet imports by name."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from coupler.config import Setup
from coupler.config.schema import ImportSection
from coupler.errors import Mistakes
from coupler.field import Field, Flux, Scalar
from coupler.hints import did_you_mean, nearest
from coupler.law import FluxLaw
from coupler.planning.interface import Interface, in_base_units, quantity_of
from coupler.planning.matching import asked_for, exports_for, named, visible
from coupler.planning.method import Method
from coupler.running.mediation import Access, find_accesses
from coupler.time import Interval
from coupler.units import conversion
from exchange.errors import InputError


@dataclass(frozen=True)
class Wire:
    """One export on its way to one import. The import is export × scale + offset."""

    exporter: str
    sent: Field | Flux
    importer: str
    received: Field | Flux
    scale: float = 1.0
    offset: float = 0.0
    reduction: str = "instant"
    lag: Interval | None = None
    method: Method = field(default_factory=Method)

    def __str__(self) -> str:
        renamed = "" if self.sent.name == self.received.name else f" as {self.received.name}"
        return f"{self.exporter} -> {self.importer}: {self.sent.name}{renamed}"


@dataclass(frozen=True)
class LawWiring:
    """The `number`th law of `host`, between two components. Each side has its inputs, and a wire for its gain."""

    host: str
    number: int
    law: FluxLaw
    above: str
    below: str
    inputs: Mapping[str, list[Wire]]
    gains: Mapping[str, Wire]

    def __str__(self) -> str:
        giver, taker = (self.above, self.below) if self.law.positive == "down" else (self.below, self.above)
        return f"{giver} -> {taker}: {self.law.flux.name}"


@dataclass
class Wiring:
    wires: list[Wire] = field(default_factory=list)
    laws: list[LawWiring] = field(default_factory=list)
    accesses: list[Access] = field(default_factory=list)
    #: The units in which the ledger counts each quantity.
    quantities: dict[str, str] = field(default_factory=dict)

    def pairs(self) -> list[tuple[str, str]]:
        """Each exporter and importer that need a connector."""
        return list(dict.fromkeys((wire.exporter, wire.importer) for wire in self.wires))


def wire_up(
    config: Setup,
    interfaces: Mapping[str, Interface],
    methods: Mapping[tuple[str, str], tuple[str, Method]],
    mistakes: Mistakes,
) -> Wiring:
    """`methods` are those that the sequence gives to some exporters and importers, with their places."""
    wiring = Wiring(accesses=find_accesses(config, interfaces, mistakes))
    for host, interface in interfaces.items():
        for number, law in enumerate(interface.laws):
            with mistakes.at(config.where("components", host), f'the law for "{law.flux.name}" of {host}'):
                wiring.laws += _place_law(config, interfaces, host, number, wiring.laws)

    mediated = {(access.partner, access.declared.name) for access in wiring.accesses if access.role == "imports"}
    for name, interface in interfaces.items():
        known = [declared.name for declared in interface.imports]
        for key in config.components[name].imports:
            if not any(f"{other}.".startswith(f"{key}.") for other in known):
                place = config.where("components", name, "imports", key)
                mistakes.add(place, f'{name} has no import "{key}".{did_you_mean(key, known)}')
        for declared in interface.imports:
            key, asked = asked_for(config, name, declared.name)
            place = config.where("components", name, *(("imports", key) if asked.model_fields_set else ()))
            with mistakes.at(place):
                for wire in [] if (name, declared.name) in mediated else _feed(config, interfaces, name, declared):
                    line, method = methods.get((wire.exporter, name), (place, Method()))
                    wiring.wires.append(replace(wire, method=method.updated(asked, config.folder_of(name))))
                    if quantity_of(declared) and not wiring.wires[-1].method.may_conserve:
                        mistakes.add(
                            place if asked.method else line,
                            f'"{declared.name}" carries {quantity_of(declared)}, which {wiring.wires[-1].method.name} '
                            "would not conserve. Use the method conserve for it.",
                        )

    _check_outlets(config, interfaces, mistakes)
    wiring.quantities = _quantities(config, interfaces, mistakes)
    return wiring


def _feed(config: Setup, interfaces: Mapping[str, Interface], importer: str, received: Field | Flux) -> list[Wire]:
    key, asked = asked_for(config, importer, received.name)
    exports = {sent.name: name for name, other in interfaces.items() if name != importer for sent in other.exports}
    for origin in asked.origin or []:
        if not named(config, interfaces, importer, received.name, key, origin):
            known = [*exports, *(f"{exporter}.{name}" for name, exporter in exports.items())]
            hint = did_you_mean(origin, known)
            raise InputError(f'{importer} wants "{received.name}" from "{origin}", which nobody exports.{hint}')

    found = exports_for(config, interfaces, importer, received.name)
    by_law = _has_law(config, interfaces, importer, received.name)
    if not (found or by_law or received.optional):
        guess = nearest(received.name, exports.keys() - {received.name})
        cure = f'Did you mean "{guess}" ({exports[guess]})?' if guess else "Add its exporter, or make it optional."
        raise InputError(f'{importer} imports "{received.name}", which nobody exports. {cure}')
    if isinstance(received, Flux) and asked.reduction not in (None, "mean"):
        raise InputError(f'"{received.name}" is a flux, which arrives whole as a mean: it takes no other reduction')
    if by_law and (asked.method not in (None, "conserve") or asked.weights or asked.limiter):
        raise InputError(f'"{received.name}" comes from a flux law, which always conserves: it takes no other method')
    return [_wire(config, exporter, sent, importer, received, asked) for exporter, sent in found]


def _has_law(config: Setup, interfaces: Mapping[str, Interface], importer: str, name: str) -> bool:
    """Whether a law for this flux can reach the importer."""
    hosts = (host for host, other in interfaces.items() if any(law.flux.name == name for law in other.laws))
    return any(
        host == importer or not config.exchange_of(host) or _above_and_below(config, host, importer) for host in hosts
    )


def _wire(
    config: Setup, exporter: str, sent: Field | Flux, importer: str, received: Field | Flux, asked: ImportSection
) -> Wire:
    def mismatch(theirs: object, ours: object, cure: str = "Declare them alike.") -> InputError:
        return InputError(f'{exporter} exports "{sent.name}" {theirs}, and {importer} imports it {ours}. {cure}')

    if any(isinstance(sent, kind) != isinstance(received, kind) for kind in (Flux, Scalar)):
        raise mismatch(f"as a {type(sent).__name__}", f"as a {type(received).__name__}")
    if sent.levels != received.levels:
        raise mismatch(f"with {sent.levels or 'no'} levels", f"with {received.levels or 'none'}")
    if sent.shape(0) != received.shape(0) or _names_differ(sent.categories, received.categories):
        raise mismatch(f"with the categories {sent.categories or 'none'}", f"with {received.categories or 'none'}")
    if quantity_of(received) not in (None, quantity_of(sent)):
        raise mismatch(f"carrying {quantity_of(sent) or 'nothing'}", f"carrying {quantity_of(received)}")
    try:
        scale, offset = conversion(sent.units, received.units, config.clock.calendar)
    except InputError as error:
        raise InputError(
            f'"{sent.name}" cannot go from {exporter} to {importer}: {error}. Mend either declaration.'
        ) from error
    if isinstance(sent, Flux) and offset:
        raise mismatch(f"in {sent.units}", f"in {received.units}", "A flux's units must have the same zero.")
    reduction = "mean" if isinstance(sent, Flux) else asked.reduction or "instant"
    return Wire(exporter, sent, importer, received, scale, offset, reduction, asked.lag)


def _names_differ(*categories: int | Sequence[str] | None) -> bool:
    return len({tuple(names) for names in categories if isinstance(names, Sequence)}) > 1


def _place_law(
    config: Setup, interfaces: Mapping[str, Interface], host: str, number: int, placed: list[LawWiring]
) -> list[LawWiring]:
    """The law between its host and each component on the other side that imports its flux."""
    law = interfaces[host].laws[number]
    own = interfaces[host].find("imports", law.flux.name)
    if own is None:
        raise InputError(f"{host} must import that flux too")
    others = [name for name, other in interfaces.items() if name != host and other.find("imports", law.flux.name)]
    pairs = [pair for other in visible(config, host, others) if (pair := _sides(config, interfaces, law, host, other))]
    if not pairs and not own.optional:
        raise InputError("no component on the other side of the exchange imports that flux")

    wirings = []
    for above, below in pairs:
        # Both sides may declare one law, and it must not act twice.
        if any((other.above, other.below, other.law.flux.name) == (above, below, law.flux.name) for other in placed):
            continue
        inputs, gains = {}, {}
        for side, other, fields in ((above, below, law.above), (below, above, law.below)):
            inputs[side] = [_law_input(config, interfaces, side, needed) for needed in fields]
            received = interfaces[side].find("imports", law.flux.name)
            if received.at:
                raise InputError(f"{side} must import it at the centres")
            if quantity_of(received) != law.flux.carries:
                raise InputError(f"{side} must import it as a Flux that carries {law.flux.carries or 'nothing'}")
            asked = asked_for(config, side, law.flux.name)[1]
            gains[side] = _wire(config, other, law.flux, side, received, asked)
        wirings.append(LawWiring(host, number, law, above, below, inputs, gains))
    return wirings


def _above_and_below(config: Setup, one: str, other: str) -> tuple[str, str] | None:
    """Two components in that order, if they face each other across an exchange."""
    exchange = config.exchange_of(one)
    for above, below in ((one, other), (other, one)):
        if (
            exchange
            and config.twins.get(above, above) == exchange.above
            and config.twins.get(below, below) in exchange.below
        ):
            return above, below
    return None


def _sides(
    config: Setup, interfaces: Mapping[str, Interface], law: FluxLaw, one: str, other: str
) -> tuple[str, str] | None:
    """Which of two components is above and which below, or None if the law does not act between them."""
    orders = [(one, other), (other, one)]
    if config.exchange_of(one):
        return _above_and_below(config, one, other)
    possible = [
        order
        for order in orders
        if all(
            interfaces[side].find("exports", needed.name)
            for side, fields in zip(order, (law.above, law.below), strict=True)
            for needed in fields
        )
    ]
    if len(possible) != 1:
        raise InputError(f"say which of {one} and {other} is above, as in exchange: {{above: {other}, below: [{one}]}}")
    return possible[0]


def _law_input(config: Setup, interfaces: Mapping[str, Interface], side: str, needed: Field) -> Wire:
    sent = interfaces[side].find("exports", needed.name)
    if sent is None:
        hint = did_you_mean(needed.name, (export.name for export in interfaces[side].exports))
        raise InputError(f'it needs "{needed.name}" from {side}, which does not export it.{hint}')
    if sent.at:
        raise InputError(f'it needs "{needed.name}" at the centres, and {side} has it at the {sent.at} points')
    return _wire(config, side, sent, "the law", needed, ImportSection())


def _check_outlets(config: Setup, interfaces: Mapping[str, Interface], mistakes: Mistakes) -> None:
    """Every flux that carries something needs an importer that counts it. Geometry later says if it suffices."""
    takers: dict[tuple[str, str], dict[str, Field | Flux]] = {}
    for importer, interface in interfaces.items():
        for received in interface.imports:
            for exporter, sent in exports_for(config, interfaces, importer, received.name):
                takers.setdefault((exporter, sent.name), {})[importer] = received

    for exporter, interface in interfaces.items():
        for sent in interface.exports:
            found, quantity = takers.get((exporter, sent.name), {}), quantity_of(sent)
            if quantity and not any(quantity_of(taken) or not isinstance(taken, Flux) for taken in found.values()):
                cause = f'{next(iter(found))} imports it without carries="{quantity}"' if found else "nobody imports it"
                mistakes.add(
                    config.where("components", exporter),
                    f'{exporter} exports "{sent.name}", which carries {quantity} and has nowhere to go: {cause}. '
                    "Give it an importer that carries it on, or list it under sources if it leaves the system.",
                )


def _quantities(config: Setup, interfaces: Mapping[str, Interface], mistakes: Mistakes) -> dict[str, str]:
    units: dict[str, str] = {}
    mixed: set[str] = set()
    for name, interface in interfaces.items():
        for _, declared in interface.declarations():
            if quantity := quantity_of(declared):
                base = in_base_units(declared, config.clock.calendar)[0]
                if units.setdefault(quantity, base) != base and quantity not in mixed:
                    mixed.add(quantity)
                    mistakes.add(
                        config.where("components", name),
                        f'{name} counts {quantity} in {base} ("{declared.name}"), but it is counted in '
                        f"{units[quantity]} elsewhere. Use one of them throughout.",
                    )
    for quantity in config.conserve.keys() - units.keys():
        hint = did_you_mean(quantity, units)
        mistakes.add(config.where("conserve", quantity), f'no stock is of "{quantity}", and no flux carries it.{hint}')
    return units
