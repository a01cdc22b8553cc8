"""Cells for values on a mesh's nodes, which a conservative method needs.

Each face is cut from its middle to the middles of its sides, and each node gets the pieces that touch it. On triangles
that is a third of each, so integrals are those of linear finite elements.
"""

import dataclasses

import numpy as np

from exchange.arrays import Floats, Indices
from exchange.coordinates import in_space, mean_place
from exchange.geometry.parts import Parts
from exchange.grid import Grid
from exchange.mosaic import Tile


def node_cells(mesh: Grid, nodes: Grid) -> Grid:
    """One cell for each of the `nodes`, in their order. A node of no active face is masked."""
    faces = mesh.corners[mesh.mask & mesh.counted & (mesh.area > 0)]
    owner, lon, lat = _quarter_boxes(mesh, faces, nodes) if mesh.parallels else _kites(mesh, faces)
    alone = np.setdiff1d(np.arange(nodes.size), owner)
    owner = np.concatenate([owner, alone])
    order = np.argsort(owner, kind="stable")
    lon, lat = (
        np.concatenate([pieces, np.repeat(own[alone, None], 4, axis=1)])[order].ravel()
        for pieces, own in ((lon, nodes.lon), (lat, nodes.lat))
    )
    owner, corners = owner[order].astype(np.int32), np.arange(lon.size, dtype=np.int32).reshape(-1, 4)
    several = np.bincount(owner)[owner] > 1
    return dataclasses.replace(
        nodes,
        node_lon=lon,
        node_lat=lat,
        corners=corners[np.diff(owner, prepend=-1) > 0],
        parts=Parts(owner[several], lon, lat, corners[several]),
        mask=nodes.mask & ~np.isin(np.arange(nodes.size), alone),
        tiles=(Tile("tile1", (nodes.size,)),),
        parallels=mesh.parallels,
        distinct=True,
    )


def _kites(mesh: Grid, faces: Indices) -> tuple[Indices, Floats, Floats]:
    points = in_space(mesh.node_lon, mesh.node_lat, mesh.planar)[faces]
    real = faces != np.roll(faces, 1, axis=1)  # padding repeats a corner
    middle = (points * real[..., None]).sum(axis=1)
    face, corner = np.nonzero(real)
    first = np.searchsorted(face, face)
    count = real.sum(axis=1)[face]
    here = points[face, corner]
    after, before = (here[first + (np.arange(face.size) - first + step) % count] for step in (1, -1))
    kites = np.stack([2 * here, here + after, 2 * middle[face] / count[:, None], here + before], axis=1)
    return faces[face, corner], *mean_place(kites / 2, mesh.planar)


def _quarter_boxes(mesh: Grid, faces: Indices, nodes: Grid) -> tuple[Indices, Floats, Floats]:
    """Reading a mesh as boxes may have copied a node to the other side of the seam, so owners are found by place."""
    from scipy.spatial import KDTree

    lon, lat = mesh.node_lon[faces], mesh.node_lat[faces]
    nearest = KDTree(in_space(nodes.lon, nodes.lat, False)).query(in_space(lon, lat, False))[1]
    lon, lat = ((each[:, :, None] + each[:, None, :]).reshape(-1, 4) / 2 for each in (lon, lat))
    return np.where(faces < nodes.size, faces, nearest).ravel(), lon, lat
