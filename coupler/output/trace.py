"""trace.json: every timed region of every rank, in the JSON array form of Chrome's Trace Event Format."""

from __future__ import annotations

import json
import os
import time
from contextlib import suppress
from pathlib import Path

from coupler.output.folder import TRACE
from coupler.output.shared_file import in_turn
from exchange.files import written_whole
from exchange.parallel.team import Team

BATCH, PATIENCE = 4096, 2.0  # events and seconds, after either of which a rank writes
HELD = 100_000  # events kept until the run has a folder
_END = b"\n]\n"


class Trace:
    """Each batch takes the place of the closing bracket and ends with a new one, so the file is always whole."""

    def __init__(self, team: Team) -> None:
        """Collective."""
        self._team = team
        self._path: Path | None = None
        self._events: list[tuple[str, float, float]] = []
        self._written_at = time.perf_counter()
        # Machines share only the wall clock, and only perf_counter never jumps.
        first = team.broadcast(time.time())
        self._origin = time.perf_counter() - (time.time() - first)

    def open(self, folder: Path) -> None:
        """Collective."""
        if self._team.rank == 0:
            names = (
                json.dumps({"name": "process_name", "ph": "M", "pid": rank + 1, "args": {"name": f"rank {rank}"}})
                for rank in range(self._team.size)
            )
            with written_whole(folder / TRACE) as draft:
                draft.write_bytes(b"[\n" + ",\n".join(names).encode() + _END)
        self._team.barrier()
        self._path = folder / TRACE
        self.flush()

    def add(self, name: str, began: float, end: float) -> None:
        if len(self._events) < HELD:
            self._events.append((name, began, end))
        if len(self._events) >= BATCH or end > self._written_at + PATIENCE:
            self.flush()

    def flush(self) -> None:
        if self._path is None or not self._events:
            return
        events, self._events = self._events, []
        # Perfetto keeps process 0 for the kernel's idle task.
        process = self._team.rank + 1
        text = ""
        for name, began, end in events:
            # Both ends are rounded alike, so that what nests in time nests in the file.
            first, last = (round((moment - self._origin) * 1e6) for moment in (began, end))
            event = {"name": name, "ph": "X", "pid": process, "tid": process, "ts": first, "dur": last - first}
            text += ",\n" + json.dumps(event)
        # A trace that cannot be written is no reason to lose the run.
        with suppress(OSError), in_turn(self._path, "r+b") as file:
            file.seek(-len(_END), os.SEEK_END)
            file.write(text.encode() + _END)
        self._written_at = time.perf_counter()
