"""Which values a validation fold hides. The answer never depends on how the data are chunked."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from xstpca.geometry.networks import nearest
from xstpca.layout.axes import Axes, Window

SCHEMES = ("gaps", "random")
# A fold of single values or of outages hides a tenth of the data, as is customary.
RANDOM_FOLDS = 10

# A gap longer than the record over this is a station that had not opened, or had closed.
_RECORD_PER_LONGEST_OUTAGE = 30
# In a short record a gap of so many steps is still an outage, if the record has room for three.
_SHORT_OUTAGE_STEPS = 12
_RECORD_PER_SHORT_OUTAGE = 3
# The record is cut into a run of long outages for each of these shares of the network. Judgements.
_LONG_OUTAGE_SHARES = np.array([1 / 3, 1 / 12, 1 / 6, 1 / 3, 1 / 6, 1 / 12, 1 / 3, 1 / 6])
# At most this share of the outages takes all species, so that gaps in one alone are tried too.
_MOST_JOINT_SHARE = 0.5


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
