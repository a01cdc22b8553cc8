"""Bilinear interpolation, with ESMF's weights."""

import numpy as np
from scipy.sparse import csr_array

from exchange.arrays import Floats, Indices
from exchange.grid import Grid
from exchange.methods.elements import Elements
from exchange.methods.interpolation import Surface, interpolated
from exchange.methods.recipe import Matrix, Recipe


def bilinear(source: Grid, destination: Grid, recipe: Recipe, rows: Indices) -> Matrix:
    """Each destination from the three or four source points around it. Weights are positive and sum to 1."""
    return interpolated(source, destination, recipe, rows, _levels)


def _levels(elements: Elements) -> Surface:
    def own_value(corners: Indices, places: Floats) -> csr_array:
        shape = (corners.size, len(elements.points))
        return csr_array((np.ones(corners.size), corners, np.arange(corners.size + 1)), shape=shape)

    return own_value
