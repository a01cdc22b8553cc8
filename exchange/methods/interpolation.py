"""What bilinear and patch share: the source's elements, and the way from weights of their points to a matrix."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array

from exchange.arrays import Floats, Indices
from exchange.cells import batches
from exchange.errors import InputError
from exchange.grid import Grid
from exchange.methods.elements import Elements, in_space
from exchange.methods.mesh_elements import dual_elements, node_elements
from exchange.methods.places import places
from exchange.methods.recipe import Matrix, Recipe
from exchange.methods.tile_elements import tile_elements
from exchange.sphere.compiled import on_threads

#: From some corners and a place for each, the weights of all points in the value that the corner gives there.
Surface = Callable[[Indices, Floats], csr_array]


def interpolated(
    source: Grid, destination: Grid, recipe: Recipe, rows: Indices, surface_of: Callable[[Elements], Surface]
) -> Matrix:
    """Blend the values that the corners around each destination give there, by the corners' bilinear shares."""
    here, there = places(source, recipe.source_location), places(destination, recipe.destination_location)
    rows = rows[there.mask[rows]].astype(np.int32)
    if np.array_equal(here.lon, there.lon) and np.array_equal(here.lat, there.lat):
        rows = rows[here.mask[rows]]
        return Matrix(rows, rows.copy(), np.ones(rows.size))
    elements = _elements(source, here, recipe)
    surface, meaning = surface_of(elements), elements.meaning()

    def some_rows(batch: Indices) -> Matrix:
        targets = in_space(there.lon[batch], there.lat[batch], source)
        corners, shares = elements.find(targets, arcs=recipe.line_type == "greatcircle")
        row, corner = np.nonzero(shares)
        blend = csr_array((shares[row, corner], (row, np.arange(row.size))), shape=(batch.size, row.size))
        weights = blend @ surface(corners[row, corner], targets[row]) @ meaning
        weights.sort_indices()
        return Matrix(np.repeat(batch, np.diff(weights.indptr)), weights.indices.astype(np.int32), weights.data)

    return Matrix.joined(list(on_threads(some_rows, batches(rows))))


def _elements(source: Grid, here: Grid, recipe: Recipe) -> Elements:
    if source.has_cells and recipe.source_location == "corner":
        return node_elements(source, here.mask)
    if len(source.shape) == 2:
        return tile_elements(source, recipe.pole or "none", recipe.source_regional)
    if not source.has_cells:
        raise InputError(
            f"{source.name} is a list of points with nothing between them, so the method {recipe.method} cannot "
            "start from it. Use neareststod, or give the points' cells."
        )
    return dual_elements(source)
