"""Places that cover a region with no grid and no mesh, such as Level-3 bins or HEALPix cells.

Their Delaunay triangles say which are neighbours, and their Voronoi cells what each stands for.
"""

from __future__ import annotations

import numpy as np
from scipy.spatial import Delaunay, KDTree

from xstpca._runtime import in_parallel
from xstpca.geometry import simplices
from xstpca.geometry.linking import Linked, edge_conductances, linked
from xstpca.geometry.networks import spread_evenly, typical_spacing

# The median of a place's distance to its nearest neighbour over that to the second is 0.71 for
# random places, less for clustered ones, and near 1 for bins and for the nodes of a mesh.
_LEAST_REGULARITY = 0.8
_SAMPLED_PLACES = 2000
# So many places are triangulated at once, which bounds the memory.
_BAND_PLACES = 150_000
# Bands overlap by so many rows of places, as they would lie in a square.
_OVERLAP_ROWS = 16
# In spacings. It settles the ties of a lattice alike in all bands, and spares Qhull their cost.
_JITTER = 1e-3
# A triangle spans land if an edge is so many times as long as the way from any of its corners to
# that one's fourth neighbour. Pixels up to five times as long as wide stay linked.
_LONGEST_EDGE = 2.2
_NEIGHBOUR_RANK = 4
# Less full triangles lie between places in a line along the shore.
_LEAST_FULLNESS = 0.05


def is_regular(points: np.ndarray) -> bool:
    """Whether the ``points`` keep their distance, as the centres of cells do."""
    sampled = points[spread_evenly(len(points), _SAMPLED_PLACES)]
    distances, _ = KDTree(points, balanced_tree=False).query(sampled, k=[2, 3])
    nearest, second = distances.T
    return bool(np.median(nearest / np.where(second > 0, second, 1)) >= _LEAST_REGULARITY)


def _stereographic(points: np.ndarray) -> np.ndarray:
    """From a sphere to the plane that touches their middle. Circles, and so triangles, are kept."""
    radius = np.linalg.norm(points[0])
    # Off the axes, so that no place of an evenly covered globe lies opposite.
    middle = points.mean(axis=0) / radius + 1e-3 * np.array([0.3, 0.5, 0.7])
    _, _, (up, *plane) = np.linalg.svd(middle[None])
    up = up * np.sign(up @ middle)
    return np.asarray(2 * points @ np.transpose(plane) / (1 + points @ up / radius)[:, None])


def triangles_of(points: np.ndarray) -> np.ndarray:
    """``points`` lie in the plane or on a sphere, in `sweep_order`.

    A stretch without any is land, which no triangle spans.
    """
    n_points = len(points)
    jitter = np.random.default_rng(0).uniform(-1, 1, points.shape)
    jittered = points + _JITTER * typical_spacing(points[:_BAND_PLACES]) * jitter
    if points.shape[1] == 3:
        jittered *= np.linalg.norm(points[0]) / np.linalg.norm(jittered, axis=1, keepdims=True)
        jittered = _stereographic(jittered)
    overlap = int(_OVERLAP_ROWS * n_points**0.5)

    def of_band(start: int) -> np.ndarray:
        first = max(0, start - overlap)
        band = slice(first, start + _BAND_PLACES + overlap)
        triangles = Delaunay(jittered[band] - jittered[band].mean(axis=0)).simplices
        lowest = first + triangles.min(axis=1)
        triangles = triangles[(lowest >= start) & (lowest < start + _BAND_PLACES)]
        return first + _sound(points[band], triangles)

    return np.vstack(in_parallel(of_band, range(0, n_points, _BAND_PLACES)), dtype=np.int32)


def _sound(points: np.ndarray, triangles: np.ndarray) -> np.ndarray:
    is_sound = simplices.fullness(points, triangles) >= _LEAST_FULLNESS
    reach = KDTree(points, balanced_tree=False).query(points, k=[_NEIGHBOUR_RANK + 1])[0][:, 0]
    longest = simplices.longest_edges(points, triangles)
    is_sound &= longest <= _LONGEST_EDGE * reach[triangles].max(axis=1)
    return np.asarray(triangles[is_sound])


def link_bins(points: np.ndarray, triangles: np.ndarray) -> Linked:
    """A bin on the shore lacks a part of its Voronoi cell, and takes its neighbours' area."""
    n_points = len(points)
    ends, conductance = edge_conductances(points, triangles)
    kites = conductance * simplices.lengths(points, ends) ** 2 / 4
    areas = np.bincount(ends.ravel(), kites.repeat(2), n_points)
    is_whole = (areas > 0) & ~simplices.is_on_boundary(triangles, n_points)
    if is_whole.any() and not is_whole.all():
        _, nearest = KDTree(points[is_whole], balanced_tree=False).query(points[~is_whole])
        areas[~is_whole] = areas[is_whole][nearest]
    return linked(points, areas.clip(0), ends, conductance, dimension=2)
