"""Regridding methods. Each is a function (source, destination, recipe, rows) -> Matrix, for some rising rows.

A row's bits do not depend on which other rows are asked for. A row that is masked or cannot be mapped has no entries.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING

import numpy as np

from exchange.errors import InputError
from exchange.methods.recipe import Matrix, Recipe

if TYPE_CHECKING:
    from exchange.arrays import Indices
    from exchange.grid import Grid
    from exchange.parallel.team import Team

#: The module that holds the function of each method's name.
_MODULES = {
    "conserve": "conservative",
    "conserve2nd": "second_order",
    "bilinear": "bilinear",
    "patch": "patch",
    "neareststod": "nearest",
    "nearestdtos": "nearest",
}


def refuse_two_surfaces(source: Grid, destination: Grid) -> None:
    if source.planar != destination.planar:
        planar, other = (source, destination) if source.planar else (destination, source)
        raise InputError(
            f"{planar.name} is planar and {other.name} is on the sphere, so they cannot be laid over each other. "
            "Give both in longitude and latitude, or both in x and y."
        )


def method_rows(source: Grid, destination: Grid, recipe: Recipe, rows: Indices) -> Matrix:
    """Some rising rows of the recipe's method, with no extrapolation."""
    refuse_two_surfaces(source, destination)
    module = importlib.import_module(f"{__name__}.{_MODULES[recipe.method]}")
    matrix: Matrix = getattr(module, recipe.method)(source, destination, recipe, rows)
    return matrix


def mapped_matrix(source: Grid, destination: Grid, recipe: Recipe, team: Team | None = None) -> Matrix:
    """All rows of the recipe's method, with no extrapolation. A team shares the work, and every rank gets them all."""
    count = destination.node_lon.size if recipe.destination_location == "corner" else destination.size
    rows = np.arange(count, dtype=np.int32)
    if team is None or team.size == 1:
        return method_rows(source, destination, recipe, rows)
    mine = np.array_split(rows, team.size)[team.rank]
    try:
        part: Matrix | InputError = method_rows(source, destination, recipe, mine)
    except InputError as error:  # one rank alone may meet it, and the others must not wait for ever
        part = error
    parts = team.share(part)
    for part in parts:
        if isinstance(part, InputError):
            raise part
    return Matrix.joined(parts)


def make_matrix(source: Grid, destination: Grid, recipe: Recipe, team: Team | None = None) -> Matrix:
    """The whole matrix of a recipe, on every rank of the team, with the same bits as alone."""
    return extrapolate(mapped_matrix(source, destination, recipe, team), source, destination, recipe)


def extrapolate(matrix: Matrix, source: Grid, destination: Grid, recipe: Recipe) -> Matrix:
    """The matrix with the recipe's extrapolation, if it has one."""
    if recipe.extrapolation == "none":
        return matrix
    from exchange.methods.extrapolation import extrapolated

    return extrapolated(matrix, source, destination, recipe)
