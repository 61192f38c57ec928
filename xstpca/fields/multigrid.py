"""The solver of the Markov field: conjugate gradients under a multigrid cycle. Import it late."""

from __future__ import annotations

from abc import ABC, abstractmethod
from itertools import pairwise
from typing import Generic, Protocol

import numpy as np

from xstpca._compiled import aligned_zeros
from xstpca.fields import graph_kernels
from xstpca.fields import markov_kernels as kernels
from xstpca.geometry.aggregation import GraphLevel
from xstpca.geometry.lattice import Anisotropy, Hierarchy, Lattice, LevelT
from xstpca.geometry.packed_graph import Level, PackedGraph

# A safety limit. A solve that reaches it is reported as not converged.
_MAX_ITERATIONS = 60
# The cycle takes L M⁻¹ L as this multiple of L on the pixels, and a quarter as much on each coarser
# level. It is a judgement, and only shapes the preconditioner.
_BENDING_STIFFNESS = 2


class FieldSettings(Protocol):
    """Those of a `MarkovField`."""

    @property
    def smoothing(self) -> float: ...
    @property
    def range(self) -> float: ...
    @property
    def bending(self) -> float: ...
    @property
    def persistence(self) -> float: ...
    @property
    def texture(self) -> float: ...
    @property
    def directions(self) -> Anisotropy: ...
    @property
    def tolerance_share(self) -> float: ...


def empty_field(level: Level, n_steps: int) -> np.ndarray:
    """Zeros of shape (pack, time, lane)."""
    return aligned_zeros((level.n_packs, n_steps, level.lanes), np.float32)


class MultigridSystem(ABC, Generic[LevelT]):
    """The linear system of one tile on all levels of its lattice.

    It is the field's precision plus the diagonal ``seen`` (pack, time, lane), which is 0 in a gap
    and 1 at an observation, or less if that has an error of its own. ``u`` is the unknown, and
    ``k`` counts levels from the finest.
    """

    def __init__(
        self, field: FieldSettings, lattice: Hierarchy[LevelT], links: np.ndarray, seen: np.ndarray
    ) -> None:
        self.levels = levels = lattice.levels(field.directions)
        self.bending_mass = lattice.bending_mass(field.directions)
        lanes = levels[0].lanes
        self.field = field
        self.time_links = links
        self.bands = self._bands(1.0)
        # The cycle knows no bending; on the fine levels a stiffer Laplacian stands in for it.
        self.cycle_bands = [
            self._bands(1 + _BENDING_STIFFNESS * field.bending / 4**k) for k in range(len(levels))
        ]
        self.parents = [
            np.array(np.divmod(fine.packed(coarse.slots[fine.parent]), lanes), np.uint32)
            for fine, coarse in pairwise(levels)
        ]
        self.pulls = aligned_zeros((seen.shape[1] + 2, lanes), np.float32)
        area = levels[0].packed(self.bending_mass)
        self.bending = np.float32(field.smoothing * field.bending) / np.where(area > 0, area, 1)
        self.seen = [seen]
        for k, parent in enumerate(self.parents):
            above = self.seen[k]
            below = self._empty_field(k + 1)
            kernels.restrict(above, above, np.float32(0), parent, *levels[k].all_packs, below)
            self.seen.append(below)
        self.pivots = [self._empty_field(k) for k in range(len(levels))]
        for k, level in enumerate(levels):
            system = self.seen[k], level.packed_mass, level.packed_degree, self.cycle_bands[k]
            kernels.factor(*system, np.zeros(lanes), self.pivots[k])
        # For each level the system times its unknown; for the next, the residual and the unknown.
        self.products = [self._empty_field(k) for k in range(len(levels))]
        self.below = [(self._empty_field(k), self._empty_field(k)) for k in range(1, len(levels))]

    def _empty_field(self, k: int) -> np.ndarray:
        return empty_field(self.levels[k], len(self.time_links) - 1)

    def _bands(self, stiffness: float) -> np.ndarray:
        field = self.field
        links = self.time_links
        degree = np.append(links[:-1] + links[1:], 0)
        bands = [
            stiffness + field.texture * degree,
            field.texture * links,
            field.range**-2 + field.persistence * degree,
            field.persistence * links,
        ]
        return (field.smoothing * np.stack(bands)).astype(np.float32)

    def perturbation(self, rng: np.random.Generator) -> np.ndarray:
        """Noise whose covariance is the system, from a square root of each term."""
        field = self.field
        level = self.levels[0]
        packs, lanes = np.divmod(level.slots, level.lanes)
        seen = self.seen[0][packs, :, lanes]
        shape = seen.shape

        def in_time(count: int, within_step: float, between_steps: float) -> np.ndarray:
            """So many independent series, with the covariance within_step·I + between_steps·D."""
            changes = rng.standard_normal((count, shape[1] + 1)) * np.sqrt(self.time_links)
            independent = rng.standard_normal((count, shape[1]))
            return within_step**0.5 * independent + between_steps**0.5 * np.diff(changes)

        mass = level.mass[:, None]
        prior = np.sqrt(mass) * in_time(len(mass), field.range**-2, field.persistence)
        first, second, links = level.link_list()
        curvature = np.sqrt(field.bending / self.bending_mass[:, None]) * rng.standard_normal(shape)
        flow = np.sqrt(links[:, None]) * in_time(len(links), 1.0, field.texture)
        flow += links[:, None] * (curvature[first] - curvature[second])
        np.add.at(prior, first, flow)
        np.subtract.at(prior, second, flow)
        of_observations = np.sqrt(seen) * rng.standard_normal(shape)
        noise = self._empty_field(0)
        noise[packs, :, lanes] = field.smoothing**0.5 * prior + of_observations
        return noise

    @abstractmethod
    def product(self, u: np.ndarray, out: np.ndarray) -> None:
        """The system times ``u``, into ``out``."""

    @abstractmethod
    def cycle(self, rhs: np.ndarray, u: np.ndarray, k: int = 0) -> None:
        """One symmetric V-cycle from zero, into ``u``."""

    def solve(self, residual: np.ndarray, squared_tolerance: float) -> tuple[np.ndarray, bool]:
        """Conjugate gradients, and whether a cycle's correction fell within the tolerance.

        ``residual`` comes in as the right-hand side, and is overwritten.
        """
        unscaled = np.float32(1)
        shape = residual.shape
        flat_residual = residual.ravel()
        u, direction, work = (self._empty_field(0).ravel() for _ in range(3))
        previous_energy = np.inf
        converged = False
        for _ in range(_MAX_ITERATIONS):
            self.cycle(residual, work.reshape(shape))
            energy, squared_correction = kernels.dots(flat_residual, work)
            converged = squared_correction <= squared_tolerance
            if squared_correction <= self.field.tolerance_share**2 * squared_tolerance:
                kernels.combine(unscaled, u, unscaled, work)
                return u.reshape(shape), True
            kernels.combine(np.float32(energy / previous_energy), direction, unscaled, work)
            self.product(direction.reshape(shape), work.reshape(shape))
            step_length = np.float32(energy / kernels.dots(direction, work)[0])
            previous_energy = energy
            kernels.combine(unscaled, flat_residual, -step_length, work)
            kernels.combine(unscaled, u, step_length, direction)
        return u.reshape(shape), converged


class LatticeSystem(MultigridSystem[PackedGraph]):
    """On a grid, where the neighbours of a pack's pixels lie side by side too."""

    def product(self, u: np.ndarray, out: np.ndarray) -> None:
        level = self.levels[0]
        system = self.seen[0], level.packed_mass, level.bundles, self.bands
        roughness = self.products[0][: None if self.field.bending else 0]
        kernels.multiply(u, *system, *level.all_packs, self.pulls, out, self.bending, roughness)
        if self.field.bending:
            kernels.add_roughness(roughness, level.bundles, self.pulls, out)

    def cycle(self, rhs: np.ndarray, u: np.ndarray, k: int = 0) -> None:
        level = self.levels[k]
        bands = self.cycle_bands[k]
        system = self.pivots[k], level.packed_mass, level.packed_degree, level.bundles, bands
        # Of two colours, each is computed from the other alone, so its own values can be stale.
        alternates = len(level.colours) == 2 and not level.has_link_within_colour
        if not alternates:
            u[...] = 0
        for number, packs in enumerate(level.colours):
            kernels.sweep(u, rhs, *system, *packs, alternates and number == 0, self.pulls)
        if k + 1 == len(self.levels):
            return
        # The colour that was swept last has no residual.
        but_last = 1, level.colours[-1][0]
        residual, correction = self.below[k]
        residual[...] = 0
        product = self.products[k]
        graph = level.packed_mass, level.bundles, bands
        kernels.multiply(
            u, self.seen[k], *graph, *but_last, self.pulls, product, self.bending, product[:0]
        )
        kernels.restrict(rhs, product, np.float32(1), self.parents[k], *but_last, residual)
        self.cycle(residual, correction, k + 1)
        corrected = but_last if alternates else level.all_packs
        kernels.prolong(correction, self.parents[k], *corrected, u)
        for packs in reversed(level.colours):
            kernels.sweep(u, rhs, *system, *packs, False, self.pulls)


class GraphSystem(MultigridSystem[GraphLevel]):
    """On any graph, place by place."""

    def _multiply(
        self, k: int, u: np.ndarray, bands: np.ndarray, out: np.ndarray, bends: bool
    ) -> None:
        level = self.levels[k]
        pulls = self.pulls.ravel()
        roughness = self.products[0][: None if bends else 0, :, 0]
        system = self.seen[k][..., 0], level.mass, level.rows, bands
        graph_kernels.multiply(
            u[..., 0], *system, pulls, out[..., 0], self.bending.ravel(), roughness
        )
        if bends:
            graph_kernels.add_roughness(roughness, level.rows, pulls, out[..., 0])

    def _sweep(self, k: int, rhs: np.ndarray, u: np.ndarray, backwards: bool) -> None:
        level = self.levels[k]
        system = self.pivots[k][..., 0], level.mass, level.packed_degree.ravel(), level.rows
        graph_kernels.sweep(
            u[..., 0], rhs[..., 0], *system, self.cycle_bands[k], backwards, self.pulls.ravel()
        )

    def product(self, u: np.ndarray, out: np.ndarray) -> None:
        self._multiply(0, u, self.bands, out, bends=bool(self.field.bending))

    def cycle(self, rhs: np.ndarray, u: np.ndarray, k: int = 0) -> None:
        u[...] = 0
        self._sweep(k, rhs, u, backwards=False)
        if k + 1 == len(self.levels):
            return
        packs = self.levels[k].all_packs
        residual, correction = self.below[k]
        residual[...] = 0
        self._multiply(k, u, self.cycle_bands[k], self.products[k], bends=False)
        kernels.restrict(rhs, self.products[k], np.float32(1), self.parents[k], *packs, residual)
        self.cycle(residual, correction, k + 1)
        kernels.prolong(correction, self.parents[k], *packs, u)
        self._sweep(k, rhs, u, backwards=True)


def system_of(
    field: FieldSettings, lattice: Hierarchy, links: np.ndarray, seen: np.ndarray
) -> MultigridSystem:
    kind = LatticeSystem if isinstance(lattice, Lattice) else GraphSystem
    return kind(field, lattice, links, seen)
