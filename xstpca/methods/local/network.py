"""What a network's own record says about its gaps: which stations move together, and when.

A *series* is one species at one station. On its `FillScale` it is its `StationProfiles` plus an
anomaly, and the anomalies of a *group* of series follow one `Autoregression`. The estimate is
blended with that of the local field, by a weight that held-out values set.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from xstpca._stored import stored
from xstpca.blocks.expand import Tiling
from xstpca.fields.autoregression import MEMORY, Autoregression, Record
from xstpca.geometry.lags import lag_to_nearest
from xstpca.geometry.networks import coinciding
from xstpca.layout.axes import Axes, Window
from xstpca.layout.cube import Block
from xstpca.methods.local.fill_scale import FillScale
from xstpca.methods.local.profiles import StationProfiles
from xstpca.methods.local.stations import StationRemainder
from xstpca.methods.modes import Correction, Modes, Remainder

# Data whose steps are longer or shorter than the fitted ones by more than this share are left to
# the local field, since the coefficients hold for one length of step.
_SPACING_TOLERANCE = 0.25


def even_steps(days: np.ndarray, spacing: float) -> np.ndarray:
    """The place of each time among evenly spaced steps. A long pause is cut short."""
    return np.r_[0, np.cumsum(np.rint(np.diff(days) / spacing).clip(1, MEMORY))].astype(int)


@stored("station-anomalies")
class Anomalies:
    """The way from values (time, species, station) to anomalies of about unit variance."""

    scales: tuple[FillScale, ...]
    profiles: StationProfiles
    std: np.ndarray  # (species,)
    spacing: float

    def record(self, block: Block, days: np.ndarray) -> Record:
        """Those of a block of all stations, as (even step, series)."""
        values = block.values
        scaled = np.stack([scale.forward(values[:, k]) for k, scale in enumerate(self.scales)], 1)
        steps = even_steps(days, self.spacing)
        anomalies = np.full((steps[-1] + 1, *values.shape[1:]), np.nan)
        anomalies[steps] = (scaled - self.profiles.values(days)) / self.std[:, None]
        error_variance = np.zeros(anomalies.shape)
        if block.error_variance is not None:
            typical = self.values(np.nan_to_num(anomalies), days)
            for k, scale in enumerate(self.scales):
                slope = scale.slope(typical[:, k]) / self.std[k]
                error_variance[steps, k] = block.error_variance[:, k] * slope**2
        species = np.repeat(np.arange(len(self.scales)), values.shape[2])
        shape = len(anomalies), len(species)
        return Record(anomalies.reshape(shape), error_variance.reshape(shape), species)

    def values(
        self, series: np.ndarray, days: np.ndarray, std: np.ndarray | None = None
    ) -> np.ndarray:
        """The inverse of `record`: the expected values, if the anomalies have errors of ``std``."""
        anomalies = series[even_steps(days, self.spacing)].reshape(len(days), len(self.scales), -1)
        scaled = self.profiles.values(days) + anomalies * self.std[:, None]
        scaled_std = np.zeros(scaled.shape) if std is None else std * self.std[:, None]
        by_species = [
            scale.expected(scaled[:, k], scaled_std[:, k]) for k, scale in enumerate(self.scales)
        ]
        return np.stack(by_species, axis=1)


@stored("series-group")
class SeriesGroup:
    """``series`` count through (species, station). Only those that are ``is_core`` are filled."""

    series: np.ndarray
    is_core: np.ndarray
    model: Autoregression


@stored("network")
class Network:
    anomalies: Anomalies
    groups: tuple[SeriesGroup, ...]

    def smooth(self, record: Record) -> tuple[np.ndarray, np.ndarray]:
        """The complete anomalies, and the trust in each from 0 to 1.

        Trust fades with the time to the nearest observation in the group, which leaves a long
        silence of the whole network to the modes. Series outside the groups have none.
        """
        smoothed = np.zeros(record.values.shape)
        trust = np.zeros(record.values.shape)
        steps = np.arange(len(smoothed))
        for group in self.groups:
            part = record.of_series(group.series)
            lag = lag_to_nearest(np.flatnonzero(~part.gaps.all(axis=1)), steps)
            core = group.series[group.is_core]
            smoothed[:, core] = group.model.smooth(part)[:, group.is_core]
            trust[:, core] = (1 - (lag[:, None] / MEMORY) ** 2).clip(0)
        return smoothed, trust

    def at_times(self, series: np.ndarray, days: np.ndarray) -> np.ndarray:
        """An array (even step, series) as (time, species, station)."""
        rows = series[even_steps(days, self.anomalies.spacing)]
        return rows.reshape(len(days), *self.anomalies.profiles.means.shape)


@stored("network-remainder")
class NetworkRemainder(Remainder):
    """The ``kriging`` of a local field, blended in gaps with a ``network``.

    Attributes
    ----------
    weight : (species, 1)
        That of the network's estimate.
    std_factor : (species, 1)
        The size of the blend's errors, over that of the kriging's.
    anomaly_std_factor : (species, 1)
        The size of the errors of the network's anomalies, likewise.
    points
        The stations' positions, which tell the fitted network from another.
    """

    kriging: StationRemainder
    network: Network
    weight: np.ndarray
    std_factor: np.ndarray
    anomaly_std_factor: np.ndarray
    points: np.ndarray

    @property
    def reads_to_predict(self) -> bool:
        return True

    def filling_modes(self, modes: Modes) -> Modes:
        return self.kriging.filling_modes(modes)

    def tiling(self, axes: Axes, with_std: bool) -> Tiling:
        tiling = self.kriging.tiling(axes, with_std)
        return replace(tiling, halo_steps=max(tiling.halo_steps, MEMORY))

    def without_data(self, window: Window, drivers: np.ndarray) -> np.ndarray | float:
        return self.kriging.without_data(window, drivers)

    def _suits(self, axes: Axes) -> bool:
        """Whether these are the fitted stations, at steps of the fitted length."""
        if axes.time is None or axes.space.size != len(self.points):
            return False
        is_fitted = np.array_equal(axes.space.points(), self.points)
        stretch = axes.time.spacing / self.network.anomalies.spacing
        return is_fitted and abs(stretch - 1) <= _SPACING_TOLERANCE

    def fill(self, axes: Axes, residual: Block, with_std: bool) -> Correction:
        if not self._suits(axes):
            return self.kriging.fill(axes, residual, with_std)
        kriged = self.kriging.fill(axes, residual, with_std=True)
        assert kriged.std is not None
        assert residual.baseline is not None
        days = axes.days[residual.window.steps]
        block = replace(residual, values=residual.values + residual.baseline)
        smoothed, trust = self.network.smooth(self.network.anomalies.record(block, days))
        trust = self.network.at_times(trust, days) * np.isnan(block.values)
        estimate = self.expected_values(smoothed, days, kriged.std)
        change = self.weight * trust * (estimate - residual.baseline - kriged.values)
        std = self.blended_std(kriged.std, trust) if with_std else None
        return Correction(kriged.values + change, std)

    def expected_values(
        self, smoothed: np.ndarray, days: np.ndarray, kriging_std: np.ndarray
    ) -> np.ndarray:
        # No error of an anomaly exceeds the anomalies' own size, which is 1.
        anomaly_std = np.minimum(self.anomaly_std_factor * np.nan_to_num(kriging_std), 1)
        return self.network.anomalies.values(smoothed, days, anomaly_std)

    def blended_std(self, kriging_std: np.ndarray, trust: np.ndarray) -> np.ndarray:
        return np.asarray(kriging_std * (1 + trust * (self.std_factor - 1)))

    def predict(
        self, axes: Axes, residual: Block | None, at: Axes, variance: np.ndarray | None
    ) -> tuple[np.ndarray | float, np.ndarray]:
        """A point on a station has that station's filled value in its gaps."""
        correction, std = self.kriging.predict(axes, residual, at, variance)
        station = coinciding(self.points, at.space.points())
        on_station = np.flatnonzero(station >= 0)
        if residual is None or not len(on_station) or not self._suits(axes):
            return correction, std
        # As a record of its own, the window has no halo that the fill would skip.
        steps = residual.window.steps
        alone = replace(residual, window=residual.window.counted_from(steps.start))
        change = self.fill(axes.during(steps), alone, with_std=False).values
        change = change - self.kriging.fill(axes.during(steps), alone, with_std=False).values
        on_step = np.flatnonzero(np.isin(at.days, axes.days[steps]))
        rows = np.searchsorted(axes.days[steps], at.days[on_step])
        species = np.arange(len(axes.species))
        correction = np.broadcast_to(correction, at.shape).copy()
        at_cells = np.ix_(on_step, species, on_station)
        correction[at_cells] += np.nan_to_num(change)[np.ix_(rows, species, station[on_station])]
        return correction, std
