"""Linear finite elements on triangles in the plane or on the sphere.

The triangles of a geographic mesh are flat pieces in three dimensions, so there is no projection
and no seam. Palummo et al. (2024) call the mass matrix R₀, the stiffness R₁ and the evaluation Ψ.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from xstpca.basis.location import TriangleTree

# A guard against rounding, relative to the square of the triangle's longest edge.
_LEAST_AREA = 1e-7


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


def evaluation(
    points: np.ndarray, triangles: np.ndarray, at: np.ndarray
) -> tuple[sparse.csr_array, np.ndarray]:
    """The matrix from nodal values to values ``at`` points, and how far outside the mesh each is.

    A point outside takes the value at the nearest point of the mesh. Distances are in widths of
    the triangle there.
    """
    locations = TriangleTree.of(points, triangles).locate(at)
    return locations.as_matrix(triangles, len(points)), locations.distance_outside
