"""Slow functions of time, by which spatial patterns may vary: a trend, the year and the day."""

import numpy as np

from xstpca._stored import stored

#: Steps beyond which one time says nothing about another.
MOST_BRIDGED_STEPS = 48

_YEAR = 365.2425
# What a record needs to support the terms. All judgements.
_FEWEST_STEPS = 8  # for any term but the constant
_FEWEST_STEPS_PER_PERIOD = 4
_FEWEST_CYCLES_SEEN = 1.5
# A combination of terms that is this weak over the record, beside the strongest, is left out. Its
# coefficient would be mostly noise. A judgement.
_RANK_TOLERANCE = 1e-2
# Limits on the lag-one correlation, which keep the correlation time positive and finite.
_CORRELATION_LIMITS = (1e-3, 0.999)
# Guards against division by zero.
_LEAST_SPACING = 1e-9
_LEAST_DETERMINANT = 1e-12
_TINY = 1e-300


@stored("time_terms")
class TimeTerms:
    """A basis that is orthonormal over the record and includes the constant."""

    span: np.ndarray  # (2,): the first and last time, in days
    periods: np.ndarray  # in days
    transform: np.ndarray

    @classmethod
    def fit(cls, days: np.ndarray, calendar: bool = True, year: float = _YEAR) -> "TimeTerms":
        """The terms that the record can support. Without a `calendar` there are no cycles."""
        span = np.array([days.min(), days.max()], dtype=float)
        spacing = np.median(np.diff(np.sort(days))) if len(days) > 1 else np.inf
        # Each period, and the cycle that it is a harmonic of: the half day belongs to the day.
        harmonics = [(year, year), (1.0, 1.0), (0.5, 1.0)] if calendar else []
        periods = np.array(
            [
                period
                for period, cycle in harmonics
                if _FEWEST_STEPS_PER_PERIOD * spacing <= period
                and _FEWEST_CYCLES_SEEN * cycle <= np.ptp(span)
            ]
        )
        columns = _columns(days, span, periods)
        if len(days) < _FEWEST_STEPS:
            columns[:, 1:] = 0
        _, sigma, axes = np.linalg.svd(columns, full_matrices=False)
        kept = sigma > _RANK_TOLERANCE * sigma[0]
        return cls(span, periods, axes[kept].T / sigma[kept])

    def evaluate(self, days: np.ndarray) -> np.ndarray:
        """The basis (time, m). Outside the record the cycles go on and the trend stays level."""
        return _columns(days, self.span, self.periods) @ self.transform

    def trend_variance(self, coefficients: np.ndarray) -> np.ndarray:
        """For each column of `coefficients`, the variance of its straight line over the record."""
        return np.asarray((self.transform[1] @ coefficients) ** 2 / 3)


def _columns(days: np.ndarray, span: np.ndarray, periods: np.ndarray) -> np.ndarray:
    trend = (np.clip(days, *span) - span.mean()) / (np.ptp(span) or 1.0)
    angles = 2 * np.pi * np.asarray(days, dtype=float)[:, None] / periods
    return np.column_stack([np.ones(len(days)), 2 * trend, np.cos(angles), np.sin(angles)])


@stored("step_series", in_file={"correlation_time": "memory"})
class StepSeries:
    """How values common to the whole network run in time: slow terms plus a fading anomaly."""

    terms: TimeTerms
    coefficients: np.ndarray  # (m, column)
    variance: np.ndarray  # (column,), of the anomaly
    correlation_time: np.ndarray  # (column,): days in which its correlation falls to 1/e

    @classmethod
    def fit(cls, terms: TimeTerms, days: np.ndarray, values: np.ndarray) -> "StepSeries":
        """Fit to `values` (time, column), whose rows are NaN at steps without data."""
        has_data = ~np.isnan(values[:, 0])
        days, values = days[has_data], values[has_data]
        basis = terms.evaluate(days)
        coefficients = np.linalg.lstsq(basis, values, rcond=_RANK_TOLERANCE)[0]
        anomaly = values - basis @ coefficients
        squares = np.sum(anomaly**2, axis=0)
        correlation = np.sum(anomaly[1:] * anomaly[:-1], axis=0) / np.maximum(squares, _TINY)
        correlation = correlation.clip(*_CORRELATION_LIMITS)
        spacing = np.median(np.diff(days)) if len(days) > 1 else 1.0
        correlation_time = -max(spacing, _LEAST_SPACING) / np.log(correlation)
        return cls(terms, coefficients, squares / len(days), correlation_time)

    def bridge(
        self, days: np.ndarray, values: np.ndarray, wanted: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """`values` at the times `wanted`, and their variance, which is zero at observed steps.

        Elsewhere the anomaly is conditioned on the observed step on either side, within
        `MOST_BRIDGED_STEPS`.
        """
        slow = self.terms.evaluate(wanted) @ self.coefficients
        observed = np.flatnonzero(~np.isnan(values[:, 0]))
        if not observed.size:
            return slow, np.broadcast_to(self.variance, slow.shape)
        wanted_step = np.searchsorted(days, wanted)
        following = np.searchsorted(observed, wanted_step)

        def neighbour(index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """The correlation with the steps `observed[index]`, and their anomaly."""
            step = observed[index.clip(0, observed.size - 1)]
            exists = (index >= 0) & (index < observed.size)
            usable = exists & (np.abs(step - wanted_step) <= MOST_BRIDGED_STEPS)
            lag = np.abs(days[step] - wanted)[:, None]
            correlation = np.exp(-lag / self.correlation_time) * usable[:, None]
            return correlation, values[step] - self.terms.evaluate(days[step]) @ self.coefficients

        # Simple kriging from two neighbours, whose correlations with the wanted time are ρ.
        rho_before, anomaly_before = neighbour(following - 1)
        rho_after, anomaly_after = neighbour(following)
        determinant = np.maximum(1 - (rho_before * rho_after) ** 2, _LEAST_DETERMINANT)
        weight_before = rho_before * (1 - rho_after**2)
        weight_after = rho_after * (1 - rho_before**2)
        anomaly = (weight_before * anomaly_before + weight_after * anomaly_after) / determinant
        variance = self.variance * (1 - rho_before**2) * (1 - rho_after**2) / determinant
        return slow + anomaly, variance
