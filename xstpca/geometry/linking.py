"""The graph of places: from a mesh whose nodes or faces they are, or from pairs of neighbours."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from xstpca.geometry import simplices
from xstpca.geometry.place_graph import PlaceGraph

# As on a grid, a side counts as no more than so many times the distance across it.
_MOST_CONDUCTANCE = 16.0
# Obtuse cells give negative links, which would break the solver. This keeps the graph connected.
_LEAST_CONDUCTANCE = 0.01
# In spacings, and in their square or cube. They keep places that coincide or lie in no cell apart.
_LEAST_LENGTH = 1e-3
_LEAST_MEASURE = 1e-6
# A scattered place is linked to so many of the closest, for each dimension.
_NEIGHBOURS_PER_DIMENSION = 3
# Two scattered places count as no closer than this share of the mean length of their links.
_LEAST_RELATIVE_LENGTH = 0.3


class Linked(NamedTuple):
    """A ``graph``, and the usual ``spacing`` that it counts in."""

    graph: PlaceGraph
    spacing: float


def linked(
    points: np.ndarray,
    measure: np.ndarray,
    ends: np.ndarray,
    conductance: np.ndarray,
    dimension: int,
    length: np.ndarray | None = None,
) -> Linked:
    """From sizes in the units of the ``points``, whose last axis is vertical in a volume."""
    spacing = float(np.median(measure[measure > 0]) ** (1 / dimension)) if measure.any() else 1.0
    straight = simplices.lengths(points, ends)
    steepness = None
    if dimension == 3:
        rise = points[ends[:, 0], -1] - points[ends[:, 1], -1]
        steepness = (rise / np.where(straight > 0, straight, 1)) ** 2
    graph = PlaceGraph.of(
        (measure / spacing**dimension).clip(_LEAST_MEASURE),
        ends,
        (conductance / spacing ** (dimension - 2)).clip(_LEAST_CONDUCTANCE, _MOST_CONDUCTANCE),
        ((straight if length is None else length) / spacing).clip(_LEAST_LENGTH),
        steepness,
    )
    return Linked(graph, spacing)


def edge_conductances(points: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ends of each edge, and its entry in the stiffness matrix with the sign turned."""
    first, second = simplices.edge_corners(cells.shape[1]).T
    by_cell = [
        -simplices.gradient_products(points, batch)[:, first, second]
        * simplices.measures(points, batch)[:, None]
        for batch in simplices.in_batches(cells)
    ]
    values = np.concatenate(by_cell, dtype=np.float32)
    edges = simplices.summed_by_pair(cells[:, first], cells[:, second], values, len(points)).tocoo()
    return np.column_stack([edges.row, edges.col]), edges.data


def link_nodes(points: np.ndarray, cells: np.ndarray) -> Linked:
    """Linear finite elements, with a lumped mass matrix. No cell may be flat."""
    n_corners = cells.shape[1]
    shares = simplices.measures(points, cells) / n_corners
    measure = sum(np.bincount(corner, shares, len(points)) for corner in cells.T)
    return linked(points, np.asarray(measure), *edge_conductances(points, cells), n_corners - 1)


def link_faces(
    centres: np.ndarray, nodes: np.ndarray, triangles: np.ndarray, face_of_triangle: np.ndarray
) -> Linked:
    """Faces are linked across the edges that they share."""
    areas = np.bincount(face_of_triangle, simplices.measures(nodes, triangles), len(centres))
    following = np.roll(triangles, -1, axis=1)
    low = np.minimum(triangles, following).ravel()
    high = np.maximum(triangles, following).ravel()
    keys = low.astype(np.int64) * len(nodes) + high
    order = np.argsort(keys)
    (shared,) = np.nonzero(np.diff(keys[order]) == 0)
    sides = order[shared]
    ends = face_of_triangle[np.column_stack([sides, order[shared + 1]]) // 3]
    is_between_faces = ends[:, 0] != ends[:, 1]
    ends = np.sort(ends[is_between_faces], axis=1)
    sides = sides[is_between_faces]
    side_lengths = simplices.lengths(nodes, np.column_stack([low[sides], high[sides]]))
    distances = np.maximum(simplices.lengths(centres, ends), side_lengths / _MOST_CONDUCTANCE)
    return linked(centres, areas, ends, side_lengths / distances, dimension=2)


def closest_pairs(points: np.ndarray, dimension: int) -> np.ndarray:
    """Each point with each of its few closest, shape (pair, 2)."""
    count = min(_NEIGHBOURS_PER_DIMENSION * dimension + 1, len(points))
    _, closest = KDTree(points).query(points, k=np.arange(1, count + 1))
    return np.column_stack([np.repeat(np.arange(len(points)), count), closest.ravel()])


def link_pairs(
    points: np.ndarray, pairs: np.ndarray, dimension: int, length: np.ndarray | None = None
) -> Linked:
    """Scattered places. On a square lattice, this gives a grid's own measures and links."""
    pairs = np.sort(pairs, axis=1)
    _, kept = np.unique(pairs[:, 0] * len(points) + pairs[:, 1], return_index=True)
    kept = kept[pairs[kept, 0] != pairs[kept, 1]]
    ends = pairs[kept]
    length = simplices.lengths(points, ends) if length is None else length[kept]
    n_links = np.bincount(ends.ravel(), minlength=len(points))
    size = np.bincount(ends.ravel(), length.repeat(2), len(points)) / n_links.clip(1)
    distance = np.maximum(length, _LEAST_RELATIVE_LENGTH * size[ends].mean(axis=1))
    measure_per_axis = 2 * dimension * size**dimension / n_links.clip(1)
    conductance = measure_per_axis[ends].mean(axis=1) / np.where(distance > 0, distance, 1) ** 2
    return linked(points, size**dimension, ends, conductance, dimension, length)


def link_along_mesh(
    points: np.ndarray, anchors: np.ndarray, nodes: np.ndarray, cells: np.ndarray
) -> Linked:
    """Places scattered over a mesh, each with one of its nodes as an ``anchor``.

    The mesh is shared out among the anchors by distance along it. Only places whose anchors' shares
    adjoin are linked, so no link crosses a fold or a hole.
    """
    dimension = cells.shape[1] - 1
    edges = simplices.cells_by_edge(cells, len(nodes)).tocoo()
    edge_ends = np.column_stack([edges.row, edges.col])
    edges.data = simplices.lengths(nodes, edge_ends)
    by_closeness = np.argsort(np.linalg.norm(points - nodes[anchors], axis=1), kind="stable")
    sources, first = np.unique(anchors[by_closeness], return_index=True)
    distance, _, owner = dijkstra(edges, False, sources, return_predecessors=True, min_only=True)
    is_border = owner[edges.row] != owner[edges.col]
    border = edge_ends[is_border]
    path_lengths = distance[border].sum(axis=1) + edges.data[is_border]
    shortest_first = np.argsort(path_lengths, kind="stable")
    adjoining = owner[border[shortest_first]]
    adjoins = simplices.summed_by_pair(
        adjoining[:, 0], adjoining[:, 1], np.ones(len(adjoining)), len(nodes)
    )
    adjoins = sparse.csr_array(adjoins + adjoins.T + sparse.eye_array(len(nodes)))

    close = closest_pairs(points, dimension)
    close = close[adjoins[anchors[close[:, 0]], anchors[close[:, 1]]] > 0]
    across_borders = by_closeness[first][np.searchsorted(sources, adjoining)]
    length = np.append(simplices.lengths(points, close), path_lengths[shortest_first])
    return link_pairs(points, np.vstack([close, across_borders]), dimension, length)
