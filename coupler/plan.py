"""From a config to a system that is known to fit together. Every mistake is found here, before anything runs."""

from __future__ import annotations

from dataclasses import dataclass

from coupler.config import Config
from coupler.errors import Mistakes
from coupler.layout import open_grids
from coupler.model import Model, load_models
from coupler.schedule import check_clock, check_completeness, check_sequence
from coupler.sequence import Loop, default_sequence, read_sequence
from coupler.watchdog import Watchdog
from coupler.wiring import Wiring, wire_up
from exchange.grid import Grid


@dataclass(frozen=True)
class Plan:
    config: Config
    watchdog: Watchdog
    models: dict[str, Model]
    grids: dict[str, Grid]
    wiring: Wiring
    sequence: Loop


def make_plan(config: Config, watchdog: Watchdog, anywhere: bool = False) -> Plan:
    """Collective. With `anywhere`, every component is on all ranks."""
    mistakes = Mistakes()
    check_clock(config, mistakes)
    if any(section.timeout for section in config.components.values()):
        watchdog.watch_each_other()
    models = load_models(config, watchdog, mistakes, anywhere)
    interfaces = {name: model.interface for name, model in models.items()}
    # A model that failed to load would make each of its exports look like another mistake.
    all_loaded = len(models) == len(config.components)
    wiring = wire_up(config, interfaces, mistakes) if all_loaded else Wiring()

    names, clock = list(config.components), config.clock
    before = len(mistakes.messages)
    if config.sequence is None:
        sequence = default_sequence(config.where("components"), clock.step, names, wiring.pairs())
    else:
        sequence = read_sequence(config.sequence_lines(), clock.step, names, clock.calendar, mistakes)
    if all_loaded and len(mistakes.messages) == before:
        check_completeness(config, sequence, interfaces, wiring, mistakes)
    check_sequence(config, sequence, mistakes)

    grids = open_grids(config, watchdog.team, models, mistakes)
    mistakes.refuse()
    return Plan(config, watchdog, models, grids, wiring, sequence)
