"""Tetrahedra for a volume: a horizontal mesh, repeated at some depths and cut off at the floor."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from xstpca.geometry.simplices import without_spare_nodes
from xstpca.geometry.space import Space
from xstpca.geometry.triangulate import Triangulation

# A mesh of n nodes has this multiple of the cube root of n levels: 10 for 3,000. A judgement.
_LEVELS_PER_CUBE_ROOT = 0.7
# A prism's three tetrahedra, from its upper corners 0 to 2 and the lower ones 3 to 5. With the
# corners in ascending order, neighbouring prisms cut the side that they share alike.
_TETRAHEDRA_OF_PRISM = [[0, 1, 2, 5], [0, 1, 4, 5], [0, 3, 4, 5]]


def mesh_of_volume(
    horizontal: Space, extent: np.ndarray, levels: np.ndarray, max_nodes: int
) -> Triangulation:
    """``extent`` (2, place) is the least and the greatest z of the domain, NaN outside it.

    The nodes lie at both ends of that, and at some of the ascending ``levels`` between.
    """
    columns = np.flatnonzero(np.isfinite(extent[0]))
    least, greatest = extent[:, columns]
    if least.min() == greatest.max():
        raise ValueError(
            "All the data lie at one level, which makes no volume. Select that level, and leave "
            '"z" out of dims.'
        )
    levels = levels[(levels > least.min()) & (levels < greatest.max())]
    levels = np.r_[least.min(), levels, greatest.max()]
    n_levels = min(len(levels), max(2, round(_LEVELS_PER_CUBE_ROOT * max_nodes ** (1 / 3))))
    levels = levels[np.linspace(0, len(levels) - 1, n_levels).round().astype(int)]
    nodes, triangles = horizontal.triangulation(np.isfinite(extent[0]), max_nodes // n_levels)
    triangles = np.sort(triangles, axis=1)

    node_points = horizontal.embedded(nodes)
    column_points = horizontal.points(columns)
    _, nearest_column = KDTree(column_points, balanced_tree=False).query(node_points)
    _, nearest_node = KDTree(node_points).query(column_points)
    start = least[nearest_column]
    end = greatest[nearest_column]
    np.minimum.at(start, nearest_node, least)
    np.maximum.at(end, nearest_node, greatest)
    # The first and the last layer of prisms that each triangle needs.
    first = np.searchsorted(levels, start[triangles].min(axis=1), side="right") - 1
    first = first.clip(0, n_levels - 2)
    last = np.maximum(np.searchsorted(levels, end[triangles].max(axis=1)) - 1, first)
    layers = np.arange(n_levels - 1)
    triangle, layer = np.nonzero((layers >= first[:, None]) & (layers <= last[:, None]))

    upper = triangles[triangle] * n_levels + layer[:, None]
    tetrahedra = np.hstack([upper, upper + 1])[:, _TETRAHEDRA_OF_PRISM].reshape(-1, 4)
    all_nodes = np.column_stack([nodes.repeat(n_levels, axis=0), np.tile(levels, len(nodes))])
    return without_spare_nodes(all_nodes, tetrahedra)
