"""What one look at the data tells: counts, moments, and copies of chosen windows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xstpca.layout.axes import Axes, Window
from xstpca.layout.cube import Block

_SENTINELS = np.array(
    [-99999, -32768, -32767, -9999, -999.99, -999.9, -999, -1e30, 9999, 99999, 1e20, 9.96921e36],
    np.float32,
)


@dataclass(frozen=True)
class Survey:
    """Observed values by step (time, species) and by place (species, place), and their moments.

    ``place_mean`` is NaN where ``by_place`` is 0. ``sentinels`` counts extremes such as -999.
    """

    by_step: np.ndarray
    by_place: np.ndarray
    place_mean: np.ndarray
    mean: np.ndarray
    std: np.ndarray
    sentinels: dict[float, int]

    @property
    def seen(self) -> np.ndarray:
        """The places with any observed value."""
        return np.asarray(self.by_place.any(axis=0))

    @property
    def scale(self) -> np.ndarray:
        """``std``, or 1 for a constant species, whose rounding must not pass for variation."""
        return np.where(self.std > 1e-12 * np.abs(self.mean), self.std, 1.0)


@dataclass(frozen=True)
class Tally:
    """A partial ``Survey``. ``tiles`` maps a tile's first place to (places, counts, sums)."""

    steps: list[tuple[slice, np.ndarray]]
    tiles: dict[int, tuple[Window, np.ndarray, np.ndarray]]
    moments: list[np.ndarray]
    sentinels: list[tuple[float, int]]


def tally(block: Block) -> Tally:
    from xstpca.validation import survey_kernel

    values = block.values
    n_steps, n_species, n_places = values.shape
    by_step, counts = (
        np.zeros((n_steps, n_species), np.int64),
        np.zeros((n_species, n_places), np.int32),
    )
    sums, squares = np.zeros((n_species, n_places)), np.zeros(n_species)
    highest = np.fmax.reduce(values, axis=(0, 2))
    # Taken about one of the values, so that a large offset costs no precision.
    shift = np.nan_to_num(highest)
    survey_kernel.count(values, shift, by_step, counts, sums, squares)
    n = by_step.sum(axis=0)
    mean = sums.sum(axis=1) / np.maximum(n, 1)
    moments = np.stack([n, mean + shift, (squares - n * mean**2).clip(0)])
    sums += counts * shift[:, None]
    extremes = {np.fmin.reduce(values, axis=None), np.fmax.reduce(highest)}
    with np.errstate(over="ignore"):
        odd = [float(extreme) for extreme in extremes if np.float32(extreme) in _SENTINELS]
    return Tally(
        [(block.window.steps, by_step)],
        {int(block.window.places[0]): (block.window, counts, sums)},
        [moments],
        [(value, int(np.count_nonzero(values == value))) for value in odd],
    )


def merge_tallies(a: Tally, b: Tally) -> Tally:
    tiles = a.tiles | b.tiles
    for key in a.tiles.keys() & b.tiles.keys():
        window, counts, sums = a.tiles[key]
        tiles[key] = window, counts + b.tiles[key][1], sums + b.tiles[key][2]
    return Tally(a.steps + b.steps, tiles, a.moments + b.moments, a.sentinels + b.sentinels)


def conclude(total: Tally, axes: Axes) -> Survey:
    n_steps, n_species, n_places = axes.shape
    by_step = np.zeros((n_steps, n_species), np.int64)
    for steps, counts in total.steps:
        by_step[steps] += counts
    by_place, sums = np.zeros((n_species, n_places), np.int32), np.zeros((n_species, n_places))
    for window, counts, own in total.tiles.values():
        by_place[:, window.places], sums[:, window.places] = counts, own
    n, means, squares = np.stack(total.moments, axis=1)
    count = np.maximum(n.sum(axis=0), 1)
    mean = (n * means).sum(axis=0) / count
    std = np.sqrt((squares + n * (means - mean) ** 2).sum(axis=0) / count)
    sentinels: dict[float, int] = {}
    for value, times in total.sentinels:
        sentinels[value] = sentinels.get(value, 0) + times
    place_mean = sums / np.where(by_place > 0, by_place, np.nan)
    return Survey(by_step, by_place, place_mean, mean, std, sentinels)


Piece = tuple[int, slice, slice | np.ndarray, np.ndarray]


def copy_windows(block: Block, windows: Sequence[Window], gaps_only: bool) -> list[Piece]:
    """The block's share of each window, as values or only as whether they are missing."""
    pieces = []
    own = block.window
    for k, window in enumerate(windows):
        start, stop = (
            max(own.steps.start, window.steps.start),
            min(own.steps.stop, window.steps.stop),
        )
        if start >= stop:
            continue
        values = block.values[start - own.steps.start : stop - own.steps.start]
        values = np.isnan(values) if gaps_only else values
        shared: slice | np.ndarray = slice(None)
        if not np.array_equal(own.places, window.places):
            found = np.searchsorted(own.places, window.places).clip(max=len(own.places) - 1)
            shared = own.places[found] == window.places
            values = values[:, :, found[shared]]
        if values.size:
            steps = slice(start - window.steps.start, stop - window.steps.start)
            pieces.append((k, steps, shared, values.copy()))
    return pieces


def paste_windows(pieces: Sequence[Piece], windows: Sequence[Window]) -> list[np.ndarray]:
    example = pieces[0][3]
    arrays = [
        np.empty((w.n_steps, example.shape[1], len(w.places)), example.dtype) for w in windows
    ]
    for k, steps, shared, values in pieces:
        arrays[k][steps, :, shared] = values
    return arrays
