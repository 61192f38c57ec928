"""Which values a validation fold hides. The answer never depends on how the data are chunked."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import ndimage

from xstpca.layout.axes import Axes, Window

SCHEMES = ("gaps", "random")
RANDOM_FOLDS, GAP_FOLDS = 10, 4
_LONG_RECORD = 30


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
            run = (run + (_uniform(self.seed, place) * self.length).astype(int)) // self.length
        species = np.arange(len(axes.species))[:, None]
        if self.joint > 0:
            species = np.where(_uniform(self.seed + 1, run, place) < self.joint, 0, species)
        return (_uniform(self.seed + 2, run, species, place) * self.n_folds).astype(
            int
        ) == self.fold


@dataclass(frozen=True)
class CloudHoldout:
    """Gaps of other steps laid over clear ones: ``cover[step]`` is a row of ``patterns``.

    ``patterns`` has shape (pattern, species, place), packed to bits along the places.
    """

    cover: dict[int, int]
    patterns: np.ndarray

    def hidden(self, axes: Axes, window: Window) -> np.ndarray:
        hidden = np.zeros((window.n_steps, len(axes.species), len(window.places)), bool)
        for row, step in enumerate(range(window.steps.start, window.steps.stop)):
            if step in self.cover:
                hidden[row] = np.unpackbits(self.patterns[self.cover[step]], axis=1)[
                    :, window.places
                ]
        return hidden


def random_folds(n_folds: int, seed: int) -> list[Holdout]:
    return [RunHoldout(seed, fold, n_folds) for fold in range(n_folds)]


def station_folds(axes: Axes, missing: np.ndarray, n_folds: int, seed: int) -> list[Holdout]:
    """Outages as long as the real ones in ``missing`` (time, species, station) typically are."""
    missing = missing[:, :, axes.inside]
    edges = np.diff(missing.T.astype(np.int8), axis=-1, prepend=0, append=0).ravel()
    lengths = np.sort(np.flatnonzero(edges < 0) - np.flatnonzero(edges > 0))
    # A longer gap is a station that had not opened, or had closed, and no outage.
    lengths = lengths[lengths <= max(1, axes.shape[0] // 30)]
    typical = lengths[np.searchsorted(lengths.cumsum(), lengths.sum() / 2)] if lengths.size else 1
    together = missing.all(axis=1).sum() * missing.shape[1] / max(1, missing.sum())
    joint = min(float(together), 0.5) if axes.shape[0] > 1 else 0.0
    return [RunHoldout(seed, fold, n_folds, int(typical), joint) for fold in range(n_folds)]


def cloud_folds(
    axes: Axes, missing: np.ndarray, by_step: np.ndarray, n_folds: int, seed: int
) -> list[Holdout]:
    """Folds that each cover some of the clearer steps with the real gaps in ``missing``.

    ``missing`` holds some steps of the grid, shape (step, species, place). A short record has few
    gaps, much alike, so there they are moved about. Data without gaps get made-up ones.
    """
    rng = np.random.default_rng(seed)
    observed, short = by_step.sum(axis=1), len(by_step) < _LONG_RECORD
    gaps = missing & axes.inside
    share = gaps.sum(axis=(1, 2)) / (gaps.shape[1] * axes.inside.sum())
    least = 0.3 * observed.max() if short else np.quantile(observed[observed > 0], 0.4)
    clear = np.flatnonzero(observed >= least)
    partial = (share >= 0.05) & (share <= 0.9)
    as_they_lie = not short and partial.sum() >= 4 and len(clear) >= n_folds
    donors = np.flatnonzero(share >= 0.05 if as_they_lie else partial)
    donors = donors[np.argsort(share[donors], kind="stable")]
    folds: list[Holdout] = []
    for fold in range(n_folds):
        steps = clear[fold::n_folds] if len(clear) > fold else clear[[fold % len(clear)]]
        # Spread over the range of cloud cover, so that a fold is typical of the record.
        count = len(steps) if as_they_lie else min(len(steps), max(4, len(missing)))
        ranks = (rng.permutation(count) + rng.random(count)) / count
        chosen = (ranks * len(donors)).astype(int)
        if as_they_lie:
            used, rows = np.unique(donors[chosen], return_inverse=True)
            patterns = gaps[used]
        else:
            made = [
                _moved(axes, gaps[donors[k]], rng) if len(donors) else _blobs(axes, rng)
                for k in chosen
            ]
            patterns, rows = np.stack(made), np.arange(len(steps)) % count
        cover = dict(zip(steps.tolist(), rows.tolist(), strict=True))
        folds.append(CloudHoldout(cover, np.packbits(patterns, axis=2)))
    return folds


def _moved(axes: Axes, gaps: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The gaps of one step, continued over the land, at another place."""
    shape = axes.space.shape
    land = ~axes.inside.reshape(shape)
    rows, columns = ndimage.distance_transform_edt(
        land, return_distances=False, return_indices=True
    )
    shift = [rng.integers(size // 5, size - size // 5) for size in shape]
    return np.roll(gaps.reshape(-1, *shape)[:, rows, columns], shift, axis=(1, 2)).reshape(
        gaps.shape
    )


def _blobs(axes: Axes, rng: np.random.Generator) -> np.ndarray:
    """Smooth patches over a third of the domain, different for each species."""
    (rows, columns), n_species = axes.space.shape, len(axes.species)
    noise = rng.standard_normal((n_species, 8, 8))
    blobs = ndimage.zoom(noise, (1, rows / 8, columns / 8), order=1).reshape(n_species, -1)
    return blobs > np.quantile(blobs[:, axes.inside], 2 / 3, axis=1, keepdims=True)
