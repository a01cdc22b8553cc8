"""Where the time went, over all ranks: as a table, and in timing.json."""

from __future__ import annotations

import json
from collections import defaultdict
from contextlib import suppress
from pathlib import Path
from time import perf_counter
from typing import Any

from coupler.output.folder import TIMING
from coupler.output.tables import aligned
from coupler.running.driver import Driver
from coupler.time import Time
from exchange.files import written_whole

FORMAT_VERSION = 1
_SECONDS = ("total", "least", "greatest", "waiting")


def report_timing(driver: Driver, folder: Path, since: Time) -> str:
    """Add this leg of the run to the file, and give its table on the first rank. Collective."""
    ranks = driver.team.swap({0: dict(driver.timers.root.readings())})
    if driver.team.rank:
        return ""
    regions, seconds = _regions(list(ranks.values()), list(driver.members)), perf_counter() - driver.timers.began
    leg = {"from": str(since), "to": str(driver.now), "ranks": len(ranks), "seconds": seconds, "regions": regions}
    legs = [leg]
    with suppress(OSError, ValueError, LookupError, TypeError):
        legs = [*json.loads((folder / TIMING).read_bytes())["legs"], leg]
    with written_whole(folder / TIMING) as draft:
        draft.write_text(json.dumps({"format_version": FORMAT_VERSION, "legs": legs}, indent=1) + "\n")

    rows: list[tuple[str, ...]] = [("region", "ranks", "count", *_SECONDS)]
    for region in regions:
        label = "  " * (len(region["path"]) - 1) + region["path"][-1]
        rows.append((label, str(region["ranks"]), str(region["count"]), *(f"{region[key]:.3f}" for key in _SECONDS)))
    title = f"Timing in seconds, of {seconds:.3f} on {len(ranks)} rank{'s' * (len(ranks) > 1)}"
    return "\n".join(["", title, *aligned(rows)])


def _regions(
    ranks: list[dict[tuple[str, ...], tuple[int, float, float]]], components: list[str]
) -> list[dict[str, Any]]:
    """Components first, and each region before those inside it."""
    readings = defaultdict(list)
    for rank in ranks:
        for path, reading in rank.items():
            readings[path].append(reading)
    order = {path: place for place, path in enumerate(dict.fromkeys([*((name,) for name in components), *readings]))}
    regions = []
    for path in sorted(readings, key=lambda path: [order[path[: depth + 1]] for depth in range(len(path))]):
        counts, seconds, waited = zip(*readings[path], strict=True)
        figures = zip(_SECONDS, (sum(seconds), min(seconds), max(seconds), sum(waited)), strict=True)
        regions.append({"path": path, "ranks": len(counts), "count": max(counts), **dict(figures)})
    return regions
