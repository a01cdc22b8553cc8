"""A tree of boxes in three dimensions, for finding the shapes that may overlap."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from exchange.arrays import Indices
from exchange.sphere.compiled import inner, kernel

Bounds = NDArray[np.float32]  # rows of least x, y, z and greatest x, y, z


class Tree(NamedTuple):
    """A binary tree in depth-first order: a node with n leaves takes 2n - 1 rows, and its first child is next."""

    bounds: Bounds
    leaves: Indices
    first: Indices  # the shape in the node's first leaf


def build_tree(bounds: Bounds) -> Tree:
    """Sort the shapes along a Morton curve, and split wherever the curve's next bit changes."""
    rows = max(2 * len(bounds) - 1, 0)
    tree = Tree(np.empty((rows, 6), np.float32), np.empty(rows, np.int32), np.empty(rows, np.int32))
    if rows:
        codes = np.empty(len(bounds), np.int64)
        _morton_codes(bounds, codes)
        order = np.argsort(codes)
        _fill(codes[order], order, bounds, tree)
    return tree


@kernel
def _morton_codes(bounds: Bounds, codes: Indices) -> None:
    for shape in range(len(bounds)):
        code = 0
        for axis in range(3):
            middle = (bounds[shape, axis] + bounds[shape, axis + 3]) / 2
            bits = int((min(max(middle, -1.0), 1.0) + 1) * (2**20 - 1))
            # Spread 21 bits out to every third place.
            bits = (bits | bits << 32) & 0x1F00000000FFFF
            bits = (bits | bits << 16) & 0x1F0000FF0000FF
            bits = (bits | bits << 8) & 0x100F00F00F00F00F
            bits = (bits | bits << 4) & 0x10C30C30C30C30C3
            bits = (bits | bits << 2) & 0x1249249249249249
            code |= bits << axis
        codes[shape] = code


@inner
def _split(codes: Indices, first: int, last: int) -> int:
    """The last position whose code agrees with the first's in the highest bit that varies."""
    differing = codes[first] ^ codes[last]
    if differing == 0:
        return (first + last) // 2
    low, high = first, last
    while high - low > 1:
        middle = (low + high) // 2
        if codes[middle] ^ codes[first] < codes[middle] ^ codes[last]:
            low = middle
        else:
            high = middle
    return low


@kernel
def _fill(codes: Indices, order: Indices, bounds: Bounds, tree: Tree) -> None:
    tree.first[0], tree.leaves[0] = 0, len(codes)
    for node in range(len(tree.leaves)):
        first, leaves = np.int64(tree.first[node]), tree.leaves[node]
        if leaves > 1:
            left = _split(codes, int(first), int(first + leaves - 1)) + 1 - first
            tree.first[node + 1], tree.leaves[node + 1] = first, left
            tree.first[node + 2 * left], tree.leaves[node + 2 * left] = first + left, leaves - left
        tree.first[node] = order[first]

    for node in range(len(tree.leaves) - 1, -1, -1):
        if tree.leaves[node] == 1:
            one = other = bounds[tree.first[node]]
        else:
            one, other = tree.bounds[node + 1], tree.bounds[node + 2 * tree.leaves[node + 1]]
        for axis in range(3):
            tree.bounds[node, axis] = min(one[axis], other[axis])
            tree.bounds[node, axis + 3] = max(one[axis + 3], other[axis + 3])


@inner
def search(tree: Tree, box: Bounds, found: Indices) -> int:
    """List the shapes whose bounds meet `box`, and count them."""
    x0, y0, z0, x1, y1, z1 = box[0], box[1], box[2], box[3], box[4], box[5]
    count = node = 0
    while node < len(tree.leaves):
        b = tree.bounds[node]
        if (b[0] <= x1) & (b[1] <= y1) & (b[2] <= z1) & (b[3] >= x0) & (b[4] >= y0) & (b[5] >= z0):
            if tree.leaves[node] == 1:
                found[count] = tree.first[node]
                count += 1
            node += 1
        else:
            node += 2 * tree.leaves[node] - 1
    return count
