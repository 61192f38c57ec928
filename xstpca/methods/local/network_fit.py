"""Learn a `Network`, and keep it as far as it betters the local field on held-out values."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.linalg import svds
from scipy.spatial import KDTree

from xstpca._runtime import in_parallel
from xstpca.fields.autoregression_fit import SeriesLayout, fit_autoregression
from xstpca.geometry.networks import compact_groups, spread_evenly
from xstpca.layout.axes import Axes, Time
from xstpca.layout.cube import Block, joined_errors
from xstpca.methods.fit_data import FitData
from xstpca.methods.local.fill_scale import FillScale
from xstpca.methods.local.network import (
    Anomalies,
    Network,
    NetworkRemainder,
    SeriesGroup,
    even_steps,
)
from xstpca.methods.local.profiles import StationProfiles
from xstpca.methods.local.stations import StationRemainder
from xstpca.methods.modes import Diagnostics, FittedRemainder, species_figures
from xstpca.uncertainty.trials import Trial

# What a record needs before anything is learnt from it: steps in a row, values in a series, and a
# share of observed cells among the evenly spaced steps. Judgements.
_FEWEST_STEPS = 60
_FEWEST_VALUES = 20
_LEAST_OBSERVED_SHARE = 0.2
# The series in one autoregression, whose cost grows with their square; and in a larger network,
# those of them that it fills. The others are their surroundings.
_GROUP_SERIES = 96
_CORE_SERIES = 64
# Without positions, stations are grouped by so many leading components of their anomalies.
_GROUPING_COMPONENTS = 8
# A large network is first tried on about so many cells, and given up if they gain nothing.
_PILOT_CELLS = 400_000
# Each fold costs a fit, so no more are used than hide this many values together.
_ENOUGH_HELD_OUT = 2000
# The share of its error that a species must lose for the network to be worth its time.
_LEAST_GAIN = 0.01
_WEIGHTS = np.linspace(0, 1, 21)
_TINY = 1e-300  # guards against division by zero


@dataclass(frozen=True)
class _Sample:
    """Blocks of all stations joined along time. Its ``axes`` have their steps alone."""

    block: Block
    axes: Axes

    @classmethod
    def of(cls, blocks: Sequence[Block], axes: Axes) -> _Sample:
        assert axes.time is not None
        steps = np.concatenate([np.arange(axes.time.size)[block.window.steps] for block in blocks])
        joined_axes = replace(axes, time=axes.time.take(steps))
        values = np.concatenate([block.values for block in blocks])
        return cls(Block(values, joined_axes.whole(), joined_errors(blocks)), joined_axes)

    @property
    def time(self) -> Time:
        assert self.axes.time is not None
        return self.axes.time

    def without(self, hidden: np.ndarray) -> _Sample:
        values = np.where(hidden, np.nan, self.block.values)
        return replace(self, block=replace(self.block, values=values))


@dataclass(frozen=True)
class _Fold:
    """Some ``trials`` of the local field that hid their values together, joined along time."""

    trials: Sequence[Trial]
    sample: _Sample
    error: np.ndarray
    std: np.ndarray

    @classmethod
    def of(cls, trials: Sequence[Trial], axes: Axes) -> _Fold:
        sample = _Sample.of([trial.block for trial in trials], axes)
        error = np.concatenate([trial.error for trial in trials], dtype=float)
        std = np.concatenate([trial.std for trial in trials], dtype=float)
        return cls(trials, sample, error, std)

    @property
    def hidden(self) -> np.ndarray:
        return np.asarray(np.isfinite(self.error))

    @property
    def visible(self) -> _Sample:
        return self.sample.without(self.hidden)

    def with_results(self, error: np.ndarray, std: np.ndarray) -> list[Trial]:
        edges = np.cumsum([len(trial.error) for trial in self.trials])[:-1]
        parts = zip(self.trials, np.split(error, edges), np.split(std, edges), strict=True)
        return [Trial.of(trial.block, np.isfinite(trial.error), *part) for trial, *part in parts]


@dataclass(frozen=True)
class _Attempt:
    """What a ``network`` made of a ``fold``. The ``trust`` is zero but at its hidden cells."""

    fold: _Fold
    network: Network
    smoothed: np.ndarray
    trust: np.ndarray

    @classmethod
    def of(cls, fold: _Fold, network: Network) -> _Attempt:
        days = fold.sample.time.days
        smoothed, trust = network.smooth(network.anomalies.record(fold.visible.block, days))
        return cls(fold, network, smoothed, network.at_times(trust, days) * fold.hidden)

    def anomaly_errors(self) -> np.ndarray:
        sample = self.fold.sample
        truth = self.network.anomalies.record(sample.block, sample.time.days).values
        return self.network.at_times(truth - self.smoothed, sample.time.days)

    def change(self, remainder: NetworkRemainder) -> np.ndarray:
        """How the estimates would move, if the network had all the weight."""
        fold = self.fold
        remainder = replace(remainder, network=self.network)
        estimate = remainder.expected_values(self.smoothed, fold.sample.time.days, fold.std)
        kriged = fold.sample.block.values - fold.error
        return np.asarray(self.trust * np.nan_to_num(estimate - kriged))

    def trials(self, remainder: NetworkRemainder) -> list[Trial]:
        error = self.fold.error - remainder.weight * self.change(remainder)
        return self.fold.with_results(error, remainder.blended_std(self.fold.std, self.trust))


def with_network(fitted: FittedRemainder, fit_data: FitData) -> FittedRemainder:
    """``fitted`` as it is, unless the record teaches something that its local field lacks."""
    axes = fit_data.axes
    kriging = fitted.remainder
    trials = fitted.trials
    assert isinstance(kriging, StationRemainder)
    assert trials is not None
    if axes.time is None or not trials.in_gaps or not _has_enough_steps(fit_data):
        return fitted
    seed = fit_data.settings.random_state
    folds = _folds(trials.in_gaps, fit_data)
    n_held_out = np.cumsum([fold.hidden.sum() for fold in folds])
    folds = folds[: 1 + np.searchsorted(n_held_out, _ENOUGH_HELD_OUT)]
    scales = _choose_scales(folds)
    if not _pilot_gains(kriging, folds[0], scales, seed):
        return fitted
    attempts = [_Attempt.of(fold, _fit_network(fold.visible, scales, seed)) for fold in folds]
    remainder = _blend(kriging, attempts)
    if not remainder.weight.any():
        return fitted
    network = _fit_network(_Sample.of(fit_data.sample, axes), scales, seed, remainder.network)
    remainder = replace(remainder, network=network)
    in_outages = [_Attempt.of(fold, network) for fold in _folds(trials.in_outages, fit_data)]
    trials = replace(
        trials,
        in_gaps=[trial for attempt in attempts for trial in attempt.trials(remainder)],
        in_outages=[trial for attempt in in_outages for trial in attempt.trials(remainder)],
    )
    diagnostics = fitted.diagnostics | _diagnostics(remainder, axes)
    return replace(fitted, remainder=remainder, trials=trials, diagnostics=diagnostics)


def _has_enough_steps(fit_data: FitData) -> bool:
    if fit_data.sample[0].window.n_steps < _FEWEST_STEPS:
        return False
    sample = _Sample.of(fit_data.sample, fit_data.axes)
    counts = np.isfinite(sample.block.values).sum(axis=0)
    counts = counts[counts >= _FEWEST_VALUES]
    n_steps = even_steps(sample.time.days, sample.time.spacing)[-1] + 1
    return bool(len(counts) and counts.mean() >= _LEAST_OBSERVED_SHARE * n_steps)


def _folds(trials: Sequence[Trial], fit_data: FitData) -> list[_Fold]:
    """Small data have a trial for each fold, and large data one fold over several blocks."""
    batches = [[trial] for trial in trials] if fit_data.is_small else [trials]
    return [_Fold.of(batch, fit_data.axes) for batch in batches if batch]


def _fit_anomalies(values: np.ndarray, time: Time, scales: Sequence[FillScale]) -> Anomalies:
    scaled = np.stack([scale.forward(values[:, k]) for k, scale in enumerate(scales)], axis=1)
    profiles = StationProfiles.fit(scaled, time)
    squares = np.nansum((scaled - profiles.values(time.days)) ** 2, axis=(0, 2))
    std = np.sqrt(squares / np.isfinite(values).sum(axis=(0, 2)).clip(1))
    return Anomalies(tuple(scales), profiles, np.where(std > 0, std, 1), time.spacing)


def _choose_scales(folds: Sequence[_Fold]) -> list[FillScale]:
    """For each species, that on which a rough fill has the least held-out absolute error."""

    def loss(scale: FillScale, species: int, fold: _Fold) -> float:
        visible = fold.visible
        block = Block(visible.block.values[:, [species]], visible.block.window)
        days = visible.time.days
        anomalies = _fit_anomalies(block.values, visible.time, [scale])
        filled = anomalies.values(anomalies.record(block, days).rough, days)
        errors = filled[:, 0] - fold.sample.block.values[:, species]
        return float(np.abs(errors[fold.hidden[:, species]]).sum())

    scales = []
    for species, values in enumerate(folds[0].sample.block.values.swapaxes(0, 1)):
        candidates = FillScale.candidates(values[np.isfinite(values)])
        if len(candidates) > 1:
            losses = [sum(loss(scale, species, fold) for fold in folds) for scale in candidates]
            candidates = [candidates[int(np.argmin(losses))]]
        scales += candidates
    return scales


def _fit_network(
    sample: _Sample,
    scales: Sequence[FillScale],
    seed: int,
    start: Network | None = None,
    most_cells: float = np.inf,
) -> Network:
    """Going on from ``start`` where its groups are the same. ``most_cells`` limits the groups."""
    axes = sample.axes
    anomalies = _fit_anomalies(sample.block.values, sample.time, scales)
    record = anomalies.record(sample.block, sample.time.days)
    members = _group_members(record.values, axes)
    n_affordable = max(1, min(len(members), most_cells / (_GROUP_SERIES * len(record.values))))
    members = [members[k] for k in spread_evenly(len(members), int(n_affordable))]
    earlier = {group.series.tobytes(): group.model for group in start.groups} if start else {}

    def fit_group(group: tuple[np.ndarray, np.ndarray]) -> SeriesGroup:
        series, is_core = group
        species, stations = np.divmod(series, axes.space.size)
        layout = SeriesLayout(species, axes.space.points(stations) if axes.space.located else None)
        rng = np.random.default_rng(seed)
        model = fit_autoregression(
            record.of_series(series), layout, rng, earlier.get(series.tobytes())
        )
        return SeriesGroup(series, is_core, model)

    return Network(anomalies, tuple(in_parallel(fit_group, members)))


def _group_members(anomalies: np.ndarray, axes: Axes) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each group's series, and which of them it fills. A small network is one group."""
    n_stations = axes.space.size
    has_record = np.isfinite(anomalies).sum(axis=0).reshape(-1, n_stations) >= _FEWEST_VALUES
    stations = [axes.space.ordered(np.flatnonzero(row)) for row in has_record]
    by_species = [species * n_stations + row for species, row in enumerate(stations) if len(row)]
    if 0 < has_record.sum() <= _GROUP_SERIES:
        by_species = [np.concatenate(by_species)]
    groups = []
    for series in by_species:
        if len(series) <= _GROUP_SERIES:
            groups.append((series, np.ones(len(series), bool)))
            continue
        points = axes.space.points(series % n_stations)
        if not axes.space.located:
            points = _likeness_coordinates(anomalies[:, series])
        for core in compact_groups(points, _CORE_SERIES):
            distances, _ = KDTree(points[core]).query(points)
            distances[core] = -1  # ahead of any other station on the same spot
            members = np.sort(np.argsort(distances, kind="stable")[:_GROUP_SERIES])
            groups.append((series[members], np.isin(members, core)))
    return groups


def _likeness_coordinates(anomalies: np.ndarray) -> np.ndarray:
    """Points (series, axis) that lie close where the series move together."""
    start = np.ones(min(anomalies.shape))
    _, strengths, loadings = svds(np.nan_to_num(anomalies), _GROUPING_COMPONENTS, v0=start)
    points = loadings.T * strengths
    return np.asarray(points / (np.linalg.norm(points, axis=1, keepdims=True) + _TINY))


def _pilot_gains(
    kriging: StationRemainder, fold: _Fold, scales: Sequence[FillScale], seed: int
) -> bool:
    """Whether a few groups of a large network gain anything. A small one needs no pilot."""
    if fold.error.size <= 2 * _PILOT_CELLS or fold.error[0].size <= _GROUP_SERIES:
        return True
    pilot = _fit_network(fold.visible, scales, seed, most_cells=_PILOT_CELLS)
    return bool(_blend(kriging, [_Attempt.of(fold, pilot)]).weight.any())


def _blend(kriging: StationRemainder, attempts: Sequence[_Attempt]) -> NetworkRemainder:
    """The weights that the held-out errors favour, and the size of the errors that are left."""
    is_tested = np.concatenate([attempt.trust > 0 for attempt in attempts]).swapaxes(0, 1)

    def by_species(arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
        joined = np.concatenate(arrays).swapaxes(0, 1)
        return [values[cells] for values, cells in zip(joined, is_tested, strict=True)]

    def root_sum_of_squares(vectors: Sequence[np.ndarray]) -> np.ndarray:
        return np.array([[np.linalg.norm(vector) + _TINY] for vector in vectors])

    claimed = root_sum_of_squares(by_species([attempt.fold.std for attempt in attempts]))
    of_anomalies = root_sum_of_squares(
        by_species([attempt.anomaly_errors() for attempt in attempts])
    )
    ones = np.ones(claimed.shape)
    points = attempts[0].fold.sample.axes.space.points()
    unblended = NetworkRemainder(
        kriging, attempts[0].network, ones, ones, of_anomalies / claimed, points
    )
    errors = by_species([attempt.fold.error for attempt in attempts])
    changes = by_species([attempt.change(unblended) for attempt in attempts])
    weights = list(map(_best_weight, errors, changes))
    left = [e - w * change for e, w, change in zip(errors, weights, changes, strict=True)]
    std_factor = root_sum_of_squares(left) / root_sum_of_squares(errors)
    return replace(unblended, weight=np.array(weights)[:, None], std_factor=std_factor)


def _best_weight(errors: np.ndarray, changes: np.ndarray) -> float:
    """By the absolute and the squared errors alike, since a few episodes decide the second."""
    if not errors.any():
        return 0.0
    sums = np.array([[np.linalg.norm(errors - w * changes, p) for p in (1, 2)] for w in _WEIGHTS])
    losses = np.mean(sums / sums[0], axis=1)
    return float(_WEIGHTS[np.argmin(losses)]) if losses.min() <= 1 - _LEAST_GAIN else 0.0


def _diagnostics(remainder: NetworkRemainder, axes: Axes) -> Diagnostics:
    figures = {
        "network_weight": remainder.weight[:, 0],
        "fill_scale": np.array([scale.name for scale in remainder.network.anomalies.scales]),
    }
    return species_figures(axes, figures)
