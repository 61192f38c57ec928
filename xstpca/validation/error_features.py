"""The size of the error in a grid's gaps, learnt from held-out values.

The log of the standard deviation is linear in a few features: chiefly the distance to the nearest
observation, in which it can only rise.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from xstpca._stored import stored
from xstpca.validation.calibration import interval_scale

# Distances are told apart up to this many pixels; a step without data counts as this far.
FARTHEST = 64
_KNOTS = np.log2([1, 2, 4, 8, 16, 32, FARTHEST])
_RISES = len(_KNOTS) - 1
# By squared distance: its doublings from one pixel, and a nearness from 1 down to 0.
_DOUBLINGS = np.log2(np.arange(FARTHEST**2 + 1).clip(0.25)) / 2
_NEARNESS = np.float32(1 - (_DOUBLINGS + 1) / (_KNOTS[-1] + 1))
# For the intercept, each doubling of distance, and the rest of the `ErrorFeatures`.
_PRIOR = np.array([0.0, *[0.1] * _RISES, 0.0, 0.7, 0.3, 0.3, 0.0])
N_FEATURES = len(_PRIOR)
_BOUNDS = [(None, None), *[(0.01, 1)] * _RISES, (0, 2), (0, 1.5), (0, 1), (0, 1), (-2, 0)]
_MOST_VALUES, _FEW_STEPS = 30_000, 20


@dataclass(frozen=True)
class ErrorFeatures:
    """What is known of cells, in arrays that broadcast together.

    ``distance`` is the square of that to the nearest observation, and ``isolation`` from 0 to 1
    says how far the steps before and after are from having one. ``spread`` and ``unrest`` are the
    logs of the residuals' usual size at the pixel and at the step, and ``grain`` that of their
    differences between pixels. ``company`` is the share of the other variables that are observed.
    """

    distance: np.ndarray
    isolation: np.ndarray
    spread: np.ndarray
    unrest: np.ndarray
    grain: np.ndarray
    company: np.ndarray

    def rest(self) -> list[np.ndarray]:
        return [self.isolation, self.spread, self.unrest, self.grain, self.company]

    def table(self, chosen: np.ndarray) -> np.ndarray:
        """The features of the ``chosen`` cells, shape (cell, feature)."""
        rises = (_DOUBLINGS[self.distance[chosen], None] - _KNOTS[:-1]).clip(0, 1)
        rest = [np.broadcast_to(own, chosen.shape)[chosen] for own in self.rest()]
        return np.column_stack([np.ones(len(rises)), rises, *rest])


def situation(
    residual: np.ndarray,
    shape: tuple[int, ...],
    wraps: bool,
    links: np.ndarray,
    spread: np.ndarray,
    company: np.ndarray,
) -> ErrorFeatures:
    """From one variable's ``residual`` (time, pixel), in units of its ``spread`` (pixel,)."""
    from xstpca.validation import distance_kernel

    gaps = np.isnan(residual).reshape(-1, *shape)
    distance = np.empty(gaps.shape, np.int16)
    distance_kernel.squared_distance(gaps, FARTHEST, wraps, distance)
    distance = distance.reshape(residual.shape)
    nearness, strength = _NEARNESS.take(distance), np.float32(links[1:-1, None].clip(max=1) / 2)
    isolation = np.ones_like(nearness)
    isolation[1:] -= strength * nearness[:-1]
    isolation[:-1] -= strength * nearness[1:]
    isolation *= np.float32(0.5) + np.float32(0.5) * (distance > 0)
    maps = residual.reshape(-1, *shape)[:, :: 1 + shape[0] // 64]  # some rows are enough
    across = np.diff(maps, axis=2 if shape[1] > 1 else 1).reshape(len(maps), -1)
    return ErrorFeatures(
        distance,
        isolation,
        np.log(spread),
        _size(maps.reshape(len(maps), -1)),
        _size(across),
        company,
    )


def _size(values: np.ndarray) -> np.ndarray:
    """The log of each step's mean magnitude. A step with few values leans on the others."""
    magnitude = np.abs(values)
    count, total = (magnitude >= 0).sum(axis=1), np.fmax(magnitude, 0).sum(axis=1, dtype=float)
    usual, weight = (total.sum() + 1) / (count.sum() + 2), 0.05 * count.max() + 2
    return np.asarray(np.log((total + weight * usual) / (count + weight))[:, None])


@stored("grid-errors")
class GridErrors:
    weights: np.ndarray

    def std(self, cells: ErrorFeatures) -> np.ndarray:
        rises = self.weights[1 : 1 + _RISES]
        curve = np.cumsum([self.weights[0], *rises])
        # At an observed cell the curve goes on falling for one more halving.
        curve = np.interp(_DOUBLINGS, [-1, *_KNOTS], [curve[0] - rises[0], *curve])
        log = curve.astype(np.float32).take(cells.distance)
        for weight, feature in zip(self.weights[1 + _RISES :], cells.rest(), strict=True):
            log += np.float32(weight) * feature.astype(np.float32, copy=False)
        return np.asarray(np.exp(log, out=log))

    def std_of(self, table: np.ndarray) -> np.ndarray:
        return np.asarray(np.exp(table @ self.weights))


def _laplace_fit(table: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Weights by Laplace likelihood, which outliers do not sway, drawn a little to the prior."""
    centre = np.append(0, table[:, 1:].mean(axis=0))
    centred, pull = table - centre, np.append(0, np.full(len(_PRIOR) - 1, 0.02))

    def cost(own: np.ndarray) -> tuple[float, np.ndarray]:
        log = centred @ own
        ratio, apart = sizes * np.exp(-log), own - _PRIOR
        value = np.mean(log + ratio) + pull @ apart**2 / 2
        return float(value), centred.T @ (1 - ratio) / len(log) + pull * apart

    limits = {"ftol": 1e-14, "gtol": 1e-9}
    weights = optimize.minimize(cost, _PRIOR, jac=True, bounds=_BOUNDS, options=limits).x
    weights[0] -= centre @ weights
    return np.asarray(weights)


def fit_errors(
    table: np.ndarray, errors: np.ndarray, steps: np.ndarray, fallback: float
) -> GridErrors:
    """Fit to held-out ``errors``, then scale to 90% coverage.

    Errors within one of the ``steps`` move together, so where those are few, each is judged by a
    fit to the others. With next to no errors, the deviation is about ``fallback``.
    """
    size = interval_scale(errors) if len(errors) >= 10 else 0.0
    if not size > 0:
        weights = np.where(np.arange(len(_PRIOR)) <= _RISES, _PRIOR, 0)
        weights[0] = np.log(max(fallback, 1e-30))
        return GridErrors(weights)
    stride = -(-len(errors) // _MOST_VALUES)
    table, sizes, steps = table[::stride], np.abs(errors[::stride]) / size + 1e-3, steps[::stride]
    weights = _laplace_fit(table, sizes)
    log, groups = table @ weights, np.unique(steps)
    for group in groups if 3 <= len(groups) <= _FEW_STEPS else ():
        own = steps == group
        log[own] = table[own] @ _laplace_fit(table[~own], sizes[~own])
    weights[0] += np.log(size * interval_scale(sizes / np.exp(log)))
    return GridErrors(weights)
