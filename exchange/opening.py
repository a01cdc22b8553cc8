"""Wherever a grid is asked for, a name and a file both do."""

import dataclasses
import difflib
import logging
import os
import re
from pathlib import Path

from exchange.errors import InputError
from exchange.generators.names import GENERATORS, KNOWN_NAMES, generate, is_name, split_name
from exchange.grid import Grid


def open_grid(spec: str | Path, folder: Path = Path()) -> Grid:
    """The grid of a name such as `cubed_sphere:48`, or of a file in any known format, relative to `folder`."""
    name = str(spec)
    grid = generate(name) if is_name(name) else _read(name, locate(name, folder))
    for note in dict.fromkeys(grid.notes):
        logging.getLogger("exchange").warning(note if name in note else f"{name}: {note}")
    return dataclasses.replace(grid, name=name, distinct=grid.distinct or is_name(name))


def locate(file: str | Path, folder: Path = Path()) -> Path:
    # Path.expanduser would raise for a file whose name merely begins with a tilde.
    return Path(folder) / os.path.expanduser(file)  # noqa: PTH111


def _read(spec: str, path: Path) -> Grid:
    from exchange.formats.detection import read_grid  # netCDF loads only when there is a file

    looks_like_name = re.fullmatch(r"[\w -]*(:[^/]*)?", spec)
    if not spec or (looks_like_name and not os.access(path, os.F_OK)):
        close = difflib.get_close_matches(split_name(spec)[0], GENERATORS, n=1)
        hint = f" Did you mean {close[0]}:{GENERATORS[close[0]][1]}?" if close else ""
        raise InputError(f'"{spec}" is neither a file nor the name of a grid ({KNOWN_NAMES}).{hint}')
    return read_grid(path)
