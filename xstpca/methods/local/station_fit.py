"""Fit the remainder of stations, and try it on held-out outages and held-out sites."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from xstpca.fields.gaussian import Observations, PointSupport
from xstpca.fields.stations import LEAST_STEPS_FOR_SITE_EFFECTS, StationField
from xstpca.geometry.points import Points
from xstpca.layout.axes import Axes
from xstpca.layout.cube import Block, joined_errors
from xstpca.methods.fit_data import FitData
from xstpca.methods.local.mean_baseline import MeanBaseline, NetworkMean
from xstpca.methods.local.refits import Refits
from xstpca.methods.local.stations import N_GAP_GROUPS, StationRemainder, positions_of
from xstpca.methods.modes import FittedRemainder, Modes
from xstpca.uncertainty.climatology import Climatology
from xstpca.uncertainty.trials import Trial, Trials
from xstpca.validation.calibration import PRIOR_VALUES, ErrorScale, HeldOut, calibrate
from xstpca.validation.holdout import Holdout, long_outages

# Small data are fitted again for several folds, until this many values have been gone through.
_TRIAL_VALUES = 500_000
_MOST_TRIALS = 5
# New sites are tried on a fifth of the stations at a time, which leaves most of the network.
_SITE_FOLDS = 5
# No more stations than this are hidden at once, which bounds the time of a trial.
_MOST_HIDDEN_SITES = 1000
# A species' scale leans on that of all species as if it were so many more held-out stations.
_PRIOR_STATIONS = 5

# Modes for a block that have not seen the cells of a mask.
Without = Callable[[Block, np.ndarray], Modes]


def fit_station_remainder(refits: Refits, climatology: Climatology) -> FittedRemainder:
    """The remainder of any method, with or without the local field.

    The field builds on the modes or on the network's mean, whichever then errs less.
    """
    fit_data = refits.fit_data
    axes = fit_data.axes
    modes = refits.fitted.modes
    on_modes = _fit_and_try(fit_data, modes, refits.without)
    can_krige = axes.space.located and axes.shape[0] >= LEAST_STEPS_FOR_SITE_EFFECTS
    if not (fit_data.settings.local and can_krige):
        return on_modes
    network_mean = NetworkMean.fit(climatology, axes, fit_data.survey.at().means)
    baseline = MeanBaseline(modes, network_mean)
    on_mean = _fit_and_try(fit_data, baseline, lambda *_: baseline)
    if not _errs_less(on_mean, on_modes):
        return replace(on_modes, diagnostics={"field_base": "modes"})
    assert isinstance(on_mean.remainder, StationRemainder)
    remainder = replace(on_mean.remainder, network_mean=network_mean)
    return replace(on_mean, remainder=remainder, diagnostics={"field_base": "mean"})


def _errs_less(candidate: FittedRemainder, rival: FittedRemainder) -> bool:
    """By the ratio of their squared errors. Each species counts alike, in gaps and at new sites."""
    assert candidate.trials is not None
    assert rival.trials is not None
    log_ratio = 0.0
    for kind in ("in_gaps", "at_sites"):
        pairs = zip(getattr(candidate.trials, kind), getattr(rival.trials, kind), strict=False)
        errors = [np.stack([first.error, second.error], dtype=float) for first, second in pairs]
        if errors:
            joined = np.concatenate(errors, axis=1)
            squares = np.sum(joined**2, axis=(1, 3), where=np.isfinite(joined).all(axis=0))
            log_squares = np.log(squares[:, (squares > 0).all(axis=0)])
            log_ratio += float(np.sum(log_squares[0] - log_squares[1]))
    return log_ratio < 0


def _fit_and_try(fit_data: FitData, modes: Modes, without: Without) -> FittedRemainder:
    remainder = fit_uncalibrated(fit_data, modes)
    remainder, trials = calibrate_in_gaps(remainder, fit_data, without)
    at_sites = site_trials(remainder, fit_data, without, count_trials(fit_data))
    if at_sites:
        scale = _fit_site_scale(at_sites)
        at_sites = [
            replace(trial, std=np.sqrt(scale.factor * trial.variance + scale.extra))
            for trial in at_sites
        ]
        remainder = replace(remainder, site_scale=scale.plus(remainder.site_scale.extra))
    return FittedRemainder(remainder, trials=replace(trials, at_sites=at_sites))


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
        times = np.concatenate([axes.days[block.window.steps] for block in fit_data.sample])
        active = fit_data.survey.seen_by_species
        support = PointSupport(positions_of(axes.space), times)
        observations = Observations(
            residuals, support, error_variance=joined_errors(fit_data.sample)
        )
        field = StationField.fit(observations, active)
        unsampled_variance = np.nan_to_num(species_variance * (species_count == 0))[:, None]
    return StationRemainder(
        field=field,
        noise=noise,
        gain=np.ones((n_species, 1)),
        gap_scale=ErrorScale.identity(N_GAP_GROUPS, n_species).plus(unsampled_variance),
        site_scale=ErrorScale.identity(n_species).plus(unsampled_variance),
    )


def count_trials(fit_data: FitData, cost: float = 1.0) -> int:
    """The folds that can be afforded, if each has this `cost` beside one with a refit."""
    return int(np.clip(_TRIAL_VALUES // (cost * np.prod(fit_data.axes.shape)), 1, _MOST_TRIALS))


@dataclass(frozen=True)
class FilledGaps:
    """The `hidden` cells of a `block`, filled by a remainder that is not yet calibrated.

    `residual` is the data minus the modes. The `variance` is the remainder's, and the
    `unseen_variance` that of the modes.
    """

    block: Block
    hidden: np.ndarray
    residual: np.ndarray
    correction: np.ndarray | float
    variance: np.ndarray
    unseen_variance: np.ndarray | float

    @property
    def reports_nothing(self) -> np.ndarray:
        return np.asarray((self.hidden | np.isnan(self.residual)).all(axis=1, keepdims=True))

    def held_out(self) -> HeldOut:
        return HeldOut.at(
            self.hidden,
            residual=self.residual,
            correction=self.correction,
            variance=self.variance + self.unseen_variance,
            group=self.reports_nothing,
        )

    def trial(self, remainder: StationRemainder) -> Trial:
        """As the calibrated `remainder` would have filled them."""
        variance = self.variance.copy()
        remainder.calibrate(variance, self.reports_nothing)
        error = self.residual - remainder.gain * self.correction
        return Trial.of(self.block, self.hidden, error, np.sqrt(variance + self.unseen_variance))


def fill_hidden(
    remainder: StationRemainder, fit_data: FitData, without: Without, holdouts: Sequence[Holdout]
) -> Iterator[FilledGaps]:
    """Each block of the sample under each of `holdouts`."""
    axes = fit_data.axes
    for holdout in holdouts:
        for block in fit_data.sample:
            observed = np.isfinite(block.values)
            hidden = holdout.hidden(axes, block.window) & observed
            if not 0 < hidden.sum() < observed.sum():
                continue
            modes = without(block, hidden)
            residual = block.values - modes.values(axes, block.window)
            kept = replace(block, values=np.where(hidden, np.nan, residual))
            correction, variance = remainder.estimate(axes, kept, hidden)
            unseen_variance = modes.unseen_variance(axes, block.window)
            yield FilledGaps(block, hidden, residual, correction, variance, unseen_variance)


def gap_holdouts(fit_data: FitData) -> tuple[list[Holdout], list[Holdout]]:
    """Outages like the real ones, and long ones if the record has room for them."""
    n_steps = fit_data.sample[0].window.n_steps
    long = long_outages(fit_data.axes, n_steps, fit_data.settings.random_state)
    return fit_data.folds()[: count_trials(fit_data)], [] if long is None else [long]


def calibrate_in_gaps(
    remainder: StationRemainder, fit_data: FitData, without: Without
) -> tuple[StationRemainder, Trials]:
    """The remainder with its gain and its error bars in gaps set, and how it then does."""
    typical, long = gap_holdouts(fit_data)
    in_gaps = list(fill_hidden(remainder, fit_data, without, typical))
    held_out = HeldOut.join([filled.held_out() for filled in in_gaps])
    calibration = calibrate(held_out, N_GAP_GROUPS, len(remainder.gain))
    scale = calibration.scale.plus(remainder.gap_scale.extra)
    calibrated = replace(remainder, gain=calibration.gain[:, None], gap_scale=scale)
    in_outages = fill_hidden(remainder, fit_data, without, long)
    return calibrated, Trials(
        in_gaps=[filled.trial(calibrated) for filled in in_gaps],
        in_outages=[filled.trial(calibrated) for filled in in_outages],
    )


def site_trials(
    remainder: StationRemainder, fit_data: FitData, without: Without, n_folds: int
) -> list[Trial]:
    """Hide a fifth of the stations at a time, and predict them as new sites."""
    axes = fit_data.axes
    reporting = np.flatnonzero(fit_data.survey.seen)
    if not axes.space.located or len(reporting) < _SITE_FOLDS:
        return []
    reporting = axes.space.ordered(reporting)
    block = fit_data.sample[0]
    trials = []
    for fold in range(n_folds):
        sites = reporting[fold::_SITE_FOLDS][:_MOST_HIDDEN_SITES]
        hidden = np.zeros(block.values.shape, bool)
        hidden[..., sites] = True
        try:
            estimate, std = _at_sites(remainder, axes, block, sites, without(block, hidden))
        except NotImplementedError:  # the method cannot predict at new places
            return []
        errors_and_std = np.zeros((2, *hidden.shape), np.float32)
        errors_and_std[..., sites] = block.values[..., sites] - estimate, std
        trials.append(Trial.of(block, hidden, *errors_and_std))
    return trials


def _fit_site_scale(trials: Sequence[Trial]) -> ErrorScale:
    tested = [np.isfinite(trial.error) for trial in trials]
    held_out = HeldOut.join(
        [
            HeldOut.at(is_tested, residual=trial.error.astype(float), variance=trial.variance)
            for trial, is_tested in zip(trials, tested, strict=True)
        ]
    )
    # A station's errors move together, so the evidence is counted in stations and not in values.
    n_stations = np.sum([is_tested.any(axis=0).sum(axis=1) for is_tested in tested], axis=0)
    mse, variance, _ = held_out.means(1, len(n_stations))[:, 0]
    return ErrorScale.fit(mse, variance, n_stations, _PRIOR_STATIONS)


def _at_sites(
    remainder: StationRemainder, axes: Axes, block: Block, sites: np.ndarray, modes: Modes
) -> tuple[np.ndarray, np.ndarray]:
    """Estimate and deviation at the stations `sites`, with `modes` that have not seen them."""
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
    correction, std = remainder.predict(axes, replace(block, values=residual), at, variance)
    return mean + correction, std
