"""The share of a cell's prior variance that the observations around it leave unexplained.

Each component of the prior errors is kriged from one observation, which explains ρ² of it. That
is an upper bound on the kriging variance, and reaches one beyond the range of all data.
"""

from __future__ import annotations

import numpy as np

from xstpca.fields.multiscale import Scales
from xstpca.geometry.lags import CODED_LAGS, SAME
from xstpca.layout.axes import Axes
from xstpca.uncertainty.correlogram import codes_of_offsets

# Observations are sought so many steps before and after, as far as the estimate looks.
_STEP_OFFSETS = np.array([1, 2, 3, 4, 6, 8, 12, 16, 24, 36, 48])
# Other species are tried in the order of their correlation, down to this share explained.
_LEAST_FROM_SPECIES = 0.05
_MOST_SPECIES = 8
# A station's own record corrects its lasting errors within so many steps, and not at all from the
# second on. Both are judgements.
_SHALLOW_STEPS = 4
_DEEP_STEPS = 32


class Remoteness:
    """For prior errors with ``weights`` (species, space scale, time scale)."""

    def __init__(self, scales: Scales, weights: np.ndarray, between_species: np.ndarray) -> None:
        self.scales = scales
        in_space = scales.space_correlation(CODED_LAGS) ** 2
        in_time = scales.time_correlation(CODED_LAGS) ** 2
        # Both tables are (species, code of the lag in time, code of the lag in space).
        self.by_one = (in_time @ weights.mT @ in_space.T).astype(np.float32)
        # The same place at another step explains of a component what the same step does not.
        missed = (1 - in_time) @ weights.mT @ (1 - in_space).T
        self.by_two = (1 - missed).astype(np.float32)
        self.by_species = between_species**2 - np.eye(len(between_species))

    def in_gaps(
        self, distances: np.ndarray, wanted: np.ndarray, days: np.ndarray, reach: int
    ) -> np.ndarray:
        """At the ``wanted`` cells (time, species, place), from data within ``reach`` steps.

        ``distances`` are those of `Space.distances_to_data`.
        """
        from xstpca.uncertainty import kernels

        offsets = np.outer(_STEP_OFFSETS[reach >= _STEP_OFFSETS], [-1, 1]).ravel()
        time_codes = codes_of_offsets(days, offsets, self.scales.step)
        by_species = np.ascontiguousarray(distances.swapaxes(0, 1))
        remoteness = np.zeros(by_species.shape, np.float32)
        for species, out in enumerate(remoteness):
            cells = by_species[species], np.ascontiguousarray(wanted[:, species])
            tables = self.by_one[species], self.by_two[species]
            kernels.unexplained_in_gaps(*cells, offsets, time_codes, *tables, out)
            if len(remoteness) > 1:
                out *= 1 - _best_share(self.by_species[species], by_species)
        return remoteness.swapaxes(0, 1)

    def at(self, space_codes: np.ndarray, time_codes: np.ndarray) -> np.ndarray:
        """Shape (time, species, place), from the lags to the nearest place and step with data."""
        return np.asarray(1 - self.by_one[:, time_codes[:, None], space_codes].swapaxes(0, 1))


def depth_in_outages(gaps: np.ndarray, axes: Axes, reach: int) -> np.ndarray | None:
    """From 0 near a station's own last or next value, to 1 deep in an outage; ``gaps``'s shape.

    However well its neighbours report, it is this that decides how long a station's errors last.
    None on a grid, and where estimates do not draw on a station's own record.
    """
    deep = min(reach, _DEEP_STEPS)
    if axes.space.is_dense or deep <= _SHALLOW_STEPS:
        return None
    step = np.arange(len(gaps), dtype=np.int32)[:, None, None]
    last = np.maximum.accumulate(np.where(gaps, -deep, step))
    following = np.minimum.accumulate(np.where(gaps, len(gaps) + deep, step)[::-1])[::-1]
    lags = np.minimum(step - last, following - step).clip(_SHALLOW_STEPS, deep)
    return np.asarray(np.log(lags / _SHALLOW_STEPS) / np.log(deep / _SHALLOW_STEPS), np.float32)


def _best_share(shares: np.ndarray, distances: np.ndarray) -> np.ndarray | float:
    """At each cell, the largest of ``shares`` among the species that are observed there."""
    best: np.ndarray | float = 0.0
    for other in np.argsort(-shares)[:_MOST_SPECIES]:
        if shares[other] > _LEAST_FROM_SPECIES:
            best = np.maximum(best, np.float32(shares[other]) * (distances[other] == SAME))
    return best
