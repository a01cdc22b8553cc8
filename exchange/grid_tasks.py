"""What `coupler grid` does. Grids and masks are named as on the command line, and results are logged."""

import logging
import re
from pathlib import Path

from exchange.generators.names import is_name
from exchange.grid import Grid
from exchange.masks import apply_mask, is_earth
from exchange.opening import open_grid, open_unmended, sound, split_variable
from exchange.writing import refuse_replacing, write_grid

log = logging.getLogger(__name__)


def convert(spec: str, mask: str | None, output: Path, format: str | None, as_dual: bool) -> None:
    _protect_inputs(output, spec, mask)
    grid = _masked(open_grid(spec), mask)
    if as_dual:
        from exchange.staggering.dual import dual

        grid, format = dual(grid), format or "esmfmesh"  # the default of ESMF_Scrip2Unstruct
    format = write_grid(grid, output, format)
    kind = "cells" if grid.has_cells else "points"
    log.info(f"Wrote {output} as {format}: {grid.size:,} {kind}, {grid.mask.sum():,} active.")


def examine(spec: str, mask: str | None) -> None:
    """A grid that cannot be used is described first, and then refused as any other command would refuse it."""
    from exchange.geometry.diagnosis import report

    grid = _masked(open_unmended(spec), mask)
    log.info(report(grid))
    sound(grid)


def plot(spec: str, mask: str | None, output: Path | None) -> None:
    """A broken grid is drawn too, since a picture may show what is wrong with it."""
    from exchange.plotting.picture import plot_grid

    stem = re.sub(r"[^\w.-]+", "_", spec) if is_name(spec) else split_variable(spec)[0].stem
    output = output or Path(f"{stem}.png")
    _protect_inputs(output, spec, mask)
    grid = _masked(open_unmended(spec), mask)
    for note in grid.notes:
        log.warning(f"{grid.name}: {note}")
    plot_grid(grid, output)
    log.info(f"Wrote {output}.")


def _masked(grid: Grid, mask: str | None) -> Grid:
    return grid if mask is None else apply_mask(grid, mask)


def _protect_inputs(output: Path, spec: str, mask: str | None) -> None:
    refuse_replacing([output], spec)
    if mask is not None and not is_earth(mask):
        refuse_replacing([output], mask)
