"""Each station's mean, and its own daily, weekly and yearly profile.

Harmonics are fitted twice, to the odd and to the even cycles. They count as far as the two agree,
so a record that shows no profile gets none.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xstpca._stored import stored
from xstpca.fields.stations import station_means
from xstpca.layout.axes import PERIOD_DAYS, Time


class _Cycle(NamedTuple):
    days: float
    harmonics: tuple[int, ...]


# The week's higher harmonics lie beside the day's, and let the rush hours pause at weekends.
_CYCLES = (
    _Cycle(PERIOD_DAYS["year"], (1, 2, 3)),
    _Cycle(7.0, (1, 2, 3, 6, 8, 13, 15)),
    _Cycle(PERIOD_DAYS["day"], (1, 2, 3, 4, 5, 6)),
)
# Two cycles are the fewest to compare, and some steps at either end may be missing.
_FEWEST_CYCLES = 1.9
# A harmonic needs more than two steps in its period.
_FEWEST_STEPS_PER_PERIOD = 2.2
# As if each station had shown no profile at so many more steps.
_PRIOR_STEPS = 10
_TINY = 1e-300  # guards against division by zero


def _waves(days: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """Shape (time, 2 · frequency): the cosine and the sine of each in turn."""
    angles = 2 * np.pi * (days[:, None] * frequencies % 1)
    return np.stack([np.cos(angles), np.sin(angles)], axis=2).reshape(len(days), -1)


@stored("station-profiles")
class StationProfiles:
    """``means`` (species, station), and ``amplitudes`` (wave, species, station) of the `_waves`.

    The ``frequencies`` are in cycles a day.
    """

    means: np.ndarray
    frequencies: np.ndarray
    amplitudes: np.ndarray

    @classmethod
    def fit(cls, values: np.ndarray, time: Time) -> StationProfiles:
        """To ``values`` (time, species, station)."""
        by_species = values.transpose(1, 2, 0)
        overall = np.nansum(by_species, axis=(1, 2)) / np.isfinite(by_species).sum((1, 2)).clip(1)
        departures = [
            station_means(v - mean)[0] for v, mean in zip(by_species, overall, strict=True)
        ]
        means = overall[:, None] + np.nan_to_num(departures)
        anomalies = values - means
        n_reporting = np.isfinite(anomalies).sum(axis=2, keepdims=True)
        shared = np.nansum(anomalies, axis=2, keepdims=True) / np.where(
            n_reporting, n_reporting, np.nan
        )
        own = anomalies - shared
        frequencies = [np.zeros(0)]
        amplitudes = [np.zeros((0, *means.shape))]
        for cycle in _CYCLES:
            frequencies.append(_resolved_frequencies(cycle, time))
            if len(frequencies[-1]):
                waves = _waves(time.days, frequencies[-1])
                is_odd = (time.days - time.days[0]) // cycle.days % 2 == 1
                amplitudes.append(_agreed(shared, waves, is_odd) + _agreed(own, waves, is_odd))
        return cls(means, np.concatenate(frequencies), np.concatenate(amplitudes))

    def values(self, days: np.ndarray) -> np.ndarray:
        """Shape (time, species, station)."""
        if not len(self.frequencies):
            return np.broadcast_to(self.means, (len(days), *self.means.shape))
        return np.asarray(
            self.means + np.tensordot(_waves(days, self.frequencies), self.amplitudes, 1)
        )


def _resolved_frequencies(cycle: _Cycle, time: Time) -> np.ndarray:
    if time.calendar is None or time.size * time.spacing < _FEWEST_CYCLES * cycle.days:
        return np.zeros(0)
    frequencies = np.array(cycle.harmonics) / cycle.days
    return np.asarray(frequencies[frequencies * time.spacing * _FEWEST_STEPS_PER_PERIOD <= 1])


def _agreed(values: np.ndarray, waves: np.ndarray, is_odd: np.ndarray) -> np.ndarray:
    """Amplitudes (wave, species, station), shrunk by each frequency's split-half reliability."""

    def projected(steps: np.ndarray | slice) -> np.ndarray:
        products = np.tensordot(waves[steps].T, np.nan_to_num(values[steps]), 1)
        squares = np.tensordot(waves[steps].T ** 2, np.isfinite(values[steps]), 1)
        return np.asarray(products / (squares + _PRIOR_STEPS / 2))

    def pooled(terms: np.ndarray) -> np.ndarray:
        """Over the stations, and over the cosine and the sine."""
        by_frequency = terms.reshape(-1, 2, *terms.shape[1:]).sum(axis=(1, 3))
        return np.repeat(by_frequency, 2, axis=0)[..., None]

    odd = projected(is_odd)
    even = projected(~is_odd)
    reliability = pooled(odd * even) / (pooled(((odd + even) / 2) ** 2) + _TINY)
    return np.asarray(reliability.clip(0) * projected(slice(None)))
