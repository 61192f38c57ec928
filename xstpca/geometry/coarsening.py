"""A mesh of few nodes on the shape of one of many.

Seeds are spread over the nodes, those on the boundary first. Every node joins the seed that is
nearest along the mesh, and a cell whose corners all joined different seeds becomes a cell among
those. So the coarse mesh is fine where the given one is, and crosses no land and no fold.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from xstpca.geometry import simplices

# Cells of less `simplices.fullness` than this, to the power of their dimension, would stiffen the
# fields around them. The gaps that they leave are narrow, and take the values at their edges.
_LEAST_THICKNESS = 0.2
# Each attempt that gives too many seeds widens their radius by this factor, or by one link.
_RADIUS_GROWTH = 1.1


def coarsened(points: np.ndarray, cells: np.ndarray, max_nodes: int) -> np.ndarray:
    """Cells among at most ``max_nodes`` of the ``points``; the given ones if none can be made."""
    n_nodes = len(points)
    dimension = cells.shape[1] - 1
    edges = simplices.cells_by_edge(cells, n_nodes)
    edges = sparse.csr_array(edges + edges.T)
    used = np.flatnonzero(np.diff(edges.indptr))
    if len(used) <= max_nodes:
        return cells
    on_boundary = simplices.is_on_boundary(cells, n_nodes)[used]
    candidates = np.append(used[on_boundary], used[~on_boundary])
    seeds = _seeds(edges, candidates, max_nodes, dimension)
    _, _, owner = dijkstra(
        _in_local_lengths(edges, points), indices=seeds, return_predecessors=True, min_only=True
    )
    corners = np.sort(owner[cells], axis=1)
    coarse = simplices.without_repeats(corners[(np.diff(corners, axis=1) > 0).all(axis=1)])
    coarse = coarse[simplices.fullness(points, coarse) >= _LEAST_THICKNESS**dimension]
    return coarse if len(coarse) else cells


def _seeds(
    edges: sparse.csr_array, candidates: np.ndarray, max_nodes: int, dimension: int
) -> np.ndarray:
    """As many as ``max_nodes`` allows; or one for each piece of the mesh, if those are more."""
    from xstpca.geometry import graph_kernels

    radius = max(1, int((len(candidates) / max_nodes) ** (1 / dimension)) - 1)
    queue = np.empty(edges.shape[0], np.int32)
    while True:
        hops = np.full(edges.shape[0], radius + 1, np.int32)
        graph_kernels.spread_seeds(edges.indptr, edges.indices, candidates, radius, hops, queue)
        seeds = np.flatnonzero(hops == 0)
        if len(seeds) <= max_nodes or radius > len(candidates):
            return seeds
        radius = max(radius + 1, int(_RADIUS_GROWTH * radius))


def _in_local_lengths(edges: sparse.csr_array, points: np.ndarray) -> sparse.csr_array:
    """Each edge's length over the mean of those at its ends."""
    n_edges = np.diff(edges.indptr)
    rows = np.arange(len(points), dtype=edges.indices.dtype).repeat(n_edges)
    lengths = simplices.lengths(points, np.column_stack([rows, edges.indices]))
    size = np.bincount(rows, lengths, len(points)) / n_edges.clip(1)
    lengths /= size[rows] + size[edges.indices]
    return sparse.csr_array((lengths, edges.indices, edges.indptr), shape=edges.shape)
