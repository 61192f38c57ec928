"""What one look at the data tells: counts, moments, and copies of chosen windows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xstpca.layout.axes import Axes, Window
from xstpca.layout.cube import Block

# Common codes for missing data. The last is netCDF's default fill value.
_SENTINELS = np.array(
    [-99999, -32768, -32767, -9999, -999.99, -999.9, -999, -1e30, 9999, 99999, 1e20, 9.96921e36],
    np.float32,
)
# A standard deviation below this share of the mean is taken for rounding.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Survey:
    """Observed values by step (time, species) and by place (species, place), and their moments.

    ``place_mean`` is NaN where ``by_place`` is 0. ``extremes`` holds the lowest and the highest
    value, shape (2, species), and ``sentinels`` counts those such as -999.
    """

    by_step: np.ndarray
    by_place: np.ndarray
    place_mean: np.ndarray
    mean: np.ndarray
    std: np.ndarray
    extremes: np.ndarray
    sentinels: dict[float, int]

    @property
    def seen(self) -> np.ndarray:
        """The places with any observed value."""
        return np.asarray(self.by_place.any(axis=0))

    @property
    def variance_in_time(self) -> np.ndarray:
        """By species, about each place's own mean."""
        squared_offsets = np.nan_to_num(self.place_mean - self.mean[:, None]) ** 2
        between_places = (self.by_place * squared_offsets).sum(axis=1) / self.by_place.sum(axis=1)
        return np.asarray(np.maximum(self.std**2 - between_places, 0))

    @property
    def scale(self) -> np.ndarray:
        """``std``, or 1 for a constant species, whose rounding must not pass for variation."""
        return np.where(self.std > _ROUNDING * np.abs(self.mean), self.std, 1.0)


@dataclass(frozen=True)
class Tally:
    """A partial ``Survey``, of one block or several.

    ``steps`` pairs runs of steps with their counts. ``tiles`` maps a tile's first place to its
    window, and its counts and sums by place. ``moments`` has each block's count, mean, sum of
    squared deviations, lowest and highest value, shape (5, species). ``sentinels`` pairs values
    with their counts.
    """

    steps: list[tuple[slice, np.ndarray]]
    tiles: dict[int, tuple[Window, np.ndarray, np.ndarray]]
    moments: list[np.ndarray]
    sentinels: list[tuple[float, int]]


def tally(block: Block) -> Tally:
    from xstpca.validation import survey_kernel

    values = block.values
    n_steps, n_species, n_places = values.shape
    by_step = np.zeros((n_steps, n_species), np.int64)
    by_place = np.zeros((n_species, n_places), np.int32)
    sums = np.zeros((n_species, n_places))
    squares = np.zeros(n_species)
    lowest = np.fmin.reduce(values, axis=(0, 2))
    highest = np.fmax.reduce(values, axis=(0, 2))
    # Taken about one of the values, so that a large offset costs no precision.
    shift = np.nan_to_num(highest)
    survey_kernel.count(values, shift, by_step, by_place, sums, squares)
    count = by_step.sum(axis=0)
    shifted_mean = sums.sum(axis=1) / np.maximum(count, 1)
    squared_deviations = (squares - count * shifted_mean**2).clip(0)
    moments = np.stack([count, shifted_mean + shift, squared_deviations, lowest, highest])
    sums += by_place * shift[:, None]
    extremes = {np.fmin.reduce(lowest), np.fmax.reduce(highest)}
    with np.errstate(over="ignore"):
        sentinels = [float(extreme) for extreme in extremes if np.float32(extreme) in _SENTINELS]
    return Tally(
        steps=[(block.window.steps, by_step)],
        tiles={int(block.window.places[0]): (block.window, by_place, sums)},
        moments=[moments],
        sentinels=[(value, int(np.count_nonzero(values == value))) for value in sentinels],
    )


def merge_tallies(earlier: Tally, later: Tally) -> Tally:
    tiles = earlier.tiles | later.tiles
    for key in earlier.tiles.keys() & later.tiles.keys():
        window, counts, sums = earlier.tiles[key]
        _, later_counts, later_sums = later.tiles[key]
        tiles[key] = window, counts + later_counts, sums + later_sums
    return Tally(
        steps=earlier.steps + later.steps,
        tiles=tiles,
        moments=earlier.moments + later.moments,
        sentinels=earlier.sentinels + later.sentinels,
    )


def conclude(total: Tally, axes: Axes) -> Survey:
    """The survey, from the merged tallies of all blocks."""
    n_steps, n_species, n_places = axes.shape
    by_step = np.zeros((n_steps, n_species), np.int64)
    for steps, counts in total.steps:
        by_step[steps] += counts
    by_place = np.zeros((n_species, n_places), np.int32)
    sums = np.zeros((n_species, n_places))
    for window, tile_counts, tile_sums in total.tiles.values():
        by_place[:, window.places] = tile_counts
        sums[:, window.places] = tile_sums
    block_counts, block_means, within_blocks, lowest, highest = np.stack(total.moments, axis=1)
    count = np.maximum(block_counts.sum(axis=0), 1)
    mean = (block_counts * block_means).sum(axis=0) / count
    between_blocks = block_counts * (block_means - mean) ** 2
    std = np.sqrt((within_blocks + between_blocks).sum(axis=0) / count)
    sentinels: dict[float, int] = {}
    for value, occurrences in total.sentinels:
        sentinels[value] = sentinels.get(value, 0) + occurrences
    place_mean = sums / np.where(by_place > 0, by_place, np.nan)
    extremes = np.stack([np.fmin.reduce(lowest), np.fmax.reduce(highest)])
    return Survey(by_step, by_place, place_mean, mean, std, extremes, sentinels)


class WindowPiece(NamedTuple):
    """The ``values`` that one block has of a window, and the ``steps`` and ``places`` they fill."""

    window_index: int
    steps: slice
    places: slice | np.ndarray
    values: np.ndarray


def copy_windows(block: Block, windows: Sequence[Window], gaps_only: bool) -> list[WindowPiece]:
    """The block's share of each window, as values or only as whether they are missing."""
    pieces = []
    block_steps = block.window.steps
    block_places = block.window.places
    for window_index, window in enumerate(windows):
        start = max(block_steps.start, window.steps.start)
        stop = min(block_steps.stop, window.steps.stop)
        if start >= stop:
            continue
        values = block.values[start - block_steps.start : stop - block_steps.start]
        values = np.isnan(values) if gaps_only else values
        in_block: slice | np.ndarray = slice(None)
        if not np.array_equal(block_places, window.places):
            columns = np.searchsorted(block_places, window.places).clip(max=len(block_places) - 1)
            in_block = block_places[columns] == window.places
            values = values[:, :, columns[in_block]]
        if values.size:
            steps = slice(start - window.steps.start, stop - window.steps.start)
            pieces.append(WindowPiece(window_index, steps, in_block, values.copy()))
    return pieces


def paste_windows(pieces: Sequence[WindowPiece], windows: Sequence[Window]) -> list[np.ndarray]:
    """An array (time, species, place) for each window, from the pieces of all blocks."""
    n_species = pieces[0].values.shape[1]
    dtype = pieces[0].values.dtype
    arrays = [
        np.empty((window.n_steps, n_species, len(window.places)), dtype) for window in windows
    ]
    for piece in pieces:
        arrays[piece.window_index][piece.steps, :, piece.places] = piece.values
    return arrays
