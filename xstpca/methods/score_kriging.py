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

# The anomalies' likelihood pools enough steps for about this many values, which bounds its cost.
_POOLED_VALUES = 2000
_FEWEST_POOLED_STEPS = 20
_MOST_POOLED_STEPS = 200
# Neighbours of each station in that likelihood (Vecchia): a judgement of accuracy against cost.
_POOLED_NEIGHBOURS = 12
# A step is pooled only if the fullest has at most about this many times its stations.
_SPARSE_STEP_RATIO = 3
# Every pattern of gaps needs a factorisation, so exact kriging stops at this many stations.
_DENSE_PER_STEP = 400
# Rounds of backfitting the time and site effects: a judgement, with no test of convergence.
_BACKFITTING_ROUNDS = 30
_YEAR_DAYS = {"360_day": 360.0, "noleap": 365.0, "365_day": 365.0, "all_leap": 366.0}


def time_terms(time: Time | None) -> TimeTerms:
    if time is None:
        return TimeTerms.fit(np.zeros(1))
    dated = time.calendar is not None and time.sample is None
    return TimeTerms.fit(time.days, dated, _YEAR_DAYS.get(str(time.calendar), 365.2425))


def encoded(encoder: CovariateEncoder, axes: Axes, places: np.ndarray) -> np.ndarray:
    """The covariate columns (place, r) at some of the places of ``axes``."""
    columns = {name: axes.covariates[name][places] for name in encoder.names}
    return encoder.encode(columns, len(places))


def in_fixed_order(axes: Axes, chosen: np.ndarray) -> np.ndarray:
    """The ``chosen`` places by position, so that subsamples ignore the order of the input."""
    places = np.flatnonzero(chosen)
    return axes.space.ordered(places)


@stored(
    "score_kriging",
    in_file={"site_effects": "lasting", "anomaly_covariances": "passing", "time_effects": "levels"},
)
class ScoreKriging:
    """score(place, time) = site effect(place) + time effect(time) + anomaly(place, time).

    Without time there are only site effects. ``site_effects`` and ``anomaly_covariances`` have an
    entry for each mode. ``time_effects`` has shape (time, mode), and ``series`` interpolates it.
    """

    encoder: CovariateEncoder
    places: np.ndarray
    site_effects: tuple[Kriging, ...]
    anomaly_covariances: tuple[Covariance, ...] = ()
    time_effects: np.ndarray | None = None
    series: StepSeries | None = None

    @classmethod
    def fit(
        cls, axes: Axes, scores: np.ndarray, encoder: CovariateEncoder, form: str = "exponential"
    ) -> ScoreKriging:
        """Fit to ``scores`` (time, place, mode), which are NaN where nothing was observed."""
        places = in_fixed_order(axes, ~np.isnan(scores[:, :, 0]).all(axis=0))
        points = axes.space.points(places)
        scores = scores[:, places]
        drift = np.column_stack([np.ones(len(places)), encoded(encoder, axes, places)])
        if len(scores) == 1:
            site_effects = tuple(fit_kriging(points, column, drift, form) for column in scores[0].T)
            return cls(encoder, places, site_effects)
        time_effects, site_means = _two_way_means(scores)
        site_effects = tuple(fit_kriging(points, column, drift, form) for column in site_means.T)
        scores -= time_effects[:, None] + site_means
        series = StepSeries.fit(time_terms(axes.time), axes.days, time_effects)
        anomaly_covariances = _fit_anomaly_covariances(points, scores, form)
        return cls(encoder, places, site_effects, anomaly_covariances, time_effects, series)

    def predict(self, axes: Axes, scores: np.ndarray, at: Axes) -> tuple[np.ndarray, np.ndarray]:
        """Estimates and error variances (time, place, mode), given the fitted ``scores``."""
        estimate = np.full((at.shape[0], at.space.size, len(self.site_effects)), np.nan)
        variance = estimate.copy()
        places = np.flatnonzero(np.isfinite(at.space.xy()).all(axis=1))
        points = at.space.points(places)
        drift = np.column_stack([np.ones(len(places)), encoded(self.encoder, at, places)])
        for mode, kriging in enumerate(self.site_effects):
            estimate[:, places, mode], variance[:, places, mode] = kriging.predict(points, drift)
        if self.series is not None and self.time_effects is not None:
            days = axes.days
            target_days = at.days
            time_effect, time_variance = self.series.bridge(days, self.time_effects, target_days)
            anomaly, anomaly_variance = self._krige_anomalies(days, scores, target_days, points)
            estimate[:, places] += time_effect[:, None] + anomaly
            variance[:, places] += time_variance[:, None] + anomaly_variance
        return estimate, variance

    def diagnostics(self) -> dict[str, tuple[str, list[float]]]:
        """The covariance parameters of the site effects, by mode."""
        covariances = [kriging.covariance for kriging in self.site_effects]
        return {
            f"kriging_{name}": ("mode", [getattr(covariance, name) for covariance in covariances])
            for name in ("sill", "range", "nugget")
        }

    def _krige_anomalies(
        self, days: np.ndarray, scores: np.ndarray, target_days: np.ndarray, points: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Krige each step's anomalies. Steps with the same stations share one factorisation."""
        assert self.time_effects is not None
        total_sill = np.array(
            [covariance.sill + covariance.nugget for covariance in self.anomaly_covariances]
        )
        estimate = np.zeros((len(target_days), len(points), len(total_sill)))
        variance = estimate + total_sill
        rows = np.flatnonzero(np.isin(target_days, days))
        steps = np.searchsorted(days, target_days[rows])
        site_means = np.column_stack([kriging.values for kriging in self.site_effects])
        anomalies = scores[np.ix_(steps, self.places)] - self.time_effects[steps, None] - site_means
        patterns, group = np.unique(~np.isnan(anomalies[:, :, 0]), axis=0, return_inverse=True)
        for k in np.flatnonzero(patterns.any(axis=1)):
            seen = patterns[k]
            alike = np.flatnonzero(group == k)
            stations = self.site_effects[0].coordinates[seen]
            for mode, covariance in enumerate(self.anomaly_covariances):
                # Kriging a first map of ones gives the sum of the kriging weights.
                maps = np.vstack([np.ones(len(stations)), anomalies[alike][:, seen, mode]])
                observations = Observations(maps[:, None], PointSupport(stations))
                anomaly_field = back_end(len(stations), _DENSE_PER_STEP)(covariance)
                kriged = anomaly_field.condition(observations, PointSupport(points))
                assert kriged.variance is not None
                estimate[rows[alike], :, mode] = kriged.mean[1:, 0]
                # The time effect was itself estimated from these few stations.
                weight_on_mean = 1 - kriged.mean[0, 0]
                from_time_effect = weight_on_mean**2 * total_sill[mode] / len(stations)
                variance[rows[alike], :, mode] = kriged.variance[0, 0] + from_time_effect
        return estimate, variance


def _two_way_means(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Time effects (time, mode) and site means (place, mode), fitted together.

    So neither is biased by which stations ran when.
    """
    seen = 1.0 - np.isnan(scores[:, :, 0])
    step_sums = np.nansum(scores, axis=1)
    site_sums = np.nansum(scores, axis=0)
    step_counts = seen.sum(axis=1)[:, None]
    site_counts = seen.sum(axis=0)[:, None]
    site_means = np.zeros_like(site_sums)
    for _ in range(_BACKFITTING_ROUNDS):
        time_effects = (step_sums - seen @ site_means) / np.maximum(step_counts, 1)
        site_means = (site_sums - seen.T @ time_effects) / site_counts
    return np.where(step_counts > 0, time_effects, np.nan), site_means


def _fit_anomaly_covariances(
    points: np.ndarray, anomalies: np.ndarray, form: str
) -> tuple[Covariance, ...]:
    """One covariance per mode, from the pooled likelihood of steps spread over the record."""
    seen = ~np.isnan(anomalies[:, :, 0])
    counts = seen.sum(axis=1)
    usable = np.flatnonzero(counts >= max(1, counts.max() // _SPARSE_STEP_RATIO))
    n_steps = int(np.clip(_POOLED_VALUES // counts.max(), _FEWEST_POOLED_STEPS, _MOST_POOLED_STEPS))
    steps = usable[:: max(1, len(usable) // n_steps)]
    observations = Observations(anomalies[steps].swapaxes(1, 2), PointSupport(points))
    fields = NeighbourField.fit_each(observations, form, n_neighbours=_POOLED_NEIGHBOURS)
    return tuple(fitted.covariance for fitted in fields)
