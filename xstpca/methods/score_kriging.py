"""Scores at places without a monitor, by universal kriging of each mode."""

from __future__ import annotations

import numpy as np

from xstpca._stored import stored
from xstpca.basis.design import CovariateEncoder
from xstpca.basis.time_terms import StepSeries, TimeTerms
from xstpca.fields.covariance import Covariance
from xstpca.fields.gaussian import (
    Observations,
    PointSupport,
)
from xstpca.fields.kriging import Kriging, back_end, fit_kriging
from xstpca.fields.neighbours import NeighbourField
from xstpca.layout.axes import Axes, Time

_POOLED_STEPS, _POOLED_VALUES, _POOLED_NEIGHBOURS = 200, 2000, 12
_DENSE_PER_STEP = 400
_YEAR_DAYS = {"360_day": 360.0, "noleap": 365.0, "365_day": 365.0, "all_leap": 366.0}


def time_terms(time: Time | None) -> TimeTerms:
    if time is None:
        return TimeTerms.fit(np.zeros(1))
    dated = time.calendar is not None and time.sample is None
    return TimeTerms.fit(time.days, dated, _YEAR_DAYS.get(str(time.calendar), 365.2425))


def days_of(axes: Axes) -> np.ndarray:
    return np.zeros(1) if axes.time is None else axes.time.days


def encoded(encoder: CovariateEncoder, axes: Axes, places: np.ndarray) -> np.ndarray:
    """The covariate columns (place, r) at some of the places of ``axes``."""
    columns = {name: axes.covariates[name][places] for name in encoder.names}
    return encoder.encode(columns, len(places))


def in_fixed_order(axes: Axes, chosen: np.ndarray) -> np.ndarray:
    """The ``chosen`` places by position, so that subsamples ignore the order of the input."""
    places = np.flatnonzero(chosen)
    return places[np.argsort(axes.space.rank(places))]


@stored("score_kriging")
class ScoreKriging:
    """A score is its place's lasting value and, with time, the step's level and a passing field.

    ``lasting`` and ``passing`` have an entry for each mode. ``levels`` has shape (time, mode).
    """

    encoder: CovariateEncoder
    places: np.ndarray
    lasting: tuple[Kriging, ...]
    passing: tuple[Covariance, ...] = ()
    levels: np.ndarray | None = None
    series: StepSeries | None = None

    @classmethod
    def fit(
        cls, axes: Axes, scores: np.ndarray, encoder: CovariateEncoder, form: str = "exponential"
    ) -> ScoreKriging:
        """Fit to ``scores`` (time, place, mode), which are NaN where nothing was observed."""
        places = in_fixed_order(axes, ~np.isnan(scores[:, :, 0]).all(axis=0))
        points, scores = axes.space.points(places), scores[:, places]
        drift = np.column_stack([np.ones(len(places)), encoded(encoder, axes, places)])
        if len(scores) == 1:
            return cls(
                encoder, places, tuple(fit_kriging(points, s, drift, form) for s in scores[0].T)
            )
        levels, means = _two_way_means(scores)
        lasting = tuple(fit_kriging(points, own, drift, form) for own in means.T)
        scores -= levels[:, None] + means
        series = StepSeries.fit(time_terms(axes.time), days_of(axes), levels)
        return cls(encoder, places, lasting, _fit_passing(points, scores, form), levels, series)

    def predict(self, axes: Axes, scores: np.ndarray, at: Axes) -> tuple[np.ndarray, np.ndarray]:
        """Estimates and error variances (time, place, mode), given the fitted ``scores``."""
        estimate = np.full((at.shape[0], at.space.size, len(self.lasting)), np.nan)
        variance = estimate.copy()
        places = np.flatnonzero(np.isfinite(at.space.xy()).all(axis=1))
        points = at.space.points(places)
        drift = np.column_stack([np.ones(len(places)), encoded(self.encoder, at, places)])
        for mode, kriging in enumerate(self.lasting):
            estimate[:, places, mode], variance[:, places, mode] = kriging.predict(points, drift)
        if self.series is not None and self.levels is not None:
            level, doubt = self.series.bridge(days_of(axes), self.levels, days_of(at))
            passing, spread = self._passing(days_of(axes), scores, days_of(at), points)
            estimate[:, places] += level[:, None] + passing
            variance[:, places] += doubt[:, None] + spread
        return estimate, variance

    def diagnostics(self) -> dict[str, tuple[str, list[float]]]:
        """The covariance parameters of the lasting values, by mode."""
        return {
            f"kriging_{name}": ("mode", [getattr(own.covariance, name) for own in self.lasting])
            for name in ("sill", "range", "nugget")
        }

    def _passing(
        self, days: np.ndarray, scores: np.ndarray, wanted: np.ndarray, points: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Krige each step's anomalies. Steps with the same stations share one factorisation."""
        assert self.levels is not None
        total = np.array([own.sill + own.nugget for own in self.passing])
        estimate = np.zeros((len(wanted), len(points), len(total)))
        variance = estimate + total
        rows = np.flatnonzero(np.isin(wanted, days))
        steps = np.searchsorted(days, wanted[rows])
        means = np.column_stack([own.values for own in self.lasting])
        anomalies = scores[np.ix_(steps, self.places)] - self.levels[steps, None] - means
        patterns, group = np.unique(~np.isnan(anomalies[:, :, 0]), axis=0, return_inverse=True)
        for k in np.flatnonzero(patterns.any(axis=1)):
            seen, alike = patterns[k], np.flatnonzero(group == k)
            stations = self.lasting[0].coordinates[seen]
            for mode, covariance in enumerate(self.passing):
                maps = np.vstack([np.ones(len(stations)), anomalies[alike][:, seen, mode]])
                observations = Observations(maps[:, None], PointSupport(stations))
                anomaly_field = back_end(len(stations), _DENSE_PER_STEP)(covariance)
                kriged = anomaly_field.condition(observations, PointSupport(points))
                assert kriged.variance is not None
                estimate[rows[alike], :, mode] = kriged.mean[1:, 0]
                # The step's level was itself estimated from these few stations.
                from_level = (1 - kriged.mean[0, 0]) ** 2 * total[mode] / len(stations)
                variance[rows[alike], :, mode] = kriged.variance[0, 0] + from_level
        return estimate, variance


def _two_way_means(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Levels (time, mode) and means (place, mode), neither biased by which stations ran when."""
    seen = 1.0 - np.isnan(scores[:, :, 0])
    by_step, by_place = np.nansum(scores, axis=1), np.nansum(scores, axis=0)
    per_step, per_place = seen.sum(axis=1)[:, None], seen.sum(axis=0)[:, None]
    means = np.zeros_like(by_place)
    for _ in range(30):
        levels = (by_step - seen @ means) / np.maximum(per_step, 1)
        means = (by_place - seen.T @ levels) / per_place
    return np.where(per_step > 0, levels, np.nan), means


def _fit_passing(points: np.ndarray, anomalies: np.ndarray, form: str) -> tuple[Covariance, ...]:
    """One covariance per mode, from the pooled likelihood of steps spread over the record."""
    seen = ~np.isnan(anomalies[:, :, 0])
    counts = seen.sum(axis=1)
    usable = np.flatnonzero(counts >= max(1, counts.max() // 3))
    wanted = int(np.clip(_POOLED_VALUES // counts.max(), 20, _POOLED_STEPS))
    steps = usable[:: max(1, len(usable) // wanted)]
    observations = Observations(anomalies[steps].swapaxes(1, 2), PointSupport(points))
    fields = NeighbourField.fit_each(observations, form, n_neighbours=_POOLED_NEIGHBOURS)
    return tuple(fitted.covariance for fitted in fields)
