"""The distribution of an error over its standard deviation, with its skew and tails.

A shape is a quantile function: its values at the `NORMAL_SCORES`, joined by straight lines. It has
mean zero, and 90% of it lies within `Z90` of that, as for the error bars.
"""

import numpy as np
from scipy.special import ndtr, ndtri, stdtrit

from xstpca.validation.metrics import Z90

_KNOT_SPACING = 0.25
_LAST_KNOT = 3.5
NORMAL_SCORES = np.arange(-_LAST_KNOT, _LAST_KNOT + _KNOT_SPACING / 2, _KNOT_SPACING)
#: The weights of a mean over a shape's knots.
KNOT_WEIGHTS = np.exp(-(NORMAL_SCORES**2) / 2) / np.exp(-(NORMAL_SCORES**2) / 2).sum()

# Without evidence, errors are Student's t. Held-out errors of real data are about this heavy.
_PRIOR_FREEDOM = 7
# The prior counts as much as so many errors in the tail beyond a knot. A judgement.
_PRIOR_ERRORS = 8
# Keeps a shape rising where many errors are equal, as a share of the prior's rise.
_LEAST_RISE = 0.02
_EVEN_SCORES = ndtri((np.arange(2000) + 0.5) / 2000)


def _normalised(quantiles: np.ndarray) -> np.ndarray:
    centred = quantiles - KNOT_WEIGHTS @ quantiles
    magnitudes = np.abs(np.interp(_EVEN_SCORES, NORMAL_SCORES, centred))
    return np.asarray(centred * Z90 / np.quantile(magnitudes, 0.9))


_PRIOR = _normalised(stdtrit(_PRIOR_FREEDOM, ndtr(NORMAL_SCORES)))


def fit_shape(standardized: np.ndarray) -> np.ndarray:
    """From errors over their deviations. Where they are few, as in the tails, the prior decides."""
    size = np.quantile(np.abs(standardized), 0.9) / Z90 if len(standardized) else 0.0
    if not size > 0:
        return _PRIOR
    rises = np.diff(np.quantile(standardized / size, ndtr(NORMAL_SCORES)))
    prior_rises = np.diff(_PRIOR)
    outer_scores = np.maximum(np.abs(NORMAL_SCORES[1:]), np.abs(NORMAL_SCORES[:-1]))
    n_beyond = len(standardized) * ndtr(-outer_scores)
    trust = n_beyond / (n_beyond + _PRIOR_ERRORS)
    rises = np.maximum(trust * rises + (1 - trust) * prior_rises, _LEAST_RISE * prior_rises)
    return _normalised(np.cumsum(np.r_[0, rises]))


def from_normal(shapes: np.ndarray, rows: np.ndarray, scores: np.ndarray | float) -> np.ndarray:
    """The errors of ``shapes[rows]`` at normal ``scores``. The outermost lines go on for ever."""
    position = (np.asarray(scores, shapes.dtype) + _LAST_KNOT) / _KNOT_SPACING
    knot = position.clip(0, len(NORMAL_SCORES) - 2).astype(np.int32)
    index = rows * len(NORMAL_SCORES) + knot
    below = shapes.take(index)
    return np.asarray(
        below + (position - knot.astype(shapes.dtype)) * (shapes.take(index + 1) - below)
    )


def to_normal(shape: np.ndarray, standardized: np.ndarray) -> np.ndarray:
    """The normal scores of errors, up to the last knots."""
    return np.interp(standardized, shape, NORMAL_SCORES)
