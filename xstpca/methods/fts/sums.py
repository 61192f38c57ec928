"""What `fts` keeps of the data: sums that add up over blocks of any shape.

A *unit* is one station in one cycle. With B the splines at a unit's observed times, it keeps
Bᵀy. BᵀB follows from which times were observed, and one bit for each is smaller than the matrix.
Each time step also keeps the moments of the values and covariates over its stations.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import sparse

from xstpca.basis.cyclic import cycle_basis

#: Intervals between knots in a cycle, as for the mean of King et al. (2018).
INTERVALS = 11
N_SPLINES = INTERVALS + 3

_CELLS_AT_ONCE, _UNITS_AT_ONCE = 4_000_000, 32_768
_ROWS, _COLUMNS = np.nonzero(np.tri(N_SPLINES) - np.tri(N_SPLINES, k=-4))
#: (band entry, spline, spline): spreads the distinct non-zero entries of BᵀB over the matrix.
BAND = np.zeros((len(_ROWS), N_SPLINES, N_SPLINES))
BAND[np.arange(len(_ROWS)), _ROWS, _COLUMNS] = BAND[np.arange(len(_ROWS)), _COLUMNS, _ROWS] = 1


@dataclass(frozen=True)
class CycleClock:
    """For each time step, its cycle (counted from 0, without skips) and its phase in [0, 1)."""

    cycle: np.ndarray
    phase: np.ndarray

    @property
    def n_cycles(self) -> int:
        return int(self.cycle[-1]) + 1

    def splines(self, steps: slice = slice(None)) -> np.ndarray:
        """The splines (step, spline)."""
        return cycle_basis(self.phase[steps], INTERVALS)

    def band(self, steps: slice = slice(None)) -> np.ndarray:
        """What each step adds to the band of BᵀB."""
        splines = self.splines(steps)
        return splines[:, _ROWS] * splines[:, _COLUMNS]

    def steps_of(self, cycles: slice) -> slice:
        """The steps that lie in a run of cycles."""
        return slice(*map(int, np.searchsorted(self.cycle, [cycles.start, cycles.stop])))


class StepMoments(NamedTuple):
    """Over the stations of each (time, species): weight, mean and scatter of (covariates, value).

    They are kept about their own means, so a large offset costs no digits.
    """

    weight: np.ndarray
    mean: np.ndarray
    scatter: np.ndarray

    def plus(self, other: "StepMoments") -> "StepMoments":
        """The moments of two sets of stations together."""
        weight, apart = self.weight + other.weight, other.mean - self.mean
        share = other.weight / np.where(weight > 0, weight, 1)
        between = (self.weight * share)[..., None, None] * apart[..., None] * apart[..., None, :]
        mean = self.mean + share[..., None] * apart
        return StepMoments(weight, mean, self.scatter + other.scatter + between)

    def of(self, species: int) -> "StepMoments":
        """Those of one species."""
        return StepMoments(*(part[:, species] for part in self))


@dataclass(frozen=True)
class PartialSums:
    """Sums of some blocks, keyed by the first step or cycle and the first station they cover."""

    cross: dict[tuple[int, int], np.ndarray] = field(default_factory=dict)
    seen: dict[tuple[int, int, int], np.ndarray] = field(default_factory=dict)
    moments: dict[int, StepMoments] = field(default_factory=dict)

    def moved(self, step: int, cycle: int, station: int) -> "PartialSums":
        """The same sums, for a block that begins at this step, cycle and station."""
        return PartialSums(
            {(cycle + j, station + i): own for (j, i), own in self.cross.items()},
            {(step + t, station + i, count): own for (t, i, count), own in self.seen.items()},
            {step + t: own for t, own in self.moments.items()},
        )


def merge(first: PartialSums, second: PartialSums) -> PartialSums:
    """The sums of both."""
    cross, moments = first.cross | second.cross, first.moments | second.moments
    for key in first.cross.keys() & second.cross.keys():
        cross[key] = first.cross[key] + second.cross[key]
    for step in first.moments.keys() & second.moments.keys():
        moments[step] = first.moments[step].plus(second.moments[step])
    return PartialSums(cross, first.seen | second.seen, moments)


def block_sums(
    values: np.ndarray, clock: CycleClock, projection: np.ndarray | None = None
) -> PartialSums:
    """The units' sums of `values` (time, species, station), whose steps `clock` describes.

    With a `projection` (species, spline, mode) only Φᵀy is kept: enough for scores, not for a fit.
    """
    seen = np.isfinite(values)
    filled = np.where(seen, values, 0.0).reshape(len(values), -1)
    cross = _by_cycle(clock.cycle, clock.splines()) @ filled
    cross = cross.reshape(-1, N_SPLINES, *values.shape[1:]).transpose(0, 2, 3, 1)
    if projection is not None:
        cross = cross @ projection
    return PartialSums(
        {(cycle, 0): own.copy() for cycle, own in enumerate(cross)},
        {(0, 0, values.shape[2]): np.packbits(seen, axis=2)},
    )


def _by_cycle(cycle: np.ndarray, rows: np.ndarray) -> sparse.csr_array:
    """The matrix (cycle × column, step) that sums `rows` (step, column) within each cycle."""
    step, column = np.nonzero(rows)
    shape = (cycle[-1] - cycle[0] + 1) * rows.shape[1], len(rows)
    index = (cycle[step] - cycle[0]) * rows.shape[1] + column
    return sparse.csr_array((rows[step, column], (index, step)), shape=shape)


def moments_of(values: np.ndarray, design: np.ndarray, weights: np.ndarray) -> StepMoments:
    """Of `values` (time, species, station), with `design` (station, covariate) and `weights`."""
    seen, q = np.isfinite(values), design.shape[1]
    present, filled = seen * weights, np.where(seen, values, 0.0)
    weight = present.sum(axis=2)
    divisor = np.where(weight > 0, weight, 1)[..., None]
    mean = np.concatenate([present @ design, (filled @ weights)[..., None]], axis=2) / divisor
    deviation = filled - mean[..., -1:]
    weighted = deviation * present
    scatter = np.empty((*weight.shape, q + 1, q + 1))
    scatter[..., q, q] = np.einsum("tjs,tjs->tj", weighted, deviation)
    scatter[..., q, :q] = scatter[..., :q, q] = weighted @ design
    for k in range(q):
        centring = (weight * mean[..., k])[..., None] * mean[..., :q]
        scatter[..., k, :q] = present @ (design * design[:, [k]]) - centring
    return StepMoments(weight, mean, scatter)


@dataclass(frozen=True)
class CycleSums:
    """All the sums: `cross` (species, cycle, station, spline), the bits `seen`, and `moments`."""

    clock: CycleClock
    cross: np.ndarray
    seen: np.ndarray
    moments: StepMoments | None

    @classmethod
    def assemble(
        cls, pieces: PartialSums, clock: CycleClock, shape: tuple[int, ...]
    ) -> "CycleSums":
        """Join the blocks' sums into a `cross` of `shape`, emptying `pieces` to save memory."""
        cross, (n_species, _, n_stations, _) = np.zeros(shape), shape
        while pieces.cross:
            (cycle, first), part = pieces.cross.popitem()
            cross[:, cycle, first : first + part.shape[1]] = part
        seen = np.zeros((len(clock.cycle), n_species, -(-n_stations // 8)), np.uint8)
        while pieces.seen:
            (step, first, count), part = pieces.seen.popitem()
            if first % 8:
                bits = np.unpackbits(part, axis=2, count=count)
                part = np.packbits(np.pad(bits, [(0, 0), (0, 0), (first % 8, 0)]), axis=2)
            seen[step : step + len(part), :, first // 8 : first // 8 + part.shape[2]] |= part
        parts = [pieces.moments[step] for step in sorted(pieces.moments)]
        moments = StepMoments(*map(np.concatenate, zip(*parts, strict=True))) if parts else None
        return cls(clock, cross, seen, moments)


def unit_bands(
    clock: CycleClock, seen: np.ndarray, cycles: slice, stations: np.ndarray
) -> np.ndarray:
    """The band of BᵀB (cycle, station, entry), from one species' bits `seen` (time, byte)."""
    steps = clock.steps_of(cycles)
    bits = seen[steps].take(stations // 8, axis=1) >> (7 - stations % 8).astype(np.uint8) & 1
    bands = _by_cycle(clock.cycle[steps], clock.band(steps)) @ bits.astype(float)
    return bands.reshape(-1, len(BAND), len(stations)).transpose(0, 2, 1)


def unit_counts(bands: np.ndarray) -> np.ndarray:
    """Observations in each unit: the splines sum to one, so the entries of BᵀB sum to that."""
    return np.round(bands @ BAND.sum(axis=(1, 2)))


def slabs(clock: CycleClock, n_stations: int) -> Iterator[tuple[slice, slice]]:
    """Runs of cycles and stations that cover all units, each small enough to work on at once."""
    units = int(np.clip(_CELLS_AT_ONCE // np.bincount(clock.cycle).max(), 1, _UNITS_AT_ONCE))
    across = min(n_stations, units)
    along = units // across
    for cycle in range(0, clock.n_cycles, along):
        for station in range(0, n_stations, across):
            yield (
                slice(cycle, min(cycle + along, clock.n_cycles)),
                slice(station, min(station + across, n_stations)),
            )
