"""Where and when there were data, and the mean and season that estimates return to elsewhere."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from xstpca._runtime import warn
from xstpca._stored import stored
from xstpca.basis.time_terms import TimeTerms
from xstpca.geometry.lags import lag_to_nearest
from xstpca.geometry.networks import extent, spread_evenly
from xstpca.geometry.space import Space
from xstpca.layout.axes import PERIOD_DAYS, Axes, Time
from xstpca.layout.cube import Block
from xstpca.validation.survey import Survey

# So many places outline the data well enough, and keep a large grid's search tree small.
_MOST_PLACES = 50_000
# In extents of the data: an estimate is kept whole this far from them, or twice as far as any
# station is from the next. Beyond that it fades by 1/e over the second. All are judgements.
_LEAST_REACH = 0.5
_FADING_DISTANCE = 0.4
# A target is called far when less than this share of its estimate is kept.
_FAR_SHARE = 0.5
# A time of year is unseen if the nearest with data is more days away than this, and more steps.
_UNSEEN_DAYS = 25
_UNSEEN_STEPS = 1.5
_PHASE_DECIMALS = 3
# Directions of the cycle that the sample hardly spans are left out.
_RANK_TOLERANCE = 1e-2


@stored("climatology")
class Climatology:
    """The mean of all places through the year and the day, and the outline of the data.

    Attributes
    ----------
    terms, coefficients : (term, species)
        The mean, on the working scale.
    is_observed : (species, place)
    points : (point, axis)
        Places with data. A target within ``slack`` of one counts as on it.
    reach, fading_distance
        Estimates are kept whole up to the first, and fade over the second.
    observed : Time
        The steps with data, if there is a time axis.
    seen_phases
        The times of year with data, as sorted shares of it; None without a calendar.
    """

    terms: TimeTerms
    coefficients: np.ndarray
    is_observed: np.ndarray
    points: np.ndarray
    slack: float
    reach: float
    fading_distance: float
    observed: Time | None
    seen_phases: np.ndarray | None
    usual_step: float

    @classmethod
    def fit(cls, axes: Axes, survey: Survey, sample: Sequence[Block]) -> Climatology:
        has_calendar = axes.time is not None and axes.time.calendar is not None
        terms = TimeTerms.fit(axes.days, has_calendar)
        has_data = survey.seen & axes.inside
        n_places = int(np.count_nonzero(has_data))
        points = axes.space.points(
            axes.space.chosen(has_data, spread_evenly(n_places, _MOST_PLACES))
        )
        data_extent = extent(points)
        slack = widest_gap = 0.0
        if axes.space.is_dense:
            slack = axes.space.spacing(axes.inside) * (n_places / len(points)) ** 0.5
        elif len(points) > 1:
            widest_gap = float(KDTree(points).query(points, k=[2])[0].max())
        observed = axes.time and axes.time.take(np.flatnonzero(survey.by_step.any(axis=1)))
        years = None if observed is None else observed.years
        return cls(
            terms=terms,
            coefficients=_fit_mean(terms, axes, survey, sample),
            is_observed=survey.seen_by_species,
            points=points,
            slack=slack,
            reach=max(2 * widest_gap, _LEAST_REACH * data_extent),
            fading_distance=_FADING_DISTANCE * data_extent,
            observed=observed,
            seen_phases=None if years is None else np.unique((years % 1).round(_PHASE_DECIMALS)),
            usual_step=1.0 if axes.time is None else axes.time.spacing,
        )

    def mean(self, days: np.ndarray) -> np.ndarray:
        """Shape (time, species, 1)."""
        return np.asarray(self.terms.evaluate(days) @ self.coefficients)[..., None]

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.points, balanced_tree=False)

    def distance(self, points: np.ndarray) -> np.ndarray:
        """From each of ``points`` (place, axis) to the data."""
        return np.asarray(np.maximum(self._tree.query(points)[0] - self.slack, 0))

    def days_from_data(self, days: np.ndarray) -> np.ndarray:
        return np.zeros(1) if self.observed is None else lag_to_nearest(self.observed.days, days)

    def kept_share(self, distance: np.ndarray) -> np.ndarray:
        """How much of an estimate's departure from the mean is kept, so far from the data."""
        return np.exp(-((np.maximum(distance - self.reach, 0) / self.fading_distance) ** 2))

    def _days_from_seen_season(self, time: Time | None) -> np.ndarray:
        """For each step, the distance to the nearest time of year with data."""
        if time is None or time.years is None or self.seen_phases is None:
            return np.zeros(1 if time is None else time.size)
        return lag_around_cycle(self.seen_phases, time.years % 1) * PERIOD_DAYS["year"]

    def unseen_season_share(self, time: Time | None) -> np.ndarray:
        """By step, how far a yearly wave of unit variance moves on from the nearest season seen.

        That is its mean squared change, which is taken no further than 1.
        """
        days = self._days_from_seen_season(time)
        phase = np.where(days > self.usual_step / 2, days / PERIOD_DAYS["year"], 0)
        return np.asarray(np.minimum(2 - 2 * np.cos(2 * np.pi * phase), 1))

    def drift_variance(self, time: Time | None) -> np.ndarray:
        """Shape (time, species): beyond the record, a trend may have gone on or turned back."""
        days = np.zeros(1) if time is None else time.days
        first, last = self.terms.span
        beyond = (days - days.clip(first, last)) / (last - first + self.usual_step)
        return np.outer(-np.expm1(-(beyond**2)), self.terms.trend_variance(self.coefficients))

    def warn_of_times(self, time: Time | None, has_data: bool) -> None:
        """Of seasons never seen and, unless ``time`` has data, of times far from the record."""
        if time is None or self.observed is None:
            return
        near = max(_UNSEEN_DAYS, _UNSEEN_STEPS * self.usual_step)
        if n_unseen := np.count_nonzero(self._days_from_seen_season(time) > near):
            warn(
                f"{n_unseen} of the {time.size} times fall in a season that the fitted data never "
                "show, so the seasonal cycle is a guess there. Fit on data that cover that season."
            )
            return
        days = self.observed.days
        duration = np.ptp(days) + self.usual_step
        n_far = np.count_nonzero(lag_to_nearest(days, time.days) > duration)
        if n_far and not has_data:
            warn(
                f"{n_far} of the {time.size} times lie far outside the record, by more than its "
                "length, so the data say little about them. Check the dates."
            )

    def warn_of_places(self, coordinates: np.ndarray, fitted: Space) -> None:
        """Of targets at ``coordinates`` (place, axis) whose estimates are mostly the mean."""
        geographic = fitted.geographic
        located = coordinates[np.isfinite(coordinates).all(axis=1)]
        checked = located[spread_evenly(len(located), _MOST_PLACES)]
        distances = self.distance(fitted.embedded(checked))
        is_far = self.kept_share(distances) < _FAR_SHARE
        if not is_far.any():
            return
        swapped = checked[is_far][:, [1, 0, 2][: checked.shape[1]]]
        if np.median(self.kept_share(self.distance(fitted.embedded(swapped)))) > _FAR_SHARE:
            names = "latitude and longitude" if geographic else "x and y"
            remedy = f"They would fit with {names} swapped."
        else:
            remedy = "Check their positions and units."
        warn(
            f"{is_far.mean():.0%} of the targets lie far outside the data, up to "
            f"{distances.max():,.5g}{' km' * geographic} away. Estimates there are the "
            f"overall mean, or NaN outside a grid or a mesh. {remedy}"
        )


def lag_around_cycle(sorted_phases: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The same for phases from 0 to 1, where 1 is 0 again."""
    return lag_to_nearest(
        np.r_[sorted_phases[-1:] - 1, sorted_phases, sorted_phases[:1] + 1], wanted
    )


def _fit_mean(terms: TimeTerms, axes: Axes, survey: Survey, sample: Sequence[Block]) -> np.ndarray:
    """The mean of the places' means, plus a fit to what each step adds to the places it has."""
    sums = np.zeros(axes.shape[:2])
    counts = np.zeros(axes.shape[:2])
    for block in sample:
        anomalies = block.values - survey.at(block.window.places).means
        sums[block.window.steps] += np.nansum(anomalies, axis=2)
        counts[block.window.steps] += np.isfinite(anomalies).sum(axis=2)
    basis = terms.evaluate(axes.days)
    constant = basis.sum(axis=0)  # the basis is orthonormal, and spans it
    coefficients = np.outer(constant, survey.mean_of_places)
    for species, weights in enumerate(np.sqrt(counts.T)):
        weighted_means = sums[:, species] / np.maximum(weights, 1)
        fit = np.linalg.lstsq(basis * weights[:, None], weighted_means, rcond=_RANK_TOLERANCE)
        coefficients[:, species] += fit[0]
    return coefficients
