"""The remainder for stations: the local field, and error bars set by held-out values."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from xstpca._stored import stored
from xstpca.blocks.expand import Tiling
from xstpca.fields.gaussian import (
    Observations,
    PointSupport,
)
from xstpca.fields.stations import StationField
from xstpca.geometry.networks import coinciding
from xstpca.geometry.points import Points
from xstpca.geometry.space import Space
from xstpca.layout.axes import Axes
from xstpca.layout.cube import Block
from xstpca.methods.fit_data import FitData
from xstpca.methods.local.refits import Refits
from xstpca.methods.modes import Diagnostics, FittedRemainder, Modes, Remainder
from xstpca.validation.calibration import (
    PRIOR_VALUES,
    ErrorScale,
    HeldOut,
    calibrate,
    expected_errors,
)

_TILE_VALUES = 2_000_000
# Small data are fitted again for several folds, until this many values have been gone through.
_TRIAL_VALUES, _MOST_TRIALS = 500_000, 5
# So many held-out stations of one species count as much as the verdict on all species.
_PRIOR_STATIONS = 5


def times_of(axes: Axes, steps: slice = slice(None)) -> np.ndarray:
    return np.zeros(1) if axes.time is None else np.array(axes.time.days[steps], dtype=float)


def _positions(space: Space) -> np.ndarray:
    return space.points() if space.located else np.zeros((space.size, 2))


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
        support = PointSupport(_positions(axes.space), times_of(axes, residual.window.steps))
        kriged = self.field.condition(Observations(residual.values, support), wanted)
        assert kriged.variance is not None
        return np.multiply(kriged.mean, self.gain, out=kriged.mean), kriged.variance

    def predict(
        self, axes: Axes, residual: Block | None, at: Axes, variance: np.ndarray | None
    ) -> tuple[np.ndarray | float, np.ndarray]:
        correction: np.ndarray | float = 0.0
        if self.field is None or residual is None:
            own = np.broadcast_to(self._typical_noise, at.shape)
        else:
            support = PointSupport(_positions(axes.space), times_of(axes, residual.window.steps))
            targets = PointSupport(at.space.points(), times_of(at))
            kriged = self.field.condition(Observations(residual.values, support), targets)
            assert kriged.variance is not None
            on_station = coinciding(self.field.stations, targets.points) >= 0
            correction = kriged.mean * np.where(on_station, self.gain, 1)
            own = kriged.variance
        total = own if variance is None else own + variance
        return correction, np.sqrt(self.at_sites.factor * total + self.at_sites.extra)

    @property
    def _typical_noise(self) -> np.ndarray:
        return self.noise.mean(axis=1, keepdims=True)


def fit_station_remainder(refits: Refits) -> FittedRemainder:
    """The remainder of any method, with or without the local field."""
    fit_data, modes = refits.fit_data, refits.fitted.modes
    remainder = uncalibrated(fit_data, modes)
    held = [
        in_gaps(remainder, fit_data.axes, block, hidden, refits.without(block, hidden))
        for block, hidden in hidden_gaps(fit_data)
    ]
    remainder, diagnostics = calibrated(remainder, fit_data, HeldOut.join(held))
    return FittedRemainder(
        replace(remainder, at_sites=_site_scale(remainder, refits)), {}, diagnostics
    )


def uncalibrated(fit_data: FitData, modes: Modes) -> StationRemainder:
    """A remainder fitted to what `modes` leave of the sample."""
    axes, n_species = fit_data.axes, len(fit_data.axes.species)
    residuals = np.concatenate([b.values - modes.values(axes, b.window) for b in fit_data.sample])
    count, squares = np.isfinite(residuals).sum(axis=0), np.nansum(residuals**2, axis=0)
    # A species that the sample missed has nothing better than its whole variance.
    total = count.sum(axis=1)
    pooled = np.where(total > 0, squares.sum(axis=1) / np.maximum(total, 1), fit_data.survey.std**2)
    noise = (squares + PRIOR_VALUES * pooled[:, None]) / (count + PRIOR_VALUES)
    field, unknown = None, np.zeros((n_species, 1))
    if fit_data.settings.local:
        times = np.concatenate([times_of(axes, block.window.steps) for block in fit_data.sample])
        active = fit_data.survey.by_place > 0
        observations = Observations(residuals, PointSupport(_positions(axes.space), times))
        field = StationField.fit(observations, active)
        unknown = np.nan_to_num(pooled * (total == 0))[:, None]
    scales = (ErrorScale.none(*shape).plus(unknown) for shape in [(2, n_species), (n_species,)])
    return StationRemainder(field, noise, np.ones((n_species, 1)), *scales)


def _count_trials(fit_data: FitData) -> int:
    return int(np.clip(_TRIAL_VALUES // np.prod(fit_data.axes.shape), 1, _MOST_TRIALS))


def hidden_gaps(fit_data: FitData) -> Iterator[tuple[Block, np.ndarray]]:
    """Blocks of the sample, each with observed cells to hide."""
    for fold in fit_data.folds()[: _count_trials(fit_data)]:
        for block in fit_data.sample:
            observed = np.isfinite(block.values)
            hidden = fold.hidden(fit_data.axes, block.window) & observed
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
    return HeldOut.at(
        hidden, residual=residual, correction=correction, variance=variance, group=alone
    )


def calibrated(
    remainder: StationRemainder, fit_data: FitData, held: HeldOut
) -> tuple[StationRemainder, Diagnostics]:
    """The remainder with its gain and its error bars in gaps set, and the errors to expect."""
    calibration = calibrate(held, 2, len(remainder.gain))
    scale = calibration.scale.plus(remainder.in_gaps.extra)
    remainder = replace(remainder, gain=calibration.gain[:, None], in_gaps=scale)
    return remainder, errors_to_expect(fit_data, calibration.held_out)


def errors_to_expect(fit_data: FitData, held: HeldOut) -> Diagnostics:
    """In the data's units or, of several species, on the working scale."""
    scale = fit_data.cube.scaling.scale
    return expected_errors(held, scale[0] if len(scale) == 1 else 1.0)


def _site_scale(remainder: StationRemainder, refits: Refits) -> ErrorScale:
    """Hide a fifth of the stations at a time, and predict them as new sites."""
    fit_data, axes = refits.fit_data, refits.fit_data.axes
    reporting = np.flatnonzero(fit_data.survey.by_place.any(axis=0))
    if not axes.space.located or len(reporting) < 5:
        return remainder.at_sites
    reporting = reporting[np.argsort(axes.space.rank(reporting))]
    held, count = [], np.zeros(len(axes.species))
    for fold in range(_count_trials(fit_data)):
        sites, block = reporting[fold::5][:1000], fit_data.sample[0]
        hidden = np.zeros(block.values.shape, bool)
        hidden[..., sites] = True
        try:
            held.append(_at_sites(remainder, axes, block, sites, refits.without(block, hidden)))
        except NotImplementedError:
            return remainder.at_sites
        count += np.isfinite(block.values[..., sites]).any(axis=0).sum(axis=1)
    squares, variance, _ = HeldOut.join(held).means(1, len(count))[:, 0]
    scale = ErrorScale.fit(squares, variance, count, _PRIOR_STATIONS)
    return scale.plus(remainder.at_sites.extra)


def _at_sites(
    remainder: StationRemainder, axes: Axes, block: Block, sites: np.ndarray, modes: Modes
) -> HeldOut:
    at = replace(
        axes.during(block.window.steps),
        space=Points.at(axes.space.xy(sites), axes.space.geographic),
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
    return HeldOut.at(
        np.ones(at.shape, bool),
        residual=block.values[..., sites] - mean,
        correction=correction,
        variance=std**2,
    )
