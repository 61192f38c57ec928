"""The one calibration: held-out values scale a method's variance, and tell the errors to expect.

A method supplies a `HeldOut`. Its variance is a kriging variance for stations, and the regression
of `error_features` for grids.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from xstpca._stored import stored
from xstpca.validation import metrics

#: So many held-out values of one species count as much as the verdict on all species.
PRIOR_VALUES = 30
# So many of all species count as much as the variance that the model claims.
_PRIOR_POOLED = 2
# The model is taken to explain at least this share of the error, which keeps the ratio finite.
_LEAST_EXPLAINED = 1e-3
# A correction's gain is expected to be 1, give or take this much.
_GAIN_PRIOR_STD = 0.5
_FIGURES = ("rmse", "mae", "crps", "coverage")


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
    def of_errors(cls, species: int, errors: np.ndarray, std: np.ndarray) -> HeldOut:
        """From the errors that remain of one species after any correction."""
        count = len(errors)
        return cls(np.full(count, species), np.zeros(count, int), errors, np.zeros(count), std**2)

    @classmethod
    def join(cls, parts: Sequence[HeldOut]) -> HeldOut:
        parts = [cls.of_errors(0, np.zeros(0), np.zeros(0)), *parts]
        columns = ([getattr(part, column.name) for part in parts] for column in fields(cls))
        return cls(*map(np.concatenate, columns))

    @property
    def errors(self) -> np.ndarray:
        return np.asarray(self.residual - self.correction)

    def means(self, n_groups: int, n_species: int) -> np.ndarray:
        """Mean squared error, mean variance and count, each of shape (group, species)."""
        cell = self.group * n_species + self.species
        count = np.bincount(cell, minlength=n_groups * n_species)
        means = [
            np.bincount(cell, term, len(count)) / np.maximum(count, 1)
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
    def none(cls, *shape: int) -> ErrorScale:
        return cls(np.ones((*shape, 1)), np.zeros((*shape, 1)))

    @classmethod
    def fit(
        cls, squares: np.ndarray, variance: np.ndarray, count: np.ndarray, prior: float
    ) -> ErrorScale:
        """From the mean squared errors and mean variances (..., species) of `count` cases each."""
        tested = (count > 0) & (squares + variance > 0)
        # The share that the model misses is bounded, so one species cannot swamp the others.
        missed = np.divide(
            squares - variance, np.maximum(squares, variance), np.zeros(count.shape), where=tested
        )
        total = count.sum(axis=-1, keepdims=True)
        pooled = (count * missed).sum(axis=-1, keepdims=True) / np.maximum(total, 1)
        ratio = np.where(pooled > 0, 1 / np.maximum(1 - pooled, _LEAST_EXPLAINED), 1 + pooled)
        ratio = (total * ratio + _PRIOR_POOLED) / (total + _PRIOR_POOLED)
        wanted = (count * squares + prior * ratio * variance) / (count + prior)
        shrinkage = np.minimum(wanted / np.where(variance > 0, variance, np.inf), 1)
        factor = np.where(tested, shrinkage, ratio)
        return cls(factor[..., None], np.maximum(wanted - variance, 0)[..., None])

    def plus(self, extra: np.ndarray) -> ErrorScale:
        return replace(self, extra=self.extra + extra)


@dataclass(frozen=True)
class Calibration:
    """The ``gain`` (species,) of the correction, the variance's ``scale``, and both applied."""

    gain: np.ndarray
    scale: ErrorScale
    held_out: HeldOut


def calibrate(held_out: HeldOut, n_groups: int, n_species: int) -> Calibration:
    gain = _gain(held_out, n_species)
    held_out = replace(held_out, correction=held_out.correction * gain[held_out.species])
    squares, variance, count = held_out.means(n_groups, n_species)
    scale = ErrorScale.fit(squares, variance, count, PRIOR_VALUES)
    cell = held_out.group, held_out.species, 0
    scaled = scale.factor[cell] * held_out.variance + scale.extra[cell]
    return Calibration(gain, scale, replace(held_out, variance=scaled))


def _gain(held_out: HeldOut, n_species: int) -> np.ndarray:
    """The slope of the residuals on the corrections, from 0 to 1."""

    def by_species(terms: np.ndarray | None) -> np.ndarray:
        return np.bincount(held_out.species, terms, n_species)

    residual_variance = by_species(held_out.residual**2) / np.maximum(by_species(None), 1)
    prior = residual_variance / _GAIN_PRIOR_STD**2
    products = by_species(held_out.residual * held_out.correction)
    squares = by_species(held_out.correction**2)
    slope = np.divide(products + prior, squares + prior, np.ones(n_species), where=squares > 0)
    return np.asarray(slope.clip(0, 1))


def interval_scale(errors: np.ndarray) -> float:
    """The standard deviation at which 90% intervals hold 90% of ``errors``."""
    return float(np.quantile(np.abs(errors), 0.9) / metrics.Z90)


def expected_errors(held_out: HeldOut, unit: float) -> dict[str, Any]:
    """The figures of ``model.diagnostics``. ``unit`` is that of the working scale."""
    figures = metrics.measure(held_out.errors * unit, np.sqrt(held_out.variance) * unit)
    return {f"expected_{name}": figures[name] for name in _FIGURES}


def expected_errors_by_species(
    parts: Sequence[HeldOut], units: np.ndarray, names: Sequence[str]
) -> dict[str, Any]:
    """The same with each species in its own units, and all counting alike."""
    each = list(map(expected_errors, parts, units))
    figures: dict[str, Any] = {key: float(np.mean([one[key] for one in each])) for key in each[0]}
    rmse = np.array([one["expected_rmse"] for one in each])
    figures["expected_rmse"] = float(np.sqrt(np.mean(rmse**2)))
    if len(each) > 1:
        figures["expected_rmse_by_species"] = ("species", rmse)
        figures["species"] = ("species", np.array(names))
    return figures
