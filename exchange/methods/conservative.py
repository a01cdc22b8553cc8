"""First-order conservative weights."""

import dataclasses

import numpy as np

from exchange.arrays import Indices
from exchange.grid import Grid
from exchange.methods.recipe import Matrix, Recipe
from exchange.overlaps import MOST_DOUBLED, find_overlaps, refuse_overlapping
from exchange.sphere.sums import sum_by


def conserve(source: Grid, destination: Grid, recipe: Recipe, rows: Indices) -> Matrix:
    """Each overlap as a share of its destination cell."""
    source, destination = recipe.shaped(source), recipe.shaped(destination)
    # A halo column of the destination wants values like any other.
    found = find_overlaps(source, dataclasses.replace(destination, distinct=True), rows)
    weight = found.area / destination.area[found.destination]
    overfull = sum_by(found.destination, weight, destination.size) > 1 + MOST_DOUBLED
    refuse_overlapping(source, np.unique(found.source[overfull[found.destination]]))
    return Matrix(found.destination, found.source, weight)
