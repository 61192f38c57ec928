"""The local field for stations: what the modes leave over, kriged from nearby observations.

A residual is a site effect plus an anomaly. Each is a `SeparableField`: the site effects are a
field over stations and species, the anomalies one over stations, species and time.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from xstpca._stored import stored
from xstpca.fields.gaussian import (
    Conditional,
    GaussianField,
    Observations,
    PointSupport,
    conditioned_by_kriging,
)
from xstpca.fields.mixture import towards_usual_shape, variance_less_errors
from xstpca.fields.separable import SeparableField
from xstpca.fields.separable_fit import fit_separable_field
from xstpca.geometry.networks import canonical_order, coinciding, extent

# A record of fewer time steps cannot tell site effects from anomalies.
LEAST_STEPS_FOR_SITE_EFFECTS = 8
# From this share of active stations on, the idle ones are searched too. That costs little, and
# later data may have them.
_MOSTLY_ACTIVE = 0.5
# As a share of the extent: a network that has moved by less differs only by rounding.
_SAME_NETWORK = 1e-5
# Bounds the memory of the two passes.
_CELLS_AT_ONCE = 2_000_000
# A judgement: rounds of estimating the stations' and the times' means in turn.
_BACKFITTING_ROUNDS = 20
# A guard against division by zero.
_LEAST_VARIANCE = 1e-300
_NO_TIME = np.zeros(1)


class _Records(NamedTuple):
    """Observations as the two passes take them: (species, station in order, time)."""

    values: np.ndarray
    times: np.ndarray
    error_variance: np.ndarray | None

    @classmethod
    def of(
        cls,
        observations: Observations[PointSupport],
        order: np.ndarray,
        site_effects: np.ndarray | None = None,
    ) -> "_Records":
        values = _by_station(observations.values, order)
        if site_effects is not None:
            values -= site_effects[..., None]
        errors = observations.error_variance
        by_station = None if errors is None else _by_station(errors, order).astype(float)
        return cls(values, observations.support.times, by_station)


@stored(
    "station_field",
    in_file={
        "anomalies": "passing",
        "site_effects": "lasting",
        "effect_mean": "offsets",
        "effect_variance": "offset_variance",
    },
)
class StationField(GaussianField[PointSupport]):
    """A fitted local field. Its arrays list the stations in the order `order`.

    Attributes
    ----------
    order : (station,)
        Indices into the input's stations, sorted by position.
    stations : (station, axis)
        Coordinates.
    anomalies, site_effects : SeparableField
        The two parts; `site_effects` is None for a short record, or one without time.
    effect_mean, effect_variance : (species, station)
        Each station's estimated site effect, and the variance of its error.
    """

    order: np.ndarray
    stations: np.ndarray
    anomalies: SeparableField
    site_effects: SeparableField | None
    effect_mean: np.ndarray
    effect_variance: np.ndarray

    @classmethod
    def fit(
        cls, observations: Observations[PointSupport], active: np.ndarray | None = None
    ) -> Self:
        """The times may skip long stretches of a record.

        `active` (species, station) then says which stations have a value anywhere in it.
        """
        residuals = observations.values
        coordinates = observations.support.points
        times = observations.support.times
        seen = np.isfinite(residuals)
        ties = seen.sum(axis=(0, 1)), np.nansum(residuals, axis=(0, 1))
        order = canonical_order(coordinates, *ties)
        stations = np.ascontiguousarray(coordinates[order], dtype=float)
        active = (seen.any(axis=0) if active is None else active)[:, order]
        active |= active.mean(axis=1, keepdims=True) >= _MOSTLY_ACTIVE
        values, _, errors = _Records.of(observations, order)
        site_effects = None
        effect_mean, effect_variance = np.zeros((2, *values.shape[:2]))
        if len(times) >= LEAST_STEPS_FOR_SITE_EFFECTS:
            site_effects, effect_mean, effect_variance = _fit_site_effects(values, stations, errors)
        values -= effect_mean[..., None]
        anomalies = fit_separable_field(values, times, stations, active, errors)
        return cls(order, stations, anomalies, site_effects, effect_mean, effect_variance)

    def condition(
        self,
        observations: Observations[PointSupport],
        at: PointSupport | np.ndarray | None = None,
        with_variance: bool = True,
    ) -> Conditional:
        """The stations may be another network than the fitted one."""
        field = self._for_network(observations.support.points)
        records = _Records.of(observations, field.order, field.effect_mean)
        if isinstance(at, PointSupport):
            return Conditional(*field._at_points(records, at.points, at.times))
        wanted = np.isnan(observations.values) if at is None else at
        return Conditional(*field._at_stations(records, wanted))

    def sample(
        self,
        observations: Observations[PointSupport],
        rng: np.random.Generator,
        at: PointSupport | None = None,
    ) -> np.ndarray:
        support = observations.support
        field = self._for_network(support.points)
        input_order = np.argsort(field.order)
        effects = field.effect_mean[:, input_order]
        if at is None:
            simulated = simulated_at = self.anomalies.simulate(support, rng)
            effect_mean_at = effects
            effect_variance_at = field.effect_variance[:, input_order]
        else:
            times = np.union1d(support.times, at.times)
            points = np.vstack([support.points, at.points])
            joint = self.anomalies.simulate(PointSupport(points, times), rng)
            simulated = joint[np.searchsorted(times, support.times), :, : len(support.points)]
            simulated_at = joint[np.searchsorted(times, at.times), :, len(support.points) :]
            effect_mean_at, effect_variance_at = self._site_effects_at(at.points)
        effects_at = rng.normal(effect_mean_at, np.sqrt(effect_variance_at))
        return conditioned_by_kriging(
            self, observations, at, simulated + effects, simulated_at + effects_at
        )

    @property
    def halo(self) -> int:
        """Time steps on either side that a value depends on, through both passes."""
        if len(self.anomalies.time.ranges) == 0:
            return 0
        return self.anomalies.max_lag + self.anomalies.max_record_lag

    @property
    def nugget(self) -> np.ndarray:
        """The variance (species,) that belongs to a single observation."""
        return np.minimum(self.anomalies.space.weights[:, 0], self.anomalies.departure_std**2)

    def _at_stations(self, records: _Records, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Correction and error variance in the `wanted` gaps (time, species, station).

        Other cells get zeros.
        """
        mean, variance = np.zeros(wanted.shape), np.zeros(wanted.shape)
        steps = np.flatnonzero(wanted.any(axis=(1, 2)))
        if len(steps) == 0:
            return mean, variance
        rows = np.flatnonzero(np.take(wanted.any(axis=(0, 1)), self.order))
        margin = self.anomalies.max_record_lag
        run = slice(max(steps[0] - margin, 0), steps[-1] + margin + 1)
        n_cells = len(rows) * records.values[:, 0].size
        for batch in np.array_split(rows, -(-n_cells // _CELLS_AT_ONCE)):
            in_input = self.order[batch]
            is_wanted = _by_station(wanted[run], in_input)
            batch_mean, batch_variance = self._krige_stations(records, batch, run, is_wanted)
            mean[run, :, in_input] = (batch_mean * is_wanted).transpose(2, 0, 1)
            variance[run, :, in_input] = (batch_variance * is_wanted).transpose(2, 0, 1)
        return mean, variance

    def _at_points(
        self, records: _Records, points: np.ndarray, at_times: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Correction and error variance (at_time, species, point) of a new instrument.

        A point on a station shares its site effect, and its prediction wherever it has a gap.
        """
        points = np.ascontiguousarray(points, dtype=float)
        values, times, errors = records
        mean, variance = self.anomalies.first_pass(
            values, times, self.stations, points, at_times, error_variance=errors
        )
        effect_mean, effect_variance = self._site_effects_at(points)
        mean = mean + effect_mean[..., None]
        variance = variance + effect_variance[..., None]

        station = coinciding(self.stations, points)
        on_station = np.flatnonzero(station >= 0)
        on_step = np.flatnonzero(np.isin(at_times, times))
        if len(on_station) and len(on_step):
            rows = station[on_station]
            gaps = np.isnan(values[:, rows])
            gap_mean, gap_variance = self._krige_stations(records, rows, slice(None), gaps)
            steps = np.searchsorted(times, at_times[on_step])
            cells = np.ix_(np.arange(len(values)), on_station, on_step)
            mean[cells] = np.where(gaps[..., steps], gap_mean[..., steps], mean[cells])
            variance[cells] = np.where(gaps[..., steps], gap_variance[..., steps], variance[cells])
        return mean.transpose(2, 0, 1), variance.transpose(2, 0, 1)

    def _for_network(self, coordinates: np.ndarray) -> "StationField":
        """This field for data at `coordinates`, which may be another network."""
        if len(coordinates) == len(self.order):
            largest_shift = np.abs(coordinates[self.order] - self.stations).max()
            if largest_shift <= _SAME_NETWORK * extent(self.stations):
                return self
        order = canonical_order(coordinates)
        stations = np.ascontiguousarray(coordinates[order], dtype=float)
        effect_mean, effect_variance = self._krige_site_effects(stations)
        anomalies = replace(self.anomalies, active=np.ones(effect_mean.shape, bool))
        return StationField(order, stations, anomalies, None, effect_mean, effect_variance)

    def without(self, stations: np.ndarray) -> "StationField":
        """This field as if it had never seen the site effects of some of the input's `stations`."""
        if self.site_effects is None:
            return self
        held_out = np.isin(self.order, stations)
        site_effects = replace(self.site_effects, active=self.site_effects.active & ~held_out)
        field = replace(self, site_effects=site_effects)
        mean = self.effect_mean.copy()
        variance = self.effect_variance.copy()
        mean[:, held_out], variance[:, held_out] = field._krige_site_effects(
            self.stations[held_out]
        )
        return replace(field, effect_mean=mean, effect_variance=variance)

    def _site_effects_at(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Mean and variance (species, point): a station's for a point on it, or else kriged."""
        mean, variance = self._krige_site_effects(np.ascontiguousarray(points, dtype=float))
        station = coinciding(self.stations, points)
        on_station = station >= 0
        mean[:, on_station] = self.effect_mean[:, station[on_station]]
        variance[:, on_station] = self.effect_variance[:, station[on_station]]
        return mean, variance

    def _krige_site_effects(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.site_effects is None:
            shape = len(self.effect_mean), len(points)
            return np.zeros(shape), np.zeros(shape)
        effects = np.where(self.site_effects.active, self.effect_mean, np.nan)[..., None]
        mean, variance = self.site_effects.first_pass(
            effects, _NO_TIME, self.stations, points, _NO_TIME
        )
        return mean[..., 0], variance[..., 0]

    def _krige_stations(
        self,
        records: _Records,
        rows: np.ndarray,
        run: slice,
        wanted: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Mean and variance (species, row, step of `run`), good where `wanted`."""
        field = self.anomalies
        values, times, errors = records
        own_values = values[:, rows, run]
        own_errors = None if errors is None else errors[:, rows, run]
        points = self.stations[rows]
        seen = np.isfinite(own_values)
        first_mean, variance = field.first_pass(
            values, times, self.stations, points, times[run], rows, seen | wanted, errors
        )
        mean, variance = field.second_pass(
            own_values - first_mean, variance, times[run], wanted, own_errors
        )
        mean += first_mean + field.bend_correction(first_mean, seen, times[run], wanted)
        effect_mean = self.effect_mean[:, rows, None]
        effect_variance = self.effect_variance[:, rows, None]
        return mean + effect_mean, variance + effect_variance


def _by_station(cube: np.ndarray, order: np.ndarray) -> np.ndarray:
    """A copy of (time, species, station) as (species, station in `order`, time)."""
    return np.ascontiguousarray(cube.transpose(1, 2, 0)[:, order])


def _fit_site_effects(
    values: np.ndarray, stations: np.ndarray, error_variance: np.ndarray | None
) -> tuple[SeparableField, np.ndarray, np.ndarray]:
    """The field of site effects, and each station's effect with its variance.

    A station's mean is weighed against what the other stations and species predict for it.
    """
    by_species = [
        station_means(species_values, None if error_variance is None else error_variance[species])
        for species, species_values in enumerate(values)
    ]
    means = np.stack([species_means for species_means, _ in by_species])
    sampling_variance = np.stack([species_variance for _, species_variance in by_species])
    as_one_step = means[..., None]
    field = fit_separable_field(as_one_step, _NO_TIME, stations, np.isfinite(means))
    space = towards_usual_shape(field.space, stations, np.isfinite(means).sum(axis=1))
    field = replace(field, space=space)
    first_mean, variance = field.first_pass(
        as_one_step, _NO_TIME, stations, stations, _NO_TIME, left_out=np.arange(len(stations))
    )
    departure, variance = field.second_pass(
        as_one_step - first_mean, variance, _NO_TIME, np.ones(first_mean.shape, bool)
    )
    prior_mean = (first_mean + departure)[..., 0]
    prior_variance = variance[..., 0]
    total_variance = np.maximum(prior_variance + sampling_variance, _LEAST_VARIANCE)
    weight = np.where(np.isfinite(means), prior_variance / total_variance, 0)
    effect_mean = prior_mean + weight * np.nan_to_num(means - prior_mean)
    return field, effect_mean, (1 - weight) * prior_variance


def station_means(
    species_values: np.ndarray, error_variance: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Means of (station, time) net of what each time did to all stations, and their variances.

    A plain mean would charge a station with the weather of the days on which it happened to run.
    """
    counts = np.isfinite(species_values).astype(float)
    if error_variance is not None:  # an inexact value counts as a share of one
        changes = np.diff(species_values, prepend=np.nan)
        scatter = variance_less_errors(changes, error_variance) / 2 + _LEAST_VARIANCE
        counts *= scatter / (scatter + error_variance)
    values = np.nan_to_num(species_values)
    station_counts = counts.sum(axis=1)
    station_sums = np.sum(counts * values, axis=1)
    time_counts = counts.sum(axis=0)
    time_sums = np.sum(counts * values, axis=0)
    time_effects = np.zeros(values.shape[1])
    means = station_sums / np.maximum(station_counts, 1)
    for _ in range(_BACKFITTING_ROUNDS):
        # The extra count shrinks the times' effects, which leaves any constant to the stations.
        time_effects = (time_sums - means @ counts) / (time_counts + 1)
        means = (station_sums - counts @ time_effects) / np.maximum(station_counts, 1)
    residual_variance = np.sum(counts * (values - means[:, None] - time_effects) ** 2)
    residual_variance /= max(counts.sum() - np.count_nonzero(station_counts), 1)
    sampling_variance = residual_variance / np.maximum(station_counts, 1)
    return np.where(station_counts > 0, means, np.nan), sampling_variance
