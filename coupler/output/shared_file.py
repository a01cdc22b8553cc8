"""A file to which all ranks add, each when it likes and with no messages, so that it works during a failure too."""

from __future__ import annotations

import fcntl
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO


@contextmanager
def in_turn(path: Path, mode: str) -> Iterator[BinaryIO]:
    """Open it once no other rank has it. Closing it lets go of the lock, and shows other machines what was written."""
    with path.open(mode) as file:
        with suppress(OSError):  # some cluster file systems have no locks
            fcntl.lockf(file, fcntl.LOCK_EX)
        yield file  # type: ignore[misc]
