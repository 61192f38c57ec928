"""Linear finite elements on triangles in the plane or on the sphere.

The triangles of a geographic mesh are flat pieces in three dimensions, so there is no projection
and no seam. Palummo et al. (2024) call the mass matrix R₀, the stiffness R₁ and the evaluation Ψ.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

_BATCH = 400_000


@dataclass(frozen=True)
class Elements:
    mass: sparse.csr_array
    stiffness: sparse.csr_array


def assemble(points: np.ndarray, triangles: np.ndarray, lumped: bool) -> Elements:
    """A ``lumped`` mass matrix has the row sums of the consistent one on its diagonal."""
    corners = points[triangles]
    opposite = np.roll(corners, -2, axis=1) - np.roll(corners, -1, axis=1)
    products = np.einsum("tik,tjk->tij", opposite, opposite)
    area = np.sqrt((products[:, 0, 0] * products[:, 1, 1] - products[:, 0, 1] ** 2).clip(0)) / 2
    flat = area <= 1e-7 * products[:, range(3), range(3)].max(axis=1)
    if flat.any():
        raise ValueError(
            f"{flat.sum()} triangles of the mesh have no area (the first is number "
            f"{flat.argmax()}). Remove them, or check the coordinates for repeated values."
        )
    rows, columns = np.repeat(triangles, 3, axis=1).ravel(), np.tile(triangles, 3).ravel()

    def summed(local: np.ndarray) -> sparse.csr_array:
        matrix = sparse.csr_array((local.ravel(), (rows, columns)), shape=(len(points),) * 2)
        matrix.eliminate_zeros()
        return matrix

    mass = summed(area[:, None, None] * (np.eye(3) / 3 if lumped else (1 + np.eye(3)) / 12))
    return Elements(mass, summed(products / (4 * area[:, None, None])))


def _weights(corners: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Barycentric weights. On the sphere, of the point seen from the Earth's centre."""
    a, b = corners[..., 1, :] - corners[..., 0, :], corners[..., 2, :] - corners[..., 0, :]
    offset = at - corners[..., 0, :]

    def cross(p: np.ndarray, q: np.ndarray) -> np.ndarray:
        if at.shape[-1] == 2:
            return np.asarray(p[..., 0] * q[..., 1] - p[..., 1] * q[..., 0])
        return np.asarray((np.cross(p, q) * at).sum(axis=-1))

    with np.errstate(divide="ignore", invalid="ignore"):
        second, third = cross(offset, b) / cross(a, b), cross(a, offset) / cross(a, b)
    return np.nan_to_num(np.stack([1 - second - third, second, third], axis=-1), nan=-1e9)


def _nearest_on_edges(corners: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weights of the closest point on each triangle's edges, and the distance to it."""
    along, offset = np.roll(corners, -1, axis=-2) - corners, at[..., None, :] - corners
    share = ((offset * along).sum(axis=-1) / (along * along).sum(axis=-1)).clip(0, 1)
    distance = np.linalg.norm(offset - share[..., None] * along, axis=-1)
    chosen = np.arange(3) == distance.argmin(axis=-1)[..., None]
    return chosen * (1 - share) + np.roll(chosen * share, 1, axis=-1), distance.min(axis=-1)


def evaluation(
    points: np.ndarray, triangles: np.ndarray, at: np.ndarray
) -> tuple[sparse.csr_array, np.ndarray]:
    """The matrix from nodal values to values ``at`` points, and how far outside the mesh each is.

    A point outside takes the value at the nearest point of the mesh. Distances are in units of
    the size of the triangle there.
    """
    corners = points[triangles]
    tree = KDTree(corners.mean(axis=1))
    cell, weights = np.zeros(len(at), np.int64), np.zeros((len(at), 3))
    outside, waiting = np.zeros(len(at)), np.arange(len(at))
    for count in (1, 4, 32):
        count, left = min(count, len(triangles)), [waiting[:0]]
        for start in range(0, len(waiting), _BATCH // (4 * count)):
            batch = waiting[start : start + _BATCH // (4 * count)]
            near = tree.query(at[batch], count)[1].reshape(len(batch), count)
            found, rows = _weights(corners[near], at[batch, None]), np.arange(len(batch))
            best = found.min(axis=-1).argmax(axis=1)
            cell[batch], weights[batch] = near[rows, best], found[rows, best]
            missed = weights[batch].min(axis=1) < -1e-9
            left.append(batch[missed])
            if count == min(32, len(triangles)):
                near, batch, rows = near[missed], batch[missed], rows[: missed.sum()]
                found, distance = _nearest_on_edges(corners[near], at[batch, None])
                best = distance.argmin(axis=1)
                cell[batch], weights[batch] = near[rows, best], found[rows, best]
                outside[batch] = distance[rows, best] / np.ptp(corners[cell[batch]], axis=1).max(1)
        waiting = np.concatenate(left)
    # A point on a node or an edge should depend on nothing else, whatever the rounding.
    weights[weights < 1e-7] = 0
    weights /= weights.sum(axis=1, keepdims=True)
    matrix = sparse.csr_array(
        (
            weights.ravel(),
            triangles[cell].ravel().astype(np.int32),
            np.arange(len(at) + 1, dtype=np.int32) * 3,
        ),
        shape=(len(at), len(points)),
    )
    matrix.eliminate_zeros()
    matrix.sort_indices()
    return matrix, outside
