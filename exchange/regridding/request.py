"""What a user asks of the regridding of files."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Request:
    """docs/regrid.md has the flag for each."""

    destination: str | None
    method: str = "conserve"
    #: Keywords of `Weights`.
    options: dict[str, Any] = field(default_factory=dict)
    weights: Path | None = None
    source_grid: str | None = None
    tile_folder: Path | None = None
    #: None is all that are on a grid.
    variables: tuple[str, ...] | None = None
    new_names: tuple[str, ...] | None = None
    #: These two are FILE:VARIABLE, or a variable of the data's own file.
    fraction: str | None = None
    weight_field: str | None = None
    #: Further files in which to look for measures and fractions.
    measure_files: tuple[Path, ...] = ()
    ignore_measures: bool = False
    preserve: str | None = None
    least_cover: float = 0.0
    write_fraction: bool = False
    categorical: tuple[str, ...] = ()
    continuous: tuple[str, ...] = ()
    #: Each is two names, and perhaps their axes.
    vectors: tuple[tuple[str, ...], ...] = ()
    find_vectors: bool = True
    #: The output is a folder, even for one input and if it is not there yet.
    into_folder: bool = False
    write_tiles: bool = False
    double: bool = False
    check: bool = False
    history: str = "coupler regrid"
