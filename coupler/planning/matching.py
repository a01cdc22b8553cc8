"""Which exports an import asks for, in a run whose systems may be nested."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

from coupler.config import Setup
from coupler.config.schema import ImportSection
from coupler.field import Field, Flux
from coupler.planning.interface import Interface, quantity_of

Export = tuple[str, Field | Flux]


def asked_for(config: Setup, importer: str, name: str) -> tuple[str, ImportSection]:
    """The key under the importer's `imports` that speaks of an import or of its bundle, and what it says."""
    sections, key = config.components[importer].imports, name
    while key not in sections and "." in key:
        key = key.rpartition(".")[0]
    return (key, sections[key]) if key in sections else (name, ImportSection())


def visible(config: Setup, name: str, others: Sequence[str]) -> list[str]:
    """Of some components, those in the innermost system around `name` that has any, and those in its exchange."""
    for system in config.home_of(name).outwards():
        if nearest := [other for other in others if system in config.home_of(other).outwards()]:
            return [other for other in others if other in nearest or _share_an_exchange(config, name, other)]
    return []


def _share_an_exchange(config: Setup, one: str, other: str) -> bool:
    return config.exchange_of(one) is config.exchange_of(other) is not None


def exports_for(config: Setup, interfaces: Mapping[str, Interface], importer: str, name: str) -> list[Export]:
    """What feeds an import. A flux that a nested system takes up itself does not leave it."""
    key, asked = asked_for(config, importer, name)
    if asked.origin:
        return list(
            dict.fromkeys(
                found for origin in asked.origin for found in named(config, interfaces, importer, name, key, origin)
            )
        )
    offers = [other for other, interface in interfaces.items() if other != importer and interface.find("exports", name)]
    offers = [other for other in offers if not _is_kept_inside(config, interfaces, other, name, importer)]
    return [(other, interfaces[other].find("exports", name)) for other in visible(config, importer, offers)]


def named(
    config: Setup, interfaces: Mapping[str, Interface], importer: str, name: str, key: str, origin: str
) -> list[Export]:
    """The exports that `from: origin` means, as NAME, COMPONENT or COMPONENT.NAME. `key` may be a bundle's name."""
    within_bundle = name.removeprefix(key)
    for system in config.home_of(importer).outwards():
        found = [
            (exporter, sent)
            for exporter in system.members()
            for sent in interfaces[exporter].exports * (exporter != importer)
            for owner in ("", *_owners(exporter.removeprefix(system.prefix)))
            if f"{owner}{sent.name}" == origin + within_bundle or (owner, sent.name) == (f"{origin}.", name)
        ]
        if found:
            return found
    return []


def _owners(name: str) -> Iterator[str]:
    """`a.b` is reached as `a.b.`, and through its system as `a.`."""
    return (
        name[: position + 1] if position < len(name) else f"{name}."
        for position, letter in enumerate(f"{name}.")
        if letter == "."
    )


def _is_kept_inside(
    config: Setup, interfaces: Mapping[str, Interface], exporter: str, name: str, importer: str
) -> bool:
    if _share_an_exchange(config, exporter, importer):
        return False
    shared = list(config.home_of(importer).outwards())
    neighbours = (
        other for system in config.home_of(exporter).outwards() if system not in shared for other in system.members()
    )
    takers = (interfaces[other].find("imports", name) for other in neighbours if other != exporter)
    return any(taker and quantity_of(taker) for taker in takers)
