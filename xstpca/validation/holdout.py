"""Which values a validation fold hides. The answer never depends on how the data are chunked."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import ndimage

from xstpca.geometry.networks import nearest
from xstpca.layout.axes import Axes, Window

SCHEMES = ("gaps", "random")
# A fold of single values or of outages hides a tenth of the data, as is customary.
RANDOM_FOLDS = 10
# A fold of clouds covers a quarter of the clear steps, since it hides only part of each.
GAP_FOLDS = 4

# A gap longer than the record over this is a station that had not opened, or had closed.
_RECORD_PER_LONGEST_OUTAGE = 30
# In a short record a gap of so many steps is still an outage, if the record has room for three.
_SHORT_OUTAGE_STEPS = 12
_RECORD_PER_SHORT_OUTAGE = 3
# The record is cut into a run of long outages for each of these shares of the network. Judgements.
_LONG_OUTAGE_SHARES = np.array([1 / 3, 1 / 12, 1 / 6, 1 / 3, 1 / 6, 1 / 12, 1 / 3, 1 / 6])
# At most this share of the outages takes all species, so that gaps in one alone are tried too.
_MOST_JOINT_SHARE = 0.5

# The thresholds for clouds are judgements. A record of fewer steps than this has few gaps, much
# alike, and so has one with too few partly cloudy steps.
_LONG_RECORD = 30
_FEWEST_PATTERNS = 4
# A step is partly cloudy between these shares of the domain: its gaps hide something, but not all.
_LEAST_CLOUD_COVER = 0.05
_MOST_CLOUD_COVER = 0.9
# A step is clear enough to be covered from this quantile of the counts of observed values. A short
# record can spare fewer steps, so there this share of the highest count is enough.
_CLEAR_QUANTILE = 0.4
_CLEAR_SHARE_IF_SHORT = 0.3
# Moved gaps go at least a side of the grid over this, so that they do not fall on themselves.
_SIDE_PER_LEAST_SHIFT = 5
# Made-up clouds: noise on a coarse grid of this side, interpolated and cut at this quantile.
_BLOB_GRID_SIDE = 8
_BLOB_CLEAR_SHARE = 2 / 3
# On a larger grid, made-up clouds and those over the land are drawn in squares of pixels.
_MOST_DRAWN_PIXELS = 1_000_000


class Holdout(Protocol):
    def hidden(self, axes: Axes, window: Window) -> np.ndarray:
        """True at the cells to hide, observed or not; shape (time, species, place)."""


def _uniform(seed: int, *keys: np.ndarray) -> np.ndarray:
    """A number in [0, 1) for each combination of integer keys: the SplitMix64 finaliser."""
    state = np.full(1, seed % 2**64, np.uint64)
    for key in keys:
        state = (state ^ np.asarray(key).astype(np.uint64)) + np.uint64(0x9E3779B97F4A7C15)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
            state = (state ^ (state >> np.uint64(shift))) * np.uint64(factor)
        state ^= state >> np.uint64(31)
    return (state >> np.uint64(11)) / 2.0**53


@dataclass(frozen=True)
class RunHoldout:
    """One of ``n_folds`` random parts, in runs of ``length`` steps at one place.

    A share ``joint`` of the runs takes all species at once. The defaults give single values.
    """

    seed: int
    fold: int
    n_folds: int
    length: int = 1
    joint: float = 0.0

    def hidden(self, axes: Axes, window: Window) -> np.ndarray:
        place = axes.space.rank(window.places)
        run = np.arange(window.steps.start, window.steps.stop)[:, None, None]
        if self.length > 1:
            # Staggered, so that the places' outages do not all begin at the same steps.
            offset = (_uniform(self.seed, place) * self.length).astype(int)
            run = (run + offset) // self.length
        species = np.arange(len(axes.species))[:, None]
        if self.joint > 0:
            species = np.where(_uniform(self.seed + 1, run, place) < self.joint, 0, species)
        fold_of_cell = (_uniform(self.seed + 2, run, species, place) * self.n_folds).astype(int)
        return fold_of_cell == self.fold


@dataclass(frozen=True)
class CloudHoldout:
    """Gaps of other steps laid over clear ones: ``pattern_of_step[step]`` is a row of ``patterns``.

    ``patterns`` has shape (pattern, species, place), packed to bits along the places.
    """

    pattern_of_step: dict[int, int]
    patterns: np.ndarray

    def hidden(self, axes: Axes, window: Window) -> np.ndarray:
        hidden = np.zeros((window.n_steps, len(axes.species), len(window.places)), bool)
        byte = window.places >> 3
        bit = (0x80 >> (window.places & 7)).astype(np.uint8)
        for row, step in enumerate(range(window.steps.start, window.steps.stop)):
            if step in self.pattern_of_step:
                packed = self.patterns[self.pattern_of_step[step]]
                hidden[row] = packed.take(byte, axis=1) & bit
        return hidden


def random_folds(n_folds: int, seed: int) -> list[Holdout]:
    return [RunHoldout(seed, fold, n_folds) for fold in range(n_folds)]


def station_folds(axes: Axes, missing: np.ndarray, n_folds: int, seed: int) -> list[Holdout]:
    """Outages as long as the real ones in ``missing`` (time, species, station) typically are."""
    n_steps = axes.shape[0]
    missing = missing[:, :, axes.inside]
    edges = np.diff(missing.T.astype(np.int8), axis=-1, prepend=0, append=0).ravel()
    lengths = np.sort(np.flatnonzero(edges < 0) - np.flatnonzero(edges > 0))
    short_outage = min(_SHORT_OUTAGE_STEPS, n_steps // _RECORD_PER_SHORT_OUTAGE)
    lengths = lengths[lengths <= max(1, short_outage, n_steps // _RECORD_PER_LONGEST_OUTAGE)]
    # Half of the missing values lie in outages of up to this length.
    typical = lengths[np.searchsorted(lengths.cumsum(), lengths.sum() / 2)] if lengths.size else 1
    n_jointly_missing = missing.all(axis=1).sum() * missing.shape[1]
    joint_share = float(n_jointly_missing / max(1, missing.sum()))
    joint = min(joint_share, _MOST_JOINT_SHARE) if n_steps > 1 else 0.0
    return [RunHoldout(seed, fold, n_folds, int(typical), joint) for fold in range(n_folds)]


@dataclass(frozen=True)
class LongOutages:
    """Runs of ``length`` steps, each hiding one row of ``patterns`` (run, species, place)."""

    length: int
    patterns: np.ndarray

    def hidden(self, axes: Axes, window: Window) -> np.ndarray:
        runs = np.arange(window.steps.start, window.steps.stop) // self.length
        return np.asarray(self.patterns[:, :, window.places][runs % len(self.patterns)])


def long_outages(axes: Axes, n_steps: int, seed: int) -> Holdout | None:
    """Outages of neighbouring stations, each for an eighth of ``n_steps``, if that is long."""
    length = n_steps // len(_LONG_OUTAGE_SHARES)
    if length < _SHORT_OUTAGE_STEPS // 2:
        return None
    rng = np.random.default_rng(seed)
    stations = np.flatnonzero(axes.inside)
    stations = axes.space.ordered(stations)
    points = axes.space.points(stations)
    n_species = len(axes.species)
    patterns = np.zeros((len(_LONG_OUTAGE_SHARES), *axes.shape[1:]), bool)
    for run, share in enumerate(_LONG_OUTAGE_SHARES):
        centre = points[[rng.integers(len(points))]]
        (silent,) = nearest(points, centre, int(np.ceil(share * len(points))))
        # Every other run leaves half of the species.
        species = rng.permutation(n_species)[: (n_species + 1) // 2 if run % 2 else None]
        patterns[run][np.ix_(species, stations[silent])] = True
    return LongOutages(length, patterns)


def cloud_folds(
    axes: Axes, missing: np.ndarray, by_step: np.ndarray, n_folds: int, seed: int
) -> Iterator[Holdout]:
    """Folds that each cover some of the clearer steps with the real gaps in ``missing``.

    ``missing`` holds some steps of the grid (step, species, place), packed to bits along the
    places, and ``by_step`` counts the observed values of all steps. A short record has few gaps,
    much alike, so there they are moved about. Data without gaps get made-up ones.
    """
    rng = np.random.default_rng(seed)
    is_short = len(by_step) < _LONG_RECORD
    clear = _clear_steps(by_step, is_short)
    gaps = missing & np.packbits(axes.inside)
    n_gaps = np.bitwise_count(gaps).sum(axis=(1, 2), dtype=np.int64)
    cloud_cover = n_gaps / (gaps.shape[1] * np.count_nonzero(axes.inside))
    is_cloudy = cloud_cover >= _LEAST_CLOUD_COVER
    is_partly_cloudy = is_cloudy & (cloud_cover <= _MOST_CLOUD_COVER)
    has_variety = not is_short and is_partly_cloudy.sum() >= _FEWEST_PATTERNS
    keep_in_place = has_variety and len(clear) >= n_folds
    # The steps that lend their gaps, from the clearest to the cloudiest.
    donors = np.flatnonzero(is_cloudy if keep_in_place else is_partly_cloudy)
    donors = donors[np.argsort(cloud_cover[donors], kind="stable")]
    most_new_patterns = max(_FEWEST_PATTERNS, len(missing))
    sources = None if keep_in_place or not len(donors) else _nearest_inside(axes)
    for fold in range(n_folds):
        steps = clear[fold::n_folds] if len(clear) > fold else clear[[fold % len(clear)]]
        n_draws = len(steps) if keep_in_place else min(len(steps), most_new_patterns)
        # Stratified by cloud cover, so that a fold is typical of the record.
        quantiles = (rng.permutation(n_draws) + rng.random(n_draws)) / n_draws
        drawn = (quantiles * len(donors)).astype(int)
        if keep_in_place:
            used_donors, rows = np.unique(donors[drawn], return_inverse=True)
            patterns = gaps[used_donors]
        else:
            new_patterns = [
                np.packbits(
                    _blobs(axes, rng)
                    if sources is None
                    else _moved(axes, gaps[donors[k]], sources, rng),
                    axis=1,
                )
                for k in drawn
            ]
            patterns = np.stack(new_patterns)
            rows = np.arange(len(steps)) % n_draws
        pattern_of_step = dict(zip(steps.tolist(), rows.tolist(), strict=True))
        yield CloudHoldout(pattern_of_step, patterns)


def _clear_steps(by_step: np.ndarray, is_short: bool) -> np.ndarray:
    """The steps with enough observed values to hide some."""
    n_observed = by_step.sum(axis=1)
    if is_short:
        enough = _CLEAR_SHARE_IF_SHORT * n_observed.max()
    else:
        enough = np.quantile(n_observed[n_observed > 0], _CLEAR_QUANTILE)
    return np.flatnonzero(n_observed >= enough)


def _stride(axes: Axes) -> int:
    """The side of the squares that clouds are drawn in."""
    return int(np.ceil((axes.space.size / _MOST_DRAWN_PIXELS) ** 0.5))


def _on_pixels(axes: Axes, squares: np.ndarray) -> np.ndarray:
    """From maps (species, row, column) of squares."""
    n_rows, n_columns = axes.space.shape
    stride = _stride(axes)
    return squares.repeat(stride, axis=2)[:, :, :n_columns].repeat(stride, axis=1)[:, :n_rows]


def _nearest_inside(axes: Axes) -> np.ndarray:
    """For each square, the row and the column of the nearest pixel in the domain."""
    stride = _stride(axes)
    land = ~axes.inside.reshape(axes.space.shape)[::stride, ::stride]
    nearest = ndimage.distance_transform_edt(land, return_distances=False, return_indices=True)
    return np.asarray(stride * nearest.clip(0))


def _moved(
    axes: Axes, gaps: np.ndarray, sources: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The packed ``gaps`` of one step, continued over the land from ``sources``, elsewhere."""
    shape = axes.space.shape
    maps = np.unpackbits(gaps, axis=1, count=axes.space.size).view(bool).reshape(-1, *shape)
    continued = _on_pixels(axes, maps[:, *sources])
    np.copyto(continued, maps, where=axes.inside.reshape(shape))
    shifts = []
    for side in shape:
        least_shift = side // _SIDE_PER_LEAST_SHIFT
        shifts.append(rng.integers(least_shift, side - least_shift))
    return np.roll(continued, shifts, axis=(1, 2)).reshape(len(gaps), -1)


def _blobs(axes: Axes, rng: np.random.Generator) -> np.ndarray:
    """Smooth patches over a third of the domain, different for each species."""
    stride = _stride(axes)
    inside = axes.inside.reshape(axes.space.shape)[::stride, ::stride]
    n_species = len(axes.species)
    noise = rng.standard_normal((n_species, _BLOB_GRID_SIDE, _BLOB_GRID_SIDE))
    blobs = ndimage.zoom(noise, (1, *np.divide(inside.shape, _BLOB_GRID_SIDE)), order=1)
    levels = np.quantile(blobs[:, inside | ~inside.any()], _BLOB_CLEAR_SHARE, axis=1)
    return _on_pixels(axes, blobs > levels[:, None, None]).reshape(n_species, -1)
