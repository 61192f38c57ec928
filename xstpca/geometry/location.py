"""Where points lie in a mesh: in the plane, on the sphere, on a surface or in a volume."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from xstpca.geometry import simplices
from xstpca.geometry.space import Space

# Boxes are widened by this share of a cell's width, against rounding.
_BOX_SLACK = 1e-6
# How far outside the mesh a place may lie, in widths of the nearest cell. Off a surface, which the
# place is projected on, it may also lie by a share of that one's size. Both are judgements.
_MOST_OUTSIDE = 1.0
_MOST_SHARE_OFF_SURFACE = 0.1


class Locations(NamedTuple):
    """Each point's ``cell``, and its ``shares`` (point, corner) in that one's nodes.

    A point outside the mesh takes those of the mesh's nearest point, which is ``distance_outside``
    away, in widths of the cell there.
    """

    cell: np.ndarray
    shares: np.ndarray
    distance_outside: np.ndarray

    def as_matrix(self, cells: np.ndarray, n_nodes: int) -> sparse.csr_array:
        """Ψ, from nodal values to values at the points."""
        n_points = len(self.cell)
        nodes = cells.astype(np.int32).take(self.cell, axis=0).ravel()
        row_starts = np.arange(n_points + 1, dtype=np.int32) * cells.shape[1]
        shape = n_points, n_nodes
        matrix = sparse.csr_array((self.shares.flatten(), nodes, row_starts), shape=shape)
        matrix.eliminate_zeros()
        matrix.sort_indices()
        return matrix


@dataclass(frozen=True)
class CellTree:
    """Boxes around cells, and around pairs of boxes; `location_kernel` has their layout.

    A map is seen from above, or if it is ``on_sphere`` from the centre of that. Any other mesh has
    the ``heights`` of its cells' corners, and gives its nearest point.
    """

    corners: np.ndarray
    widths: np.ndarray
    boxes: np.ndarray
    leaves: np.ndarray
    on_sphere: bool
    heights: np.ndarray | None

    @classmethod
    def of(cls, points: np.ndarray, cells: np.ndarray, on_sphere: bool = False) -> CellTree:
        is_map = on_sphere or points.shape[1] == 2
        corners = _in_space(points)[cells]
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
        boxes = np.concatenate([levels[-1], *levels[::-1]])
        heights = None
        if not is_map:
            heights = np.einsum("cii->ci", simplices.gradient_products(points, cells)) ** -0.5
        return cls(corners, widths, boxes, leaves, on_sphere, heights)

    @classmethod
    def for_places(cls, space: Space, nodes: np.ndarray, cells: np.ndarray) -> CellTree:
        """For the `Space.points` of places that, without a z, see any mesh as a map."""
        if space.z is None:
            return cls.of(space.embedded(nodes[:, :2]), cells, space.geographic)
        return cls.of(space.embedded(nodes), cells)

    @cached_property
    def most_outside(self) -> float:
        """The greatest ``distance_outside`` of a place that still takes the mesh's values."""
        if self.heights is None or self.corners.shape[1] == 4:
            return _MOST_OUTSIDE
        size = np.ptp(self.boxes[1], axis=0).max()
        return max(_MOST_OUTSIDE, float(_MOST_SHARE_OFF_SURFACE * size / np.median(self.widths)))

    def locate(self, points: np.ndarray) -> Locations:
        cell = np.zeros(len(points), np.int32)
        shares = np.zeros((len(points), self.corners.shape[1]))
        distance = np.zeros(len(points))
        stack = np.zeros(len(self.leaves).bit_length() + 1, np.int64)
        search = self.boxes, self.leaves, stack
        if self.heights is None:
            from xstpca.geometry import location_kernel

            mesh = self.on_sphere, self.corners.reshape(-1, 3)
            location_kernel.locate(_in_space(points), *mesh, *search, cell, shares, distance)
        else:
            from xstpca.geometry import nearest_cell_kernel

            work = np.zeros(nearest_cell_kernel.WORK_SHAPE)
            nearest_cell_kernel.locate(
                _in_space(points), self.corners, self.heights, *search, work, cell, shares, distance
            )
            shares[shares < simplices.LEAST_WEIGHT] = 0
            shares /= shares.sum(axis=1, keepdims=True)
        outside = np.flatnonzero(distance)
        distance[outside] = np.sqrt(distance[outside]) / self.widths[cell[outside]]
        return Locations(cell, shares, distance)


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
