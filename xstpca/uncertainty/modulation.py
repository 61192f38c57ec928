"""How the size of errors follows their circumstances, the season and the time of day.

    log factor = intercept + Σ curve(circumstance) + harmonics of the year and the day

The curves are straight between knots, and level beyond them. The terms are fitted to the logs of
the errors' magnitudes, and each is kept only if it predicts errors that it was not fitted to.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from xstpca._stored import stored
from xstpca.layout.axes import PERIOD_DAYS, Time
from xstpca.uncertainty.trials import Adjustment
from xstpca.validation.calibration import PRIOR_VALUES, interval_scale

# Knots lie at these quantiles. Those of the level are closer at the top, where pollution peaks are.
_LEVEL_QUANTILES = (0.005, 0.15, 0.5, 0.85, 0.97, 0.998)
_REMOTENESS_QUANTILES = (0.02, 0.5, 0.85, 0.98)
_HARMONICS = (1, 2)
# Fewer stations at a step say too little of how they differ.
_FEWEST_STATIONS = 4
# A cycle needs so many repeats, or it could not be told from the weather, and steps within it.
_FEWEST_CYCLES = 1.9
_FEWEST_STEPS_PER_CYCLE = 4
#: Errors are dealt into so many groups, each of which is predicted from the others.
N_GROUPS = 8
# A term is kept if its gain over those groups is this many standard errors above zero, and this
# share of the variance of the logs. Both are judgements.
_LEAST_T = 2.5
_LEAST_GAIN = 0.01
_FEWEST_GROUPS = 5
_FEWEST_ERRORS = 200
# As a number of errors. It holds the weights that few errors bear on near zero.
_RIDGE = 10.0
# As a share of the errors' size. It keeps those that happen to be tiny from swaying the logs.
_MAGNITUDE_FLOOR = 0.05


def cycles_of(time: Time | None) -> tuple[str, ...]:
    """The periods that a record shows often enough, and finely enough."""
    if time is None:
        return ()
    return tuple(
        period
        for period, days in PERIOD_DAYS.items()
        if time.span(period) >= _FEWEST_CYCLES and days >= _FEWEST_STEPS_PER_CYCLE * time.spacing
    )


def _harmonics(time: Time, period: str) -> np.ndarray:
    angles = 2 * np.pi * time.cycles(period)[1][:, None] * _HARMONICS
    return np.hstack([np.cos(angles), np.sin(angles)])


@dataclass(frozen=True)
class Circumstances:
    """What the errors of some cells may depend on.

    Attributes
    ----------
    level
        The estimate.
    steps
        Positions in ``time``.
    dispersion
        How much the stations differ at that step; NaN where that is not known.
    depth
        That of `remoteness.depth_in_outages`, which bears on the errors' law and not their size.
    """

    level: np.ndarray
    remoteness: np.ndarray
    steps: np.ndarray
    time: Time | None
    dispersion: np.ndarray | None = None
    depth: np.ndarray | None = None

    def take(self, rows: np.ndarray) -> Circumstances:
        """Those of the prior errors, which know nothing of the step's data."""
        return Circumstances(self.level[rows], self.remoteness[rows], self.steps[rows], self.time)


def dispersion_of(values: np.ndarray) -> np.ndarray:
    """Shape (time, species): the mean absolute deviation of the stations from their mean."""
    count = np.isfinite(values).sum(axis=2, keepdims=True)
    divisor = np.where(count >= _FEWEST_STATIONS, count, np.nan)
    deviations = np.abs(values - np.nansum(values, axis=2, keepdims=True) / divisor)
    return np.asarray(np.nansum(deviations, axis=2) / divisor[..., 0])


@stored("error-modulation")
class Modulation:
    """One species' terms. ``curves`` hold knots and values, shape (2, knot), by circumstance."""

    intercept: float
    curves: dict[str, np.ndarray]
    harmonics: dict[str, np.ndarray]

    def factor(self, cells: Circumstances) -> np.ndarray:
        by_step = np.full(1 if cells.time is None else cells.time.size, self.intercept)
        if cells.time is not None:
            for period, weights in self.harmonics.items():
                by_step += _harmonics(cells.time, period) @ weights
        log_factor = by_step.astype(np.float32)[cells.steps]
        for name, (knots, values) in self.curves.items():
            if (circumstance := getattr(cells, name)) is not None:
                log_factor += _curve(circumstance, knots, values)
        return np.asarray(np.exp(log_factor, out=log_factor))


def fit_modulation(
    standardized: np.ndarray,
    cells: Circumstances,
    groups: np.ndarray,
    adjustment: Adjustment,
    n_independent: float,
) -> Modulation:
    """From errors over their claimed deviations, worth as much as ``n_independent`` ones.

    Errors in different ``groups``, which count up to `N_GROUPS`, must hardly move together.
    """
    modulation = Modulation(0.0, {}, {})
    size = interval_scale(standardized) if len(standardized) else 0.0
    if adjustment == "nothing" or not size > 0:
        return modulation
    if len(standardized) >= _FEWEST_ERRORS and len(np.unique(groups)) >= _FEWEST_GROUPS:
        # The floor should follow the errors' size, which only the first round can tell.
        for _ in range(2):
            floor = _MAGNITUDE_FLOOR * size * modulation.factor(cells)
            modulation = _fit_terms(np.log((np.abs(standardized) + floor) / size), cells, groups)
            if not (modulation.curves or modulation.harmonics):
                break
    intercept = np.log(interval_scale(standardized / modulation.factor(cells)) / size)
    if adjustment == "size":
        intercept += np.log(size) * n_independent / (n_independent + PRIOR_VALUES)
    return replace(modulation, intercept=float(intercept))


def _fit_terms(log_magnitudes: np.ndarray, cells: Circumstances, groups: np.ndarray) -> Modulation:
    knots = {
        "level": np.unique(np.quantile(cells.level, _LEVEL_QUANTILES)),
        "remoteness": np.unique(np.quantile(cells.remoteness, _REMOTENESS_QUANTILES)),
    }
    if cells.dispersion is not None and np.isfinite(cells.dispersion).any():
        knots["dispersion"] = np.unique(np.nanquantile(cells.dispersion, _LEVEL_QUANTILES))
    terms = {name: _hats(getattr(cells, name), knots[name]) for name in knots}
    if cells.time is not None:
        for period in cycles_of(cells.time):
            terms[period] = _harmonics(cells.time, period)[cells.steps]
    design = np.column_stack([np.ones(len(groups)), *terms.values(), log_magnitudes])
    term_of_column = np.repeat(["", *terms], [1, *(term.shape[1] for term in terms.values())])
    members = [design[groups == group] for group in np.unique(groups)]
    products = np.stack([rows.T @ rows for rows in members])

    kept = [""]
    for name in terms:
        without, with_term = (
            _left_out_squares(products, np.isin(term_of_column, names))
            for names in (kept, [*kept, name])
        )
        gains = without - with_term
        standard_error = gains.std(ddof=1) / len(gains) ** 0.5
        if gains.mean() > max(_LEAST_T * standard_error, _LEAST_GAIN * without.mean()):
            kept.append(name)
    weights = _shrunk_weights(products, np.isin(term_of_column, kept))[:-1]
    by_term = {name: weights[term_of_column == name] for name in kept[1:]}
    curves = {name: np.stack([knots[name], by_term.pop(name)]) for name in knots if name in by_term}
    return Modulation(0.0, curves, by_term)


def _curve(circumstance: np.ndarray, knots: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Zero where the circumstance is not known."""
    curve = np.interp(circumstance, knots, values)
    curve[np.isnan(circumstance)] = 0
    return curve


def _hats(values: np.ndarray, knots: np.ndarray) -> np.ndarray:
    return np.column_stack([_curve(values, knots, unit) for unit in np.eye(len(knots))])


def _weights(products: np.ndarray, is_used: np.ndarray) -> np.ndarray:
    """The ridge regression of the last column on those in use, with −1 for that last column."""
    used = np.flatnonzero(is_used)
    ridge = np.diag(np.where(used > 0, _RIDGE, _MAGNITUDE_FLOOR))  # the intercept is all but free
    weights = np.r_[np.zeros(len(is_used)), -1]
    weights[used] = np.linalg.solve(products[np.ix_(used, used)] + ridge, products[used, -1])
    return weights


def _left_out_weights(products: np.ndarray, is_used: np.ndarray) -> np.ndarray:
    """Shape (group, column): the fits to all groups but one."""
    total = products.sum(axis=0)
    return np.array([_weights(total - group, is_used) for group in products])


def _left_out_squares(products: np.ndarray, is_used: np.ndarray) -> np.ndarray:
    """Each group's sum of squared residuals under a fit to the other groups."""
    weights = _left_out_weights(products, is_used)
    return np.asarray(np.einsum("gi,gij,gj->g", weights, products, weights))


def _shrunk_weights(products: np.ndarray, is_used: np.ndarray) -> np.ndarray:
    """Each weight counts as far as it stands out from its standard error, by the jackknife."""
    weights = _weights(products.sum(axis=0), is_used)
    variance = (len(products) - 1) * _left_out_weights(products, is_used).var(axis=0)
    return np.asarray(weights**3 / np.maximum(weights**2 + variance, np.finfo(float).tiny))
