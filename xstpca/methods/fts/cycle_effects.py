"""What a cycle does to the scores of all stations at once, such as a hard winter.

King et al. (2018) allow the mean to depend on the year but fit one mean for all years. Here the
cycles' departures from the network's straight line are random effects, kept if they lower the AIC.
"""

import numpy as np

from xstpca.methods.fts.trend_likelihood import StationLines, station_batches

# Backfitting stops at a step this small beside the effects. Its limit, and the fixed number of
# iterations for the variance, are judgements.
_TOLERANCE = 1e-6
_MAX_BACKFITS = 30
_VARIANCE_ITERATIONS = 20
# What AIC charges for the effects' one parameter, their variance.
_AIC_PENALTY = 2


def common_effects(
    scores: np.ndarray, t: np.ndarray, by_aic: bool = True
) -> tuple[np.ndarray, np.ndarray, float]:
    """Effects (cycle,) in `scores` (cycle, station), their error variances, and their variance.

    All are zero if the cycles share nothing or, `by_aic`, too little. Each station keeps a line
    of its own, so stations that come and go do not pass their levels or trends on to the effects.
    """
    no_effects = np.zeros(len(t)), np.zeros(len(t)), 0.0
    effects = np.zeros(len(t))
    for _ in range(_MAX_BACKFITS):
        residual_sums, counts, residual_squares = _residuals_from_lines(scores, t, effects)
        step = residual_sums / np.maximum(counts, 1)
        effects += step
        if np.abs(step).max() <= _TOLERANCE * np.abs(effects).max():
            break

    observed = counts > 0
    n_observed = observed.sum()
    # Two degrees of freedom go into the line that is taken off the effects.
    effect_freedom = n_observed - 2
    residual_freedom = _freedom_around_lines(scores) - effect_freedom
    if effect_freedom < 1 or residual_freedom < 1 or residual_squares <= 0:
        return no_effects
    line = np.polynomial.Polynomial.fit(
        t[observed], effects[observed], 1, w=np.sqrt(counts[observed])
    )
    effects = np.where(observed, effects - line(t), 0)

    noise = residual_squares / residual_freedom / counts[observed]
    squares = effects[observed] ** 2 * n_observed / effect_freedom
    variance = _effect_variance(squares, noise)
    deviance_gain = np.sum(
        squares / noise - squares / (noise + variance) - np.log1p(variance / noise)
    )
    if by_aic and deviance_gain * effect_freedom / n_observed <= _AIC_PENALTY:
        return no_effects
    reliability = np.zeros(len(t))
    reliability[observed] = variance / (variance + noise)
    return reliability * effects, (1 - reliability) * variance, variance


def _freedom_around_lines(scores: np.ndarray) -> int:
    """The degrees of freedom that the stations' lines leave."""
    cycles_by_station = np.isfinite(scores).sum(axis=0)
    return int(np.maximum(cycles_by_station - 2, 0).sum())


def _residuals_from_lines(
    scores: np.ndarray, t: np.ndarray, effects: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """By cycle the sum and number of residuals from the stations' lines, and all their squares."""
    sums = np.zeros(len(t))
    counts = np.zeros(len(t))
    squares = 0.0
    for batch in station_batches(scores):
        has_residuals = np.isfinite(batch).sum(axis=0) > 2
        batch = batch[:, has_residuals] - effects[:, None]
        lines = StationLines.through(batch, t)
        a_on_mean, b_on_mean, b_on_slope = lines.loadings
        rotated_mean, rotated_slope = lines.rotated
        mean = rotated_mean / a_on_mean
        mean_time = b_on_mean / a_on_mean
        residuals = batch - mean - (t[:, None] - mean_time) * rotated_slope / b_on_slope
        sums += np.nansum(residuals, axis=1)
        counts += np.isfinite(batch).sum(axis=1)
        squares += lines.residual_squares.sum()
    return sums, counts, squares


def _effect_variance(squares: np.ndarray, noise: np.ndarray) -> float:
    """Maximum likelihood for the variance of effects whose `squares` include `noise`."""
    variance = float(squares.mean())
    for _ in range(_VARIANCE_ITERATIONS):
        weights = (noise.min() / (variance + noise)) ** 2
        variance = max(float(weights @ (squares - noise) / weights.sum()), 0.0)
    return variance
