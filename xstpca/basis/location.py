"""Where points lie in a mesh of triangles, in the plane or on the sphere."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

# Boxes are widened by this share of a triangle's width, against rounding.
_BOX_SLACK = 1e-6


class Locations(NamedTuple):
    """Each point's ``triangle``, and its ``shares`` (point, corner) in that one's nodes.

    A point outside the mesh takes those of the mesh's nearest point, which is ``distance_outside``
    away, in widths of the triangle there.
    """

    triangle: np.ndarray
    shares: np.ndarray
    distance_outside: np.ndarray

    def as_matrix(self, triangles: np.ndarray, n_nodes: int) -> sparse.csr_array:
        """Ψ, from nodal values to values at the points."""
        n_points = len(self.triangle)
        nodes = triangles.astype(np.int32).take(self.triangle, axis=0).ravel()
        row_starts = np.arange(n_points + 1, dtype=np.int32) * 3
        shape = n_points, n_nodes
        matrix = sparse.csr_array((self.shares.flatten(), nodes, row_starts), shape=shape)
        matrix.eliminate_zeros()
        matrix.sort_indices()
        return matrix


@dataclass(frozen=True)
class TriangleTree:
    """Boxes around triangles, and around pairs of boxes; `location_kernel` has their layout."""

    corners: np.ndarray
    widths: np.ndarray
    boxes: np.ndarray
    leaves: np.ndarray
    on_sphere: bool

    @classmethod
    def of(cls, points: np.ndarray, triangles: np.ndarray) -> TriangleTree:
        """Nodes with three coordinates lie on a sphere about the origin."""
        on_sphere = points.shape[1] == 3
        corners = _in_space(points)[triangles]
        widths = np.ptp(corners, axis=1).max(axis=1)
        slack = _BOX_SLACK * widths
        if on_sphere:  # which bulges over a flat triangle by less than this
            slack += widths**2 / np.linalg.norm(points[0])
        leaves = _halved_in_turn(corners.mean(axis=1))
        low = (corners.min(axis=1) - slack[:, None])[leaves]
        high = (corners.max(axis=1) + slack[:, None])[leaves]
        levels = [np.stack([low, high], axis=1)]
        while len(low) > 1:
            low = np.minimum(low[::2], low[1::2])
            high = np.maximum(high[::2], high[1::2])
            levels.append(np.stack([low, high], axis=1))
        return cls(corners, widths, np.concatenate([levels[-1], *levels[::-1]]), leaves, on_sphere)

    def locate(self, points: np.ndarray) -> Locations:
        from xstpca.basis import location_kernel

        triangle = np.zeros(len(points), np.int32)
        shares = np.zeros((len(points), 3))
        distance = np.zeros(len(points))
        stack = np.zeros(len(self.leaves).bit_length() + 1, np.int64)
        tree = self.on_sphere, self.corners.reshape(-1, 3), self.boxes, self.leaves
        location_kernel.locate(_in_space(points), *tree, stack, triangle, shares, distance)
        outside = np.flatnonzero(distance)
        distance[outside] = np.sqrt(distance[outside]) / self.widths[triangle[outside]]
        return Locations(triangle, shares, distance)


def _in_space(points: np.ndarray) -> np.ndarray:
    if points.shape[1] == 2:
        points = np.column_stack([points, np.zeros(len(points))])
    return np.require(points, float, ["C_CONTIGUOUS", "WRITEABLE"])


def _halved_in_turn(centres: np.ndarray) -> np.ndarray:
    """An order in which each half, quarter and so on lies together. Repeats fill a power of 2."""
    depth = (len(centres) - 1).bit_length()
    order = np.arange(2**depth) * len(centres) // 2**depth
    for level in range(depth):
        parts = order.reshape(2**level, -1)
        widest_axis = np.ptp(centres[parts], axis=1).argmax(axis=1)
        ranks = np.argsort(centres[parts, widest_axis[:, None]], axis=1, kind="stable")
        order = np.take_along_axis(parts, ranks, axis=1).ravel()
    return order
