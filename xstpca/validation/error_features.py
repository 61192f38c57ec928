"""The error bars in a grid's gaps, such as clouds: a regression learnt from held-out values.

The standard deviation of a cell's error is

    log std = intercept + curve(distance to the nearest observation) + Σ weight · feature

with the features of `_LINEAR_TERMS`. The curve is piecewise linear in the log of the distance,
and can only rise.

`ErrorFeatures.of` measures the features, `fit_error_regression` learns the weights, and
`ErrorRegression.std` gives the error bars. The last two are called from
``methods/local/grid_fit.py`` and ``methods/local/grid.py``.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import optimize

from xstpca._stored import stored
from xstpca.geometry.dense import FARTHEST
from xstpca.validation.calibration import interval_scale

# The curve has a knot at each doubling of the distance.
_KNOTS = np.log2([1, 2, 4, 8, 16, 32, FARTHEST])
_N_DOUBLINGS = len(_KNOTS) - 1
# Two tables to index by squared distance. An observed cell counts as half a pixel away, where the
# nearness is 1; it falls to 0 at `FARTHEST`.
_LOG2_DISTANCE = np.log2(np.arange(FARTHEST**2 + 1).clip(0.5**2)) / 2
_NEARNESS = np.float32(1 - (_LOG2_DISTANCE + 1) / (_KNOTS[-1] + 1))


class _Term(NamedTuple):
    """A term of the regression, the weight that it is drawn to, and the limits of that weight."""

    name: str
    prior: float
    lowest: float | None
    highest: float | None


# Priors and limits are judgements. The limits fix the sign of each effect, so that a few held-out
# steps cannot reverse it. The order is that of the weights in a model file.
_INTERCEPT = _Term("intercept", prior=0.0, lowest=None, highest=None)
_RISE_PER_DOUBLING = _Term("rise_per_doubling", prior=0.1, lowest=0.01, highest=1)
# Each of these is named after a field of `ErrorFeatures`.
_LINEAR_TERMS = (
    _Term("isolation_in_time", prior=0.0, lowest=0, highest=2),
    _Term("log_pixel_spread", prior=0.7, lowest=0, highest=1.5),
    _Term("log_step_spread", prior=0.3, lowest=0, highest=1),
    _Term("log_step_roughness", prior=0.3, lowest=0, highest=1),
    _Term("share_of_others_observed", prior=0.0, lowest=-2, highest=0),
)
_TERMS = (_INTERCEPT, *[_RISE_PER_DOUBLING] * _N_DOUBLINGS, *_LINEAR_TERMS)
N_FEATURES = len(_TERMS)
_FIRST_LINEAR = 1 + _N_DOUBLINGS
_PRIOR_WEIGHTS = np.array([term.prior for term in _TERMS])

# A step's spread and roughness lean on the mean of all steps as if it were so many more values: a
# share of the fullest step's count, and a few more in case all are empty. Both are judgements.
_STEP_PRIOR_SHARE = 0.05
_STEP_PRIOR_VALUES = 2

# So many cells stay in the cache.
_CELLS_AT_ONCE = 100_000

# The ridge towards the prior weights: weak, so that it decides only what the data leave open.
_PRIOR_RIDGE = 0.02
# Fewer held-out errors than this say too little about their 90% quantile.
_FEWEST_ERRORS = 10
# More are thinned out, which bounds the time of the fit.
_MOST_ERRORS = 30_000
# Each step is left out in turn if that leaves at least two, and costs no more fits than this.
_FEWEST_STEPS_TO_LEAVE_OUT = 3
_MOST_STEPS_TO_LEAVE_OUT = 20
# Guards that keep the log of the deviation finite where errors, or the fallback, are exactly zero.
_LEAST_RELATIVE_ERROR = 1e-3
_LEAST_STD = 1e-30
# Far tighter than an error bar needs, so that where the optimiser stops hardly shows in it.
_TOLERANCES = {"ftol": 1e-14, "gtol": 1e-9}


@dataclass(frozen=True)
class ErrorFeatures:
    """What the size of a cell's error is regressed on, in arrays that broadcast to (time, pixel).

    Attributes
    ----------
    squared_distance
        To the nearest observation of the same step, in pixels, up to ``FARTHEST``².
    isolation_in_time
        From 0 to 1: how far the steps before and after are from having an observation there.
    log_pixel_spread
        The log of the residuals' standard deviation at the pixel.
    log_step_spread
        The log of the step's mean absolute residual, in units of the pixels' spread.
    log_step_roughness
        The same for the differences between neighbouring pixels.
    share_of_others_observed
        The share of the other variables, and of the levels above and below, that are observed.
    """

    squared_distance: np.ndarray
    isolation_in_time: np.ndarray
    log_pixel_spread: np.ndarray
    log_step_spread: np.ndarray
    log_step_roughness: np.ndarray
    share_of_others_observed: np.ndarray

    @classmethod
    def of(
        cls,
        residuals: np.ndarray,
        differences: np.ndarray,
        *,
        squared_distance: np.ndarray,
        time_links: np.ndarray,
        spread: np.ndarray,
        share_of_others_observed: np.ndarray,
    ) -> ErrorFeatures:
        """From one variable's ``residuals`` and their ``differences`` between neighbours.

        Both are a sample (time, value), in units of the ``spread`` (pixel,).
        """
        isolation = _isolation_in_time(squared_distance, time_links)
        return cls(
            squared_distance=squared_distance,
            isolation_in_time=isolation,
            log_pixel_spread=np.log(spread),
            log_step_spread=_log_mean_magnitude(residuals),
            log_step_roughness=_log_mean_magnitude(differences),
            share_of_others_observed=share_of_others_observed,
        )

    def linear_features(self) -> list[np.ndarray]:
        """All but the distance, in the order of their weights."""
        return [getattr(self, term.name) for term in _LINEAR_TERMS]

    def design_matrix(self, chosen: np.ndarray) -> np.ndarray:
        """A row for each cell of the mask ``chosen``, and a column for each of `_TERMS`."""
        doublings = (_LOG2_DISTANCE[self.squared_distance[chosen], None] - _KNOTS[:-1]).clip(0, 1)
        linear = [
            np.broadcast_to(feature, chosen.shape)[chosen] for feature in self.linear_features()
        ]
        return np.column_stack([np.ones(len(doublings)), doublings, *linear])


def _isolation_in_time(squared_distance: np.ndarray, time_links: np.ndarray) -> np.ndarray:
    """One less the mean nearness of observations at the steps before and after.

    A step that is further off than usual counts for less. At an observed cell the result is halved.
    """
    weights = (time_links.clip(max=1) / 2).astype(np.float32)
    isolation = np.ones(squared_distance.shape, np.float32)
    for step, distances in enumerate(squared_distance):  # one at a time, which stays in the cache
        nearness = _NEARNESS.take(distances)
        if step > 0:
            isolation[step - 1] -= weights[step] * nearness
        if step + 1 < len(isolation):
            isolation[step + 1] -= weights[step + 1] * nearness
    np.multiply(isolation, np.float32(0.5), out=isolation, where=squared_distance == 0)
    return isolation


def _log_mean_magnitude(values: np.ndarray) -> np.ndarray:
    """Shape (time, 1), from (time, value). A step with few values leans on the others."""
    magnitude = np.abs(values)
    count = (magnitude >= 0).sum(axis=1)  # NaN compares false
    total = np.fmax(magnitude, 0).sum(axis=1, dtype=float)
    overall_mean = (total.sum() + 1) / (count.sum() + 2)  # positive even without any value
    prior_count = _STEP_PRIOR_SHARE * count.max() + _STEP_PRIOR_VALUES
    step_mean = (total + prior_count * overall_mean) / (count + prior_count)
    return np.asarray(np.log(step_mean)[:, None])


@stored("grid-errors")
class ErrorRegression:
    """One variable's ``weights`` in the log of the standard deviation, one for each of `_TERMS`."""

    weights: np.ndarray

    def std(self, features: ErrorFeatures) -> np.ndarray:
        """The error bar of each cell, shape (time, pixel), without forming a design matrix."""
        rises = self.weights[1:_FIRST_LINEAR]
        at_knots = np.cumsum([self.weights[0], *rises])
        # At an observed cell the curve goes on falling for one more halving.
        at_observed = at_knots[0] - rises[0]
        curve = np.interp(_LOG2_DISTANCE, [-1, *_KNOTS], [at_observed, *at_knots])
        curve = curve.astype(np.float32)
        shape = features.squared_distance.shape
        linear = [
            np.broadcast_to(np.asarray(f, np.float32), shape) for f in features.linear_features()
        ]
        weights = self.weights[_FIRST_LINEAR:].astype(np.float32)
        std = np.empty(shape, np.float32)
        n_steps = max(1, _CELLS_AT_ONCE // shape[1])
        for steps in (slice(start, start + n_steps) for start in range(0, shape[0], n_steps)):
            log_std = curve.take(features.squared_distance[steps])
            for weight, feature in zip(weights, linear, strict=True):
                log_std += weight * feature[steps]
            np.exp(log_std, out=std[steps])
        return std


def _laplace_fit(design: np.ndarray, magnitudes: np.ndarray) -> np.ndarray:
    """Weights by Laplace likelihood, which outliers do not sway, drawn a little to the prior."""
    # The intercept is neither centred nor drawn to its prior.
    centre = np.append(0, design[:, 1:].mean(axis=0))
    centred = design - centre
    ridge = np.append(0, np.full(N_FEATURES - 1, _PRIOR_RIDGE))

    def cost_and_gradient(weights: np.ndarray) -> tuple[float, np.ndarray]:
        log_scale = centred @ weights
        standardized = magnitudes * np.exp(-log_scale)
        from_prior = weights - _PRIOR_WEIGHTS
        cost = np.mean(log_scale + standardized) + ridge @ from_prior**2 / 2
        gradient = centred.T @ (1 - standardized) / len(log_scale) + ridge * from_prior
        return float(cost), gradient

    bounds = [(term.lowest, term.highest) for term in _TERMS]
    weights = optimize.minimize(
        cost_and_gradient, _PRIOR_WEIGHTS, jac=True, bounds=bounds, options=_TOLERANCES
    ).x
    weights[0] -= centre @ weights
    return np.asarray(weights)


def fit_error_regression(
    design: np.ndarray, errors: np.ndarray, steps: np.ndarray, fallback_std: float
) -> ErrorRegression:
    """Fit to held-out ``errors``, one for each row of ``design``, then scale to 90% coverage.

    Errors within one of the ``steps`` move together, so where those are few, each is judged by a
    fit to the others. With next to no errors, the deviation is about ``fallback_std``.
    """
    overall_std = interval_scale(errors) if len(errors) >= _FEWEST_ERRORS else 0.0
    if not overall_std > 0:
        weights = np.where(np.arange(N_FEATURES) < _FIRST_LINEAR, _PRIOR_WEIGHTS, 0)
        weights[0] = np.log(max(fallback_std, _LEAST_STD))
        return ErrorRegression(weights)
    stride = -(-len(errors) // _MOST_ERRORS)
    design = design[::stride]
    steps = steps[::stride]
    magnitudes = np.abs(errors[::stride]) / overall_std + _LEAST_RELATIVE_ERROR
    weights = _laplace_fit(design, magnitudes)
    log_scale = design @ weights
    distinct_steps = np.unique(steps)
    if _FEWEST_STEPS_TO_LEAVE_OUT <= len(distinct_steps) <= _MOST_STEPS_TO_LEAVE_OUT:
        for step in distinct_steps:
            left_out = steps == step
            weights_without = _laplace_fit(design[~left_out], magnitudes[~left_out])
            log_scale[left_out] = design[left_out] @ weights_without
    weights[0] += np.log(overall_std * interval_scale(magnitudes / np.exp(log_scale)))
    return ErrorRegression(weights)
