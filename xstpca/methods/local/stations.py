"""The remainder for stations: the local field, and error bars set by held-out values."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from xstpca._stored import stored
from xstpca.blocks.expand import Tiling
from xstpca.fields.gaussian import Observations, PointSupport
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

# The values and the steps of a tile, which bound the memory of one task.
_TILE_VALUES = 2_000_000
_MOST_TILE_STEPS = 4096
# Small data are fitted again for several folds, until this many values have been gone through.
_TRIAL_VALUES = 500_000
_MOST_TRIALS = 5
# New sites are tried on a fifth of the stations at a time, which leaves most of the network.
_SITE_FOLDS = 5
# No more stations than this are hidden at once, which bounds the time of a trial.
_MOST_HIDDEN_SITES = 1000
# A species' scale leans on that of all species as if it were so many more held-out stations.
_PRIOR_STATIONS = 5
# Gaps are calibrated in two groups: the station reports another species then (0), or none (1).
_N_GAP_GROUPS = 2


def times_of(axes: Axes, steps: slice = slice(None)) -> np.ndarray:
    return np.zeros(1) if axes.time is None else np.array(axes.time.days[steps], dtype=float)


def _positions(space: Space) -> np.ndarray:
    return space.points() if space.located else np.zeros((space.size, 2))


@stored("station_remainder", in_file={"gap_scale": "in_gaps", "site_scale": "at_sites"})
class StationRemainder(Remainder):
    """The local `field`, or None, and what held-out values said about it.

    `noise` (species, station) is the residuals' variance, which serves without a field. `gain`
    (species, 1) weighs the field's correction in gaps. `gap_scale` calibrates the variance in gaps,
    and has two rows: for a station that reports another species at that time, and for one that
    does not. `site_scale` calibrates it at new sites.
    """

    field: StationField | None
    noise: np.ndarray
    gain: np.ndarray
    gap_scale: ErrorScale
    site_scale: ErrorScale

    @property
    def reads_to_predict(self) -> bool:
        return self.field is not None

    def tiling(self, axes: Axes, with_std: bool) -> Tiling:
        if self.field is None:
            return Tiling()
        halo = self.field.halo
        affordable_steps = _TILE_VALUES // (len(axes.species) * axes.space.size)
        steps = np.clip(affordable_steps, 2 * halo or 1, _MOST_TILE_STEPS)
        return Tiling(steps=int(steps), halo_steps=halo, whole_space=True)

    def fill(
        self, axes: Axes, residual: Block, with_std: bool
    ) -> tuple[np.ndarray | float, np.ndarray | None]:
        gaps = np.isnan(residual.values)
        steps = residual.window.steps
        wanted = gaps & axes.inside[residual.window.places]
        if self.field is not None and self.field.halo:
            # The halo is read, not filled.
            halo_before = self.field.halo if steps.start > 0 else 0
            halo_after = self.field.halo if steps.stop < axes.shape[0] else 0
            wanted[:halo_before] = False
            wanted[len(wanted) - halo_after :] = False
        correction, variance = self.estimate(axes, residual, wanted)
        if not with_std:
            return correction, None
        reports_nothing = gaps.all(axis=1, keepdims=True)
        scale = self.gap_scale
        variance *= np.where(reports_nothing, scale.factor[1], scale.factor[0])
        variance += np.where(reports_nothing, scale.extra[1], scale.extra[0])
        if self.field is not None:
            np.copyto(variance, self.field.nugget[:, None], where=~gaps)
        return correction, np.sqrt(variance, out=variance)

    def estimate(
        self, axes: Axes, residual: Block, wanted: np.ndarray
    ) -> tuple[np.ndarray | float, np.ndarray]:
        """The correction in the `wanted` gaps, and its variance before calibration."""
        if self.field is None:
            is_same_network = self.noise.shape[1] == axes.space.size
            places = residual.window.places
            noise = self.noise[:, places] if is_same_network else self._typical_noise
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
            local_variance = np.broadcast_to(self._typical_noise, at.shape)
        else:
            support = PointSupport(_positions(axes.space), times_of(axes, residual.window.steps))
            targets = PointSupport(at.space.points(), times_of(at))
            kriged = self.field.condition(Observations(residual.values, support), targets)
            assert kriged.variance is not None
            on_station = coinciding(self.field.stations, targets.points) >= 0
            correction = kriged.mean * np.where(on_station, self.gain, 1)
            local_variance = kriged.variance
        total = local_variance if variance is None else local_variance + variance
        return correction, np.sqrt(self.site_scale.factor * total + self.site_scale.extra)

    @property
    def _typical_noise(self) -> np.ndarray:
        return self.noise.mean(axis=1, keepdims=True)


def fit_station_remainder(refits: Refits) -> FittedRemainder:
    """The remainder of any method, with or without the local field."""
    fit_data = refits.fit_data
    remainder = fit_uncalibrated(fit_data, refits.fitted.modes)
    held_out = [
        held_out_in_gaps(remainder, fit_data.axes, block, hidden, refits.without(block, hidden))
        for block, hidden in hidden_gaps(fit_data)
    ]
    remainder, diagnostics = calibrate_in_gaps(remainder, fit_data, HeldOut.join(held_out))
    remainder = replace(remainder, site_scale=_fit_site_scale(remainder, refits))
    return FittedRemainder(remainder, {}, diagnostics)


def fit_uncalibrated(fit_data: FitData, modes: Modes) -> StationRemainder:
    """A remainder fitted to what `modes` leave of the sample."""
    axes = fit_data.axes
    n_species = len(axes.species)
    residuals = np.concatenate(
        [block.values - modes.values(axes, block.window) for block in fit_data.sample]
    )
    count = np.isfinite(residuals).sum(axis=0)
    squares = np.nansum(residuals**2, axis=0)
    species_count = count.sum(axis=1)
    mean_square = squares.sum(axis=1) / np.maximum(species_count, 1)
    # A species that the sample missed has nothing better than its whole variance.
    species_variance = np.where(species_count > 0, mean_square, fit_data.survey.std**2)
    noise = (squares + PRIOR_VALUES * species_variance[:, None]) / (count + PRIOR_VALUES)
    field = None
    unsampled_variance = np.zeros((n_species, 1))
    if fit_data.settings.local:
        times = np.concatenate([times_of(axes, block.window.steps) for block in fit_data.sample])
        active = fit_data.survey.by_place > 0
        observations = Observations(residuals, PointSupport(_positions(axes.space), times))
        field = StationField.fit(observations, active)
        unsampled_variance = np.nan_to_num(species_variance * (species_count == 0))[:, None]
    return StationRemainder(
        field=field,
        noise=noise,
        gain=np.ones((n_species, 1)),
        gap_scale=ErrorScale.identity(_N_GAP_GROUPS, n_species).plus(unsampled_variance),
        site_scale=ErrorScale.identity(n_species).plus(unsampled_variance),
    )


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


def held_out_in_gaps(
    remainder: StationRemainder, axes: Axes, block: Block, hidden: np.ndarray, modes: Modes
) -> HeldOut:
    """Fill the `hidden` cells, with `modes` that have not seen them."""
    residual = block.values - modes.values(axes, block.window)
    kept = np.where(hidden, np.nan, residual)
    reports_nothing = np.asarray(np.isnan(kept).all(axis=1, keepdims=True))
    correction, variance = remainder.estimate(axes, Block(kept, block.window), hidden)
    variance += modes.unseen_variance(axes, block.window)
    return HeldOut.at(
        hidden, residual=residual, correction=correction, variance=variance, group=reports_nothing
    )


def calibrate_in_gaps(
    remainder: StationRemainder, fit_data: FitData, held_out: HeldOut
) -> tuple[StationRemainder, Diagnostics]:
    """The remainder with its gain and its error bars in gaps set, and the errors to expect."""
    calibration = calibrate(held_out, _N_GAP_GROUPS, len(remainder.gain))
    scale = calibration.scale.plus(remainder.gap_scale.extra)
    remainder = replace(remainder, gain=calibration.gain[:, None], gap_scale=scale)
    return remainder, errors_to_expect(fit_data, calibration.held_out)


def errors_to_expect(fit_data: FitData, held_out: HeldOut) -> Diagnostics:
    """In the data's units or, of several species, on the working scale."""
    scale = fit_data.cube.scaling.scale
    return expected_errors(held_out, scale[0] if len(scale) == 1 else 1.0)


def _fit_site_scale(remainder: StationRemainder, refits: Refits) -> ErrorScale:
    """Hide a fifth of the stations at a time, and predict them as new sites."""
    fit_data = refits.fit_data
    axes = fit_data.axes
    n_species = len(axes.species)
    reporting = np.flatnonzero(fit_data.survey.seen)
    if not axes.space.located or len(reporting) < _SITE_FOLDS:
        return remainder.site_scale
    reporting = reporting[np.argsort(axes.space.rank(reporting))]
    block = fit_data.sample[0]
    held_out = []
    # A station's errors move together, so the evidence is counted in stations and not in values.
    n_stations = np.zeros(n_species)
    for fold in range(_count_trials(fit_data)):
        sites = reporting[fold::_SITE_FOLDS][:_MOST_HIDDEN_SITES]
        hidden = np.zeros(block.values.shape, bool)
        hidden[..., sites] = True
        try:
            held_out.append(_at_sites(remainder, axes, block, sites, refits.without(block, hidden)))
        except NotImplementedError:  # the method cannot predict at new places
            return remainder.site_scale
        n_stations += np.isfinite(block.values[..., sites]).any(axis=0).sum(axis=1)
    mse, variance, _ = HeldOut.join(held_out).means(1, n_species)[:, 0]
    scale = ErrorScale.fit(mse, variance, n_stations, _PRIOR_STATIONS)
    return scale.plus(remainder.site_scale.extra)


def _at_sites(
    remainder: StationRemainder, axes: Axes, block: Block, sites: np.ndarray, modes: Modes
) -> HeldOut:
    """Predict the stations `sites` as if they were new, with `modes` that have not seen them."""
    at = replace(
        axes.during(block.window.steps),
        space=Points.at(axes.space.xy(sites), axes.space.geographic),
        domain=None,
        weights=None,
        covariates={name: column[sites] for name, column in axes.covariates.items()},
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
