"""The icosahedron with its edges halved again and again, and the hexagons around its nodes."""

import numpy as np

from exchange.arrays import Floats, Indices
from exchange.errors import InputError
from exchange.grid import Grid
from exchange.memory import check_fits
from exchange.sphere.vectors import to_degrees, to_vectors
from exchange.staggering.dual import dual

HIGHEST_LEVEL = 12  # the next has more corners than 32 bits can number


def icosahedral(level: int) -> Grid:
    """20·4^level triangles, with a node on each pole."""
    nodes, triangles = _mesh(level)
    centres = nodes[triangles].sum(axis=1)
    order = _south_to_north(centres)
    return Grid.from_mesh(*to_degrees(nodes), triangles[order], to_degrees(centres[order]))


def hexagonal(level: int) -> Grid:
    """The Voronoi cells of the triangles' 10·4^level + 2 nodes: twelve pentagons, and hexagons."""
    nodes, triangles = _mesh(level)
    a, b, c = nodes[triangles.T]
    circumcentres = np.cross(b - a, c - a)
    order = _south_to_north(nodes)
    return dual(Grid.from_mesh(*to_degrees(nodes[order]), np.argsort(order)[triangles], to_degrees(circumcentres)))


def _mesh(level: int) -> tuple[Floats, Indices]:
    if level > HIGHEST_LEVEL:
        raise InputError(f"the level is at most {HIGHEST_LEVEL}: level L has 20·4^L triangles. Use a lower one.")
    check_fits(20 * 4**level, corners=6)
    nodes, triangles = _icosahedron()
    for _ in range(level):
        nodes, triangles = _halved(nodes, triangles)
    return nodes, triangles


def _icosahedron() -> tuple[Floats, Indices]:
    """A zigzag of ten nodes round the equator, and the two poles. Triangles run anticlockwise."""
    step = np.arange(10)
    zigzag = to_vectors(36 * step, np.degrees(np.arctan(0.5)) * (-1) ** step)
    nodes = np.concatenate([zigzag, [[0, 0, 1], [0, 0, -1]]])
    belt = np.stack([step, (step + 1) % 10, (step + 2) % 10], axis=1)
    caps = np.stack([step, (step + 2) % 10, 10 + step % 2], axis=1)
    triangles = np.concatenate([belt, caps])
    triangles[1::2] = triangles[1::2, ::-1]
    return nodes, triangles


def _halved(nodes: Floats, triangles: Indices) -> tuple[Floats, Indices]:
    following = np.roll(triangles, -1, axis=1)
    keys = np.minimum(triangles, following) * len(nodes) + np.maximum(triangles, following)
    edges, edge_of_side = np.unique(keys, return_inverse=True)
    middles = nodes[edges // len(nodes)] + nodes[edges % len(nodes)]
    middles /= np.linalg.norm(middles, axis=1, keepdims=True)
    (a, b, c), (ab, bc, ca) = triangles.T, len(nodes) + edge_of_side.T
    quarters = np.stack([a, ab, ca, b, bc, ab, c, ca, bc, ab, bc, ca], axis=1)
    return np.concatenate([nodes, middles]), quarters.reshape(-1, 3)


def _south_to_north(points: Floats) -> Indices:
    # Rounded, so that the order does not hang on the last bits of a machine's arithmetic.
    lon, lat = np.round(to_degrees(points), 7)
    return np.lexsort((lon % 360, lat))
