"""A file that grows by records under a hidden name, and can be cut back to any of them."""

import os
from pathlib import Path

from exchange.errors import InputError
from exchange.files import flush_to_disk, partial


class GrowingFile:
    def __init__(self, path: Path) -> None:
        self.path, self.draft = path, partial(path)
        #: Its length in bytes after the last whole record.
        self.whole = 0

    def mark(self) -> None:
        """Note that a record is complete. The caller has flushed its buffers."""
        self.whole = self.draft.stat().st_size

    def secure(self) -> int:
        """Put what is whole on the disk itself, and give its length."""
        flush_to_disk(self.draft)
        return self.whole

    def require(self, length: int) -> None:
        """Check that there is something to resume: a draft that a killed run left, or else the finished file."""
        found = self.draft if self.draft.exists() else self.path
        if not found.exists() or found.stat().st_size < length:
            state = "shorter than it was at the checkpoint" if found.exists() else "missing"
            raise InputError(f"{self.path} is {state}, so the run cannot go on with it. Put it back as it was.")

    def reopen(self, length: int) -> None:
        if not self.draft.exists():
            self.path.replace(self.draft)
        self.whole = length
        self.cut_back()

    def cut_back(self) -> None:
        os.truncate(self.draft, self.whole)

    def finish(self) -> None:
        """Give it its real name, with whole records only."""
        if self.whole:
            self.cut_back()
            self.draft.replace(self.path)
        else:
            self.draft.unlink(missing_ok=True)
