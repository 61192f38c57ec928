"""The part of multi-species data that the design explains, and the pass that gathers its sums."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from xstpca._stored import stored
from xstpca.basis.design import CovariateEncoder, SpatialDesign
from xstpca.basis.time_terms import StepSeries, TimeTerms
from xstpca.layout.axes import Axes, Window
from xstpca.layout.cube import Block
from xstpca.methods.completion.scoring import ridge_scores
from xstpca.methods.score_kriging import encoded
from xstpca.methods.species.sums import SpeciesSums, block_sums
from xstpca.validation.holdout import Holdout


@stored("species_basis")
class SpaceTimeBasis:
    """Z, at any place and time. It is orthonormal over the ``n_places`` that had data."""

    encoder: CovariateEncoder
    design: SpatialDesign
    terms: TimeTerms
    n_places: int

    def spatial(self, axes: Axes, places: np.ndarray) -> np.ndarray:
        covariates = encoded(self.encoder, axes, places)
        return self.design.evaluate(axes.space.points(places), covariates)

    def temporal(self, axes: Axes, steps: slice) -> np.ndarray:
        return self.terms.evaluate(axes.days[steps])


@stored("species_trend")
class SpeciesTrend:
    """The field ``mean`` + (``steps`` + Z·``coefficients``)·``components``.

    ``coefficients`` has shape (temporal term, spatial term, mode). ``steps`` (time, mode) is what
    all places share at one time, NaN at times without data, and fitted under ``ridge`` (mode,).
    A table has neither ``steps`` nor their ``series``.
    """

    basis: SpaceTimeBasis
    mean: np.ndarray
    components: np.ndarray
    coefficients: np.ndarray
    ridge: np.ndarray
    steps: np.ndarray | None = None
    series: StepSeries | None = None

    def scores(self, axes: Axes, window: Window, at: Axes | None = None) -> np.ndarray:
        """Shape (time, place, mode), on a window of ``axes`` or, if given, of ``at``."""
        at = at or axes
        scores = self._smooth(at, window)
        if self.series is not None and self.steps is not None:
            target_days = at.days[window.steps]
            time_effects, _ = self.series.bridge(axes.days, self.steps, target_days)
            scores += time_effects[:, None]
        return scores

    def values(self, axes: Axes, window: Window, at: Axes | None = None) -> np.ndarray:
        return expand(self.mean, self.components, self.scores(axes, window, at))

    def unseen_variance(self, axes: Axes, days: np.ndarray) -> np.ndarray | float:
        """The error variance (time, species, 1) at times when no station measured anything."""
        if self.series is None or self.steps is None:
            return 0.0
        variance = self.series.bridge(axes.days, self.steps, days)[1]
        return (variance @ self.components**2)[:, :, None]

    def step_sums(self, axes: Axes, block: Block) -> np.ndarray:
        """Counts, then sums of what the smooth terms leave: shape (2, time, species)."""
        residuals = block.values - expand(
            self.mean, self.components, self._smooth(axes, block.window)
        )
        return np.stack([np.sum(~np.isnan(residuals), axis=2), np.nansum(residuals, axis=2)])

    def with_steps(self, counts: np.ndarray, totals: np.ndarray) -> SpeciesTrend:
        """The trend with ``steps`` fitted to the ``step_sums`` of a whole record."""
        averages = totals / np.where(counts > 0, counts, np.nan)
        steps = ridge_scores(averages, self.components, self.ridge, counts)
        return replace(self, steps=np.where(counts.any(axis=1, keepdims=True), steps, np.nan))

    def _smooth(self, axes: Axes, window: Window) -> np.ndarray:
        patterns = self.basis.spatial(axes, window.places) @ self.coefficients
        return np.tensordot(self.basis.temporal(axes, window.steps), patterns, 1)


def expand(mean: np.ndarray, components: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Scores (time, place, mode) as values (time, species, place)."""
    values = components.T @ scores.transpose(0, 2, 1)
    values += mean[:, None]
    return values


def trend_from_sums(
    basis: SpaceTimeBasis,
    axes: Axes,
    sums: SpeciesSums,
    solution: TrendCoefficients,
    offset: np.ndarray,
) -> SpeciesTrend:
    """The trend of a ``solution`` to ``sums`` of the data less ``offset``."""
    n_steps = sums.n_steps
    n = basis.n_places
    components = np.ascontiguousarray(solution.components)
    shape = sums.temporal.shape[1], sums.cross.shape[2], len(components)
    smooth = np.ascontiguousarray(solution.coefficients[n_steps:]).reshape(shape)
    trend = SpeciesTrend(basis, offset + solution.mean, components, smooth, n * solution.ridge)
    if n_steps == 1:
        return replace(trend, mean=trend.mean + solution.coefficients[0] @ components / np.sqrt(n))
    field = solution.coefficients @ components
    field[:n_steps] = np.sqrt(n) * solution.mean
    totals = np.sqrt(n) * (sums.rhs - sums.apply(field))[:n_steps]
    trend = trend.with_steps(np.rint(n * sums.diagonal), totals)
    assert trend.steps is not None
    return replace(trend, series=StepSeries.fit(basis.terms, axes.days, trend.steps))


@dataclass(frozen=True)
class TrendCoefficients:
    """A solver's field: ``mean`` + Q·``coefficients``·``components``, under ``ridge`` (mode,)."""

    mean: np.ndarray
    coefficients: np.ndarray
    components: np.ndarray
    ridge: np.ndarray


@dataclass(frozen=True)
class SumsAccumulator:
    """The sums of some blocks: those by step under their first step, and the rest added up."""

    by_step: dict[int, tuple[np.ndarray, ...]]
    overall: tuple[np.ndarray, ...]

    def __add__(self, other: SumsAccumulator) -> SumsAccumulator:
        by_step = self.by_step | other.by_step
        for first in self.by_step.keys() & other.by_step.keys():
            by_step[first] = tuple(map(np.add, self.by_step[first], other.by_step[first]))
        return SumsAccumulator(by_step, tuple(map(np.add, self.overall, other.overall)))

    def assemble(self, temporal: np.ndarray, n_places: int) -> SpeciesSums:
        in_order = [self.by_step[first] for first in sorted(self.by_step)]
        diagonals, crosses, tops = zip(*in_order, strict=True)
        gram, bottom, squares = self.overall
        diagonal = np.concatenate(diagonals)
        cross = np.concatenate(crosses, axis=1)
        rhs = np.concatenate([*tops, bottom])
        return SpeciesSums(diagonal, cross, gram, rhs, squares, temporal, n_places)


def gather_sums(
    block: Block,
    axes: Axes,
    spatial: np.ndarray,
    basis: SpaceTimeBasis,
    offset: np.ndarray,
    holdouts: Sequence[Holdout],
) -> tuple[SumsAccumulator, ...]:
    """The sums of a block less ``offset``, then those of the cells that each holdout hides."""
    window = block.window
    spatial_rows = spatial[window.places]
    temporal_rows = basis.temporal(axes, window.steps)

    def sums_of(values: np.ndarray) -> SumsAccumulator:
        sums = block_sums(values, spatial_rows, temporal_rows, basis.n_places)
        top, bottom = np.split(sums.rhs, [sums.n_steps])
        by_step = sums.diagonal, sums.cross, top
        return SumsAccumulator({window.steps.start: by_step}, (sums.gram, bottom, sums.squares))

    values = block.values - offset[:, None]
    hidden = (np.where(holdout.hidden(axes, window), values, np.nan) for holdout in holdouts)
    return sums_of(values), *map(sums_of, hidden)
