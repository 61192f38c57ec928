"""What a cycle does to the scores of all stations at once, such as a hard winter.

King et al. (2018) allow the mean to depend on the year but fit one mean for all years. Here the
cycles' departures from the network's straight line are random effects, kept if they lower the AIC.
"""

import numpy as np

from xstpca.methods.fts.trend_likelihood import Lines

_SCORES_AT_ONCE = 1_000_000


def common_effects(
    scores: np.ndarray, t: np.ndarray, by_aic: bool = True
) -> tuple[np.ndarray, np.ndarray, float]:
    """Effects (cycle,) in `scores` (cycle, station), their error variances, and their variance.

    All are zero if the cycles share nothing or, `by_aic`, too little. Each station keeps a line
    of its own, so stations that come and go do not pass their levels or trends on to the effects.
    """
    effects = np.zeros(len(t))
    for _ in range(30):
        sums, weight, squares = _around_lines(scores, t, effects)
        step = sums / np.maximum(weight, 1)
        effects += step
        if np.abs(step).max() <= 1e-6 * np.abs(effects).max():
            break
    known = weight > 0
    cycles, freedom = known.sum() - 2, _freedom(scores) - (known.sum() - 2)
    if cycles < 1 or freedom < 1 or squares <= 0:
        return np.zeros(len(t)), np.zeros(len(t)), 0.0
    line = np.polynomial.Polynomial.fit(t[known], effects[known], 1, w=np.sqrt(weight[known]))
    effects = np.where(known, effects - line(t), 0)
    noise = squares / freedom / weight[known]
    # Two degrees of freedom went into the line.
    inflated = effects[known] ** 2 * known.sum() / cycles
    variance = _variance(inflated, noise)
    gain = np.sum(inflated / noise - inflated / (noise + variance) - np.log1p(variance / noise))
    if by_aic and gain * cycles / known.sum() <= 2:
        return np.zeros(len(t)), np.zeros(len(t)), 0.0
    trust = np.zeros(len(t))
    trust[known] = variance / (variance + noise)
    return trust * effects, (1 - trust) * variance, variance


def _freedom(scores: np.ndarray) -> int:
    return int(np.maximum(np.isfinite(scores).sum(axis=0) - 2, 0).sum())


def _around_lines(
    scores: np.ndarray, t: np.ndarray, effects: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """By cycle the sum and number of residuals from the stations' lines, and all their squares."""
    sums, weight, squares = np.zeros(len(t)), np.zeros(len(t)), 0.0
    for batch in np.array_split(scores, 1 + scores.size // _SCORES_AT_ONCE, axis=1):
        batch = batch[:, np.isfinite(batch).sum(axis=0) > 2] - effects[:, None]
        lines = Lines.through(batch, t)
        (root, centre, lever), (mean, slope) = lines.loadings, lines.rotated
        residuals = batch - mean / root - (t[:, None] - centre / root) * slope / lever
        sums += np.nansum(residuals, axis=1)
        weight += np.isfinite(batch).sum(axis=1)
        squares += lines.rest.sum()
    return sums, weight, squares


def _variance(squares: np.ndarray, noise: np.ndarray) -> float:
    """Maximum likelihood for the variance of effects whose `squares` include `noise`."""
    variance = float(squares.mean())
    for _ in range(20):
        weight = (noise.min() / (variance + noise)) ** 2
        variance = max(float(weight @ (squares - noise) / weight.sum()), 0.0)
    return variance
