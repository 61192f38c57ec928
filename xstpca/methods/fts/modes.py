"""The modes of `fts`: seasonal shapes, and their scores by station and cycle."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np

from xstpca._stored import stored
from xstpca.basis.cyclic import cycle_basis
from xstpca.basis.design import CovariateEncoder
from xstpca.geometry.networks import coinciding
from xstpca.layout.axes import Axes, Part, Window
from xstpca.layout.cube import Block
from xstpca.methods.fts.solver import Shapes, Trends
from xstpca.methods.fts.sums import (
    BAND,
    INTERVALS,
    CycleClock,
    CycleSums,
    PartialSums,
    block_sums,
    merge,
    slabs,
    unit_bands,
    unit_counts,
)
from xstpca.methods.fts.trend_kriging import along_lines
from xstpca.methods.modes import Modes

SCORE_ROLES = ("place", "cycle", "mode", "species")


def read_clock(
    axes: Axes, period: str, steps: slice = slice(None)
) -> tuple[np.ndarray, CycleClock]:
    """The numbers of the cycles that `steps` touch, and a clock that counts them from 0."""
    assert axes.time is not None
    cycle, phase = axes.time.take(steps).cycles(period)
    numbers, index = np.unique(cycle, return_inverse=True)
    return numbers, CycleClock(index, phase)


def cycle_times(cycles: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """The paper's t: 1/J in the first of J fitted cycles, and 1 in the last."""
    return (cycles - fitted[0] + 1) / (fitted[-1] - fitted[0] + 1)


def over_steps(clock: CycleClock, rows: np.ndarray, by_cycle: np.ndarray) -> np.ndarray:
    """(step, place): each step's `rows` (step, k) times its cycle's (cycle, place, k)."""
    result = np.empty((len(rows), by_cycle.shape[1]))
    edges = np.searchsorted(clock.cycle, np.arange(clock.n_cycles + 1))
    for own, first, last in zip(by_cycle, edges[:-1], edges[1:], strict=True):
        result[first:last] = rows[first:last] @ own.T
    return result


def _index(wanted: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Where each of `wanted` is in the sorted `known`, or -1."""
    index = np.minimum(np.searchsorted(known, wanted), len(known) - 1)
    return np.where(known[index] == wanted, index, -1)


class SiteTrends(NamedTuple):
    """Places to evaluate one species at: covariates, fields, and the station each is, or -1."""

    design: np.ndarray
    fields: np.ndarray
    station: np.ndarray


@stored("fts_core")
class FtsState:
    """All of a fit but the scores, by species. `cycles` are those that were fitted."""

    period: str
    n_phases: int
    cycles: np.ndarray
    stations: np.ndarray
    encoder: CovariateEncoder
    design: np.ndarray
    shapes: tuple[Shapes, ...]
    trends: tuple[Trends, ...]

    @property
    def n_modes(self) -> int:
        return len(self.shapes[0].scorer.variances)

    @cached_property
    def phases(self) -> np.ndarray:
        return np.arange(self.n_phases) / self.n_phases

    def at_stations(self, places: np.ndarray) -> Iterator[SiteTrends]:
        """Some of the fitted stations, for each species."""
        for trends in self.trends:
            yield SiteTrends(self.design[places], trends.fields[:, places], places)

    def at_points(self, at: Axes) -> Iterator[SiteTrends]:
        """Any places, for each species. A point on a station is that station."""
        points, design = at.space.points(), self.encoder.encode(at.covariates, at.space.size)
        station = coinciding(self.stations, points)
        for trends in self.trends:
            fields = trends.fields[:, station]
            fields[:, station < 0] = trends.fields_at(self.stations, points[station < 0])
            yield SiteTrends(design, fields, station)

    def expected(
        self, species: int, sites: SiteTrends, cycles: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """`Trends.expected` in any `cycles`."""
        t = cycle_times(cycles, self.cycles)
        fitted = _index(cycles, self.cycles)
        mean, variance, rest = self.trends[species].expected(sites.fields, t, fitted)
        borrowed = along_lines(self.chance_line(species), t)[1]
        return mean, variance + (fitted < 0)[:, None, None] * borrowed, rest

    def chance_line(self, species: int) -> np.ndarray:
        """As fields (5, 1, mode): the error of the line that common effects draw by chance.

        Within the fitted cycles that line is real. It says nothing about other cycles.
        """
        t = cycle_times(self.cycles, self.cycles)
        inverse = np.linalg.pinv([[len(t), t.sum()], [t.sum(), t @ t]])
        unit = np.array([0, 0, inverse[0, 0], inverse[1, 1], inverse[0, 1]])
        return unit[:, None, None] * self.trends[species].effect_variance

    def profiles(
        self, species: int, clock: CycleClock, design: np.ndarray, scores: np.ndarray
    ) -> np.ndarray:
        """Mean plus modes (step, place), for `scores` (cycle, place, mode)."""
        shapes, splines = self.shapes[species], clock.splines()
        values = over_steps(clock, splines @ shapes.scorer.functions, scores)
        values += (splines @ shapes.mean.coefficients)[:, None]
        values += design @ shapes.mean.effects
        return values

    def score_covariance(
        self, species: int, sites: SiteTrends, cycles: np.ndarray, bands: np.ndarray
    ) -> np.ndarray:
        """(cycle, place, mode, mode): given its data where a unit has any, else from kriging."""
        _, line, rest = self.expected(species, sites, cycles)
        covariance = (line + rest)[..., None] * np.eye(self.n_modes)
        observed = unit_counts(bands) > 0
        covariance[observed] = self.shapes[species].scorer.covariance(bands[observed])
        return covariance

    def profile_variance(
        self, species: int, clock: CycleClock, covariance: np.ndarray
    ) -> np.ndarray:
        """Error variance (step, place) of the smooth profile, the dropped modes included."""
        shapes, splines = self.shapes[species], clock.splines()
        functions = splines @ shapes.scorer.functions
        pairs = (functions[:, :, None] * functions[:, None]).reshape(len(functions), -1)
        dropped = (splines @ shapes.spectrum.functions) ** 2 @ shapes.dropped
        flat = covariance.reshape(*covariance.shape[:2], -1)
        return over_steps(clock, pairs, flat) + dropped[:, None]

    def complete(
        self, species: int, cycles: np.ndarray, clock: CycleClock, scores: np.ndarray
    ) -> None:
        """Put kriged scores where `scores` (cycle, station, mode) are NaN."""
        for some, stations in slabs(clock, len(self.stations)):
            fields = self.trends[species].fields[:, stations]
            sites = SiteTrends(
                self.design[stations], fields, np.arange(stations.start, stations.stop)
            )
            slab = scores[some, stations]
            np.copyto(slab, self.expected(species, sites, cycles[some])[0], where=np.isnan(slab))


@stored("fts_modes")
class FtsModes(Modes):
    """`unit_scores` (species, cycle, station, mode) belong to eigenfunctions of mean square one.

    Users see components of unit length over `n_phases` points, so their scores are √n_phases
    times as large. `seen` (time, species, byte) holds a bit for each station's observation.
    """

    core: FtsState
    cycles: np.ndarray
    unit_scores: np.ndarray
    seen: np.ndarray

    @property
    def scale(self) -> float:
        return self.core.n_phases**0.5

    def components(self, axes: Axes) -> Part:
        splines = cycle_basis(self.core.phases, INTERVALS)
        functions = np.stack([(splines @ own.scorer.functions).T for own in self.core.shapes], -1)
        return Part(functions / self.scale, ("mode", "phase", "species"), self._phase)

    def scores(self, axes: Axes) -> Part:
        scores = self._part(self.unit_scores, self.cycles)
        scores.values[~axes.inside] = np.nan
        return scores

    def mean(self, axes: Axes) -> Part:
        core, splines = self.core, cycle_basis(self.core.phases, INTERVALS)
        curves = np.column_stack([splines @ own.mean.coefficients for own in core.shapes])
        if not core.design.shape[1]:
            return Part(curves, ("phase", "species"), self._phase)
        levels = np.column_stack([core.design @ own.mean.effects for own in core.shapes])
        return Part(curves + levels[:, None], ("place", "phase", "species"), self._phase)

    def variance(self, axes: Axes) -> tuple[Part, np.ndarray]:
        shapes = self.core.shapes
        variances = np.column_stack([own.scorer.variances for own in shapes]) * self.scale**2
        total = np.array([own.spectrum.values.sum() for own in shapes]) * self.scale**2
        return Part(variances, ("mode", "species")), total

    def values(self, axes: Axes, window: Window) -> np.ndarray:
        cycles, clock = read_clock(axes, self.core.period, window.steps)
        units = np.ix_(np.searchsorted(self.cycles, cycles), window.places)
        values = np.empty((window.n_steps, len(self.unit_scores), len(window.places)))
        for k, scores in enumerate(self.unit_scores):
            values[:, k] = self.core.profiles(
                k, clock, self.core.design[window.places], scores[units]
            )
        return values

    def unseen_variance(self, axes: Axes, window: Window) -> np.ndarray:
        cycles, clock = read_clock(axes, self.core.period, window.steps)
        planes = [
            self.core.profile_variance(k, clock, self.scores_at(axes, k, sites, cycles)[1])
            for k, sites in enumerate(self.core.at_stations(window.places))
        ]
        return np.stack(planes, axis=1)

    def check_covariates(self, columns: dict[str, np.ndarray]) -> None:
        self.core.encoder.require(columns)

    def summarise(self, axes: Axes, block: Block) -> PartialSums:
        return projected_sums(block, axes, self.core.period, self.core.shapes)

    def rescore(self, axes: Axes, summaries: Sequence[tuple[Window, Any]]) -> FtsModes:
        core = self.core
        cycles, clock = read_clock(axes, core.period)
        shape = len(core.shapes), len(cycles), len(core.stations), core.n_modes
        pieces = reduce(
            merge, (placed(own, window, clock) for window, own in summaries), PartialSums()
        )
        record = CycleSums.assemble(pieces, clock, shape)
        for k, shapes in enumerate(core.shapes):
            shapes.scorer.score(record, k, shapes.mean.of_stations(core.design), record.cross[k])
            core.complete(k, cycles, clock, record.cross[k])
        return FtsModes(core, cycles, record.cross, record.seen)

    def steps_needed(self, axes: Axes, steps: slice) -> slice:
        clock = read_clock(axes, self.core.period)[1]
        return clock.steps_of(slice(clock.cycle[steps.start], clock.cycle[steps.stop - 1] + 1))

    def with_scores(self, axes: Axes, scores: np.ndarray) -> FtsModes:
        cycles = read_clock(axes, self.core.period)[0]
        return replace(self, cycles=cycles, unit_scores=scores.transpose(3, 1, 0, 2) / self.scale)

    def predict(self, axes: Axes, at: Axes) -> tuple[np.ndarray, np.ndarray]:
        cycles, clock = read_clock(at, self.core.period)
        values, variance = np.empty(at.shape), np.empty(at.shape)
        for k, sites in enumerate(self.core.at_points(at)):
            scores, covariance = self.scores_at(axes, k, sites, cycles)
            values[:, k] = self.core.profiles(k, clock, sites.design, scores)
            variance[:, k] = self.core.profile_variance(k, clock, covariance)
        return values, variance

    def predict_scores(self, axes: Axes, at: Axes) -> tuple[Part, Part]:
        cycles = read_clock(at, self.core.period)[0]
        found = [self.scores_at(axes, *own, cycles) for own in enumerate(self.core.at_points(at))]
        variance = np.stack([np.diagonal(own, axis1=2, axis2=3) for _, own in found])
        scores = np.stack([own for own, _ in found])
        return self._part(scores, cycles), self._part(np.sqrt(variance), cycles)

    def scores_at(
        self, axes: Axes, species: int, sites: SiteTrends, cycles: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Scores (cycle, place, mode) and their covariance; a station's own where it has them."""
        scores = self.core.expected(species, sites, cycles)[0]
        bands = np.zeros((*scores.shape[:2], len(BAND)))
        index, on = _index(cycles, self.cycles), np.flatnonzero(sites.station >= 0)
        known = np.flatnonzero(index >= 0)
        if len(on) and len(known):
            index, stations = index[known], sites.station[on]
            scores[np.ix_(known, on)] = self.unit_scores[species][np.ix_(index, stations)]
            clock, run = read_clock(axes, self.core.period)[1], slice(index[0], index[-1] + 1)
            found = unit_bands(clock, self.seen[:, species], run, stations)
            bands[np.ix_(known, on)] = found[index - index[0]]
        return scores, self.core.score_covariance(species, sites, cycles, bands)

    @property
    def _phase(self) -> dict[str, np.ndarray]:
        return {"phase": self.core.phases}

    def _part(self, scores: np.ndarray, cycles: np.ndarray) -> Part:
        values = scores.transpose(2, 1, 3, 0) * self.scale
        return Part(values, SCORE_ROLES, {"cycle": cycles}, self.core.period)


def projected_sums(block: Block, axes: Axes, period: str, shapes: Sequence[Shapes]) -> PartialSums:
    """What scores need of a block, as if it began at the first step and station."""
    clock = read_clock(axes, period, block.window.steps)[1]
    return block_sums(block.values, clock, np.stack([own.scorer.functions for own in shapes]))


def placed(pieces: PartialSums, window: Window, clock: CycleClock) -> PartialSums:
    """The sums of one block, moved to where its `window` lies."""
    step = window.steps.start
    return pieces.moved(step, int(clock.cycle[step]), int(window.places[0]))
