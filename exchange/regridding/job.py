"""Regrid files into new ones, a block at a time."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from exchange.arrays import Floats
from exchange.errors import InputError
from exchange.generators.names import is_name
from exchange.regridding.attributes import fill_value
from exchange.regridding.companions import Companions
from exchange.regridding.fields import Field, regridded_blocks
from exchange.regridding.output import Output, outputs
from exchange.regridding.placing import Placer
from exchange.regridding.plan import Plan, make_plan
from exchange.regridding.request import Request
from exchange.regridding.stored import DataFile, data_paths, tile_paths
from exchange.writing import refuse_replacing

log = logging.getLogger("exchange")
#: Takes what is being worked on, and the share of the whole job that is done.
Progress = Callable[[str, float], None]


@dataclass
class Budget:
    """A variable's integrals, added up over its times and levels."""

    field: Field
    parts: list[tuple[float, float, float]]

    def __str__(self) -> str:
        if self.field.kind == "category":
            return f"{self.field.name}: categories have no integral"
        if not all(area.any() for area in self.field.mapper.areas):
            return f"{self.field.name}: points have no integral"
        before, size, after = (math.fsum(part[k] for part in self.parts) for k in range(3))
        change = (after - before) / size if size else 0.0
        name = self.field.name + (" (rotated)" if self.field.axes else "")
        return f"{name}: integral before {before:.16e}, after {after:.16e}, relative change {change:.1e}"


def regrid_files(sources: Sequence[Path], output: Path, request: Request, progress: Progress) -> None:
    """`output` is a file for one source, or a folder in which each keeps its name."""
    placer = Placer(request)
    inputs = list(dict.fromkeys(tuple(data_paths(path, placer.source)) for path in sources))
    targets = _targets(inputs, output, placer, request)
    for number, (paths, written) in enumerate(zip(inputs, targets, strict=True)):
        with ExitStack() as stack:
            file = DataFile.open(paths, stack)
            companions = Companions(file, request, stack)
            plan = make_plan(file, placer.place(file), companions, request)
            _protect([path for paths in targets for path in paths], companions.paths)
            budgets = {field: Budget(field, []) for field in plan.fields if request.check}
            with outputs(written, plan, request, placer.destination) as files:
                for name, done in _regrid(plan, files, request, budgets):
                    progress(f"{file.path.name}: {name}", (number + done) / len(inputs))
            more = f" to {written[-1].name}" if len(written) > 1 else ""
            log.info(f"Wrote {written[0]}{more}: {', '.join(field.name for field in plan.fields)}.")
            if request.check:
                log.info(_report(budgets))


def _regrid(
    plan: Plan, files: list[Output], request: Request, budgets: dict[Field, Budget]
) -> Iterator[tuple[str, float]]:
    """Gives a name and the share that is done, after each block."""
    done, whole = 0, sum(math.prod(field.stored.levels.values()) for field in plan.fields)
    for task in plan.tasks:
        for block, samples, results in regridded_blocks(task):
            for sample, result in zip(samples, results, strict=True):
                field, missing = sample.field, np.isnan(result)
                values = _as_stored(result, missing, field)
                fraction = np.where(missing, 0.0, sample.fraction()) if request.write_fraction else None
                for file in files:
                    file.write(field, block, values, fraction)
                if request.check and field.kind != "category":
                    budgets[field].parts.append(sample.integrals(np.where(missing, np.nan, values)))
                done += math.prod(result.shape[:-1])
            yield task[0].name, done / whole


def _as_stored(result: Floats, missing: np.ndarray, field: Field) -> Floats:
    if field.dtype.kind != "f":  # by way of the widest integers, so that those declared _Unsigned wrap round
        result = np.where(missing, 0, result).astype(np.uint64 if field.dtype.kind == "u" else np.int64)
    values = result.astype(field.dtype, copy=False)
    values[missing] = fill_value(field)
    return values


def _report(budgets: dict[Field, Budget]) -> str:
    lines = [str(budget) for budget in budgets.values()]
    for mapper in dict.fromkeys(field.mapper for field in budgets):
        weights = mapper.weights
        area = mapper.areas[0] * (weights.source.mask & weights.source.counted)
        if mapper.is_conservative and area.any() and (share := area @ weights.source_fraction / area.sum()) < 1 - 1e-9:
            lines.append(f"The destination covers {100 * share:.7g} % of {weights.source.name}. The rest is lost.")
    return "\n".join(lines)


def _targets(inputs: list[tuple[Path, ...]], output: Path, placer: Placer, request: Request) -> list[list[Path]]:
    grid, names = placer.destination, [paths[0].name for paths in inputs]
    if placer.source is not None:
        names = [name.replace(f".{placer.source.tiles[0].name}.nc", ".nc") for name in names]
    if request.into_folder and output.is_file():
        raise InputError(f"{output} is a file, and not a folder. Choose another name with -o.")
    is_folder = request.into_folder or output.is_dir()
    if len(inputs) > 1 and not is_folder and (output.exists() or output.suffix in (".nc", ".nc4")):
        raise InputError(f"there are {len(inputs)} inputs, and {output} is one file. Name a folder with -o.")
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"several inputs are called {twice[0]}, so one would replace another. Regrid them apart.")
    paths = [output / name for name in names] if len(inputs) > 1 or is_folder else [output]
    in_tiles = len(grid.tiles) > 1 and (request.write_tiles or grid.tiles[0].supergrid_file is not None)
    targets = [tile_paths(path, grid) if in_tiles else [path] for path in paths]
    written = [path for paths in targets for path in paths]
    _protect(written, [*(path for paths in inputs for path in paths), *filter(None, [request.weights])])
    for spec in (request.source_grid, request.destination):
        if spec and not is_name(spec):
            refuse_replacing(written, spec, request.tile_folder)
    return targets


def _protect(written: Sequence[Path], inputs: Sequence[Path]) -> None:
    identities = {(found.st_dev, found.st_ino) for found in (path.stat() for path in inputs if path.exists())}
    for path in written:
        if path.exists() and (path.stat().st_dev, path.stat().st_ino) in identities:
            raise InputError(f"{path} is an input, and writing there would destroy it. Choose another name with -o.")
