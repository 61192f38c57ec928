"""What `fts` estimates of a network, and the scores and profiles that it implies at any place."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xstpca._stored import stored
from xstpca.basis.cyclic import cycle_basis
from xstpca.basis.design import CovariateEncoder
from xstpca.geometry.networks import coinciding
from xstpca.layout.axes import Axes
from xstpca.methods.fts.solver import ExpectedScores, ScoreTrends, SeasonalShapes
from xstpca.methods.fts.sums import INTERVALS, StepTiming, curve_batches, observation_counts
from xstpca.methods.fts.trend_kriging import (
    A_VARIANCE,
    AB_COVARIANCE,
    B_VARIANCE,
    N_FIELD_ROWS,
    along_lines,
)
from xstpca.uncertainty.climatology import lag_around_cycle

# A shape fades to its mean by 1/e this far into phases that are never observed. A judgement.
_FADING_PHASE = 0.04


def cycles_and_timing(
    axes: Axes, period: str, steps: slice = slice(None)
) -> tuple[np.ndarray, StepTiming]:
    """The numbers of the cycles that `steps` touch, and a timing that counts them from 0."""
    assert axes.time is not None
    cycle, phase = axes.time.take(steps).cycles(period)
    numbers, index = np.unique(cycle, return_inverse=True)
    return numbers, StepTiming(index, phase)


def trend_times(cycles: np.ndarray, fitted_cycles: np.ndarray) -> np.ndarray:
    """The paper's t: 1/J in the first of J fitted cycles, and 1 in the last."""
    return (cycles - fitted_cycles[0] + 1) / (fitted_cycles[-1] - fitted_cycles[0] + 1)


def over_steps(timing: StepTiming, rows: np.ndarray, by_cycle: np.ndarray) -> np.ndarray:
    """(step, place): each step's `rows` (step, k) times its cycle's (cycle, place, k)."""
    products = np.empty((len(rows), by_cycle.shape[1]))
    edges = np.searchsorted(timing.cycle, np.arange(timing.n_cycles + 1))
    for coefficients, start, stop in zip(by_cycle, edges[:-1], edges[1:], strict=True):
        products[start:stop] = rows[start:stop] @ coefficients.T
    return products


def index_among(cycles: np.ndarray, sorted_cycles: np.ndarray) -> np.ndarray:
    """Where each of `cycles` is in `sorted_cycles`, or -1."""
    index = np.minimum(np.searchsorted(sorted_cycles, cycles), len(sorted_cycles) - 1)
    return np.where(sorted_cycles[index] == cycles, index, -1)


class SiteTrends(NamedTuple):
    """Places to evaluate one species at: covariates, fields, and the station each is, or -1."""

    design: np.ndarray
    fields: np.ndarray
    station: np.ndarray


@stored("fts_core")
class FtsEstimates:
    """All of a fit but the scores, with `shapes` and `trends` by species.

    `cycles` are those that were fitted, and `stations` the positions (station, axis).
    `seen_phases` has each species' phases with data, sorted; format 1 did not keep them.
    """

    period: str
    n_phases: int
    cycles: np.ndarray
    stations: np.ndarray
    encoder: CovariateEncoder
    design: np.ndarray
    shapes: tuple[SeasonalShapes, ...]
    trends: tuple[ScoreTrends, ...]
    seen_phases: tuple[np.ndarray, ...] | None = None

    @property
    def n_modes(self) -> int:
        return len(self.shapes[0].scorer.variances)

    @property
    def n_species(self) -> int:
        return len(self.shapes)

    @cached_property
    def phases(self) -> np.ndarray:
        return np.arange(self.n_phases) / self.n_phases

    def at_stations(self, places: np.ndarray) -> Iterator[SiteTrends]:
        """Some of the fitted stations, for each species."""
        for trends in self.trends:
            yield SiteTrends(self.design[places], trends.fields[:, places], places)

    def at_points(self, at: Axes) -> Iterator[SiteTrends]:
        """Any places, for each species. A point on a station is that station."""
        points = at.space.points()
        design = self.encoder.encode(at.covariates, at.space.size)
        station = coinciding(self.stations, points)
        is_new = station < 0
        for trends in self.trends:
            fields = trends.fields[:, station]
            fields[:, is_new] = trends.fields_at(self.stations, points[is_new])
            yield SiteTrends(design, fields, station)

    def expected(self, species: int, sites: SiteTrends, cycles: np.ndarray) -> ExpectedScores:
        """The scores in any `cycles`, from the trends and the cycle effects alone."""
        t = trend_times(cycles, self.cycles)
        cycle_index = index_among(cycles, self.cycles)
        trends = self.trends[species]
        scores = trends.expected(sites.fields, t, cycle_index)
        _, spurious_variance = along_lines(self.spurious_trend(trends.effect_variance), t)
        not_fitted = (cycle_index < 0)[:, None, None]
        trend_variance = scores.trend_variance + not_fitted * spurious_variance
        return scores._replace(trend_variance=trend_variance)

    def spurious_trend(self, variance: np.ndarray) -> np.ndarray:
        """As fields (5, 1, mode): the line that cycles' effects of this `variance` draw by chance.

        Within the fitted cycles that line is real. It says nothing about other cycles.
        """
        t = trend_times(self.cycles, self.cycles)
        inverse_gram = np.linalg.pinv([[len(t), t.sum()], [t.sum(), t @ t]])
        per_variance = np.zeros(N_FIELD_ROWS)
        per_variance[A_VARIANCE] = inverse_gram[0, 0]
        per_variance[B_VARIANCE] = inverse_gram[1, 1]
        per_variance[AB_COVARIANCE] = inverse_gram[0, 1]
        return per_variance[:, None, None] * variance

    def profiles(
        self, species: int, timing: StepTiming, design: np.ndarray, scores: np.ndarray
    ) -> np.ndarray:
        """Mean plus modes (step, place), for `scores` (cycle, place, mode)."""
        shapes = self.shapes[species]
        splines = timing.splines()
        values = over_steps(timing, splines @ shapes.scorer.functions, scores)
        values += (splines @ shapes.mean.coefficients)[:, None]
        values += design @ shapes.mean.effects
        return values

    def extrapolated(self, species: int, timing: StepTiming) -> np.ndarray:
        """Shape (step, mode): what the shapes add to their mean at phases that are never observed.

        They are extrapolated there, and would make each station and cycle swing in its own way.
        """
        if self.seen_phases is None:
            return np.zeros((len(timing.phase), self.n_modes))
        phases = self.seen_phases[species]
        usual_step = np.median(np.diff(phases, prepend=phases[-1] - 1))
        distance = np.maximum(lag_around_cycle(phases, timing.phase) - usual_step, 0)
        unfounded_share = -np.expm1(-((distance / _FADING_PHASE) ** 2))
        mean_splines = cycle_basis(phases, INTERVALS).mean(axis=0)
        departures = (timing.splines() - mean_splines) @ self.shapes[species].scorer.functions
        return np.asarray(unfounded_share[:, None] * departures)

    def score_covariance(
        self, species: int, sites: SiteTrends, cycles: np.ndarray, bands: np.ndarray
    ) -> np.ndarray:
        """(cycle, place, mode, mode): given its data where a curve has any, else from kriging."""
        _, trend_variance, anomaly_variance = self.expected(species, sites, cycles)
        covariance = (trend_variance + anomaly_variance)[..., None] * np.eye(self.n_modes)
        observed = observation_counts(bands) > 0
        covariance[observed] = self.shapes[species].scorer.covariance(bands[observed])
        return covariance

    def profile_variance(
        self, species: int, timing: StepTiming, covariance: np.ndarray
    ) -> np.ndarray:
        """Error variance (step, place) of the smooth profile, the dropped modes included."""
        shapes = self.shapes[species]
        splines = timing.splines()
        functions = splines @ shapes.scorer.functions
        products = (functions[:, :, None] * functions[:, None]).reshape(len(functions), -1)
        flat_covariance = covariance.reshape(*covariance.shape[:2], -1)
        dropped = shapes.dropped_variance(splines)
        return over_steps(timing, products, flat_covariance) + dropped[:, None]

    def krige_missing_scores(
        self, species: int, cycles: np.ndarray, timing: StepTiming, scores: np.ndarray
    ) -> None:
        """Put kriged scores where `scores` (cycle, station, mode) are NaN."""
        for run, stations in curve_batches(timing, len(self.stations)):
            sites = SiteTrends(
                self.design[stations],
                self.trends[species].fields[:, stations],
                np.arange(stations.start, stations.stop),
            )
            batch = scores[run, stations]
            np.copyto(batch, self.expected(species, sites, cycles[run]).mean, where=np.isnan(batch))
