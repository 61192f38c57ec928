"""The basis of ``fpca`` in time: splines over a unit.

A unit is one statistical unit of the PCA, which has one row of scores: a year, a day, an entry of
a sample dimension, or a single step.
"""

from __future__ import annotations

import numpy as np

from xstpca._stored import stored
from xstpca.basis.splines import Splines
from xstpca.layout.axes import PERIOD_DAYS, Axes, Time
from xstpca.methods.fpca.mesh_basis import MeshBasis
from xstpca.methods.fpca.sums import StatisticalUnits

# Each spline adds a sparse system to solve. These have 24 knots, one for each hour of a day.
_MOST_SPLINES = 26
# Each phase is one more map of every component. This is two for each of those knots.
_MOST_PHASES = 48
# Phases that average less than this share of a step before a cycle's start are reported from its
# start, not from almost a step later. A judgement.
_MOST_EARLY = 0.1
# Phases are coordinates, which should not show rounding errors.
_PHASE_DECIMALS = 6


@stored("fpca-clock")
class UnitBasis:
    """The splines over one unit. ``period`` is "year", "day", "sample" or, for a step, None.

    ``phases`` are where components are reported within a unit.
    """

    period: str | None
    n_splines: int
    phases: np.ndarray

    @classmethod
    def of(
        cls, time: Time | None, period: str | None, most_splines: int = _MOST_SPLINES
    ) -> UnitBasis:
        if time is None and period is not None:
            raise ValueError(
                f'period="{period}" needs a time dimension, and none was found. '
                'Name it with dims={"time": ...}.'
            )
        if time is None or period is None:
            return cls(None, 1, np.zeros(1))
        _, step_phases = cls(period, 1, np.zeros(1)).positions(time)
        if period in PERIOD_DAYS:
            is_short_year = time.calendar == "360_day" and period == "year"
            days = 360 if is_short_year else PERIOD_DAYS[period]
            steps_per_unit = max(1, round(days / time.spacing))
            phases = _reported_phases(step_phases, steps_per_unit)
        else:
            phases = np.unique(step_phases)
            steps_per_unit = len(phases)
        if steps_per_unit == 1 and period in PERIOD_DAYS:
            raise ValueError(
                f'period="{period}" needs several steps in each {period}, but they are '
                f"{time.spacing:g} days apart. Use a longer period, or period=None."
            )
        if steps_per_unit == 1:
            return cls(period, 1, phases)
        # A knot for each step. There are two cubic splines more than knots, and at least four.
        return cls(period, int(np.clip(steps_per_unit + 2, 4, most_splines)), phases)

    @property
    def splines(self) -> Splines:
        return Splines(self.n_splines)

    def positions(self, time: Time | None) -> tuple[np.ndarray, np.ndarray]:
        """The label of each step's unit, and the step's phase in it."""
        if time is None or self.period is None:
            size = 1 if time is None else time.size
            return np.arange(size), np.zeros(size)
        if self.period == "sample":
            assert time.sample is not None
            assert time.within is not None
            return time.sample, time.within
        return time.cycles(self.period)

    def units(self, time: Time | None) -> StatisticalUnits:
        labels, phases = self.positions(time)
        _, unit_of_step = np.unique(labels, return_inverse=True)
        return StatisticalUnits(unit_of_step, self.splines.at(phases))


def _reported_phases(step_phases: np.ndarray, steps_per_cycle: int) -> np.ndarray:
    """Evenly spaced phases: those of the data, where they repeat and are not too many."""
    if steps_per_cycle > _MOST_PHASES:
        return (np.arange(_MOST_PHASES) + 0.5) / _MOST_PHASES
    # The circular mean of how far the steps lie past the even phases, as a share of a step.
    shift = np.angle(np.exp(2j * np.pi * steps_per_cycle * step_phases).mean()) / (2 * np.pi)
    shift = max(shift, 0.0) if shift > -_MOST_EARLY else shift + 1
    return (np.arange(steps_per_cycle) + round(shift, _PHASE_DECIMALS)) / steps_per_cycle


def most_modes(basis: MeshBasis, axes: Axes, unit_basis: UnitBasis) -> int:
    """The units less one for the mean, or the values that a unit's basis can tell apart."""
    in_space = min(basis.n_nodes, int(axes.inside.sum()))
    in_time = min(unit_basis.n_splines, len(unit_basis.phases))
    return min(unit_basis.units(axes.time).count - 1, in_time * len(axes.species) * in_space)
