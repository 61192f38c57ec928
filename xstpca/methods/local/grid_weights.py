"""How much each value of a grid counts, where the user gave the variance of its own error."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xstpca.layout.cube import Block
from xstpca.methods.local.grid_settings import LocalSettings

# The weights and the variance that they rest on settle within a few rounds.
_SCORING_ROUNDS = 8
# Errors that were overstated leave the residuals this share of their variance. A judgement.
_LEAST_VARIANCE_SHARE = 0.05
# A guard for residuals that are all zero.
_LEAST_VARIANCE = 1e-60


@dataclass(frozen=True)
class OwnErrors:
    """One variable's error ``variance`` (time, pixel), and its median spread over the domain."""

    variance: np.ndarray
    typical_spread: float

    def nugget_std(self, settings: LocalSettings, spread: np.ndarray) -> np.ndarray:
        """By pixel, the deviation of the noise that every observation has besides."""
        typical = self.typical_spread * (settings.field.smoothing * settings.variance) ** 0.5
        return typical * (spread.astype(float) / self.typical_spread) ** settings.evenness

    def taken_off(
        self, anomaly: np.ndarray, field: np.ndarray, nugget_std: np.ndarray
    ) -> np.ndarray:
        """The ``anomaly`` less the expected error: its share of what the ``field`` leaves."""
        share = self.variance / (self.variance + nugget_std**2)
        return np.asarray(anomaly - share * (anomaly - field), anomaly.dtype)


@dataclass(frozen=True)
class Weighting:
    """Weights ``typical_variance`` / (``residual_variance`` + error variance), which average 1.

    Both have an entry for each variable. The second is what the residuals would have without the
    observations' own errors.
    """

    residual_variance: np.ndarray
    typical_variance: np.ndarray

    @classmethod
    def of(cls, residuals: Sequence[Block]) -> Weighting:
        """From blocks that carry their ``error_variance``."""
        by_variable = []
        for k in range(residuals[0].values.shape[1]):
            squares = []
            error_variances = []
            for block in residuals:
                assert block.error_variance is not None
                is_observed = ~np.isnan(block.values[:, k])
                squares.append(block.values[:, k][is_observed] ** 2)
                error_variances.append(block.error_variance[:, k][is_observed])
            by_variable.append(_variances(np.concatenate(squares), np.concatenate(error_variances)))
        return cls(*np.transpose(by_variable))

    def weights(self, error_variance: np.ndarray, variable: int) -> np.ndarray:
        total_variance = self.residual_variance[variable] + error_variance
        return np.asarray(self.typical_variance[variable] / total_variance)


def weights_of(block: Block, weighting: Weighting | None) -> list[np.ndarray | None]:
    """For each variable, shape (time, pixel); None where all values count alike."""
    variables = range(block.values.shape[1])
    if weighting is None or block.error_variance is None:
        return [None for _ in variables]
    return [weighting.weights(block.error_variance[:, k], k) for k in variables]


def _variances(squares: np.ndarray, error_variance: np.ndarray) -> tuple[float, float]:
    """By Fisher scoring, the likeliest v if residuals have the variance v + ``error_variance``.

    Also the harmonic mean of that sum.
    """
    if not squares.size:
        return 1.0, 1.0
    variance = squares.mean() + _LEAST_VARIANCE
    for _ in range(_SCORING_ROUNDS):
        information = (variance + error_variance) ** -2.0
        mean_square = np.average(squares, weights=information)
        excess = mean_square - np.average(error_variance, weights=information)
        variance = max(excess, _LEAST_VARIANCE_SHARE * mean_square) + _LEAST_VARIANCE
    return float(variance), float(1 / np.mean(1 / (variance + error_variance)))
