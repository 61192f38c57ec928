"""Linear finite elements on triangles in the plane or on the sphere.

The triangles of a geographic mesh are flat pieces in three dimensions, so there is no projection
and no seam. Palummo et al. (2024) call the mass matrix R₀, the stiffness R₁ and the evaluation Ψ.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

# A point is sought in so many of the nearest triangles, pass by pass. Most need only the first.
_CANDIDATE_COUNTS = (1, 4, 32)
# Pairs of a point and a candidate triangle that are held at once, to bound the memory.
_BATCH_PAIRS = 100_000
# Guards against rounding.
_LEAST_AREA = 1e-7  # relative to the square of the triangle's longest edge
_EDGE_TOLERANCE = 1e-9  # how far below zero a barycentric weight may be, for a point inside
_LEAST_WEIGHT = 1e-7
# Stands in for an undefined weight, so that its triangle is not chosen.
_FAR_OUTSIDE = -1e9


@dataclass(frozen=True)
class Elements:
    """The matrices R₀ and R₁ of one mesh."""

    mass: sparse.csr_array
    stiffness: sparse.csr_array


def assemble(points: np.ndarray, triangles: np.ndarray, lumped: bool) -> Elements:
    """A ``lumped`` mass matrix has the row sums of the consistent one on its diagonal."""
    corners = points[triangles]
    opposite_edges = np.roll(corners, -2, axis=1) - np.roll(corners, -1, axis=1)
    products = np.einsum("tik,tjk->tij", opposite_edges, opposite_edges)
    area = np.sqrt((products[:, 0, 0] * products[:, 1, 1] - products[:, 0, 1] ** 2).clip(0)) / 2
    is_degenerate = area <= _LEAST_AREA * products[:, range(3), range(3)].max(axis=1)
    if is_degenerate.any():
        raise ValueError(
            f"{is_degenerate.sum()} triangles of the mesh have no area (the first is number "
            f"{is_degenerate.argmax()}). Remove them, or check the coordinates for repeated values."
        )
    rows = np.repeat(triangles, 3, axis=1).ravel()
    columns = np.tile(triangles, 3).ravel()

    def summed(local: np.ndarray) -> sparse.csr_array:
        matrix = sparse.csr_array((local.ravel(), (rows, columns)), shape=(len(points),) * 2)
        matrix.eliminate_zeros()
        return matrix

    mass_per_area = np.eye(3) / 3 if lumped else (1 + np.eye(3)) / 12
    mass = summed(area[:, None, None] * mass_per_area)
    stiffness = summed(products / (4 * area[:, None, None]))
    return Elements(mass, stiffness)


def _barycentric(corners: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Barycentric weights. On the sphere, of the point seen from the Earth's centre."""
    to_second = corners[..., 1, :] - corners[..., 0, :]
    to_third = corners[..., 2, :] - corners[..., 0, :]
    offset = at - corners[..., 0, :]

    def cross(p: np.ndarray, q: np.ndarray) -> np.ndarray:
        if at.shape[-1] == 2:
            return np.asarray(p[..., 0] * q[..., 1] - p[..., 1] * q[..., 0])
        return np.asarray((np.cross(p, q) * at).sum(axis=-1))

    with np.errstate(divide="ignore", invalid="ignore"):
        second = cross(offset, to_third) / cross(to_second, to_third)
        third = cross(to_second, offset) / cross(to_second, to_third)
    return np.nan_to_num(np.stack([1 - second - third, second, third], axis=-1), nan=_FAR_OUTSIDE)


def _nearest_on_edges(corners: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weights of the closest point on each triangle's edges, and the distance to it."""
    edges = np.roll(corners, -1, axis=-2) - corners
    offset = at[..., None, :] - corners
    share = ((offset * edges).sum(axis=-1) / (edges * edges).sum(axis=-1)).clip(0, 1)
    distance = np.linalg.norm(offset - share[..., None] * edges, axis=-1)
    is_nearest = np.arange(3) == distance.argmin(axis=-1)[..., None]
    weights = is_nearest * (1 - share) + np.roll(is_nearest * share, 1, axis=-1)
    return weights, distance.min(axis=-1)


def _locate(corners: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each point: its triangle, its weights there, and how far outside the mesh it lies."""
    tree = KDTree(corners.mean(axis=1))
    triangle = np.zeros(len(at), np.int64)
    weights = np.zeros((len(at), 3))
    distance_outside = np.zeros(len(at))
    unlocated = np.arange(len(at))
    for count in _CANDIDATE_COUNTS:
        count = min(count, len(corners))
        is_widest_search = count == min(_CANDIDATE_COUNTS[-1], len(corners))
        batch_size = _BATCH_PAIRS // count
        still_unlocated = [unlocated[:0]]
        for start in range(0, len(unlocated), batch_size):
            batch = unlocated[start : start + batch_size]
            rows = np.arange(len(batch))
            candidates = tree.query(at[batch], count)[1].reshape(len(batch), count)
            candidate_weights = _barycentric(corners[candidates], at[batch, None])
            best = candidate_weights.min(axis=-1).argmax(axis=1)
            triangle[batch] = candidates[rows, best]
            weights[batch] = candidate_weights[rows, best]
            missed = weights[batch].min(axis=1) < -_EDGE_TOLERANCE
            still_unlocated.append(batch[missed])
            if is_widest_search:  # the points that it missed lie outside the mesh
                batch = batch[missed]
                rows = rows[: len(batch)]
                candidates = candidates[missed]
                candidate_weights, distance = _nearest_on_edges(
                    corners[candidates], at[batch, None]
                )
                best = distance.argmin(axis=1)
                triangle[batch] = candidates[rows, best]
                weights[batch] = candidate_weights[rows, best]
                width = np.ptp(corners[triangle[batch]], axis=1).max(1)
                distance_outside[batch] = distance[rows, best] / width
        unlocated = np.concatenate(still_unlocated)
    return triangle, weights, distance_outside


def evaluation(
    points: np.ndarray, triangles: np.ndarray, at: np.ndarray
) -> tuple[sparse.csr_array, np.ndarray]:
    """The matrix from nodal values to values ``at`` points, and how far outside the mesh each is.

    A point outside takes the value at the nearest point of the mesh. Distances are in widths of
    the triangle there.
    """
    triangle, weights, distance_outside = _locate(points[triangles], at)
    # A point on a node or an edge should depend on nothing else, whatever the rounding.
    weights[weights < _LEAST_WEIGHT] = 0
    weights /= weights.sum(axis=1, keepdims=True)
    nodes = triangles[triangle].ravel().astype(np.int32)
    row_starts = np.arange(len(at) + 1, dtype=np.int32) * 3
    matrix = sparse.csr_array((weights.ravel(), nodes, row_starts), shape=(len(at), len(points)))
    matrix.eliminate_zeros()
    matrix.sort_indices()
    return matrix, distance_outside
