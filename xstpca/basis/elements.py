"""Linear finite elements on triangles, in the plane or on any surface, and on tetrahedra.

The triangles of a geographic mesh are flat pieces in three dimensions, so there is no projection
and no seam. Palummo et al. (2024) call the mass matrix R₀, the stiffness R₁ and the evaluation Ψ.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from xstpca.geometry import simplices


@dataclass(frozen=True)
class Elements:
    """The matrices R₀ and R₁ of one mesh, whose ``dimension`` is 3 in a volume."""

    mass: sparse.csr_array
    stiffness: sparse.csr_array
    dimension: int


def assemble(points: np.ndarray, cells: np.ndarray, lumped: bool) -> Elements:
    """A ``lumped`` mass matrix has the row sums of the consistent one on its diagonal."""
    n_corners = cells.shape[1]
    measures = simplices.measures(points, cells)[:, None, None]
    rows = np.repeat(cells, n_corners, axis=1).ravel()
    columns = np.tile(cells, n_corners).ravel()

    def summed(local: np.ndarray) -> sparse.csr_array:
        matrix = sparse.csr_array((local.ravel(), (rows, columns)), shape=(len(points),) * 2)
        matrix.eliminate_zeros()
        return matrix

    identity = np.eye(n_corners)
    unit_mass = identity if lumped else (1 + identity) / (n_corners + 1)
    mass = summed(measures * unit_mass / n_corners)
    stiffness = summed(measures * simplices.gradient_products(points, cells))
    return Elements(mass, stiffness, n_corners - 1)
