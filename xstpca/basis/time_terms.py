"""Slow functions of time, by which spatial patterns may vary: a trend, the year and the day."""

import numpy as np

from xstpca._stored import stored

#: Steps beyond which one time says nothing about another.
REACH = 48

_YEAR = 365.2425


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
        # A cycle needs to be seen about twice, at four steps a turn.
        cycles = [(year, year), (1.0, 1.0), (0.5, 1.0)] if calendar else []
        periods = np.array(
            [
                period
                for period, whole in cycles
                if 4 * spacing <= period and 1.5 * whole <= np.ptp(span)
            ]
        )
        columns = _columns(days, span, periods)
        if len(days) < 8:
            columns[:, 1:] = 0
        _, sigma, axes = np.linalg.svd(columns, full_matrices=False)
        kept = sigma > 1e-2 * sigma[0]
        return cls(span, periods, axes[kept].T / sigma[kept])

    def evaluate(self, days: np.ndarray) -> np.ndarray:
        """The basis (time, m). Outside the record the cycles go on and the trend stays level."""
        return _columns(days, self.span, self.periods) @ self.transform


def _columns(days: np.ndarray, span: np.ndarray, periods: np.ndarray) -> np.ndarray:
    trend = (np.clip(days, *span) - span.mean()) / (np.ptp(span) or 1.0)
    angles = 2 * np.pi * np.asarray(days, dtype=float)[:, None] / periods
    return np.column_stack([np.ones(len(days)), 2 * trend, np.cos(angles), np.sin(angles)])


@stored("step_series")
class StepSeries:
    """How values common to the whole network run in time: slow terms plus a fading anomaly."""

    terms: TimeTerms
    coefficients: np.ndarray  # (m, column)
    variance: np.ndarray  # (column,), of the anomaly
    memory: np.ndarray  # (column,): days in which its correlation falls to 1/e

    @classmethod
    def fit(cls, terms: TimeTerms, days: np.ndarray, values: np.ndarray) -> "StepSeries":
        """Fit to `values` (time, column), whose rows are NaN at steps without data."""
        known = ~np.isnan(values[:, 0])
        days, values = days[known], values[known]
        basis = terms.evaluate(days)
        coefficients = np.linalg.lstsq(basis, values, rcond=1e-2)[0]
        anomaly = values - basis @ coefficients
        squares = np.sum(anomaly**2, axis=0)
        lagged = np.sum(anomaly[1:] * anomaly[:-1], axis=0) / np.maximum(squares, 1e-300)
        spacing = np.median(np.diff(days)) if len(days) > 1 else 1.0
        memory = -max(spacing, 1e-9) / np.log(lagged.clip(1e-3, 0.999))
        return cls(terms, coefficients, squares / len(days), memory)

    def bridge(
        self, days: np.ndarray, values: np.ndarray, wanted: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """`values` at the times `wanted`, and their variance, which is zero at known steps.

        Elsewhere the anomaly is conditioned on the known step on either side, within `REACH`.
        """
        slow = self.terms.evaluate(wanted) @ self.coefficients
        known = np.flatnonzero(~np.isnan(values[:, 0]))
        if not known.size:
            return slow, np.broadcast_to(self.variance, slow.shape)
        place = np.searchsorted(days, wanted)
        following = np.searchsorted(known, place)
        links, anomalies = [], []
        for index in (following - 1, following):
            step = known[index.clip(0, known.size - 1)]
            usable = (index >= 0) & (index < known.size) & (np.abs(step - place) <= REACH)
            lag = np.abs(days[step] - wanted)[:, None]
            links.append(np.exp(-lag / self.memory) * usable[:, None])
            anomalies.append(values[step] - self.terms.evaluate(days[step]) @ self.coefficients)
        before, after = links
        shared = np.maximum(1 - (before * after) ** 2, 1e-12)
        anomaly = before * (1 - after**2) * anomalies[0] + after * (1 - before**2) * anomalies[1]
        return slow + anomaly / shared, self.variance * (1 - before**2) * (1 - after**2) / shared
