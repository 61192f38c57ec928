"""The fitted modes of the plain low-rank methods: by species, or by place."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from xstpca._stored import stored
from xstpca.basis.design import CovariateEncoder
from xstpca.layout.axes import Axes, Part, Time, Window
from xstpca.layout.cube import Block
from xstpca.methods.completion.scoring import RidgeScoring, normal_equations
from xstpca.methods.modes import Modes
from xstpca.methods.score_kriging import ScoreKriging

# The places that an inverse-distance interpolation draws on: a judgement.
_NEIGHBOURS = 6
# Guards against dividing by zero: the least weight as a share of the largest, and the least
# distance, as a share of the furthest neighbour's and outright.
_LEAST_WEIGHT = 1e-16
_LEAST_RELATIVE_DISTANCE = 1e-9
_LEAST_DISTANCE = 1e-100
# Phases that differ by less than this differ by rounding.
_PHASE_TOLERANCE = 1e-9
_BY_ROW = ("time", "place", "mode")
# Chunks of a lazy prediction run in threads, and only the first should fit the kriging.
_KRIGING_LOCK = threading.Lock()


def place_scale(axes: Axes) -> np.ndarray:
    """The root of each place's weight, kept above zero so that it can be undone."""
    if axes.weights is None:
        return np.ones(axes.space.size)
    return np.sqrt(np.maximum(axes.weights, _LEAST_WEIGHT * axes.weights.max()))


def step_positions(time: Time, spacing: float) -> np.ndarray:
    return time.days / spacing


def inverse_distance(tree: KDTree, targets: np.ndarray) -> sparse.csr_array:
    """Weights (target, source) that fall with the squared distance to the nearest sources."""
    count = min(_NEIGHBOURS, tree.n)
    distance, nearest = tree.query(targets, k=list(range(1, count + 1)))
    distance = np.maximum(distance, _LEAST_RELATIVE_DISTANCE * distance[:, -1:] + _LEAST_DISTANCE)
    weights = (distance[:, :1] / distance) ** 2
    weights /= weights.sum(axis=1, keepdims=True)
    starts = np.arange(len(targets) + 1) * count
    return sparse.csr_array((weights.ravel(), nearest.ravel(), starts), (len(targets), tree.n))


@stored("lowrank_by_species")
class ModesBySpecies(Modes):
    """``centre`` (species,) plus ``amplitudes`` (time, place, mode) times ``patterns``.

    Patterns beyond the last mode only help to score gappy rows.
    """

    portable: ClassVar[bool] = True

    centre: np.ndarray
    patterns: np.ndarray  # (species, mode)
    amplitudes: np.ndarray
    scoring: RidgeScoring
    variances: np.ndarray
    total: float
    encoder: CovariateEncoder

    @property
    def _mode_patterns(self) -> np.ndarray:
        return self.patterns[:, : len(self.variances)]

    def components(self, axes: Axes) -> Part:
        return Part(self._mode_patterns.T, ("mode", "species"))

    def scores(self, axes: Axes) -> Part:
        scores = np.where(axes.inside[:, None], self.amplitudes, np.nan)
        return Part(scores, _BY_ROW)

    def mean(self, axes: Axes) -> Part:
        return Part(self.centre, ("species",))

    def variance(self, axes: Axes) -> tuple[Part, float]:
        return Part(self.variances, ("mode",)), self.total

    def values(self, axes: Axes, window: Window) -> np.ndarray:
        return self._expand(self.amplitudes[window.steps][:, window.places])

    def _expand(self, scores: np.ndarray) -> np.ndarray:
        return np.asarray(self.centre[:, None] + self._mode_patterns @ scores.transpose(0, 2, 1))

    def summarise(self, axes: Axes, block: Block) -> np.ndarray:
        rows = (block.values.transpose(0, 2, 1) - self.centre).reshape(-1, len(self.centre))
        observed = ~np.isnan(rows)
        scores = self.scoring.rows(np.where(observed, rows, 0), observed, self.patterns)
        return scores.reshape(len(block.values), -1, scores.shape[1])[..., : len(self.variances)]

    def rescore(self, axes: Axes, summaries: Sequence[tuple[Window, Any]]) -> ModesBySpecies:
        scores = np.zeros((axes.shape[0], axes.shape[2], len(self.variances)))
        for window, block_scores in summaries:
            scores[window.steps, window.places] = block_scores
        return self.with_scores(axes, scores)

    def steps_needed(self, axes: Axes, steps: slice) -> slice:
        return steps

    def with_scores(self, axes: Axes, scores: np.ndarray) -> ModesBySpecies:
        return replace(self, amplitudes=scores)

    def check_covariates(self, columns: dict[str, np.ndarray]) -> None:
        self.encoder.require(columns)

    def predict(self, axes: Axes, at: Axes) -> tuple[np.ndarray, np.ndarray]:
        scores, variance = self._kriged(axes, at)
        return self._expand(scores), self._mode_patterns**2 @ variance.transpose(0, 2, 1)

    def predict_scores(self, axes: Axes, at: Axes) -> tuple[Part, Part]:
        scores, variance = self._kriged(axes, at)
        return Part(scores, _BY_ROW), Part(np.sqrt(variance), _BY_ROW)

    @cached_property
    def _kriging(self) -> list[tuple[ScoreKriging, np.ndarray]]:
        """Filled on first use, since most fits never predict."""
        return []

    def _kriged(self, axes: Axes, at: Axes) -> tuple[np.ndarray, np.ndarray]:
        with _KRIGING_LOCK:
            if not self._kriging:
                # A row without values has scores of exactly zero, and says nothing of its place.
                observed = self.amplitudes.any(axis=2, keepdims=True) | (not self.amplitudes.any())
                scores = np.where(observed, self.amplitudes, np.nan)
                self._kriging.append((ScoreKriging.fit(axes, scores, self.encoder), scores))
        kriging, scores = self._kriging[0]
        return kriging.predict(axes, scores, at)


@stored("lowrank_by_place")
class ModesByPlace(Modes):
    """``centre`` (phase, species, place) plus ``amplitudes`` (unit, mode) times ``patterns``.

    Units are time steps, of one phase, or samples that have their steps at ``phases``. The
    patterns are in the data's units; times ``place_scale`` they are the components. Those beyond
    the last mode only help to score gappy units.
    """

    centre: np.ndarray
    patterns: np.ndarray  # (phase, species, place, mode)
    amplitudes: np.ndarray
    scoring: RidgeScoring
    variances: np.ndarray
    total: float
    spacing: float
    phases: np.ndarray | None = None

    @property
    def _mode_patterns(self) -> np.ndarray:
        return self.patterns[..., : len(self.variances)]

    def _by_phase(self, values: np.ndarray, axes: Axes, *before: str) -> Part:
        values = np.where(axes.inside, values, np.nan)
        if self.phases is None or len(self.phases) == 1:
            return Part(values[..., 0, :, :], (*before, "species", "place"))
        return Part(values, (*before, "phase", "species", "place"), {"phase": self.phases})

    def components(self, axes: Axes) -> Part:
        patterns = np.moveaxis(self._mode_patterns, -1, 0)
        return self._by_phase(patterns * place_scale(axes), axes, "mode")

    def scores(self, axes: Axes) -> Part:
        return Part(self.amplitudes, ("time" if self.phases is None else "sample", "mode"))

    def mean(self, axes: Axes) -> Part:
        return self._by_phase(self.centre, axes)

    def variance(self, axes: Axes) -> tuple[Part, float]:
        return Part(self.variances, ("mode",)), self.total

    def _units(self, time: Time | None) -> tuple[np.ndarray, np.ndarray]:
        """The unit and the phase of each step."""
        if self.phases is None:
            size = 1 if time is None else time.size
            return np.arange(size), np.zeros(size, int)
        assert time is not None
        assert time.sample is not None
        assert time.within is not None
        phase = np.searchsorted(self.phases, time.within - _PHASE_TOLERANCE)
        phase = phase.clip(max=len(self.phases) - 1)
        if not np.allclose(self.phases[phase], time.within, rtol=0, atol=_PHASE_TOLERANCE):
            raise ValueError(
                f"Each sample must have the {len(self.phases)} time steps that the model was "
                'fitted on. Put the data there with reindex, or use method="fpca".'
            )
        return time.sample - time.sample[0], phase

    def _expand(self, scores: np.ndarray, phase: np.ndarray, select: Any) -> np.ndarray:
        """Values from each step's ``scores``; ``select`` takes (place, ...) to the places meant."""
        values = None
        for k in np.unique(phase):
            centre = select(self.centre[k].T).T
            if values is None:
                values = np.empty((len(phase), *centre.shape))
            for species, patterns in enumerate(self._mode_patterns[k]):
                steps = phase == k
                values[steps, species] = centre[species] + scores[steps] @ select(patterns).T
        assert values is not None
        return values

    def values(self, axes: Axes, window: Window) -> np.ndarray:
        unit, phase = self._units(axes.time)
        scores = self.amplitudes[unit[window.steps]]
        return self._expand(scores, phase[window.steps], lambda maps: maps[window.places])

    def summarise(self, axes: Axes, block: Block) -> tuple[np.ndarray, np.ndarray]:
        window = block.window
        rank = self.patterns.shape[-1]
        phase = self._units(axes.time)[1][window.steps]
        inside = axes.inside[window.places]
        places = window.places[inside]
        scale = place_scale(axes)[places]
        gram = np.empty((len(phase), rank, rank))
        rhs = np.empty((len(phase), rank))
        for k in np.unique(phase):
            steps = phase == k
            rows = (block.values[steps][..., inside] - self.centre[k][:, places]) * scale
            rows = rows.reshape(len(rows), -1)
            observed = ~np.isnan(rows)
            basis = (self.patterns[k][:, places] * scale[:, None]).reshape(-1, rank)
            gram[steps], rhs[steps] = normal_equations(np.where(observed, rows, 0), observed, basis)
        return gram, rhs

    def rescore(self, axes: Axes, summaries: Sequence[tuple[Window, Any]]) -> ModesByPlace:
        unit = self._units(axes.time)[0]
        n_units = unit[-1] + 1
        rank = self.patterns.shape[-1]
        gram = np.zeros((n_units, rank, rank))
        rhs = np.zeros((n_units, rank))
        for window, (block_gram, block_rhs) in summaries:
            np.add.at(gram, unit[window.steps], block_gram)
            np.add.at(rhs, unit[window.steps], block_rhs)
        positions = None if axes.time is None else step_positions(axes.time, self.spacing)
        scores = self.scoring.solve(gram, rhs, positions)
        return self.with_scores(axes, scores[:, : len(self.variances)])

    def steps_needed(self, axes: Axes, steps: slice) -> slice:
        if self.scoring.coupling:
            return slice(0, axes.shape[0])
        unit = self._units(axes.time)[0]
        first = np.searchsorted(unit, unit[steps.start])
        stop = np.searchsorted(unit, unit[steps.stop - 1], side="right")
        return slice(int(first), int(stop))

    def with_scores(self, axes: Axes, scores: np.ndarray) -> ModesByPlace:
        return replace(self, amplitudes=scores)

    @cached_property
    def _trees(self) -> dict[bytes, KDTree]:
        return {}

    def predict(self, axes: Axes, at: Axes) -> tuple[np.ndarray, None]:
        """The mean and the patterns are interpolated between places, and scores between steps."""
        sources = np.flatnonzero(axes.inside)
        key = np.packbits(axes.inside).tobytes()
        if key not in self._trees:
            self._trees[key] = KDTree(axes.space.points(sources))
        weights = inverse_distance(self._trees[key], at.space.points())
        unit, phase = self._units(at.time)
        if self.phases is None:
            scores = self._interpolated_scores(axes, at)
        else:
            scores = self.amplitudes[unit]
        return self._expand(scores, phase, lambda maps: weights @ maps[sources]), None

    def _interpolated_scores(self, axes: Axes, at: Axes) -> np.ndarray:
        """Scores at other times. They fade to zero within one step of the record's ends."""
        assert axes.time is not None
        assert at.time is not None
        days = np.r_[axes.time.days[0] - self.spacing, axes.time.days, axes.time.days[-1]]
        days[-1] += self.spacing
        padded = np.pad(self.amplitudes, ((1, 1), (0, 0)))
        return np.column_stack([np.interp(at.time.days, days, series) for series in padded.T])
