"""Triangles and tetrahedra, as ``cells`` (cell, corner) among ``points`` with any number of axes.

All that is computed of a cell comes from its own edge vectors. So a triangle may lie in the plane,
on a sphere or on any surface.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from scipy import sparse

#: The two corners of each edge of a cell. A triangle has the first three.
_EDGES = np.array([(0, 1), (1, 2), (2, 0), (0, 3), (1, 3), (2, 3)])
# A cell of no more `fullness` than this is flat but for rounding.
_ROUNDING_FULLNESS = 2e-7
#: A point on a node or an edge should depend on no other corner, whatever the rounding.
LEAST_WEIGHT = 1e-7
# So many cells are worked on at once, to bound the memory.
_CELLS_AT_ONCE = 2**17


def edge_corners(n_corners: int) -> np.ndarray:
    """Shape (edge, 2)."""
    return _EDGES[: math.comb(n_corners, 2)]


def in_batches(cells: np.ndarray) -> Iterator[np.ndarray]:
    return iter(np.array_split(cells, 1 + len(cells) // _CELLS_AT_ONCE))


def _grams(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The inner products of the edges that leave each cell's first corner."""
    edges = points[cells[:, 1:]] - points[cells[:, :1]]
    return np.asarray(np.einsum("cik,cjk->cij", edges, edges))


def _determinants(grams: np.ndarray) -> np.ndarray:
    if grams.shape[1] == 2:  # several times as fast
        return np.asarray(grams[:, 0, 0] * grams[:, 1, 1] - grams[:, 0, 1] ** 2).clip(0)
    return np.asarray(np.linalg.det(grams)).clip(0)


def measures(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The area of each triangle, or the volume of each tetrahedron."""
    squares = [_determinants(_grams(points, batch)) for batch in in_batches(cells)]
    return np.asarray(np.sqrt(np.concatenate(squares)) / math.factorial(cells.shape[1] - 1))


def lengths(points: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """The distance between each pair of ``ends`` (pair, 2)."""
    sides = (points[batch[:, 0]] - points[batch[:, 1]] for batch in in_batches(ends))
    return np.sqrt(np.concatenate([np.einsum("pk,pk->p", side, side) for side in sides]))


def longest_edges(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    by_edge = [lengths(points, cells[:, corners]) for corners in edge_corners(cells.shape[1])]
    return np.asarray(np.max(by_edge, axis=0))


def fullness(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """From 0 for a flat cell to under 1. For a triangle it is the height over the longest edge."""
    dimension = cells.shape[1] - 1
    cubes = longest_edges(points, cells) ** dimension / math.factorial(dimension)
    return np.asarray(measures(points, cells) / np.where(cubes > 0, cubes, 1))


def gradient_products(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """∇ψᵢ·∇ψⱼ of each cell's linear shape functions, shape (cell, corner, corner)."""
    dimension = cells.shape[1] - 1
    by_corner = np.vstack([-np.ones(dimension), np.eye(dimension)])
    return np.asarray(by_corner @ np.linalg.inv(_grams(points, cells)) @ by_corner.T)


def aspect(points: np.ndarray, cells: np.ndarray) -> float:
    """The cells' usual width over their height, which lies along the last axis."""
    sampled = points[cells[:: 1 + len(cells) // _CELLS_AT_ONCE]]
    sides = np.ptp(sampled, axis=1)
    return float(np.median(sides[:, :-1].max(axis=1)) / np.median(sides[:, -1]) or 1.0)


def are_flat(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """A sea's tetrahedra are far wider than high, so they are judged with their `aspect` undone."""
    if cells.shape[1] == 4 and np.median(np.ptp(points[cells, -1], axis=1)) > 0:
        points = np.column_stack([points[:, :-1], points[:, -1] * aspect(points, cells)])
    return np.asarray(fullness(points, cells) <= _ROUNDING_FULLNESS)


def without_repeats(cells: np.ndarray) -> np.ndarray:
    """The first of each set of cells with the same corners."""
    corners = np.sort(cells, axis=1)
    order = np.lexsort(corners.T)
    is_repeat = np.zeros(len(cells), bool)
    is_repeat[order[1:]] = (corners[order[1:]] == corners[order[:-1]]).all(axis=1)
    return cells[~is_repeat] if is_repeat.any() else cells


def without_spare_nodes(nodes: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    is_used = np.zeros(len(nodes), bool)
    is_used[cells] = True
    return nodes[is_used], (np.cumsum(is_used) - 1)[cells]


def summed_by_pair(
    first: np.ndarray, second: np.ndarray, values: np.ndarray, size: int
) -> sparse.csr_array:
    """An upper triangular matrix with the sum of ``values`` for each unordered pair."""
    ends = np.minimum(first, second), np.maximum(first, second)
    # The searches of a graph in SciPy 1.14 take no wider indices.
    pairs = tuple(end.astype(np.int32, copy=False).ravel() for end in ends)
    return sparse.csr_array((values.ravel(), pairs), shape=(size, size))


def cells_by_edge(cells: np.ndarray, n_nodes: int) -> sparse.csr_array:
    """Upper triangular: how many cells each edge belongs to."""
    first, second = (cells[:, corners] for corners in edge_corners(cells.shape[1]).T)
    return summed_by_pair(first, second, np.ones(first.shape, np.float32), n_nodes)


def is_on_boundary(cells: np.ndarray, n_nodes: int) -> np.ndarray:
    """By node, whether it is a corner of a side that only one cell has."""
    marked = np.zeros(n_nodes, bool)
    if cells.shape[1] == 3:
        edges = cells_by_edge(cells, n_nodes).tocoo()
        marked[edges.row[edges.data == 1]] = marked[edges.col[edges.data == 1]] = True
        return marked
    marked[outer_sides(cells)] = True
    return marked


def outer_sides(tetrahedra: np.ndarray) -> np.ndarray:
    """The triangles that only one of them has."""
    corners = np.sort(tetrahedra, axis=1)
    sides = np.vstack([np.delete(corners, corner, axis=1) for corner in range(4)])
    distinct, counts = np.unique(sides, axis=0, return_counts=True)
    return np.asarray(distinct[counts == 1])


def fanned(polygons: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Triangles, and the polygon of each. ``polygons`` (polygon, corner) end in -1 where short."""
    fans = [polygons[:, [0, k, k + 1]] for k in range(1, polygons.shape[1] - 1)]
    triangles = np.stack(fans, axis=1)
    exists = (triangles >= 0).all(axis=2)
    return triangles[exists], np.nonzero(exists)[0]
