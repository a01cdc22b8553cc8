"""Patch recovery: a least-squares quadratic around each source point, blended bilinearly."""

import numpy as np
from scipy.sparse import csr_array

from exchange.arrays import Floats, Indices
from exchange.grid import Grid
from exchange.methods.elements import Elements
from exchange.methods.interpolation import Surface, interpolated
from exchange.methods.recipe import Matrix, Recipe
from exchange.sphere.fits import fitted


def patch(source: Grid, destination: Grid, recipe: Recipe, rows: Indices) -> Matrix:
    """Maps the destinations that bilinear does, to third order. Weights sum to 1, and some are negative."""
    return interpolated(source, destination, recipe, rows, _quadratics)


def _quadratics(elements: Elements) -> Surface:
    """A point's neighbours are those that share an active element with it."""
    rings = elements.corners[elements.active]
    element, corner = np.nonzero(rings >= 0)
    shape = (len(rings), len(elements.points))
    incidence = csr_array((np.ones(element.size, dtype=bool), (element, rings[element, corner])), shape=shape)
    neighbours = csr_array(incidence.T @ incidence)
    neighbours.sort_indices()

    def quadratic(corners: Indices, places: Floats) -> csr_array:
        starts, columns, weights = fitted(
            elements.points, elements.planar, neighbours.indptr, neighbours.indices, corners, places
        )
        return csr_array((weights, columns, starts), shape=(corners.size, len(elements.points)))

    return quadratic
