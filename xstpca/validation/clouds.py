"""Folds for dense places, which hide patches shaped like the real gaps."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from xstpca.layout.axes import Axes, Window
from xstpca.validation.cloud_shapes import cloud_maker
from xstpca.validation.holdout import Holdout

# A fold of clouds covers a quarter of the clear steps, since it hides only part of each.
GAP_FOLDS = 4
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
    maker = cloud_maker(axes)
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
            new_patterns = (
                maker.moved(gaps[donors[k]], rng) if len(donors) else maker.blobs(rng)
                for k in drawn
            )
            patterns = np.stack([np.packbits(pattern, axis=1) for pattern in new_patterns])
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
