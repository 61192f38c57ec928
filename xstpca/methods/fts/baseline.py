"""What the station field of `fts` is added to: the mean, the trends and the cycle effects.

A curve's scores absorb the slow part of the weather that its neighbours saw too. Left in the
residuals, that part reaches gaps and new sites along with the fast part.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from xstpca.layout.axes import Axes, Window
from xstpca.methods.baseline import Baseline
from xstpca.methods.fts.estimates import FtsEstimates, SiteTrends, cycles_and_timing, over_steps
from xstpca.methods.fts.modes import FtsModes

# Keeps the middle of the record from being taken for a fitted cycle.
_OFF_CYCLE = 1e-6


def _faded_cycles(estimates: FtsEstimates, cycles: np.ndarray) -> np.ndarray:
    """Beyond the record, lines return to its middle: by 1/e at one length of the record.

    A cycle is moved to where its line should be read. That is no fitted cycle, so it has no effect.
    """
    first, last = estimates.cycles[[0, -1]]
    beyond = (cycles - cycles.clip(first, last)) / (last - first + 1)
    middle = (first + last) / 2 + _OFF_CYCLE
    return np.where(beyond == 0, cycles, middle + (cycles - middle) * np.exp(-(beyond**2)))


def _variance(
    estimates: FtsEstimates, axes: Axes, steps: slice, species_sites: Iterable[SiteTrends]
) -> np.ndarray:
    """Error variance (time, species, place) of the baseline."""
    cycles, timing = cycles_and_timing(axes, estimates.period, steps)
    splines = timing.splines()

    def of_species(species: int, sites: SiteTrends) -> np.ndarray:
        squared_functions = (splines @ estimates.shapes[species].scorer.functions) ** 2
        trend_variance = estimates.expected(
            species, sites, _faded_cycles(estimates, cycles)
        ).trend_variance
        return over_steps(timing, squared_functions, trend_variance)

    variances = [of_species(species, sites) for species, sites in enumerate(species_sites)]
    return np.stack(variances, axis=1)


def _values(
    estimates: FtsEstimates, axes: Axes, steps: slice, species_sites: Iterable[SiteTrends]
) -> np.ndarray:
    """The baseline (time, species, place)."""
    cycles, timing = cycles_and_timing(axes, estimates.period, steps)

    def of_species(species: int, sites: SiteTrends) -> np.ndarray:
        scores = estimates.expected(species, sites, _faded_cycles(estimates, cycles)).mean
        profiles = estimates.profiles(species, timing, sites.design, scores)
        return profiles - over_steps(timing, estimates.extrapolated(species, timing), scores)

    values = [of_species(species, sites) for species, sites in enumerate(species_sites)]
    return np.stack(values, axis=1)


@dataclass(frozen=True)
class TrendModes(Baseline[FtsModes]):
    def values(self, axes: Axes, window: Window) -> np.ndarray:
        estimates = self.modes.estimates
        return _values(estimates, axes, window.steps, estimates.at_stations(window.places))

    def unseen_variance(self, axes: Axes, window: Window) -> np.ndarray:
        estimates = self.modes.estimates
        return _variance(estimates, axes, window.steps, estimates.at_stations(window.places))

    def predict(self, axes: Axes, at: Axes) -> tuple[np.ndarray, np.ndarray]:
        estimates = self.modes.estimates
        all_steps = slice(None)
        species_sites = list(estimates.at_points(at))
        values = _values(estimates, at, all_steps, species_sites)
        return values, _variance(estimates, at, all_steps, species_sites)

    def without_data(self, axes: Axes) -> TrendModes:
        return TrendModes(self.modes.without_cycle_effects())
