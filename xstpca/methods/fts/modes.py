"""The modes of `fts`: seasonal shapes, and their scores by station and cycle."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from xstpca._stored import stored
from xstpca.basis.cyclic import cycle_basis
from xstpca.layout.axes import Axes, Part, Window
from xstpca.layout.cube import Block
from xstpca.methods.fts.estimates import FtsEstimates, SiteTrends, cycles_and_timing, index_among
from xstpca.methods.fts.solver import SeasonalShapes
from xstpca.methods.fts.sums import (
    BAND,
    INTERVALS,
    BlockSums,
    CurveSums,
    StepTiming,
    gram_bands,
    merge,
    sum_block,
)
from xstpca.methods.modes import Modes

SCORE_ROLES = ("place", "cycle", "mode", "species")


@stored(
    "fts_modes",
    in_file={"estimates": "core", "curve_scores": "unit_scores", "observed_bits": "seen"},
)
class FtsModes(Modes):
    """`curve_scores` (species, cycle, station, mode) belong to eigenfunctions of mean square one.

    Users see components of unit length over `n_phases` points, so their scores are √n_phases
    times as large. `observed_bits` (time, species, byte) holds a bit for each station.
    """

    estimates: FtsEstimates
    cycles: np.ndarray
    curve_scores: np.ndarray
    observed_bits: np.ndarray

    @property
    def scale(self) -> float:
        """From `curve_scores` to the scores that users see."""
        return self.estimates.n_phases**0.5

    def components(self, axes: Axes) -> Part:
        splines = cycle_basis(self.estimates.phases, INTERVALS)
        functions = [(splines @ shapes.scorer.functions).T for shapes in self.estimates.shapes]
        components = np.stack(functions, axis=-1) / self.scale
        return Part(components, ("mode", "phase", "species"), self._phase_coords)

    def scores(self, axes: Axes) -> Part:
        scores = self._public_scores(self.curve_scores, self.cycles)
        scores.values[~axes.inside] = np.nan
        return scores

    def mean(self, axes: Axes) -> Part:
        design = self.estimates.design
        means = [shapes.mean for shapes in self.estimates.shapes]
        splines = cycle_basis(self.estimates.phases, INTERVALS)
        by_phase = np.column_stack([splines @ mean.coefficients for mean in means])
        if not design.shape[1]:
            return Part(by_phase, ("phase", "species"), self._phase_coords)
        levels = np.column_stack([design @ mean.effects for mean in means])
        return Part(by_phase + levels[:, None], ("place", "phase", "species"), self._phase_coords)

    def variance(self, axes: Axes) -> tuple[Part, np.ndarray]:
        by_species = self.estimates.shapes
        variances = np.column_stack([shapes.scorer.variances for shapes in by_species])
        total = np.array([shapes.spectrum.values.sum() for shapes in by_species])
        return Part(variances * self.scale**2, ("mode", "species")), total * self.scale**2

    def values(self, axes: Axes, window: Window) -> np.ndarray:
        estimates = self.estimates
        cycles, timing = cycles_and_timing(axes, estimates.period, window.steps)
        curves = np.ix_(np.searchsorted(self.cycles, cycles), window.places)
        design = estimates.design[window.places]
        values = np.empty((window.n_steps, len(self.curve_scores), len(window.places)))
        for species, scores in enumerate(self.curve_scores):
            values[:, species] = estimates.profiles(species, timing, design, scores[curves])
        return values

    def unseen_variance(self, axes: Axes, window: Window) -> np.ndarray:
        cycles, timing = cycles_and_timing(axes, self.estimates.period, window.steps)

        def of_species(species: int, sites: SiteTrends) -> np.ndarray:
            covariance = self.scores_at(axes, species, sites, cycles)[1]
            return self.estimates.profile_variance(species, timing, covariance)

        by_species = enumerate(self.estimates.at_stations(window.places))
        return np.stack([of_species(species, sites) for species, sites in by_species], axis=1)

    def check_covariates(self, columns: dict[str, np.ndarray]) -> None:
        self.estimates.encoder.require(columns)

    def summarise(self, axes: Axes, block: Block) -> BlockSums:
        return projected_sums(block, axes, self.estimates.period, self.estimates.shapes)

    def rescore(self, axes: Axes, summaries: Sequence[tuple[Window, Any]]) -> FtsModes:
        estimates = self.estimates
        cycles, timing = cycles_and_timing(axes, estimates.period)
        placed = (moved_to_window(summary, window, timing) for window, summary in summaries)
        shape = estimates.n_species, len(cycles), len(estimates.stations), estimates.n_modes
        sums = CurveSums.assemble(reduce(merge, placed, BlockSums()), timing, shape)
        # The scores overwrite Φᵀy, which has their shape.
        scores = sums.cross
        for species, shapes in enumerate(estimates.shapes):
            station_means = shapes.mean.of_stations(estimates.design)
            shapes.scorer.score(sums, species, station_means, out=scores[species])
            estimates.krige_missing_scores(species, cycles, timing, scores[species])
        return FtsModes(estimates, cycles, scores, sums.observed_bits)

    def without_data(self, axes: Axes) -> FtsModes:
        return self.without_cycle_effects().rescore(axes, [])

    def without_cycle_effects(self) -> FtsModes:
        """The same with none of them known, as in a cycle that was not observed."""
        trends = tuple(
            replace(trends, effects=np.zeros_like(trends.effects))
            for trends in self.estimates.trends
        )
        return replace(self, estimates=replace(self.estimates, trends=trends))

    def steps_needed(self, axes: Axes, steps: slice) -> slice:
        _, timing = cycles_and_timing(axes, self.estimates.period)
        first_cycle = timing.cycle[steps.start]
        last_cycle = timing.cycle[steps.stop - 1]
        return timing.steps_of(slice(first_cycle, last_cycle + 1))

    def with_scores(self, axes: Axes, scores: np.ndarray) -> FtsModes:
        cycles, _ = cycles_and_timing(axes, self.estimates.period)
        return replace(self, cycles=cycles, curve_scores=scores.transpose(3, 1, 0, 2) / self.scale)

    def predict(self, axes: Axes, at: Axes) -> tuple[np.ndarray, np.ndarray]:
        estimates = self.estimates
        cycles, timing = cycles_and_timing(at, estimates.period)
        values = np.empty(at.shape)
        variance = np.empty(at.shape)
        for species, sites in enumerate(estimates.at_points(at)):
            scores, covariance = self.scores_at(axes, species, sites, cycles)
            values[:, species] = estimates.profiles(species, timing, sites.design, scores)
            variance[:, species] = estimates.profile_variance(species, timing, covariance)
        return values, variance

    def predict_scores(self, axes: Axes, at: Axes) -> tuple[Part, Part]:
        cycles, _ = cycles_and_timing(at, self.estimates.period)
        by_species = [
            self.scores_at(axes, species, sites, cycles)
            for species, sites in enumerate(self.estimates.at_points(at))
        ]
        scores, covariances = zip(*by_species, strict=True)
        variance = np.stack([np.diagonal(matrices, axis1=2, axis2=3) for matrices in covariances])
        return (
            self._public_scores(np.stack(scores), cycles),
            self._public_scores(np.sqrt(variance), cycles),
        )

    def scores_at(
        self, axes: Axes, species: int, sites: SiteTrends, cycles: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Scores (cycle, place, mode) and their covariance: from a curve's data, or else kriged."""
        scores = self.estimates.expected(species, sites, cycles).mean
        bands = np.zeros((*scores.shape[:2], len(BAND)))
        cycle_index = index_among(cycles, self.cycles)
        in_record = np.flatnonzero(cycle_index >= 0)
        on_station = np.flatnonzero(sites.station >= 0)
        if len(on_station) and len(in_record):
            scored = np.ix_(in_record, on_station)
            cycle_index = cycle_index[in_record]
            stations = sites.station[on_station]
            scores[scored] = self.curve_scores[species][np.ix_(cycle_index, stations)]
            _, timing = cycles_and_timing(axes, self.estimates.period)
            run = slice(cycle_index[0], cycle_index[-1] + 1)
            run_bands = gram_bands(timing, self.observed_bits[:, species], run, stations)
            bands[scored] = run_bands[cycle_index - run.start]
        return scores, self.estimates.score_covariance(species, sites, cycles, bands)

    @property
    def _phase_coords(self) -> dict[str, np.ndarray]:
        return {"phase": self.estimates.phases}

    def _public_scores(self, scores: np.ndarray, cycles: np.ndarray) -> Part:
        values = scores.transpose(2, 1, 3, 0) * self.scale
        return Part(values, SCORE_ROLES, {"cycle": cycles}, self.estimates.period)


def projected_sums(
    block: Block, axes: Axes, period: str, species_shapes: Sequence[SeasonalShapes]
) -> BlockSums:
    """What scores need of a block, as if it began at the first step and station."""
    _, timing = cycles_and_timing(axes, period, block.window.steps)
    functions = np.stack([shapes.scorer.functions for shapes in species_shapes])
    return sum_block(block.values, timing, functions)


def moved_to_window(sums: BlockSums, window: Window, timing: StepTiming) -> BlockSums:
    """The sums of one block, moved to where its `window` lies."""
    step = window.steps.start
    return sums.moved(step, int(timing.cycle[step]), int(window.places[0]))
