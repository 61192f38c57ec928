"""The local field for stations: what the modes leave over, kriged from nearby observations.

A residual is a site effect plus an anomaly. Each is a `SeparableField`: the site effects are a
field over stations and species, the anomalies one over stations, species and time.
"""

from dataclasses import replace
from typing import Self

import numpy as np

from xstpca._stored import stored
from xstpca.fields.gaussian import (
    Conditional,
    GaussianField,
    Observations,
    PointSupport,
    conditioned_by_kriging,
)
from xstpca.fields.separable import SeparableField, fit_layer
from xstpca.geometry.networks import canonical_order, coinciding, extent

_OFFSETS_FROM = 8  # time steps; a shorter record cannot tell offsets from the passing part
_NO_TIME = np.zeros(1)
_CELLS_AT_ONCE = 2_000_000


@stored("station_field", in_file={"anomalies": "passing", "site_effects": "lasting"})
class StationField(GaussianField[PointSupport]):
    """A fitted local field. Its arrays list the stations in the order `order`.

    Attributes
    ----------
    order : (station,)
        Indices into the input's stations, sorted by position.
    stations : (station, axis)
        Coordinates.
    passing, lasting : Layer
        The two parts; `site_effects` is None for a short record, or one without time.
    offsets, offset_variance : (species, station)
    """

    order: np.ndarray
    stations: np.ndarray
    anomalies: SeparableField
    site_effects: SeparableField | None
    offsets: np.ndarray
    offset_variance: np.ndarray

    @classmethod
    def fit(
        cls, observations: Observations[PointSupport], active: np.ndarray | None = None
    ) -> Self:
        """The times may skip long stretches of a record.

        `active` (species, station) then says which stations have a value anywhere in it.
        """
        residuals = observations.values
        coordinates, times = observations.support.points, observations.support.times
        seen = np.isfinite(residuals)
        ties = seen.sum(axis=(0, 1)), np.nansum(residuals, axis=(0, 1))
        order = canonical_order(coordinates, *ties)
        stations = np.ascontiguousarray(coordinates[order], dtype=float)
        active = (seen.any(axis=0) if active is None else active)[:, order]
        # Searching idle stations too costs little unless they abound, and later data may have them.
        active |= active.mean(axis=1, keepdims=True) >= 0.5
        values = _by_station(residuals, order)
        site_effects = None
        offsets, offset_variance = np.zeros((2, *values.shape[:2]))
        if len(times) >= _OFFSETS_FROM:
            site_effects, offsets, offset_variance = _fit_offsets(values, stations)
        values -= offsets[..., None]
        anomalies = fit_layer(values, times, stations, active)
        return cls(order, stations, anomalies, site_effects, offsets, offset_variance)

    def condition(
        self,
        observations: Observations[PointSupport],
        at: PointSupport | np.ndarray | None = None,
        with_variance: bool = True,
    ) -> Conditional:
        """For gaps the stations may be another network; for other places, only the fitted one."""
        values, support = observations.values, observations.support
        if isinstance(at, PointSupport):
            return Conditional(*self._at_points(values, support.times, at.points, at.times))
        wanted = np.isnan(values) if at is None else at
        moved = self._on_stations(support.points)
        return Conditional(*moved._at_stations(values, support.times, wanted))

    def sample(
        self,
        observations: Observations[PointSupport],
        rng: np.random.Generator,
        at: PointSupport | None = None,
    ) -> np.ndarray:
        support = observations.support
        moved = self._on_stations(support.points)
        input_order = np.argsort(moved.order)
        offsets = moved.offsets[:, input_order]
        if at is None:
            simulated = simulated_at = self.anomalies.simulate(support, rng)
            offsets_at, variance_at = offsets, moved.offset_variance[:, input_order]
        else:
            times = np.union1d(support.times, at.times)
            points = np.vstack([support.points, at.points])
            both = self.anomalies.simulate(PointSupport(points, times), rng)
            simulated = both[np.searchsorted(times, support.times), :, : len(support.points)]
            simulated_at = both[np.searchsorted(times, at.times), :, len(support.points) :]
            offsets_at, variance_at = self._offsets_on_or_between(at.points)
        offsets_at = rng.normal(offsets_at, np.sqrt(variance_at))
        return conditioned_by_kriging(
            self, observations, at, simulated + offsets, simulated_at + offsets_at
        )

    @property
    def halo(self) -> int:
        """Time steps on either side that a value depends on: the reaches of the two passes."""
        return 4 * self.anomalies.reach if len(self.anomalies.time.ranges) else 0

    @property
    def nugget(self) -> np.ndarray:
        """The variance (species,) that belongs to a single observation."""
        return np.minimum(self.anomalies.space.weights[:, 0], self.anomalies.typical**2)

    def _at_stations(
        self, residuals: np.ndarray, times: np.ndarray, wanted: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Correction and error variance for a window of `residuals` (time, species, station).

        `wanted`, a mask of the same shape, says which gaps are needed; other cells get zeros.
        """
        mean, variance = np.zeros(residuals.shape), np.zeros(residuals.shape)
        steps = np.flatnonzero(wanted.any(axis=(1, 2)))
        if len(steps) == 0:
            return mean, variance
        values, rows = (
            self._passing_part(residuals),
            np.flatnonzero(np.take(wanted.any(axis=(0, 1)), self.order)),
        )
        run = slice(
            max(steps[0] - 3 * self.anomalies.reach, 0), steps[-1] + 3 * self.anomalies.reach + 1
        )
        for batch in np.array_split(rows, -(-len(rows) * values[:, 0].size // _CELLS_AT_ONCE)):
            asked = _by_station(wanted[run], self.order[batch])
            found = self._predict_stations(values, times, batch, run, asked)
            for whole, part in zip((mean, variance), found, strict=True):
                whole[run, :, self.order[batch]] = (part * asked).transpose(2, 0, 1)
        return mean, variance

    def _at_points(
        self, residuals: np.ndarray, times: np.ndarray, points: np.ndarray, at_times: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Correction and error variance (at_time, species, point) of a new instrument.

        A point on a station shares its offset, and its prediction wherever it has a gap.
        """
        points, values = np.ascontiguousarray(points, dtype=float), self._passing_part(residuals)
        mean, variance = self.anomalies.across(values, times, self.stations, points, at_times)
        station = coinciding(self.stations, points)
        on, steps = np.flatnonzero(station >= 0), np.flatnonzero(np.isin(at_times, times))
        offsets, doubt = self._offsets_on_or_between(points)
        mean, variance = mean + offsets[..., None], variance + doubt[..., None]
        if len(on) and len(steps):
            gaps = np.isnan(values[:, station[on]])
            own = self._predict_stations(values, times, station[on], slice(None), gaps)
            source = np.searchsorted(times, at_times[steps])
            cells = np.ix_(np.arange(len(values)), on, steps)
            for whole, part in zip((mean, variance), own, strict=True):
                whole[cells] = np.where(gaps[..., source], part[..., source], whole[cells])
        return mean.transpose(2, 0, 1), variance.transpose(2, 0, 1)

    def _on_stations(self, coordinates: np.ndarray) -> "StationField":
        """This field for data at `coordinates`, which may be another network."""
        if len(coordinates) == len(self.order):
            moved = np.abs(coordinates[self.order] - self.stations).max()
            if moved <= 1e-5 * extent(self.stations):
                return self
        order = canonical_order(coordinates)
        stations = np.ascontiguousarray(coordinates[order], dtype=float)
        offsets, doubt = self._offsets_at(stations)
        anomalies = replace(self.anomalies, active=np.ones(offsets.shape, bool))
        return StationField(order, stations, anomalies, None, offsets, doubt)

    def without(self, stations: np.ndarray) -> "StationField":
        """This field as if it had never seen the offsets of some of the input's `stations`."""
        if self.site_effects is None:
            return self
        gone = np.isin(self.order, stations)
        blind = replace(
            self, site_effects=replace(self.site_effects, active=self.site_effects.active & ~gone)
        )
        offsets, doubt = self.offsets.copy(), self.offset_variance.copy()
        offsets[:, gone], doubt[:, gone] = blind._offsets_at(self.stations[gone])
        return replace(blind, offsets=offsets, offset_variance=doubt)

    def _offsets_on_or_between(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A point on a station has that station's offset and variance; others have kriged ones."""
        offsets, variance = self._offsets_at(np.ascontiguousarray(points, dtype=float))
        station = coinciding(self.stations, points)
        on_station = station >= 0
        offsets[:, on_station] = self.offsets[:, station[on_station]]
        variance[:, on_station] = self.offset_variance[:, station[on_station]]
        return offsets, variance

    def _offsets_at(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.site_effects is None:
            shape = len(self.offsets), len(points)
            return np.zeros(shape), np.zeros(shape)
        known = np.where(self.site_effects.active, self.offsets, np.nan)[..., None]
        offsets, doubt = self.site_effects.across(known, _NO_TIME, self.stations, points, _NO_TIME)
        return offsets[..., 0], doubt[..., 0]

    def _passing_part(self, residuals: np.ndarray) -> np.ndarray:
        values = _by_station(residuals, self.order)
        values -= self.offsets[..., None]
        return values

    def _predict_stations(
        self,
        values: np.ndarray,
        times: np.ndarray,
        rows: np.ndarray,
        run: slice,
        wanted: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Mean and variance (species, row, step of `run`), good where `wanted`."""
        layer, own, points = self.anomalies, values[:, rows, run], self.stations[rows]
        seen = np.isfinite(own)
        network, variance = layer.across(
            values, times, self.stations, points, times[run], rows, seen | wanted
        )
        mean, variance = layer.within(own - network, variance, times[run], wanted)
        mean += network + layer.straightening(network, seen, times[run], wanted)
        return mean + self.offsets[:, rows, None], variance + self.offset_variance[:, rows, None]


def _by_station(cube: np.ndarray, order: np.ndarray) -> np.ndarray:
    """A copy of (time, species, station) as (species, station in `order`, time)."""
    return np.ascontiguousarray(cube.transpose(1, 2, 0)[:, order])


def _fit_offsets(
    values: np.ndarray, stations: np.ndarray
) -> tuple[SeparableField, np.ndarray, np.ndarray]:
    """The layer of offsets, and each station's offset with its variance."""
    raw, noise = (np.stack(part) for part in zip(*map(_station_means, values), strict=True))
    layer = fit_layer(raw[..., None], _NO_TIME, stations, np.isfinite(raw))
    everyone = np.arange(len(stations))
    mean, variance = layer.across(raw[..., None], _NO_TIME, stations, stations, _NO_TIME, everyone)
    own, variance = layer.within(
        raw[..., None] - mean, variance, _NO_TIME, np.ones(mean.shape, bool)
    )
    expected, variance = (mean + own)[..., 0], variance[..., 0]
    trust = np.where(np.isfinite(raw), variance / np.maximum(variance + noise, 1e-300), 0)
    return layer, expected + trust * np.nan_to_num(raw - expected), (1 - trust) * variance


def _station_means(plane: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Means of (station, time) net of what each time did to all stations, and their variances.

    A plain mean would charge a station with the weather of the days on which it happened to run.
    """
    seen = np.isfinite(plane).astype(float)
    values, per_station, per_time = np.nan_to_num(plane), seen.sum(axis=1), seen.sum(axis=0)
    by_station, by_time = values.sum(axis=1), values.sum(axis=0)
    common = np.zeros(plane.shape[1])
    means = by_station / np.maximum(per_station, 1)
    for _ in range(20):
        common = (by_time - means @ seen) / (per_time + 1)
        means = (by_station - seen @ common) / np.maximum(per_station, 1)
    scatter = np.sum(seen * (values - means[:, None] - common) ** 2)
    scatter /= max(seen.sum() - np.count_nonzero(per_station), 1)
    return np.where(per_station > 0, means, np.nan), scatter / np.maximum(per_station, 1)
