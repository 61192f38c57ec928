"""The local field on a grid: a space-time Gaussian Markov field, given noisy values of it.

Its precision, in units of the noise's, is

    smoothing · [ L + M / reach² + bending · L M⁻¹ L + (persistence · M + texture · L) ⊗ D ]

with L the Laplacian of the pixels, M their areas, and D the Laplacian of the time steps, whose
links weaken as the steps lie further apart. Conjugate gradients solve for the conditional mean,
under a multigrid cycle, in time proportional to the number of cells.
"""

from __future__ import annotations

import numpy as np

from xstpca._stored import stored
from xstpca.spatial.lattice import Lattice

_MAX_ITERATIONS = 60


@stored("grid-field")
class GridField:
    """``reach`` is the range in pixels. The last two terms tie a step to those before and after:
    ``persistence`` ties the values, and ``texture`` the differences between neighbouring pixels.
    """

    smoothing: float = 0.1
    reach: float = 15.0
    bending: float = 0.0
    persistence: float = 0.002
    texture: float = 0.2

    def steps_of_memory(self) -> float:
        """The range in time, in steps, of the scale that lasts longest."""
        slowest = max(self.texture, self.persistence * self.reach**2)
        return 1 / np.arccosh(1 + 1 / (2 * slowest)) if slowest > 0 else 0.0


def time_links(days: np.ndarray, spacing: float) -> np.ndarray:
    """The link from each step to the one before, and a last zero; 1 at the usual ``spacing``."""
    links = spacing / np.maximum(np.diff(days), spacing / 8)
    return np.pad(np.where(links < 1e-3, 0, links), 1)


class _System:
    """The linear system of one tile on all levels of its lattice."""

    def __init__(self, field: GridField, lattice: Lattice, links: np.ndarray, data: np.ndarray):
        from xstpca.spatial import grid_kernels

        self.kernels, self.levels = grid_kernels, lattice.levels
        self.bending = field.smoothing * field.bending
        self.bands = self._bands(field, links, 1.0)
        # The cycle knows no bending; on the fine levels a stiffer Laplacian stands in for it.
        self.cycle_bands = [
            self._bands(field, links, 1 + 2 * field.bending / 4**k) for k in range(len(self.levels))
        ]
        self.data, self.pivots = [data], []
        for k, level in enumerate(self.levels):
            self.pivots.append(np.empty_like(self.data[k]))
            grid_kernels.factor(
                self.data[k], level.mass, level.links, self.cycle_bands[k], self.pivots[k]
            )
            if k + 1 < len(self.levels):
                self.data.append(self._restricted(k, self.data[k]))
        self.scratch = [np.empty_like(own) for own in self.data]

    @staticmethod
    def _bands(field: GridField, links: np.ndarray, stiffness: float) -> np.ndarray:
        degree = np.append(links[:-1] + links[1:], 0)
        bands = [
            stiffness + field.texture * degree,
            field.texture * links,
            field.reach**-2 + field.persistence * degree,
            field.persistence * links,
        ]
        return (field.smoothing * np.stack(bands)).astype(np.float32)

    def _restricted(self, k: int, fine: np.ndarray) -> np.ndarray:
        coarse = np.zeros((len(self.levels[k + 1].mass), fine.shape[1]), np.float32)
        self.kernels.restrict(fine, self.levels[k].parent, coarse)
        return coarse

    def multiply(self, u: np.ndarray, out: np.ndarray) -> np.ndarray:
        level, rough = self.levels[0], self.scratch[0]
        graph = level.neighbours, level.links
        self.kernels.multiply(u, self.data[0], level.mass, *graph, self.bands, out)
        if self.bending:
            rough[...] = 0
            self.kernels.add_roughness(u, np.float32(self.bending) / level.mass, *graph, rough)
            self.kernels.add_roughness(rough, np.ones_like(level.mass), *graph, out)
        return out

    def cycle(self, rhs: np.ndarray, u: np.ndarray, k: int = 0) -> np.ndarray:
        """One symmetric V-cycle from zero, into ``u``."""
        level, kernels = self.levels[k], self.kernels
        graph = level.mass, level.neighbours, level.links, self.cycle_bands[k]
        u[...] = 0
        kernels.sweep(u, rhs, self.pivots[k], *graph, level.order)
        if k + 1 < len(self.levels):
            left = self.scratch[k]
            kernels.multiply(u, self.data[k], *graph, left)
            coarse = self._restricted(k, np.subtract(rhs, left, out=left))
            kernels.prolong(self.cycle(coarse, np.empty_like(coarse), k + 1), level.parent, u)
            kernels.sweep(u, rhs, self.pivots[k], *graph, level.order[::-1].copy())
        return u


def conditional_mean(
    field: GridField,
    lattice: Lattice,
    links: np.ndarray,
    values: np.ndarray,
    tolerance: float = 2e-3,
    start: np.ndarray | None = None,
) -> np.ndarray:
    """The field given ``values`` (pixel inside the domain, time), which are NaN in gaps.

    It stops once the estimated error is below ``tolerance`` times the values' own size.
    """
    seen = ~np.isnan(values)
    left = np.ascontiguousarray(np.where(seen, values, 0), np.float32)
    size = float(np.abs(left).max(initial=0))
    if size == 0:
        return left
    left /= size  # single precision would otherwise make the answer depend on the units
    system = _System(field, lattice, links, np.ascontiguousarray(seen, np.float32))

    def dot(a: np.ndarray, b: np.ndarray) -> float:
        return float(system.kernels.dot(a.ravel(), b.ravel()))

    enough = tolerance**2 * dot(left, left) * seen.size / seen.sum()
    u, direction, work = (np.zeros_like(left) for _ in range(3))
    if start is not None:
        u += start / size
        left -= system.multiply(u, work)
    previous = np.inf
    for _ in range(_MAX_ITERATIONS):
        step = system.cycle(left, work)
        if dot(step, step) <= enough:
            u += step
            break
        energy = dot(left, step)
        direction *= energy / previous
        direction += step
        pushed = system.multiply(direction, work)
        length, previous = energy / dot(direction, pushed), energy
        left -= np.multiply(pushed, length, out=work)
        u += np.multiply(direction, length, out=work)
    u *= size
    return u
