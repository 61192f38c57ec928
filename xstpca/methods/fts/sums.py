"""What `fts` keeps of the data: sums that add up over blocks of any shape.

A *curve* is one station's record in one cycle. With B the splines at a curve's observed times, Bᵀy
is kept. BᵀB follows from which times were observed, and one bit for each is smaller than the
matrix. Each time step also keeps the moments of the values and covariates over its stations.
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

# Limits on a batch of curves, to bound the memory of its temporary arrays.
_CELLS_AT_ONCE = 4_000_000
_CURVES_AT_ONCE = 32_768

# A cubic spline overlaps three others on each side, so BᵀB has four distinct non-zero diagonals.
_BAND_ROWS, _BAND_COLUMNS = np.nonzero(np.tri(N_SPLINES) - np.tri(N_SPLINES, k=-4))
_BAND_ENTRIES = np.arange(len(_BAND_ROWS))
#: (band entry, spline, spline): spreads the distinct non-zero entries of BᵀB over the matrix.
BAND = np.zeros((len(_BAND_ENTRIES), N_SPLINES, N_SPLINES))
BAND[_BAND_ENTRIES, _BAND_ROWS, _BAND_COLUMNS] = 1
BAND[_BAND_ENTRIES, _BAND_COLUMNS, _BAND_ROWS] = 1


@dataclass(frozen=True)
class StepTiming:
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
        return splines[:, _BAND_ROWS] * splines[:, _BAND_COLUMNS]

    def steps_of(self, cycles: slice) -> slice:
        """The steps that lie in a run of cycles."""
        start, stop = np.searchsorted(self.cycle, [cycles.start, cycles.stop])
        return slice(int(start), int(stop))


class StepMoments(NamedTuple):
    """Over the stations of each (time, species): weight, mean and scatter of (covariates, value).

    The scatter is kept about each step's mean, so a large offset costs no digits.
    """

    weight: np.ndarray
    mean: np.ndarray
    scatter: np.ndarray

    def plus(self, other: "StepMoments") -> "StepMoments":
        """The moments of two sets of stations together."""
        weight = self.weight + other.weight
        shift = other.mean - self.mean
        share = other.weight / np.where(weight > 0, weight, 1)
        between = (self.weight * share)[..., None, None] * shift[..., None] * shift[..., None, :]
        mean = self.mean + share[..., None] * shift
        return StepMoments(weight, mean, self.scatter + other.scatter + between)

    def of(self, species: int) -> "StepMoments":
        """Those of one species."""
        return StepMoments(self.weight[:, species], self.mean[:, species], self.scatter[:, species])


@dataclass(frozen=True)
class BlockSums:
    """The sums of some blocks, keyed by where they begin. `CurveSums.assemble` joins them.

    Attributes
    ----------
    cross : Bᵀy (species, station, spline), by (cycle, first station).
    observed_bits : (time, species, byte), by (first step, first station, number of stations).
    moments : by first step.
    """

    cross: dict[tuple[int, int], np.ndarray] = field(default_factory=dict)
    observed_bits: dict[tuple[int, int, int], np.ndarray] = field(default_factory=dict)
    moments: dict[int, StepMoments] = field(default_factory=dict)

    def moved(self, step: int, cycle: int, station: int) -> "BlockSums":
        """The same sums, for a block that begins at this step, cycle and station."""
        return BlockSums(
            {(cycle + j, station + i): cross for (j, i), cross in self.cross.items()},
            {
                (step + t, station + i, count): bits
                for (t, i, count), bits in self.observed_bits.items()
            },
            {step + t: moments for t, moments in self.moments.items()},
        )


def merge(first: BlockSums, second: BlockSums) -> BlockSums:
    """The sums of both."""
    cross = first.cross | second.cross
    for key in first.cross.keys() & second.cross.keys():
        cross[key] = first.cross[key] + second.cross[key]
    moments = first.moments | second.moments
    for step in first.moments.keys() & second.moments.keys():
        moments[step] = first.moments[step].plus(second.moments[step])
    return BlockSums(cross, first.observed_bits | second.observed_bits, moments)


def sum_block(
    values: np.ndarray, timing: StepTiming, projection: np.ndarray | None = None
) -> BlockSums:
    """The curves' sums of `values` (time, species, station), whose steps `timing` describes.

    With a `projection` (species, spline, mode) only Φᵀy is kept: enough for scores, not for a fit.
    """
    observed = np.isfinite(values)
    filled = np.where(observed, values, 0.0).reshape(len(values), -1)
    cross = _by_cycle(timing.cycle, timing.splines()) @ filled
    cross = cross.reshape(-1, N_SPLINES, *values.shape[1:]).transpose(0, 2, 3, 1)
    if projection is not None:
        cross = cross @ projection
    return BlockSums(
        {(cycle, 0): cycle_cross.copy() for cycle, cycle_cross in enumerate(cross)},
        {(0, 0, values.shape[2]): np.packbits(observed, axis=2)},
    )


def _by_cycle(cycle: np.ndarray, rows: np.ndarray) -> sparse.csr_array:
    """The matrix (cycle × column, step) that sums `rows` (step, column) within each cycle."""
    n_steps, n_columns = rows.shape
    n_cycles = cycle[-1] - cycle[0] + 1
    step, column = np.nonzero(rows)
    index = (cycle[step] - cycle[0]) * n_columns + column
    shape = n_cycles * n_columns, n_steps
    return sparse.csr_array((rows[step, column], (index, step)), shape=shape)


def moments_of(values: np.ndarray, design: np.ndarray, weights: np.ndarray) -> StepMoments:
    """Of `values` (time, species, station), with `design` (station, covariate) and `weights`."""
    n_covariates = design.shape[1]
    observed = np.isfinite(values)
    cell_weights = observed * weights
    filled = np.where(observed, values, 0.0)
    weight = cell_weights.sum(axis=2)
    divisor = np.where(weight > 0, weight, 1)[..., None]
    mean = np.concatenate([cell_weights @ design, (filled @ weights)[..., None]], axis=2) / divisor
    deviation = filled - mean[..., -1:]
    weighted = deviation * cell_weights
    # The value comes last, after the covariates.
    scatter = np.empty((*weight.shape, n_covariates + 1, n_covariates + 1))
    scatter[..., -1, -1] = np.einsum("tjs,tjs->tj", weighted, deviation)
    scatter[..., -1, :-1] = scatter[..., :-1, -1] = weighted @ design
    for k in range(n_covariates):
        centring = (weight * mean[..., k])[..., None] * mean[..., :-1]
        scatter[..., k, :-1] = cell_weights @ (design * design[:, [k]]) - centring
    return StepMoments(weight, mean, scatter)


@dataclass(frozen=True)
class CurveSums:
    """The sums of all curves.

    Attributes
    ----------
    cross : (species, cycle, station, spline) Bᵀy. For scoring alone it is Φᵀy, by mode.
    observed_bits : (time, species, byte) one bit for each station.
    moments : None if `cross` is Φᵀy.
    """

    timing: StepTiming
    cross: np.ndarray
    observed_bits: np.ndarray
    moments: StepMoments | None

    @classmethod
    def assemble(cls, blocks: BlockSums, timing: StepTiming, shape: tuple[int, ...]) -> "CurveSums":
        """Join the blocks' sums into a `cross` of `shape`, emptying `blocks` to save memory."""
        n_species, _, n_stations, _ = shape
        cross = np.zeros(shape)
        while blocks.cross:
            (cycle, first_station), block_cross = blocks.cross.popitem()
            cross[:, cycle, first_station : first_station + block_cross.shape[1]] = block_cross

        n_bytes = -(-n_stations // 8)
        observed_bits = np.zeros((len(timing.cycle), n_species, n_bytes), np.uint8)
        while blocks.observed_bits:
            (first_step, first_station, count), bits = blocks.observed_bits.popitem()
            first_byte, first_bit = divmod(first_station, 8)
            if first_bit:
                observed = np.unpackbits(bits, axis=2, count=count)
                bits = np.packbits(np.pad(observed, [(0, 0), (0, 0), (first_bit, 0)]), axis=2)
            steps = slice(first_step, first_step + len(bits))
            observed_bits[steps, :, first_byte : first_byte + bits.shape[2]] |= bits

        moments = None
        if blocks.moments:
            in_time_order = [blocks.moments[step] for step in sorted(blocks.moments)]
            moments = StepMoments(*map(np.concatenate, zip(*in_time_order, strict=True)))
        return cls(timing, cross, observed_bits, moments)

    def bands(self, species: int, cycles: slice, stations: slice) -> np.ndarray:
        """`gram_bands` of one of the `curve_batches`."""
        indices = np.arange(stations.start, stations.stop)
        return gram_bands(self.timing, self.observed_bits[:, species], cycles, indices)


def gram_bands(
    timing: StepTiming, observed_bits: np.ndarray, cycles: slice, stations: np.ndarray
) -> np.ndarray:
    """The band of BᵀB (cycle, station, entry), from one species' `observed_bits` (time, byte)."""
    steps = timing.steps_of(cycles)
    # np.packbits puts the first of eight stations in the highest bit.
    shifts = (7 - stations % 8).astype(np.uint8)
    observed = (observed_bits[steps].take(stations // 8, axis=1) >> shifts) & 1
    bands = _by_cycle(timing.cycle[steps], timing.band(steps)) @ observed.astype(float)
    return bands.reshape(-1, len(BAND), len(stations)).transpose(0, 2, 1)


def observation_counts(bands: np.ndarray) -> np.ndarray:
    """Observations in each curve: the splines sum to one, so the entries of BᵀB sum to that."""
    return np.round(bands @ BAND.sum(axis=(1, 2)))


def curve_batches(timing: StepTiming, n_stations: int) -> Iterator[tuple[slice, slice]]:
    """Runs of cycles and stations that cover all curves, each small enough to work on at once."""
    longest_cycle = np.bincount(timing.cycle).max()
    curves_per_batch = int(np.clip(_CELLS_AT_ONCE // longest_cycle, 1, _CURVES_AT_ONCE))
    stations_per_batch = min(n_stations, curves_per_batch)
    cycles_per_batch = curves_per_batch // stations_per_batch
    for cycle in range(0, timing.n_cycles, cycles_per_batch):
        for station in range(0, n_stations, stations_per_batch):
            yield (
                slice(cycle, min(cycle + cycles_per_batch, timing.n_cycles)),
                slice(station, min(station + stations_per_batch, n_stations)),
            )
