"""Learn an `ErrorModel` from the errors of the mean or season, and from a remainder's trials."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from xstpca.fields.multiscale import Scales
from xstpca.geometry.lags import CODED_LAGS, SAME, lag_codes
from xstpca.geometry.tiled_maps import Maps
from xstpca.layout.axes import Axes
from xstpca.uncertainty.climatology import Climatology
from xstpca.uncertainty.correlogram import probe_lags
from xstpca.uncertainty.error_model import ErrorModel, PlaceErrors, PriorErrors, ValidatedErrors
from xstpca.uncertainty.report import report
from xstpca.uncertainty.tested import TestedErrors, Tester
from xstpca.uncertainty.trials import Adjustment, Trial, Trials

# The quantiles of the trials' remoteness that `ValidatedErrors` keeps, and the one that divides.
_REMOTENESS_QUANTILES = (0.25, 0.75, 0.95)
_DIVIDING_QUANTILE = 0.5
# The errors at the limit are those from this quantile of remoteness on.
_AT_LIMIT_QUANTILE = 0.9
# Whatever the trials reached, the last stretch towards no data at all belongs to the prior errors.
_HIGHEST_LIMIT = 0.9
# A place's variance leans on that of all places as if it were so many more values.
_PRIOR_VALUES = 12
# A mean absorbs at most this share of the variance about the true one. A judgement.
_MOST_ABSORBED = 0.4
_SHORTEST_SEASON_DAYS = 30
# So many steps are enough for the mean correlation between two of them.
_SAMPLED_STEPS = 200
# Where no two hidden steps lie close, errors are taken to last this share as well as prior errors.
_FALLBACK_PERSISTENCE = 0.5


def fit_error_model(
    axes: Axes,
    climatology: Climatology,
    *,
    blind: Sequence[Trial],
    relative_std: Maps | None,
    trials: Trials,
    reach: int,
    variance_in_time: np.ndarray,
    scale: np.ndarray,
) -> tuple[ErrorModel, dict[str, Any]]:
    """The model, and the figures of ``diagnostics`` on the ``scale`` of each species.

    ``blind`` has the sample's errors under the method's estimate from no observations. If the
    sample lacks some places, ``relative_std`` (species, place) says how those errors differ.
    """
    tester = Tester(axes, _scales_of(axes, climatology), len(blind))
    about_mean = []
    for block in (trial.block for trial in blind):
        error = block.values - climatology.mean(axes.days[block.window.steps])
        about_mean.append(Trial.of(block, np.isfinite(error), error, 1.0))
    new_prior = _fit_prior(tester, about_mean, _overall_rms(about_mean))
    # A single map is its own mean, so every gap in it is a place without a record.
    prior = new_prior if axes.shape[0] == 1 else _fit_blind_prior(tester, blind, relative_std)

    in_fill = [*trials.in_gaps, *trials.in_outages]
    distances = [_distances(tester, trial.observed, trial) for trial in in_fill]
    remoteness = [
        prior.remoteness.in_gaps(
            codes, np.isfinite(trial.error), axes.days[trial.block.window.steps], reach
        )
        for trial, codes in zip(in_fill, distances, strict=True)
    ]
    in_gaps = TestedErrors(tester, in_fill, remoteness, reach)
    seasonal_variance = np.maximum(variance_in_time - _weather_variance(blind, prior), 0)
    validated = _validate(in_gaps, prior, trials.adjustment, by_site=False)
    at_observed = PlaceErrors(validated, prior, seasonal_variance)

    remoteness = [_remoteness_of_sites(tester, new_prior, trial) for trial in trials.at_sites]
    at_sites = TestedErrors(tester, trials.at_sites, remoteness)
    validated = _validate(at_sites, new_prior, trials.adjustment, by_site=not axes.space.is_dense)
    at_new = PlaceErrors(validated, new_prior, seasonal_variance)

    figures = report(in_gaps, at_observed, distances, len(trials.in_gaps), scale)
    return ErrorModel(at_observed, at_new, reach), figures


def _scales_of(axes: Axes, climatology: Climatology) -> Scales:
    time = axes.time
    days = axes.days if time is None or time.sample is None else axes.days[time.sample == 0]
    return Scales.of(
        spacing=axes.space.spacing(axes.inside),
        points=climatology.points if axes.space.located else None,
        step=1.0 if time is None else time.spacing,
        duration=float(np.ptp(days)),
        geographic=axes.space.geographic,
    )


def _distances(tester: Tester, observed: np.ndarray, trial: Trial) -> np.ndarray:
    places = trial.block.window.places
    return tester.axes.space.distances_to_data(~observed, places, tester.scales.spacing)


def _remoteness_of_sites(tester: Tester, prior: PriorErrors, trial: Trial) -> np.ndarray:
    """As for a prediction: from the nearest place that has any data, at a step that has some."""
    (codes,) = _distances(tester, np.atleast_2d(trial.observed.any(axis=(0, 1))), trial)
    return prior.remoteness.at(codes, np.array([SAME]))


def _fit_blind_prior(
    tester: Tester, blind: Sequence[Trial], relative_std: Maps | None
) -> PriorErrors:
    std = _rms_by_place(tester.axes, blind) if relative_std is None else relative_std
    prior = _fit_prior(tester, blind, std)
    if len(blind) > 1:  # a part of a long record, which had little say in the mean
        return prior
    return replace(prior, std=np.asarray(std) * _inflation(tester, prior.law.weights))


def _fit_prior(tester: Tester, trials: Sequence[Trial], std: Maps) -> PriorErrors:
    """``std`` (species, place or 1) need be right only up to a factor."""
    scaled = []
    for trial in trials:
        block_std = std[:, trial.block.window.places] if std.shape[1] > 1 else np.asarray(std)
        scaled.append(replace(trial, std=np.broadcast_to(block_std, trial.error.shape)))
    tested = TestedErrors(tester, scaled, [np.ones((1, 1, 1), np.float32)] * len(trials))
    modulations = tested.modulations("size", by_site=False)
    (law,) = tested.laws(modulations, np.zeros((len(std), 0)), lambda species, group: None)
    return PriorErrors(tester.scales, std, modulations, law)


def _overall_rms(trials: Sequence[Trial]) -> np.ndarray:
    """The root mean square of the errors, shape (species, 1)."""
    squares = sum(np.nansum(np.square(trial.error, dtype=float), axis=(0, 2)) for trial in trials)
    counts = sum(np.isfinite(trial.error).sum(axis=(0, 2)) for trial in trials)
    return np.asarray(np.sqrt(squares / np.maximum(counts, 1))[:, None], np.float32)


def _rms_by_place(axes: Axes, trials: Sequence[Trial]) -> np.ndarray:
    """The same, shape (species, place)."""
    squares = np.zeros(axes.shape[1:])
    counts = np.zeros(axes.shape[1:], np.float32)
    for trial in trials:
        places = trial.block.window.places
        squares[:, places] += np.nansum(np.square(trial.error, dtype=float), axis=0)
        counts[:, places] += np.isfinite(trial.error).sum(axis=0)
    overall = squares.sum(axis=1, keepdims=True) / counts.sum(axis=1, keepdims=True).clip(1)
    by_place = (squares + _PRIOR_VALUES * overall) / (counts + _PRIOR_VALUES)
    return np.asarray(np.sqrt(by_place), np.float32)


def _weather_variance(blind: Sequence[Trial], prior: PriorErrors) -> np.ndarray:
    """By species, the variance of the prior errors that passes too quickly to be a season."""
    is_quick = prior.scales.in_time < _SHORTEST_SEASON_DAYS
    quick_share = prior.law.weights[:, :, is_quick].sum(axis=(1, 2))
    return np.asarray(quick_share * np.square(_overall_rms(blind)[:, 0], dtype=float))


def _inflation(tester: Tester, weights: np.ndarray) -> np.ndarray:
    """Shape (species, 1): how much larger errors are than those about a mean that has seen them.

    A mean absorbs the share m of the variance, m being the mean correlation between two steps. It
    then errs by that share itself, so the variance grows by (1 + m) / (1 − m).
    """
    days = tester.axes.days
    stride = 1 + len(days) // _SAMPLED_STEPS
    lags = np.abs(days[::stride, None] - days).ravel() / tester.scales.step
    counts = np.bincount(lag_codes(lags), minlength=len(CODED_LAGS))
    by_scale = counts @ tester.scales.time_correlation(CODED_LAGS) / counts.sum()
    # What never changes is an offset that the mean has not absorbed.
    by_scale[np.isinf(tester.scales.in_time)] = 0
    absorbed = (weights.sum(axis=1) @ by_scale).clip(max=_MOST_ABSORBED)
    return np.asarray(np.sqrt((1 + absorbed) / (1 - absorbed))[:, None], np.float32)


def _validate(
    tested: TestedErrors, prior: PriorErrors, adjustment: Adjustment, by_site: bool
) -> ValidatedErrors:
    modulations = tested.modulations(adjustment, by_site)
    n_species = len(modulations)
    remoteness = np.zeros((n_species, len(_REMOTENESS_QUANTILES)))
    divides = np.zeros((n_species, 1))
    # The errors' variance over the prior's: near data, deep in gaps, and at the limit.
    shares = np.ones((n_species, 3))
    for species, (table, modulation) in enumerate(zip(tested.tables, modulations, strict=True)):
        if not len(table.error):
            continue
        remoteness[species] = np.quantile(table.remoteness, _REMOTENESS_QUANTILES)
        divide, at_limit = np.quantile(table.remoteness, [_DIVIDING_QUANTILE, _AT_LIMIT_QUANTILE])
        divides[species] = divide
        cells = table.circumstances(tested.axes)
        variance = np.square(table.std * modulation.factor(cells), dtype=float)
        prior_variance = prior.variance(species, cells, table.places)
        parts = table.remoteness <= divide, table.remoteness >= divide, table.remoteness >= at_limit
        for k, part in enumerate(parts):
            if prior_variance[part].any():
                shares[species, k] = min(1, variance[part].sum() / prior_variance[part].sum())

    def fallback(species: int, group: int) -> np.ndarray:
        return _kriged_correlation(prior, species, shares[species, group])

    near, deep = tested.laws(modulations, divides, fallback)
    return ValidatedErrors(
        modulations,
        near,
        deep,
        remoteness.clip(0, _HIGHEST_LIMIT),
        shares[:, 2],
        adjustment != "nothing",
    )


def _kriged_correlation(prior: PriorErrors, species: int, share: float) -> np.ndarray:
    """At the `probe_lags`, for errors that have this ``share`` of the prior errors' variance.

    Kriging removes the broad scales first. So at short lags its errors keep the variogram of the
    prior errors, until that reaches their own variance.
    """
    space_lags, time_lags = probe_lags(prior.scales)
    weights = prior.law.weights[species]
    variogram = 1 - prior.scales.space_correlation(space_lags) @ weights.sum(axis=1)
    in_space = 1 - np.minimum(variogram, share) / max(share, np.finfo(float).tiny)
    in_time = prior.scales.time_correlation(time_lags) @ weights.sum(axis=0)
    in_time[1:] *= _FALLBACK_PERSISTENCE
    return np.outer(in_space, in_time)
