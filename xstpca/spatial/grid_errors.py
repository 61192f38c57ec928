"""The size of the error in a grid's gaps, learnt from held-out values.

The log of the standard deviation is linear in a few features: chiefly the distance to the nearest
observation, in which it can only rise.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, optimize

from xstpca._stored import stored
from xstpca.validation.metrics import Z90

# Distances are told apart up to this many pixels; a step without data counts as this far.
FARTHEST = 64
_KNOTS = np.log2([1, 2, 4, 8, 16, 32, FARTHEST])
_RISES = len(_KNOTS) - 1
# For the intercept, each doubling of distance, and the features after `distance` in `Situation`.
_PRIOR = np.array([0.0, *[0.1] * _RISES, 0.0, 0.5, 0.3, 0.0])
_BOUNDS = [(None, None), *[(0.01, 1.0)] * _RISES, (0.0, 2.0), (0.0, 1.5), (0.0, 1.0), (-2.0, 0.0)]
_MOST_VALUES = 30_000


@dataclass(frozen=True)
class Situation:
    """What is known of cells, in arrays that broadcast together.

    ``distance`` is log₂ of the pixels to the nearest observation, and ``isolation`` from 0 to 1
    says how far the steps before and after are from having one. ``spread`` and ``unrest`` are the
    logs of the residuals' usual size at the pixel and at the step. ``company`` is the share of the
    other variables that are observed.
    """

    distance: np.ndarray
    isolation: np.ndarray
    spread: np.ndarray
    unrest: np.ndarray
    company: np.ndarray

    def rest(self) -> list[np.ndarray]:
        return [self.isolation, self.spread, self.unrest, self.company]

    def table(self, chosen: np.ndarray) -> np.ndarray:
        """The features of the ``chosen`` cells, shape (cell, feature)."""
        rises = (self.distance[chosen][:, None] - _KNOTS[:-1]).clip(0, 1)
        rest = [np.broadcast_to(own, chosen.shape)[chosen] for own in self.rest()]
        return np.column_stack([np.ones(len(rises)), rises, *rest])


def situation(
    residual: np.ndarray,
    shape: tuple[int, ...],
    wraps: bool,
    links: np.ndarray,
    spread: np.ndarray,
    company: np.ndarray,
) -> Situation:
    """From one variable's ``residual`` (time, pixel), in units of its ``spread`` (pixel,)."""
    gaps = np.isnan(residual)
    distance = np.full(gaps.shape, FARTHEST, np.float32)
    margin = min(FARTHEST, shape[1]) if wraps else 0
    for own, missing in zip(distance, gaps, strict=True):
        if not missing.all():
            padded = np.pad(missing.reshape(shape), ((0, 0), (margin, margin)), mode="wrap")
            own[...] = ndimage.distance_transform_edt(padded)[:, margin : margin + shape[1]].ravel()
    distance = np.log2(distance.clip(0.5, FARTHEST))
    nearness = 1 - (distance + 1) / np.float32(_KNOTS[-1] + 1)
    strength = links[1:-1, None].clip(max=1).astype(np.float32)
    isolation = np.ones_like(distance)
    isolation[1:] -= strength * nearness[:-1] / 2
    isolation[:-1] -= strength * nearness[1:] / 2
    isolation *= ~gaps * np.float32(-0.5) + 1
    count = gaps.shape[1] - gaps.sum(axis=1)
    # Few pixels say little of a step, so they are pooled with the usual level of 0.8.
    usual = 0.05 * count.max() + 2
    unrest = (np.nansum(np.abs(residual), axis=1) + 0.8 * usual) / (count + usual)
    return Situation(distance, isolation, np.log(spread), np.log(unrest / 0.8)[:, None], company)


@stored("grid-errors")
class GridErrors:
    weights: np.ndarray

    def std(self, cells: Situation) -> np.ndarray:
        rises = self.weights[1 : 1 + _RISES]
        curve = np.cumsum([self.weights[0], *rises])
        # At an observed cell the curve goes on falling for one more halving.
        log = np.interp(cells.distance, [-1, *_KNOTS], [curve[0] - rises[0], *curve])
        for weight, feature in zip(self.weights[1 + _RISES :], cells.rest(), strict=True):
            log += weight * feature
        return np.asarray(np.exp(log, out=log))

    def std_of(self, table: np.ndarray) -> np.ndarray:
        return np.asarray(np.exp(table @ self.weights))


def interval_scale(errors: np.ndarray) -> float:
    """The standard deviation at which 90% intervals hold 90% of ``errors``."""
    return float(np.quantile(np.abs(errors), 0.9) / Z90)


def fit_errors(table: np.ndarray, errors: np.ndarray, fallback: float) -> GridErrors:
    """Fit by Laplace likelihood, which outliers do not sway; then scale to 90% coverage.

    With next to no held-out values, the deviation is about ``fallback`` at a middling distance.
    """
    weights = _PRIOR.copy()
    size = interval_scale(errors) if len(errors) >= 10 else 0.0
    if not size > 0:
        weights[0] = np.log(max(fallback, 1e-30)) - 0.2
        return GridErrors(weights)
    stride = -(-len(errors) // _MOST_VALUES)
    features, sizes = table[::stride], np.abs(errors[::stride]) / size
    centre = np.append(0, features[:, 1:].mean(axis=0))
    centred, pull = features - centre, np.append(0, np.full(len(weights) - 1, 0.02))

    def cost(own: np.ndarray) -> tuple[float, np.ndarray]:
        log = centred @ own
        ratio, apart = sizes * np.exp(-log), own - _PRIOR
        value = np.mean(log + ratio) + pull @ apart**2 / 2
        return float(value), centred.T @ (1 - ratio) / len(log) + pull * apart

    limits = {"ftol": 1e-14, "gtol": 1e-9}
    weights = optimize.minimize(cost, weights, jac=True, bounds=_BOUNDS, options=limits).x
    weights[0] -= centre @ weights
    weights[0] += np.log(interval_scale(errors / np.exp(table @ weights)))
    return GridErrors(weights)
