"""Slow functions of time, by which spatial patterns may vary: a trend, the year and the day."""

import numpy as np

from xstpca._stored import stored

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
