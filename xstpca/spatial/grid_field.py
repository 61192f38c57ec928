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
        self.every = [np.arange(len(level.mass), dtype=np.uint32) for level in self.levels]
        for k, level in enumerate(self.levels):
            self.pivots.append(np.empty_like(self.data[k]))
            bands = self.cycle_bands[k]
            grid_kernels.factor(self.data[k], level.mass, level.links, bands, self.pivots[k])
            if k + 1 < len(self.levels):
                self.data.append(self._restricted(k, self.data[k], self.every[k]))
        self.rough = np.empty_like(data) if self.bending else data[:0]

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

    def _restricted(self, k: int, fine: np.ndarray, pixels: np.ndarray) -> np.ndarray:
        coarse = np.zeros((len(self.levels[k + 1].mass), fine.shape[1]), np.float32)
        self.kernels.restrict(fine, pixels, self.levels[k].parent, coarse)
        return coarse

    def negated(self, u: np.ndarray, out: np.ndarray) -> None:
        """Minus the system times ``u``, into ``out``."""
        level, every = self.levels[0], self.every[0]
        graph = level.neighbours, level.links
        out[...] = 0
        self.kernels.multiply(u, self.data[0], level.mass, *graph, self.bands, every, every, out)
        if self.bending:
            self.rough[...] = 0
            self.kernels.add_roughness(u, np.float32(self.bending) / level.mass, *graph, self.rough)
            self.kernels.add_roughness(self.rough, -np.ones_like(level.mass), *graph, out)

    def cycle(self, rhs: np.ndarray, u: np.ndarray, k: int = 0) -> np.ndarray:
        """One symmetric V-cycle from zero, into ``u``."""
        level, kernels = self.levels[k], self.kernels
        graph = level.mass, level.neighbours, level.links, self.cycle_bands[k]
        u[...] = 0
        for colour in level.colours:
            kernels.sweep(u, rhs, self.pivots[k], *graph, colour)
        if k + 1 < len(self.levels):
            # The colour that was swept last has no residual.
            coarse = self._restricted(k, rhs, level.colours[0])
            kernels.multiply(u, self.data[k], *graph, level.colours[0], level.parent, coarse)
            kernels.prolong(self.cycle(coarse, np.empty_like(coarse), k + 1), level.parent, u)
            for colour in reversed(level.colours):
                kernels.sweep(u, rhs, self.pivots[k], *graph, colour)
        return u

    def solve(self, left: np.ndarray, enough: float) -> tuple[np.ndarray, bool]:
        """Conjugate gradients, and whether a cycle's squared size fell to ``enough``.

        It uses up ``left``.
        """
        kernels, one = self.kernels, np.float32(1)
        u, direction, work = (np.zeros(left.size, np.float32) for _ in range(3))
        previous, shape, flat = np.inf, left.shape, left.ravel()
        for _ in range(_MAX_ITERATIONS):
            self.cycle(left, work.reshape(shape))
            energy, size = kernels.dots(flat, work)
            if size <= enough:
                kernels.combine(one, u, one, work)
                return u.reshape(shape), True
            kernels.combine(np.float32(energy / previous), direction, one, work)
            self.negated(direction.reshape(shape), work.reshape(shape))
            length, previous = np.float32(-energy / kernels.dots(direction, work)[0]), energy
            kernels.combine(one, flat, length, work)
            kernels.combine(one, u, length, direction)
        return u.reshape(shape), False


def conditional_mean(
    field: GridField,
    lattice: Lattice,
    links: np.ndarray,
    maps: np.ndarray,
    gain: np.ndarray,
    tolerance: float,
) -> tuple[np.ndarray, bool]:
    """The field given ``maps`` (time, place), which are NaN in gaps; zero outside the domain.

    It is fitted to the values over each place's ``gain``, which should be about their size. It
    stops once the estimated error is below the share ``tolerance`` of those, and returns
    whether it got there.
    """
    from xstpca.spatial import grid_kernels

    pixels, result = (
        np.flatnonzero(lattice.inside).astype(np.uint32),
        np.zeros(maps.shape, np.float32),
    )
    gain = gain[pixels].astype(np.float32)
    values, seen = (np.empty((len(pixels), len(maps)), np.float32) for _ in range(2))
    grid_kernels.gather(np.ascontiguousarray(maps, np.float32), pixels, gain, values, seen)
    squares, count = (grid_kernels.dots(own.ravel(), own.ravel())[1] for own in (values, seen))
    converged = True
    if squares > 0:
        enough = tolerance**2 * squares * seen.size / count
        values, converged = _System(field, lattice, links, seen).solve(values, enough)
        grid_kernels.scatter(values, pixels, gain, result)
    return result, converged
