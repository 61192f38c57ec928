"""What is settled before a method sees the data: errors, outliers, covariates and units."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xstpca._runtime import warn
from xstpca.blocks.reading import read_windows
from xstpca.layout.cube import Block, maps_of
from xstpca.layout.labels import Labels
from xstpca.layout.scaling import LOGS
from xstpca.layout.screen import Screen
from xstpca.methods.fit_data import FitData
from xstpca.methods.local.regression import fit_regression
from xstpca.methods.modes import Diagnostics, species_figures
from xstpca.validation.screening import fit_screen

# Outliers matter if they hold this share of a species' variance, or make up this share of values.
_HARMFUL_VARIANCE_SHARE = 0.01
_HARMFUL_COUNT_SHARE = 0.002
# Large data may hide one outside their sample. It shows as an extreme that lies this many times
# the sample's range beyond it.
_FAR_EXTREME_RANGES = 1.0
# The bulk of the values, which a few spikes do not move. By judgement it is wide if its ends differ
# by the first factor, and skewed if its upper half is longer than its lower by the second.
_BULK_QUANTILES = (0.02, 0.5, 0.98)
_WIDE_RATIO = 5
_SKEWED_RATIO = 3
_MOST_LISTED = 5


def _sample_of(array: Any, fit_data: FitData) -> list[np.ndarray]:
    return read_windows(array, [block.window for block in fit_data.sample])


def settle_errors(fit_data: FitData) -> None:
    """Give the sample its error variances. One that is missing is taken to be the median."""
    cube = fit_data.cube
    if cube.errors is None:
        return
    by_species: list[list[np.ndarray]] = [[] for _ in cube.axes.species]
    for block, errors in zip(fit_data.sample, _sample_of(cube.errors, fit_data), strict=True):
        for species, known in enumerate(by_species):
            is_known = np.isfinite(block.values[:, species] + errors[:, species])
            known.append(errors[:, species][is_known])
    known_errors = [np.concatenate(known) for known in by_species]
    if not any(errors.size for errors in known_errors):
        raise ValueError("errors has no value where the data have one. Check it, or leave it out.")
    typical = np.array([np.median(errors) if errors.size else 0.0 for errors in known_errors])
    cube = fit_data.cube  # which now has its domain
    fit_data.cube = replace(cube, scaling=replace(cube.scaling, typical_error=typical))
    parts = zip(*(_sample_of(array, fit_data) for array in (cube.values, cube.errors)), strict=True)
    variances = [fit_data.cube.scaling.error_variance(*part) for part in parts]
    blocks = zip(fit_data.sample, variances, strict=True)
    fit_data.sample = [replace(block, error_variance=variance) for block, variance in blocks]


@dataclass(frozen=True)
class Screening:
    """The ``screen``, the outliers of each species, and whether they would have swayed the fit.

    ``suits_logs`` if harmful ones may be no more than the long tail of positive values.
    """

    screen: Screen
    counts: np.ndarray
    is_harmful: bool
    suits_logs: bool = False


def screen_outliers(fit_data: FitData) -> Screening:
    """Find the outliers and, for a robust fit, take them out of the sample.

    Further passes over large data are screened only where that matters, since it takes time.
    """
    axes = fit_data.axes
    survey = fit_data.survey
    screen = fit_screen(axes, fit_data.sample, survey, fit_data.settings.is_robust)
    n_species = len(axes.species)
    if not screen.drops_outliers:
        return Screening(screen, np.zeros(n_species, int), is_harmful=False)
    cleaned = [_without_outliers(block, screen, fit_data) for block in fit_data.sample]
    before = _by_species(fit_data.sample)
    after = _by_species(cleaned)
    n_values = survey.by_step.sum(axis=0)
    shares = np.array(
        [1 - len(b) / len(a) if len(a) else 0 for a, b in zip(before, after, strict=True)]
    )
    is_harmful = any(map(_is_harmful, before, after, survey.extremes.T))
    counts = np.rint(shares * n_values).astype(int)
    if is_harmful or (fit_data.is_small and counts.any()):
        fit_data.rescale(replace(fit_data.cube.scaling, screen=screen), cleaned)
        counts = n_values - fit_data.survey.by_step.sum(axis=0)
    fit_data.sample = cleaned
    is_untransformed = not any(fit_data.cube.scaling.transforms)
    suits_logs = is_harmful and is_untransformed and all(map(_suits_logs, before))
    return Screening(screen, counts, is_harmful, suits_logs)


def _suits_logs(values: np.ndarray) -> bool:
    """Whether they are positive, and skewed over a wide range."""
    if not len(values) or values.min() <= 0:
        return False
    low, middle, high = np.quantile(values, _BULK_QUANTILES)
    return bool(high > _WIDE_RATIO * low and high - middle > _SKEWED_RATIO * (middle - low))


def _without_outliers(block: Block, screen: Screen, fit_data: FitData) -> Block:
    is_outlier = [
        test.outliers(maps_of(block, species, fit_data.axes))
        for species, test in enumerate(screen.by_species)
    ]
    return replace(block, values=np.where(np.stack(is_outlier, axis=1), np.nan, block.values))


def _by_species(blocks: list[Block]) -> list[np.ndarray]:
    return [
        np.concatenate([values[np.isfinite(values)] for values in of_species])
        for of_species in zip(*(block.values.swapaxes(0, 1) for block in blocks), strict=True)
    ]


def _is_harmful(before: np.ndarray, after: np.ndarray, extremes: np.ndarray) -> bool:
    """From a species' sample with and without its outliers, and the extremes of all its data."""
    if not len(after):
        return False
    margin = _FAR_EXTREME_RANGES * np.ptp(before)
    return bool(
        len(before) - len(after) > _HARMFUL_COUNT_SHARE * len(before)
        or after.var() < (1 - _HARMFUL_VARIANCE_SHARE) * before.var()
        or extremes[0] < before.min() - margin
        or extremes[1] > before.max() + margin
    )


def warn_of_outliers(screening: Screening, species: tuple[str, ...]) -> None:
    counts = screening.counts
    if not (screening.is_harmful and counts.any()):
        return
    names = [f'"{name}"' for name, count in zip(species, counts, strict=True) if count]
    tests = screening.screen.by_species
    where = ", counting the spoilt edges of clouds" * any(test.cloud_edges for test in tests)
    subject = "1 outlier was" if counts.sum() == 1 else f"{counts.sum():,} outliers were"
    advice = ' The values are positive and skewed, so try pretransform="log10" first.'
    warn(
        f"{subject} found in {', '.join(names[:_MOST_LISTED])}{where}. Outliers are left out of "
        "the fit and of the estimates beside them, and still come back as observed. See "
        f"model.outliers(), or pass robust=False to use them.{advice * screening.suits_logs}"
    )


def regress_on_covariates(fit_data: FitData) -> None:
    """From now on, take the effect of the covariates that vary in time off the data."""
    if fit_data.cube.covariates is None:
        return
    covariates = _sample_of(fit_data.cube.covariates, fit_data)
    if not np.any([np.isfinite(layers).any(axis=(0, 2)) for layers in covariates], axis=0).all():
        raise ValueError(
            f"Of the covariates {', '.join(fit_data.side_data.varying)}, one has no value at the "
            "times and places of the data. Check it, or leave it out."
        )
    regression = fit_regression(fit_data, covariates)
    scaling = replace(fit_data.cube.scaling, regression=regression)
    sample = [
        replace(block, values=block.values - scaling.offset(layers))
        for block, layers in zip(fit_data.sample, covariates, strict=True)
    ]
    fit_data.rescale(scaling, sample)


def have_different_units(labels: Labels, transforms: tuple[str | None, ...]) -> bool:
    """Whether the species' own attributes, or their coordinate "units", say so."""
    if all(transform in LOGS for transform in transforms):  # a log turns units into an offset
        return False
    units = [variable.attrs.get("units") for variable in labels.variables]
    for name in {"units", "unit"} & set(labels.coords.variables):
        if labels.coords[name].dims == (labels.roles.species,):
            units = labels.coords[name].values.tolist()
    return len({str(unit).strip().lower() for unit in units if unit}) > 1


def warn_of_empty_stations(fit_data: FitData, labels: Labels) -> None:
    """Without a mask, they are outside the domain."""
    axes = fit_data.axes
    if axes.space.is_dense or not axes.space.located or axes.inside.all():
        return
    empty = np.flatnonzero(~axes.inside)
    (dim,) = labels.roles.space
    names = labels.coords[dim].values if dim in labels.coords else np.arange(axes.space.size)
    listing = ", ".join(map(str, names[empty[:_MOST_LISTED]])) + ", ..." * (
        len(empty) > _MOST_LISTED
    )
    subject = "1 station has" if len(empty) == 1 else f"{len(empty)} stations have"
    warn(
        f"{subject} a position and no data ({listing}), and will stay NaN. To have such stations "
        f'filled from the others, pass mask=data["{labels.roles.x}"].notnull().'
    )


def diagnostics(screening: Screening, fit_data: FitData) -> Diagnostics:
    """The outliers, and the slope on each covariate that varies in time."""
    axes = fit_data.axes
    thresholds = np.array([test.threshold for test in screening.screen.by_species])
    figures = species_figures(axes, {"outlier_threshold": thresholds})
    if screening.screen.drops_outliers:
        figures["n_outliers"] = int(screening.counts.sum())
    regression = fit_data.cube.scaling.regression
    names = list(fit_data.side_data.varying)
    # A covariate that is given by species has several slopes, and no one name for them.
    if regression is not None and len(regression.centre) == len(names):
        slopes = regression.slopes if axes.has_species else regression.slopes[0]
        figures["covariate"] = ("covariate",), names
        figures["covariate_slope"] = ("species", "covariate")[-slopes.ndim :], slopes
    return figures
