"""Held-out values set the gain of a station field's correction, and scale its kriging variance."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from xstpca._stored import stored
from xstpca.validation import metrics

# A species' scale leans on that of all species as if it were so many more held-out values.
PRIOR_VALUES = 30
# That in turn leans on the variance that the model claims, as if it were so many more.
_PRIOR_POOLED = 2
# The model is taken to explain at least this share of the error, which keeps the ratio finite.
_LEAST_EXPLAINED = 1e-3
# A correction's gain is expected to be 1, give or take this much.
_GAIN_PRIOR_STD = 0.5
# The coverage that error bars are scaled to, which is that of `metrics.Z90`.
_COVERAGE = 0.9


@dataclass(frozen=True)
class HeldOut:
    """Hidden values, one entry each, and what a fit that had not seen them made of them.

    ``residual`` is data minus modes, ``correction`` the local field's estimate of that, and
    ``variance`` what is claimed for its error. Each ``group`` of gaps is scaled on its own.
    """

    species: np.ndarray
    group: np.ndarray
    residual: np.ndarray
    correction: np.ndarray
    variance: np.ndarray

    @classmethod
    def at(
        cls,
        hidden: np.ndarray,
        *,
        residual: np.ndarray,
        variance: np.ndarray,
        correction: np.ndarray | float = 0.0,
        group: np.ndarray | int = 0,
    ) -> HeldOut:
        """From arrays that broadcast to the mask ``hidden`` (time, species, place)."""
        usable = hidden & np.isfinite(residual + correction + variance)

        def entries(values: np.ndarray | float) -> np.ndarray:
            return np.asarray(np.broadcast_to(values, usable.shape)[usable])

        species = np.nonzero(usable)[1]
        groups = entries(group).astype(int)
        return cls(species, groups, entries(residual), entries(correction), entries(variance))

    @classmethod
    def join(cls, batches: Sequence[HeldOut]) -> HeldOut:
        empty = cls(*np.zeros((len(fields(cls)), 0), int))  # there may be no batches
        columns = [
            np.concatenate([getattr(batch, column.name) for batch in (empty, *batches)])
            for column in fields(cls)
        ]
        return cls(*columns)

    @property
    def errors(self) -> np.ndarray:
        return np.asarray(self.residual - self.correction)

    def means(self, n_groups: int, n_species: int) -> np.ndarray:
        """Mean squared error, mean variance and count, each of shape (group, species)."""
        bins = self.group * n_species + self.species
        count = np.bincount(bins, minlength=n_groups * n_species)
        means = [
            np.bincount(bins, term, len(count)) / np.maximum(count, 1)
            for term in (self.errors**2, self.variance)
        ]
        return np.reshape([*means, count], (3, n_groups, n_species))


@stored("error_scale")
class ErrorScale:
    """Turns the model's variance v into factor·v + extra. Both have shape (..., species, 1).

    Modes that overfit add an error of their own, so a shortfall is added and not multiplied.
    """

    factor: np.ndarray
    extra: np.ndarray

    @classmethod
    def identity(cls, *shape: int) -> ErrorScale:
        return cls(np.ones((*shape, 1)), np.zeros((*shape, 1)))

    @classmethod
    def fit(
        cls, mse: np.ndarray, variance: np.ndarray, count: np.ndarray, prior_count: float
    ) -> ErrorScale:
        """From the mean squared errors and mean variances (..., species) of `count` values each.

        Each species leans on the ratio of the two in all species, by `prior_count` values.
        """
        is_tested = (count > 0) & (mse + variance > 0)
        # The share that the model misses is bounded, so one species cannot swamp the others.
        missed_share = np.divide(
            mse - variance, np.maximum(mse, variance), np.zeros(count.shape), where=is_tested
        )
        total_count = count.sum(axis=-1, keepdims=True)
        pooled = (count * missed_share).sum(axis=-1, keepdims=True) / np.maximum(total_count, 1)
        # From the pooled share back to a ratio of squared error to variance.
        ratio = np.where(pooled > 0, 1 / np.maximum(1 - pooled, _LEAST_EXPLAINED), 1 + pooled)
        ratio = (total_count * ratio + _PRIOR_POOLED) / (total_count + _PRIOR_POOLED)
        target = (count * mse + prior_count * ratio * variance) / (count + prior_count)
        shrinkage = np.minimum(target / np.where(variance > 0, variance, np.inf), 1)
        factor = np.where(is_tested, shrinkage, ratio)
        shortfall = np.maximum(target - variance, 0)
        return cls(factor[..., None], shortfall[..., None])

    def plus(self, extra: np.ndarray) -> ErrorScale:
        return replace(self, extra=self.extra + extra)


@dataclass(frozen=True)
class Calibration:
    """The ``gain`` (species,) of the correction, and the variance's ``scale``."""

    gain: np.ndarray
    scale: ErrorScale


def calibrate(held_out: HeldOut, n_groups: int, n_species: int) -> Calibration:
    gain = _gain(held_out, n_species)
    held_out = replace(held_out, correction=held_out.correction * gain[held_out.species])
    mse, variance, count = held_out.means(n_groups, n_species)
    return Calibration(gain, ErrorScale.fit(mse, variance, count, PRIOR_VALUES))


def _gain(held_out: HeldOut, n_species: int) -> np.ndarray:
    """The slope of the residuals on the corrections, drawn towards 1 and kept from 0 to 1."""

    def sum_by_species(terms: np.ndarray) -> np.ndarray:
        return np.bincount(held_out.species, terms, n_species)

    count = np.bincount(held_out.species, minlength=n_species)
    residual_variance = sum_by_species(held_out.residual**2) / np.maximum(count, 1)
    ridge = residual_variance / _GAIN_PRIOR_STD**2
    products = sum_by_species(held_out.residual * held_out.correction)
    squares = sum_by_species(held_out.correction**2)
    slope = np.divide(products + ridge, squares + ridge, np.ones(n_species), where=squares > 0)
    return np.asarray(slope.clip(0, 1))


def interval_scale(errors: np.ndarray) -> float:
    """The standard deviation at which 90% intervals hold 90% of ``errors``."""
    return float(np.quantile(np.abs(errors), _COVERAGE) / metrics.Z90)
