"""`Cells` from scattered places, and what else is known of how they lie.

The places are in `sweep_order` already. A mesh's ``nodes`` are in the coordinates as given.
"""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree, QhullError

from xstpca.geometry import bins, linking, simplices
from xstpca.geometry.cells import Cells, Tessellation
from xstpca.geometry.linking import Linked
from xstpca.geometry.location import CellTree
from xstpca.geometry.space import Space

# Bins have two triangles each. With fewer than so many, they lie along lines and cover no area.
_LEAST_TRIANGLES_PER_BIN = 0.5


def _cells(places: Space, linked: Linked, tessellation: Tessellation | None, noun: str) -> Cells:
    return Cells(
        places.shape,
        places.x,
        places.y,
        places.geographic,
        z=places.z,
        z_scale=places.z_scale,
        links=linked.graph,
        usual_spacing=linked.spacing,
        tessellation=tessellation,
        noun=noun,
    )


def _on_own_nodes(places: Space, cells: np.ndarray) -> Tessellation:
    return Tessellation(places.coordinates(), cells, np.arange(places.size, dtype=np.int32))


def at_nodes(places: Space, cells: np.ndarray) -> Cells:
    """Flat and repeated ``cells`` are left out."""
    points = places.points()
    cells = simplices.without_repeats(cells[~simplices.are_flat(points, cells)])
    return _cells(places, linking.link_nodes(points, cells), _on_own_nodes(places, cells), "node")


def on_faces(places: Space, nodes: np.ndarray, faces: np.ndarray) -> Cells:
    """``faces`` (place, corner) end in -1 where they have fewer corners."""
    node_points = places.embedded(nodes)
    triangles, face_of_triangle = simplices.fanned(faces)
    is_sound = ~simplices.are_flat(node_points, triangles)
    triangles = triangles[is_sound]
    face_of_triangle = face_of_triangle[is_sound].astype(np.int32)
    linked = linking.link_faces(places.points(), node_points, triangles, face_of_triangle)
    return _cells(places, linked, Tessellation(nodes, triangles, None, face_of_triangle), "face")


def within_mesh(places: Space, nodes: np.ndarray, cells: np.ndarray) -> Cells:
    """Anywhere on a surface or in a volume."""
    points = places.points()
    node_points = places.embedded(nodes)
    cell, shares, _ = CellTree.of(node_points, cells).locate(points)
    anchors = cells[cell, shares.argmax(axis=1)]
    linked = linking.link_along_mesh(points, anchors, node_points, cells)
    _, nearest_place = KDTree(points).query(node_points)
    return _cells(places, linked, Tessellation(nodes, cells, nearest_place), "point")


def scattered(places: Space, noun: str = "point") -> Cells:
    """In the plane, on the sphere or, with a z, in a volume."""
    points = places.points()
    dimension = places.n_coordinates
    linked = linking.link_pairs(points, linking.closest_pairs(points, dimension), dimension)
    return _cells(places, linked, None, noun)


def as_bins(places: Space) -> Cells:
    points = places.points()
    try:
        triangles = bins.triangles_of(points)
    except QhullError:
        return scattered(places)
    if len(triangles) < _LEAST_TRIANGLES_PER_BIN * places.size:
        return scattered(places)
    return _cells(
        places, bins.link_bins(points, triangles), _on_own_nodes(places, triangles), "bin"
    )
