"""Checkpoints: whole fields in global order, so that they do not depend on the ranks.

A checkpoint is a folder `restart/stepN` with `arrays.npz`, each component's own files, and `checkpoint.json`, which
has the format version, everything that is not an array, and the SHA-256 of each file and of itself.
"""

from __future__ import annotations

import dataclasses
import hashlib
import json
import os
import re
import shutil
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from coupler.time import Calendar
from exchange.arrays import Floats
from exchange.errors import InputError
from exchange.files import flush_to_disk, partial
from exchange.parallel.decomposition import Decomposition
from exchange.parallel.team import Team

FORMAT_VERSION = 1
KEPT = 2
MANIFEST, ARRAYS, OWN_FILES = "checkpoint.json", "arrays.npz", "components"


@dataclass(frozen=True)
class Writer:
    """Takes arrays and plain values by name. `put` is collective, and only the first rank's notes are kept."""

    folder: Path
    archive: zipfile.ZipFile | None
    notes: dict[str, Any]
    prefix: str = ""

    def within(self, key: str) -> Writer:
        return dataclasses.replace(self, prefix=f"{self.prefix}{key}/")

    def note(self, key: str, value: Any) -> None:
        self.notes[self.prefix + key] = value

    def put(self, key: str, cells: Decomposition, values: Floats) -> None:
        # One level at a time, so that the first rank never holds more of a whole field.
        name, levels = f"{self.prefix}{key}.npy", values.shape[:-1]
        with nullcontext() if self.archive is None else self.archive.open(name, "w", force_zip64=True) as file:
            if file is not None:
                header = {"descr": values.dtype.str, "fortran_order": False, "shape": (*levels, cells.grid.size)}
                np.lib.format.write_array_header_1_0(file, header)
            for level in np.ndindex(levels):
                whole = cells.gather(values[level], fill=0)
                if file is not None and whole is not None:
                    file.write(whole.data)
                del whole

    def folder_for(self, component: str) -> Path:
        folder = self.folder / OWN_FILES / component
        folder.mkdir(parents=True, exist_ok=True)
        return folder


@dataclass(frozen=True)
class Reader:
    """Gives back what a Writer took. `get` is collective."""

    folder: Path
    archive: Any
    notes: dict[str, Any]
    calendar: Calendar
    prefix: str = ""

    def within(self, key: str) -> Reader:
        return dataclasses.replace(self, prefix=f"{self.prefix}{key}/")

    def note(self, key: str) -> Any:
        return self.notes[self.prefix + key]

    def get(self, key: str, cells: Decomposition) -> Floats:
        return cells.scatter(None if self.archive is None else self.archive[f"{self.prefix}{key}.npy"])

    def folder_for(self, component: str) -> Path:
        return self.folder / OWN_FILES / component


class Checkpoints:
    """The checkpoints of one run. The first rank does all the filing."""

    def __init__(self, folder: Path, team: Team) -> None:
        self.folder, self._team = folder, team

    def listed(self) -> list[Path]:
        """From the oldest to the newest."""
        found = [path for path in self.folder.glob("step*") if re.fullmatch(r"step\d+", path.name)]
        return sorted(found, key=lambda path: int(path.name.removeprefix("step")))

    @contextmanager
    def writing(self, step: int) -> Iterator[Writer]:
        """Collective. The checkpoint gets its name when it is whole, and only then do older ones go."""
        path = self.folder / f"step{step:06d}"
        draft, files = partial(path), self._team.rank == 0
        notes: dict[str, Any] = {}
        with ExitStack() as stack:
            if files:
                self._remove_leftovers()
                stack.callback(self._remove_leftovers)
                draft.mkdir(parents=True)
            self._team.barrier()
            with zipfile.ZipFile(draft / ARRAYS, "w") if files else nullcontext() as archive:
                yield Writer(draft, archive, notes)
            self._team.barrier()
            if files:
                _seal(draft, notes)
                draft.rename(path)
                flush_to_disk(self.folder)
                self.discard(self.listed()[:-KEPT])

    def choose(self, name: str | None) -> tuple[Path, dict[str, Any]] | None:
        """Collective. The named or the newest checkpoint with its notes, once all its files are known to be whole."""
        return self._team.broadcast(self._choose(name) if self._team.rank == 0 else None)

    @contextmanager
    def reading(self, path: Path, notes: dict[str, Any], calendar: Calendar) -> Iterator[Reader]:
        with np.load(path / ARRAYS) if self._team.rank == 0 else nullcontext() as archive:
            yield Reader(path, archive, notes, calendar)

    def discard(self, paths: list[Path]) -> None:
        self._remove_leftovers()
        for path in paths:
            # Out of sight first, so that a kill cannot leave half of it under its own name.
            shutil.rmtree(path.rename(partial(path)))

    def _choose(self, name: str | None) -> tuple[Path, dict[str, Any]] | None:
        listed = self.listed()
        if name is not None:
            names = [path.name for path in listed]
            if Path(name).name not in names:
                raise InputError(f'{self.folder} has no checkpoint "{name}". It has: {", ".join(names) or "none"}.')
            listed = listed[: names.index(Path(name).name) + 1]
        if not listed:
            return None
        try:
            return listed[-1], _verified(listed[-1])
        except _Damaged as damage:
            raise InputError(f"the checkpoint {listed[-1]} is damaged: {damage}. {_offer(listed[:-1])}") from None

    def _remove_leftovers(self) -> None:
        for leftover in self.folder.glob(partial(Path("step*")).name):
            shutil.rmtree(leftover, ignore_errors=True)


class _Damaged(Exception):
    pass


def _offer(older: list[Path]) -> str:
    for path in reversed(older):
        try:
            time = _verified(path)["time"]
        except _Damaged:
            continue
        return f"The one before it, of {time}, is whole: go on from there with --resume --checkpoint {path.name}"
    return "No earlier checkpoint is whole. Put back a copy of it, or start again with --overwrite."


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _manifest_text(contents: dict[str, Any]) -> bytes:
    checksum = hashlib.sha256(json.dumps(contents).encode()).hexdigest()
    return json.dumps(contents | {"sha256": checksum}, indent=1).encode()


def _seal(folder: Path, notes: dict[str, Any]) -> None:
    files = sorted(path for path in folder.rglob("*") if path.is_file())
    checksums = {path.relative_to(folder).as_posix(): _checksum(path) for path in files}
    contents = {"format_version": FORMAT_VERSION, "files": checksums, "notes": notes}
    (folder / MANIFEST).write_bytes(_manifest_text(contents))
    for path in (*folder.rglob("*"), folder):
        flush_to_disk(path)


def _verified(folder: Path) -> dict[str, Any]:
    """A checkpoint's notes, if every byte is as it was written."""
    try:
        text = (folder / MANIFEST).read_bytes()
        contents = json.loads(text)
        del contents["sha256"]
        is_newer = contents["format_version"] > FORMAT_VERSION
    except (OSError, ValueError, LookupError, TypeError) as error:
        raise _Damaged(f"{MANIFEST} is {'cut or altered' if (folder / MANIFEST).exists() else 'missing'}") from error
    versions = f"has format version {contents['format_version']}, and this program reads up to {FORMAT_VERSION}"
    if text != _manifest_text(contents):
        raise _Damaged(f"{MANIFEST} does not match its checksum" + f" (it {versions})" * is_newer)
    if is_newer:
        raise InputError(f"the checkpoint {folder} {versions}. Upgrade xgrid-coupler.")
    for name, checksum in contents["files"].items():
        if not os.access(folder / name, os.R_OK):
            raise _Damaged(f"{name} is missing")
        if _checksum(folder / name) != checksum:
            raise _Damaged(f"{name} does not match its checksum")
    return contents["notes"]
