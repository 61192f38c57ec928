"""The local field of dense places: a space-time Gaussian Markov field, given noisy values of it.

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
from xstpca.geometry.lattice import Anisotropy
from xstpca.validation.search import CLEAR_GAIN, Ladder, descend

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
    In a volume, vertical links count ``vertical`` times.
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
    vertical: float = 1.0

    @property
    def directions(self) -> Anisotropy:
        return Anisotropy(self.anisotropy, self.angle, self.vertical)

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
        from xstpca.fields.multigrid import empty_field, system_of

        if isinstance(at, LatticeSupport) and at is not observations.support:
            raise ValueError("A Markov field has values on its own lattice only.")
        lattice = observations.support.lattice
        links = observations.support.time_links
        finest = lattice.levels(self.directions)[0]
        inside = np.flatnonzero(lattice.inside).astype(np.uint32)
        pixels = finest.packed(inside)
        noise = finest.packed(_noise_of(observations)[inside].astype(np.float32))
        by_species = observations.values.swapaxes(0, 1)
        means = np.zeros(by_species.shape, np.float32)
        all_converged = True
        for species, (maps, mean) in enumerate(zip(by_species, means, strict=True)):
            values = empty_field(finest, len(maps))
            seen = empty_field(finest, len(maps))
            maps = np.ascontiguousarray(maps, np.float32)
            markov_kernels.gather(maps, pixels, noise, values, seen)
            if observations.error_variance is not None:
                error_variance = observations.error_variance[:, species, pixels].swapaxes(0, 1)
                noise_variance = np.where(noise > 0, noise, 1).astype(float)[:, None] ** 2
                weights = 1 / (1 + error_variance / noise_variance)
                values *= weights
                seen *= weights
            squares = markov_kernels.dots(values.ravel(), values.ravel())[1]
            count = markov_kernels.dots(seen.ravel(), seen.ravel())[1]
            if squares == 0 and rng is None:
                continue
            system = system_of(self, lattice, links, seen)
            # A draw's error is set against the noise, which is all that it has to be true to.
            mean_square = squares / count if rng is None else 1.0
            if rng is not None:
                values += system.perturbation(rng)
            n_cells = len(maps) * len(inside)
            values, converged = system.solve(values, _TOLERANCE**2 * mean_square * n_cells)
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


def _noise_of(observations: Observations[LatticeSupport]) -> np.ndarray:
    noise = observations.noise
    return np.ones(observations.values.shape[-1]) if noise is None else noise
