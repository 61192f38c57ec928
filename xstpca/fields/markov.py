"""The local field on a grid: a space-time Gaussian Markov field, given noisy values of it.

Its precision, in units of the noise's, is

    smoothing · [ L + M / range² + bending · L M⁻¹ L + (persistence · M + texture · L) ⊗ D ]

with L the Laplacian of the pixels, M their areas, and D the Laplacian of the time steps, whose
links weaken as the steps lie further apart. L may be anisotropic. Conjugate gradients solve for the
conditional mean, under a multigrid cycle, in time proportional to the number of cells.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Self

import numpy as np

from xstpca._stored import stored
from xstpca.fields.gaussian import (
    Conditional,
    GaussianField,
    LatticeSupport,
    Observations,
)
from xstpca.fields.markov_direction import direction_of
from xstpca.geometry.lattice import Anisotropy, Lattice
from xstpca.validation.search import CLEAR_GAIN, Ladder, descend

# A safety limit. A solve that reaches it is reported as not converged.
_MAX_ITERATIONS = 60
# The solver's error, as a share of the values: far below the error of any fill.
_TOLERANCE = 1.5e-2
# A judgement: by default one cell in so many is held out to fit the settings.
_HOLDOUT_PERIOD = 5
# The settings interact, so each is visited again once the others have moved.
_SEARCH_ROUNDS = 2
# Against the link at the usual spacing. The cap keeps the link of nearly equal times finite.
_STRONGEST_TIME_LINK = 8
# A judgement: steps so far apart that their link is weaker than this are independent.
_WEAKEST_TIME_LINK = 1e-3
# The cycle takes L M⁻¹ L as this multiple of L on the pixels, and a quarter as much on each coarser
# level. It is a judgement, and only shapes the preconditioner.
_BENDING_STIFFNESS = 2

# Neighbouring values differ by a factor that held-out errors can just tell apart.
LADDERS = {
    "texture": Ladder((0.0, 0.03, 0.2, 1.0, 5.0), 2),
    "range": Ladder((1.0, 2.5, 6.0, 15.0, 40.0, 100.0), 3),
    "smoothing": Ladder((0.015, 0.1, 0.5, 2.5, 12.0, 60.0, 300.0), 1),
    "persistence": Ladder((0.0, 3e-4, 2e-3, 0.012, 0.07, 0.4, 2.5), 2),
    "bending": Ladder((0.0, 1.0, 5.0), 0),
    "anisotropy": Ladder((1.0, 1.5, 2.2, 3.2), 0),
}


@stored("grid-field", in_file={"range": "reach"})
class MarkovField(GaussianField[LatticeSupport]):
    """``range`` is in pixels. The last two terms tie a step to those before and after:
    ``persistence`` ties the values, and ``texture`` the differences between neighbouring pixels.
    ``anisotropy`` and ``angle`` are the ratio and the angle of an `Anisotropy`.
    Once converged, the solver goes on towards ``tolerance_share`` of its tolerance.

    Each species is a field of its own, which is zero outside the domain. Its precision counts in
    units of the observations' ``noise``, which is 1 by default.
    """

    smoothing: float = 0.1
    range: float = 15.0
    bending: float = 0.0
    persistence: float = 0.002
    texture: float = 0.2
    anisotropy: float = 1.0
    angle: float = 0.0
    tolerance_share: float = 1.0

    @classmethod
    def fit(
        cls, observations: Observations[LatticeSupport], hidden: np.ndarray | None = None
    ) -> Self:
        """By the error at ``hidden`` cells, since the likelihood needs a determinant.

        By default every fifth cell is hidden. Cells in the shape of the real gaps do better.
        """
        values = observations.values
        if hidden is None:
            hidden = np.arange(values.size).reshape(values.shape) % _HOLDOUT_PERIOD == 0
        training = replace(observations, values=np.where(hidden, np.nan, values))

        def loss(settings: dict[str, float]) -> float:
            errors = (cls(**settings).condition(training).mean - values)[hidden]
            return float(np.sqrt(np.nanmean(errors**2)))

        start = {name: ladder.first for name, ladder in LADDERS.items()}
        angle = direction_of([(training.values, observations.support.lattice)])
        start, ladders = along(angle, start, LADDERS)
        return cls(**descend(loss, start, ladders, _SEARCH_ROUNDS, CLEAR_GAIN))

    def condition(
        self,
        observations: Observations[LatticeSupport],
        at: LatticeSupport | np.ndarray | None = None,
        with_variance: bool = True,
    ) -> Conditional:
        """The mean at all cells of the observations' own lattice. There is no variance."""
        return self._solve(observations, at, None)

    def sample(
        self,
        observations: Observations[LatticeSupport],
        rng: np.random.Generator,
        at: LatticeSupport | None = None,
    ) -> np.ndarray:
        """One more solve, of a right-hand side whose perturbation has the system as covariance."""
        values = observations.values
        errors = rng.standard_normal(values.shape) * _noise_of(observations)
        errors *= observations.support.lattice.inside
        return np.where(np.isnan(values), self._solve(observations, at, rng).mean + errors, values)

    def _solve(
        self,
        observations: Observations[LatticeSupport],
        at: object,
        rng: np.random.Generator | None,
    ) -> Conditional:
        from xstpca.fields import markov_kernels

        if isinstance(at, LatticeSupport) and at is not observations.support:
            raise ValueError("A Markov field has values on its own lattice only.")
        lattice = observations.support.lattice
        links = observations.support.time_links
        pixels = np.flatnonzero(lattice.inside).astype(np.uint32)
        noise = _noise_of(observations)[pixels].astype(np.float32)
        by_species = observations.values.swapaxes(0, 1)
        means = np.zeros(by_species.shape, np.float32)
        all_converged = True
        for species, (maps, mean) in enumerate(zip(by_species, means, strict=True)):
            values = np.empty((len(pixels), len(maps)), np.float32)
            seen = np.empty_like(values)
            markov_kernels.gather(
                np.ascontiguousarray(maps, np.float32), pixels, noise, values, seen
            )
            if observations.error_variance is not None:
                error_variance = observations.error_variance[:, species, pixels].T
                weights = 1 / (1 + error_variance / noise[:, None].astype(float) ** 2)
                values *= weights
                seen *= weights
            squares = markov_kernels.dots(values.ravel(), values.ravel())[1]
            count = markov_kernels.dots(seen.ravel(), seen.ravel())[1]
            if squares == 0 and rng is None:
                continue
            system = _MultigridSystem(self, lattice, links, seen)
            # A draw's error is set against the noise, which is all that it has to be true to.
            mean_square = squares / count if rng is None else 1.0
            if rng is not None:
                values += system.perturbation(rng)
            values, converged = system.solve(values, _TOLERANCE**2 * mean_square * seen.size)
            all_converged &= converged
            markov_kernels.scatter(values, pixels, noise, mean)
        return Conditional(means.swapaxes(0, 1), converged=all_converged)

    def steps_of_memory(self) -> float:
        """The range in time, in steps, of the scale that lasts longest."""
        slowest = max(self.texture, self.persistence * self.range**2)
        return 1 / np.arccosh(1 + 1 / (2 * slowest)) if slowest > 0 else 0.0


def along(
    angle: float | None, start: dict[str, float], ladders: dict[str, Ladder]
) -> tuple[dict[str, float], dict[str, Ladder]]:
    """The start and ladders of a search at the data's ``angle``; isotropic if they have none."""
    if angle is not None:
        return start | {"angle": angle}, ladders
    isotropic_ladders = {name: ladder for name, ladder in ladders.items() if name != "anisotropy"}
    return start | {"anisotropy": 1.0, "angle": 0.0}, isotropic_ladders


def time_links(days: np.ndarray, spacing: float) -> np.ndarray:
    """The link from each step to the one before, and a last zero; 1 at the usual ``spacing``."""
    links = spacing / np.maximum(np.diff(days), spacing / _STRONGEST_TIME_LINK)
    return np.pad(np.where(links < _WEAKEST_TIME_LINK, 0, links), 1)


class _MultigridSystem:
    """The linear system of one tile on all levels of its lattice.

    It is the field's precision plus the diagonal ``seen`` (pixel, time), which is 0 in a gap and 1
    at an observation, or less if that has an error of its own. ``u`` is the unknown, and ``k``
    counts levels from the finest.
    """

    def __init__(self, field: MarkovField, lattice: Lattice, links: np.ndarray, seen: np.ndarray):
        from xstpca.fields import markov_kernels

        self.kernels = markov_kernels
        self.levels = lattice.levels(Anisotropy(field.anisotropy, field.angle))
        self.field = field
        self.time_links = links
        self.bending = field.smoothing * field.bending
        self.bands = self._bands(field, links, 1.0)
        # The cycle knows no bending; on the fine levels a stiffer Laplacian stands in for it.
        self.cycle_bands = [
            self._bands(field, links, 1 + _BENDING_STIFFNESS * field.bending / 4**k)
            for k in range(len(self.levels))
        ]
        self.seen = [seen]
        self.pivots = []
        self.all_pixels = [np.arange(len(level.mass), dtype=np.uint32) for level in self.levels]
        for k, level in enumerate(self.levels):
            self.pivots.append(np.empty_like(self.seen[k]))
            bands = self.cycle_bands[k]
            markov_kernels.factor(self.seen[k], level.mass, level.links, bands, self.pivots[k])
            if k + 1 < len(self.levels):
                coarse = np.zeros((len(self.levels[k + 1].mass), seen.shape[1]), np.float32)
                markov_kernels.restrict(self.seen[k], self.all_pixels[k], level.parent, coarse)
                self.seen.append(coarse)
        self.roughness = np.empty_like(seen) if self.bending else seen[:0]

    @staticmethod
    def _bands(field: MarkovField, links: np.ndarray, stiffness: float) -> np.ndarray:
        degree = np.append(links[:-1] + links[1:], 0)
        bands = [
            stiffness + field.texture * degree,
            field.texture * links,
            field.range**-2 + field.persistence * degree,
            field.persistence * links,
        ]
        return (field.smoothing * np.stack(bands)).astype(np.float32)

    def perturbation(self, rng: np.random.Generator) -> np.ndarray:
        """Noise (pixel, time) whose covariance is the system, from a square root of each term."""
        field = self.field
        level = self.levels[0]
        shape = self.seen[0].shape

        def in_time(within_step: float, between_steps: float) -> np.ndarray:
            """Independent for each pixel, with the covariance within_step·I + between_steps·D."""
            changes = rng.standard_normal((shape[0], shape[1] + 1)) * np.sqrt(self.time_links)
            independent = rng.standard_normal(shape)
            return within_step**0.5 * independent + between_steps**0.5 * np.diff(changes)

        mass = level.mass[:, None]
        prior = np.sqrt(mass) * in_time(field.range**-2, field.persistence)
        sides = range(level.links.shape[1])
        for side in sides[::2]:  # one of each opposite pair, so that each link counts once
            flow = np.sqrt(level.links[:, side, None]) * in_time(1.0, field.texture)
            prior += flow
            np.subtract.at(prior, level.neighbours[:, side], flow)
        curvature = np.sqrt(field.bending / mass) * rng.standard_normal(shape)
        for side in sides:
            prior += level.links[:, side, None] * (curvature - curvature[level.neighbours[:, side]])
        total = field.smoothing**0.5 * prior + np.sqrt(self.seen[0]) * rng.standard_normal(shape)
        return total.astype(np.float32)

    def negated_product(self, u: np.ndarray, out: np.ndarray) -> None:
        """Minus the system times ``u``, into ``out``."""
        level = self.levels[0]
        pixels = self.all_pixels[0]
        graph = level.neighbours, level.links
        out[...] = 0
        self.kernels.multiply(u, self.seen[0], level.mass, *graph, self.bands, pixels, pixels, out)
        if self.bending:
            self.roughness[...] = 0
            scale = np.float32(self.bending) / level.mass
            self.kernels.add_roughness(u, scale, *graph, self.roughness)
            self.kernels.add_roughness(self.roughness, -np.ones_like(level.mass), *graph, out)

    def cycle(self, rhs: np.ndarray, u: np.ndarray, k: int = 0) -> np.ndarray:
        """One symmetric V-cycle from zero, into ``u``."""
        kernels = self.kernels
        level = self.levels[k]
        graph = level.mass, level.neighbours, level.links, self.cycle_bands[k]
        u[...] = 0
        for colour in level.colours:
            kernels.sweep(u, rhs, self.pivots[k], *graph, colour)
        if k + 1 < len(self.levels):
            # The colour that was swept last has no residual.
            coarse = np.zeros_like(self.seen[k + 1])
            for colour in level.colours[:-1]:
                kernels.restrict(rhs, colour, level.parent, coarse)
                kernels.multiply(u, self.seen[k], *graph, colour, level.parent, coarse)
            kernels.prolong(self.cycle(coarse, np.empty_like(coarse), k + 1), level.parent, u)
            for colour in reversed(level.colours):
                kernels.sweep(u, rhs, self.pivots[k], *graph, colour)
        return u

    def solve(self, residual: np.ndarray, squared_tolerance: float) -> tuple[np.ndarray, bool]:
        """Conjugate gradients, and whether a cycle's correction fell within the tolerance.

        ``residual`` comes in as the right-hand side, and is overwritten.
        """
        kernels = self.kernels
        unscaled = np.float32(1)
        shape = residual.shape
        flat_residual = residual.ravel()
        u, direction, work = (np.zeros(residual.size, np.float32) for _ in range(3))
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
            self.negated_product(direction.reshape(shape), work.reshape(shape))
            step_length = np.float32(-energy / kernels.dots(direction, work)[0])
            previous_energy = energy
            kernels.combine(unscaled, flat_residual, step_length, work)
            kernels.combine(unscaled, u, step_length, direction)
        return u.reshape(shape), converged


def _noise_of(observations: Observations[LatticeSupport]) -> np.ndarray:
    noise = observations.noise
    return np.ones(observations.values.shape[-1]) if noise is None else noise
