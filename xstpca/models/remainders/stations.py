"""The remainder for stations: the local field, and error bars set by held-out values."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xstpca._stored import stored
from xstpca.blocks.expand import Tiling
from xstpca.layout.axes import Axes, Space
from xstpca.layout.field import Block
from xstpca.models.modes import Diagnostics, FittedRemainder, Modes, Remainder
from xstpca.models.remainders.trials import Trials
from xstpca.models.study import Study
from xstpca.spatial.station_field import StationField, fit_station_field
from xstpca.spatial.station_geometry import coinciding
from xstpca.validation import metrics

_TILE_VALUES = 2_000_000
# Small data are fitted again for several folds, until this many values have been gone through.
_TRIAL_VALUES, _MOST_TRIALS = 500_000, 5
# How many held-out values, or stations, of one species count as much as the verdict on all
# species; and how many of all species count as much as the variance that the model claims.
_PRIOR_VALUES, _PRIOR_STATIONS, _PRIOR_POOLED = 30, 5, 2


def times_of(axes: Axes, steps: slice = slice(None)) -> np.ndarray:
    return np.zeros(1) if axes.time is None else np.array(axes.time.days[steps], dtype=float)


def _positions(space: Space) -> np.ndarray:
    return space.points() if space.located else np.zeros((space.size, 2))


@stored("error_scale")
class ErrorScale:
    """Turns the model's variance v into factor·v + extra. Both have shape (..., species, 1).

    Modes that overfit add an error of their own, so a shortfall is added and not multiplied.
    """

    factor: np.ndarray
    extra: np.ndarray

    @classmethod
    def none(cls, *shape: int) -> ErrorScale:
        return cls(np.ones((*shape, 1)), np.zeros((*shape, 1)))

    @classmethod
    def fit(
        cls, squares: np.ndarray, variance: np.ndarray, count: np.ndarray, prior: float
    ) -> ErrorScale:
        """From the mean squared errors and mean variances (..., species) of `count` cases each."""
        known = (count > 0) & (squares + variance > 0)
        # The share that the model misses is bounded, so one species cannot swamp the others.
        missed = np.divide(
            squares - variance, np.maximum(squares, variance), np.zeros(count.shape), where=known
        )
        total = count.sum(axis=-1, keepdims=True)
        pooled = (count * missed).sum(axis=-1, keepdims=True) / np.maximum(total, 1)
        ratio = np.where(pooled > 0, 1 / np.maximum(1 - pooled, 1e-3), 1 + pooled)
        ratio = (total * ratio + _PRIOR_POOLED) / (total + _PRIOR_POOLED)
        wanted = (count * squares + prior * ratio * variance) / (count + prior)
        factor = np.where(
            known, np.minimum(wanted / np.where(variance > 0, variance, np.inf), 1), ratio
        )
        return cls(factor[..., None], np.maximum(wanted - variance, 0)[..., None])


@stored("station_remainder")
class StationRemainder(Remainder):
    """The local `field`, or None, and what held-out values said about it.

    `noise` (species, station) is the residuals' variance, which serves without a field. `gain`
    (species, 1) weighs the field's correction in gaps. `in_gaps` has two rows: for a station that
    reports another species at that time, and for one that does not.
    """

    field: StationField | None
    noise: np.ndarray
    gain: np.ndarray
    in_gaps: ErrorScale
    at_sites: ErrorScale

    @property
    def reads_to_predict(self) -> bool:
        return self.field is not None

    def tiling(self, axes: Axes, with_std: bool) -> Tiling:
        if self.field is None:
            return Tiling()
        halo = self.field.halo
        steps = np.clip(_TILE_VALUES // (len(axes.species) * axes.space.size), 2 * halo or 1, 4096)
        return Tiling(steps=int(steps), halo_steps=halo, whole_space=True)

    def fill(
        self, axes: Axes, residual: Block, with_std: bool
    ) -> tuple[np.ndarray | float, np.ndarray | None]:
        gaps, steps = np.isnan(residual.values), residual.window.steps
        wanted = gaps & axes.inside[residual.window.places]
        if self.field is not None and self.field.halo:
            # The halo is read, not filled.
            wanted[: self.field.halo * (steps.start > 0)] = False
            wanted[len(wanted) - self.field.halo * (steps.stop < axes.shape[0]) :] = False
        correction, variance = self.estimate(axes, residual, wanted)
        if not with_std:
            return correction, None
        alone = gaps.all(axis=1, keepdims=True)
        variance *= np.where(alone, *self.in_gaps.factor[::-1])
        variance += np.where(alone, *self.in_gaps.extra[::-1])
        if self.field is not None:
            np.copyto(variance, self.field.nugget[:, None], where=~gaps)
        return correction, np.sqrt(variance, out=variance)

    def estimate(
        self, axes: Axes, residual: Block, wanted: np.ndarray
    ) -> tuple[np.ndarray | float, np.ndarray]:
        """The correction in the `wanted` gaps, and its variance before calibration."""
        if self.field is None:
            same = self.noise.shape[1] == axes.space.size
            noise = self.noise[:, residual.window.places] if same else self._typical_noise
            return 0.0, np.broadcast_to(noise, wanted.shape).copy()
        field, times = (
            self.field.on_stations(_positions(axes.space)),
            times_of(axes, residual.window.steps),
        )
        correction, variance = field.at_stations(residual.values, times, wanted)
        correction *= self.gain
        return correction, variance

    def predict(
        self, axes: Axes, residual: Block | None, at: Axes, variance: np.ndarray | None
    ) -> tuple[np.ndarray | float, np.ndarray]:
        correction: np.ndarray | float = 0.0
        if self.field is None or residual is None:
            own = np.broadcast_to(self._typical_noise, at.shape)
        else:
            times, points = times_of(axes, residual.window.steps), at.space.points()
            correction, own = self.field.at_points(residual.values, times, points, times_of(at))
            correction *= np.where(coinciding(self.field.stations, points) >= 0, self.gain, 1)
        total = own if variance is None else own + variance
        return correction, np.sqrt(self.at_sites.factor * total + self.at_sites.extra)

    @property
    def _typical_noise(self) -> np.ndarray:
        return self.noise.mean(axis=1, keepdims=True)


class HeldOut(NamedTuple):
    """Hidden values, one entry each: data minus modes, and what the remainder made of them."""

    species: np.ndarray
    group: np.ndarray
    residual: np.ndarray
    correction: np.ndarray
    variance: np.ndarray

    @classmethod
    def join(cls, parts: Sequence[HeldOut]) -> HeldOut:
        empty = cls(*np.zeros((2, 0), int), *np.zeros((3, 0)))
        return cls(*map(np.concatenate, zip(empty, *parts, strict=True)))

    @classmethod
    def of(cls, hidden: np.ndarray, *arrays: np.ndarray | float) -> HeldOut:
        """From `group`, `residual`, `correction` and `variance`, which broadcast to `hidden`."""
        hidden = hidden & np.isfinite(arrays[1] + arrays[2] + arrays[3])
        group, *rest = (np.broadcast_to(own, hidden.shape)[hidden] for own in arrays)
        return cls(np.nonzero(hidden)[1], group.astype(int), *rest)

    def means(self, shape: tuple[int, int]) -> np.ndarray:
        """Mean squared error, mean variance and count, by (group, species)."""
        cell, size = self.group * shape[1] + self.species, shape[0] * shape[1]
        terms = (self.residual - self.correction) ** 2, self.variance
        count = np.bincount(cell, minlength=size)
        means = [np.bincount(cell, own, size) / np.maximum(count, 1) for own in terms]
        return np.reshape([*means, count], (3, *shape))


def fit_station_remainder(trials: Trials) -> FittedRemainder:
    """The remainder of any method, with or without the local field."""
    study, modes = trials.study, trials.fitted.modes
    remainder = uncalibrated(study, modes)
    held = [
        in_gaps(remainder, study.axes, block, hidden, trials.without(block, hidden))
        for block, hidden in hidden_gaps(study)
    ]
    remainder, diagnostics = calibrated(remainder, study, HeldOut.join(held))
    return FittedRemainder(
        replace(remainder, at_sites=_site_scale(remainder, trials)), {}, diagnostics
    )


def uncalibrated(study: Study, modes: Modes) -> StationRemainder:
    """A remainder fitted to what `modes` leave of the sample."""
    axes, n_species = study.axes, len(study.axes.species)
    residuals = np.concatenate([b.values - modes.values(axes, b.window) for b in study.sample])
    count, squares = np.isfinite(residuals).sum(axis=0), np.nansum(residuals**2, axis=0)
    # A species that the sample missed has nothing better than its whole variance.
    total = count.sum(axis=1)
    pooled = np.where(total > 0, squares.sum(axis=1) / np.maximum(total, 1), study.survey.std**2)
    noise = (squares + _PRIOR_VALUES * pooled[:, None]) / (count + _PRIOR_VALUES)
    field, unknown = None, np.zeros((n_species, 1))
    if study.settings.local:
        times = np.concatenate([times_of(axes, block.window.steps) for block in study.sample])
        active = study.survey.by_place > 0
        field = fit_station_field(residuals, times, _positions(axes.space), active)
        unknown = np.nan_to_num(pooled * (total == 0))[:, None]
    scales = (
        replace(ErrorScale.none(*own), extra=np.zeros((*own, 1)) + unknown)
        for own in [(2, n_species), (n_species,)]
    )
    return StationRemainder(field, noise, np.ones((n_species, 1)), *scales)


def _count_trials(study: Study) -> int:
    return int(np.clip(_TRIAL_VALUES // np.prod(study.axes.shape), 1, _MOST_TRIALS))


def hidden_gaps(study: Study) -> Iterator[tuple[Block, np.ndarray]]:
    """Blocks of the sample, each with observed cells to hide."""
    for fold in study.folds()[: _count_trials(study)]:
        for block in study.sample:
            observed = np.isfinite(block.values)
            hidden = fold.hidden(study.axes, block.window) & observed
            if 0 < hidden.sum() < observed.sum():
                yield block, hidden


def in_gaps(
    remainder: StationRemainder, axes: Axes, block: Block, hidden: np.ndarray, modes: Modes
) -> HeldOut:
    """Fill the `hidden` cells, with `modes` that have not seen them."""
    residual = block.values - modes.values(axes, block.window)
    kept = np.where(hidden, np.nan, residual)
    alone = np.asarray(np.isnan(kept).all(axis=1, keepdims=True))
    correction, variance = remainder.estimate(axes, Block(kept, block.window), hidden)
    variance += modes.unseen_variance(axes, block.window)
    return HeldOut.of(hidden, alone, residual, correction, variance)


def calibrated(
    remainder: StationRemainder, study: Study, held: HeldOut
) -> tuple[StationRemainder, Diagnostics]:
    """The remainder with its gain and its error bars in gaps set, and the errors to expect."""
    n_species = len(remainder.gain)
    agreement, size, spread = (
        np.bincount(held.species, own, n_species)
        for own in (held.residual * held.correction, held.correction**2, held.residual**2)
    )
    # A slope with a prior at 1 of standard deviation one half.
    prior = 4 * spread / np.maximum(np.bincount(held.species, minlength=n_species), 1)
    gain = np.divide(agreement + prior, size + prior, np.ones(n_species), where=size > 0).clip(0, 1)
    held = held._replace(correction=held.correction * gain[held.species])
    squares, variance, count = held.means((2, n_species))
    scale = ErrorScale.fit(squares, variance, count, _PRIOR_VALUES)
    cell = held.group, held.species, 0
    held = held._replace(variance=scale.factor[cell] * held.variance + scale.extra[cell])
    scale = replace(scale, extra=scale.extra + remainder.in_gaps.extra)
    return replace(remainder, gain=gain[:, None], in_gaps=scale), expected_errors(study, held)


def expected_errors(study: Study, held: HeldOut) -> Diagnostics:
    """The figures of the held-out values; of several species, on the working scale."""
    scale = study.field.scaling.scale
    unit = scale[0] if len(scale) == 1 else 1.0
    figures = metrics.measure(
        (held.residual - held.correction) * unit, np.sqrt(held.variance) * unit
    )
    return {f"expected_{name}": figures[name] for name in ("rmse", "mae", "crps", "coverage")}


def _site_scale(remainder: StationRemainder, trials: Trials) -> ErrorScale:
    """Hide a fifth of the stations at a time, and predict them as new sites."""
    study, axes = trials.study, trials.study.axes
    reporting = np.flatnonzero(study.survey.by_place.any(axis=0))
    if not axes.space.located or len(reporting) < 5:
        return remainder.at_sites
    reporting = reporting[np.argsort(axes.space.rank(reporting))]
    held, count = [], np.zeros(len(axes.species))
    for fold in range(_count_trials(study)):
        sites, block = reporting[fold::5][:1000], study.sample[0]
        hidden = np.zeros(block.values.shape, bool)
        hidden[..., sites] = True
        try:
            held.append(_at_sites(remainder, axes, block, sites, trials.without(block, hidden)))
        except NotImplementedError:
            return remainder.at_sites
        count += np.isfinite(block.values[..., sites]).any(axis=0).sum(axis=1)
    squares, variance, _ = HeldOut.join(held).means((1, len(count)))[:, 0]
    scale = ErrorScale.fit(squares, variance, count, _PRIOR_STATIONS)
    return replace(scale, extra=scale.extra + remainder.at_sites.extra)


def _at_sites(
    remainder: StationRemainder, axes: Axes, block: Block, sites: np.ndarray, modes: Modes
) -> HeldOut:
    x, y = axes.space.xy(sites).T
    at = replace(
        axes.during(block.window.steps),
        space=Space((len(sites),), x, y, axes.space.geographic),
        domain=None,
        weights=None,
        covariates={name: own[sites] for name, own in axes.covariates.items()},
    )
    mean, variance = modes.predict(axes, at)
    residual = block.values - modes.values(axes, block.window)
    residual[..., sites] = np.nan
    if remainder.field is not None:
        remainder = replace(remainder, field=remainder.field.without(sites))
    correction, std = remainder.predict(axes, Block(residual, block.window), at, variance)
    return HeldOut.of(
        np.ones(at.shape, bool), 0, block.values[..., sites] - mean, correction, std**2
    )
