"""Trials as tables of errors, and the modulation and the laws that those show."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from xstpca.fields.multiscale import Scales
from xstpca.fields.separable_fit import species_correlation
from xstpca.geometry.networks import spread_evenly
from xstpca.layout.axes import Axes, Window
from xstpca.uncertainty.correlogram import Correlogram, Pairs
from xstpca.uncertainty.error_model import ErrorLaw
from xstpca.uncertainty.modulation import (
    N_GROUPS,
    Circumstances,
    Modulation,
    dispersion_of,
    fit_modulation,
)
from xstpca.uncertainty.remoteness import depth_in_outages
from xstpca.uncertainty.shape import fit_shape, to_normal
from xstpca.uncertainty.trials import Adjustment, Trial
from xstpca.validation.calibration import interval_scale

# The species share so many errors, though each gets the second at least. They bound the time.
_ERRORS_IN_ALL = 40_000
_LEAST_ERRORS = 4_000
# The windows of the sample share so many places, whose cells are paired with others.
_ANCHORS = 1_000
# As a share of the largest error: far above single precision, and far below any level that matters.
_LEVEL_RESOLUTION = 1e-4
# Errors are grouped by runs of steps: so many runs in the record for each group.
_RUNS_PER_GROUP = 2
# A held-out station's errors move together, and count as at most so many independent ones.
_ERRORS_PER_SITE = 4


@dataclass(frozen=True)
class ErrorTable:
    """Some of one species' errors, with the claimed ``std``. Steps and places count in all data."""

    error: np.ndarray
    std: np.ndarray
    level: np.ndarray
    remoteness: np.ndarray
    dispersion: np.ndarray
    depth: np.ndarray
    steps: np.ndarray
    places: np.ndarray

    @classmethod
    def join(cls, tables: Sequence[ErrorTable]) -> ErrorTable:
        columns = ([getattr(table, field.name) for table in tables] for field in fields(cls))
        return cls(*(np.concatenate([np.zeros(0, np.int8), *column]) for column in columns))

    @property
    def rounded_level(self) -> np.ndarray:
        """Without its last digits, which come from rounding the error, and betray its size."""
        resolution = _LEVEL_RESOLUTION * np.abs(self.error).max(initial=0)
        return np.round(self.level / resolution) * resolution if resolution else self.level

    def classes(self, divides: np.ndarray) -> np.ndarray:
        """Each error's law: by its depth in an outage if it has one, or else by its remoteness."""
        by_remoteness = np.searchsorted(divides, self.remoteness)
        return np.where(np.isnan(self.depth), by_remoteness, self.depth > 0.5)

    def circumstances(self, axes: Axes) -> Circumstances:
        return Circumstances(self.level, self.remoteness, self.steps, axes.time, self.dispersion)


class Tester:
    """What all trials of one fit share: the axes, the scales, and the pairs of each window."""

    def __init__(self, axes: Axes, scales: Scales, n_windows: int) -> None:
        self.axes = axes
        self.scales = scales
        self._n_anchors = _ANCHORS // n_windows
        self._pairs: dict[tuple[int, int], Pairs] = {}

    def pairs(self, window: Window) -> Pairs:
        key = window.steps.start, int(window.places[0])
        if key not in self._pairs:
            self._pairs[key] = Pairs.of(self.axes, window, self.scales, self._n_anchors)
        return self._pairs[key]


class TestedErrors:
    """The errors of some ``trials``, each with the ``remoteness`` of its cells.

    Those of ``fill`` have the ``reach`` of its estimates, in steps.
    """

    def __init__(
        self,
        tester: Tester,
        trials: Sequence[Trial],
        remoteness: Sequence[np.ndarray],
        reach: int | None = None,
    ) -> None:
        self.tester = tester
        self.axes = tester.axes
        self.trials = trials
        self.remoteness = remoteness
        self.dispersion = [np.full(trial.error.shape[:2], np.nan) for trial in trials]
        self.depth: list[np.ndarray | None] = [None] * len(trials)
        # A grid's own error bars follow the roughness of each step already.
        if reach is not None and not self.axes.space.is_dense:
            for k, trial in enumerate(trials):
                observed = trial.observed
                self.dispersion[k] = dispersion_of(np.where(observed, trial.block.values, np.nan))
                self.depth[k] = depth_in_outages(~observed, self.axes, reach)
        n_species = len(self.axes.species)
        self._errors_per_trial = max(_ERRORS_IN_ALL // n_species, _LEAST_ERRORS) // (
            len(trials) or 1
        )
        self.tables = [
            ErrorTable.join([table for _, table in self.by_trial(k, self._errors_per_trial)])
            for k in range(n_species)
        ]

    def by_trial(
        self, species: int, most: int | None = None
    ) -> Iterator[tuple[tuple[np.ndarray, np.ndarray], ErrorTable]]:
        """The cells (step, place) in each trial's block that have errors, and those errors."""
        for k, trial in enumerate(self.trials):
            window = trial.block.window
            is_tested = np.isfinite(trial.error[:, species]) & (trial.std[:, species] > 0)
            if most is None:
                steps, columns = np.nonzero(is_tested)
            else:
                # In an order that does not depend on how the input lists its places.
                order = np.argsort(self.axes.space.rank(window.places))
                tested = np.flatnonzero(is_tested[:, order])
                steps, ranks = np.divmod(tested[spread_evenly(len(tested), most)], len(order))
                columns = order[ranks]
            cells = steps, species, columns
            depth = self.depth[k]
            table = ErrorTable(
                error=trial.error[cells],
                std=trial.std[cells],
                level=trial.block.values[cells] - trial.error[cells],
                remoteness=np.broadcast_to(self.remoteness[k], trial.error.shape)[cells],
                dispersion=self.dispersion[k][steps, species],
                depth=np.full(len(steps), np.nan) if depth is None else depth[cells],
                steps=steps + window.steps.start,
                places=window.places[columns],
            )
            yield (steps, columns), table

    def modulations(self, adjustment: Adjustment, by_site: bool) -> tuple[Modulation, ...]:
        """If ``by_site``, whole stations were held out, and each one's errors move together."""
        modulations = []
        for table in self.tables:
            n_independent = len(table.error)
            distinct_steps, step_ranks = np.unique(table.steps, return_inverse=True)
            if by_site or len(distinct_steps) == 1:
                ranks = self.axes.space.rank(table.places)
                distinct_places, place_ranks = np.unique(ranks, return_inverse=True)
                groups = place_ranks * N_GROUPS // max(1, len(distinct_places))
                n_independent = min(n_independent, _ERRORS_PER_SITE * len(distinct_places))
            else:
                runs = step_ranks * _RUNS_PER_GROUP * N_GROUPS // max(1, len(distinct_steps))
                groups = runs % N_GROUPS
            cells = replace(table.circumstances(self.axes), level=table.rounded_level)
            standardized = table.error / table.std
            modulations.append(
                fit_modulation(standardized, cells, groups, adjustment, n_independent)
            )
        return tuple(modulations)

    def standardized(self, table: ErrorTable, modulation: Modulation) -> np.ndarray:
        factor = modulation.factor(table.circumstances(self.axes))
        return np.asarray(table.error / (table.std * factor))

    def laws(
        self,
        modulations: Sequence[Modulation],
        divides: np.ndarray,
        fallback: Callable[[int, int], np.ndarray | None],
    ) -> list[ErrorLaw]:
        """A law for each class of remoteness, which the ``divides`` (species, divide) separate.

        ``fallback(species, group)`` is the correlation to assume where there are no pairs.
        """
        groups = range(divides.shape[1] + 1)
        scores = [np.full(trial.error.shape, np.nan, np.float32) for trial in self.trials]
        shapes = []
        weights = []
        for species, (table, modulation) in enumerate(zip(self.tables, modulations, strict=True)):
            standardized = self.standardized(table, modulation)
            classes = table.classes(divides[species])
            shapes.append([fit_shape(standardized[classes == group]) for group in groups])
            size = (interval_scale(standardized) if len(standardized) else 0.0) or 1.0
            overall_shape = size * fit_shape(standardized)
            correlogram = Correlogram(len(groups))
            for index, (cells, errors) in enumerate(self.by_trial(species)):
                maps = np.ascontiguousarray(scores[index][:, species])
                maps[cells] = to_normal(overall_shape, self.standardized(errors, modulation))
                scores[index][:, species] = maps
                class_maps = np.zeros(maps.shape, np.uint8)
                class_maps[cells] = errors.classes(divides[species])
                pairs = self.tester.pairs(self.trials[index].block.window)
                correlogram.add(maps, class_maps, pairs, self._errors_per_trial)
            scales = self.tester.scales
            weights.append([correlogram.weights(k, scales, fallback(species, k)) for k in groups])
        between_species = self._between_species(scores)
        return [
            ErrorLaw(np.array(shapes)[:, group], np.array(weights)[:, group], between_species)
            for group in groups
        ]

    def _between_species(self, scores: list[np.ndarray]) -> np.ndarray:
        n_species = len(self.axes.species)
        if n_species == 1:
            return np.ones((1, 1))
        columns = [np.zeros((n_species, 0))]
        for block_scores in scores:
            has_pair = np.isfinite(block_scores).sum(axis=1) > 1
            columns.append(block_scores.swapaxes(0, 1)[:, has_pair])
        return species_correlation(np.hstack(columns))
