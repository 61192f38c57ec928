"""What one look at the data tells: counts and moments."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from xstpca.geometry.tiled_maps import Maps
from xstpca.layout.axes import Axes
from xstpca.layout.cube import Block

# Common codes for missing data. The last is netCDF's default fill value.
_SENTINELS = np.array(
    [-99999, -32768, -32767, -9999, -999.99, -999.9, -999, -1e30, 9999, 99999, 1e20, 9.96921e36],
    np.float32,
)
# A standard deviation below this share of the mean is taken for rounding.
_ROUNDING = 1e-12


class PlaceFigures(NamedTuple):
    """Both have shape (species, place). A mean is NaN where the count is 0."""

    counts: np.ndarray
    means: np.ndarray


def _counts_and_means(place_sums: np.ndarray) -> PlaceFigures:
    counts, sums = np.split(place_sums, 2)
    return PlaceFigures(counts.astype(np.int32), sums / np.where(counts > 0, counts, np.nan))


@dataclass(frozen=True)
class Survey:
    """Observed values by step (time, species), and their moments.

    ``place_sums`` has a layer of counts for each species, and then one of sums, in units of
    ``sum_scale`` (species,). ``seen_by_species`` (species, place) marks where a count is positive.
    ``extremes`` holds the lowest and the highest value, shape (2, species), and ``sentinels``
    counts those such as -999. By species, ``variance_in_time`` is about each place's own mean, and
    ``mean_of_places`` is the mean of those means.
    """

    by_step: np.ndarray
    place_sums: Maps
    sum_scale: np.ndarray
    seen_by_species: np.ndarray
    mean: np.ndarray
    std: np.ndarray
    variance_in_time: np.ndarray
    mean_of_places: np.ndarray
    extremes: np.ndarray
    sentinels: dict[float, int]

    @property
    def seen(self) -> np.ndarray:
        """The places with any observed value."""
        by_species = self.seen_by_species
        return np.asarray(by_species[0] if len(by_species) == 1 else by_species.any(axis=0))

    def at(self, places: np.ndarray | slice = slice(None)) -> PlaceFigures:
        counts, means = _counts_and_means(self.place_sums[:, places])
        return PlaceFigures(counts, means * self.sum_scale[:, None])

    def divided(self, scale: np.ndarray) -> Survey:
        """That of the data over a number for each species."""
        return replace(
            self,
            sum_scale=self.sum_scale / scale,
            mean=self.mean / scale,
            std=self.std / scale,
            variance_in_time=self.variance_in_time / scale**2,
            mean_of_places=self.mean_of_places / scale,
            extremes=self.extremes / scale,
        )

    @property
    def scale(self) -> np.ndarray:
        """``std``, or 1 for a constant species, whose rounding must not pass for variation."""
        return np.where(self.std > _ROUNDING * np.abs(self.mean), self.std, 1.0)


@dataclass(frozen=True)
class Tally:
    """A partial ``Survey``, of one block or several.

    ``steps`` pairs runs of steps with their counts. ``moments`` has each block's count, mean, sum
    of squared deviations, lowest and highest value, shape (5, species). ``sentinels`` pairs values
    with their counts.
    """

    steps: list[tuple[slice, np.ndarray]]
    moments: list[np.ndarray]
    sentinels: list[tuple[float, int]]


def tally(block: Block) -> tuple[Tally, np.ndarray]:
    """With the block's term of `Survey.place_sums`."""
    from xstpca.validation import survey_kernel

    values = block.values
    n_steps, n_species, n_places = values.shape
    by_step = np.zeros((n_steps, n_species), np.int64)
    place_sums = np.zeros((2 * n_species, n_places))
    by_place, sums = np.split(place_sums, 2)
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
    of_block = Tally(
        steps=[(block.window.steps, by_step)],
        moments=[moments],
        sentinels=[(value, int(np.count_nonzero(values == value))) for value in sentinels],
    )
    return of_block, place_sums


def merge_tallies(earlier: Tally, later: Tally) -> Tally:
    return Tally(
        steps=earlier.steps + later.steps,
        moments=earlier.moments + later.moments,
        sentinels=earlier.sentinels + later.sentinels,
    )


def conclude(result: tuple[Tally, Maps], axes: Axes) -> Survey:
    """The survey, from the merged tallies of all blocks and their sums by place."""
    total, place_sums = result
    n_steps, n_species, n_places = axes.shape
    by_step = np.zeros((n_steps, n_species), np.int64)
    for steps, counts in total.steps:
        by_step[steps] += counts
    block_counts, block_means, within_blocks, lowest, highest = np.stack(total.moments, axis=1)
    count = np.maximum(block_counts.sum(axis=0), 1)
    mean = (block_counts * block_means).sum(axis=0) / count
    between_blocks = block_counts * (block_means - mean) ** 2
    std = np.sqrt((within_blocks + between_blocks).sum(axis=0) / count)
    sentinels: dict[float, int] = {}
    for value, occurrences in total.sentinels:
        sentinels[value] = sentinels.get(value, 0) + occurrences
    seen = np.empty((n_species, n_places), bool)
    between_places = np.zeros(n_species)
    sum_of_means = np.zeros(n_species)
    for band in axes.space.bands():
        counts, means = _counts_and_means(place_sums[:, band])
        seen[:, band] = counts > 0
        between_places += np.nansum(counts * (means - mean[:, None]) ** 2, axis=1)
        sum_of_means += np.nansum(means, axis=1)
    return Survey(
        by_step=by_step,
        place_sums=place_sums,
        sum_scale=np.ones(n_species),
        seen_by_species=seen,
        mean=mean,
        std=std,
        variance_in_time=np.maximum(std**2 - between_places / count, 0),
        mean_of_places=sum_of_means / np.maximum(np.count_nonzero(seen, axis=1), 1),
        extremes=np.stack([np.fmin.reduce(lowest), np.fmax.reduce(highest)]),
        sentinels=sentinels,
    )
