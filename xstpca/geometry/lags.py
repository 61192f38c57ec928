"""Lags in space or time as one-byte codes, so that functions of them can be looked up.

A lag is measured in usual spacings. Its code rises by eight for each doubling.
"""

import numpy as np

CODES_PER_DOUBLING = 8
#: The codes of a lag of zero, and of the lag to an observation that does not exist.
SAME = 0
NO_DATA = 255
# Shorter lags than this, if they are not zero, share its code.
_SHORTEST = 2.0**-6

#: The lag that each code stands for.
CODED_LAGS = np.r_[0, _SHORTEST * 2 ** (np.arange(NO_DATA - 1) / CODES_PER_DOUBLING), np.inf]
# Each class reaches twice as far as the one before, and the first to one spacing.
_CLASS_ENDS = 2.0 ** np.ceil(np.log2(CODED_LAGS.clip(1)).round(6))


def lag_codes(lags: np.ndarray) -> np.ndarray:
    doublings = np.log2(np.maximum(lags, _SHORTEST) / _SHORTEST)
    codes = np.minimum(1 + np.round(CODES_PER_DOUBLING * doublings), NO_DATA - 1)
    return np.select([lags == 0, np.isinf(lags)], [SAME, NO_DATA], codes).astype(np.uint8)


def lag_classes(codes: np.ndarray) -> np.ndarray:
    """The first of 1, 2, 4, ... spacings that each lag does not exceed; infinite for `NO_DATA`."""
    return np.asarray(_CLASS_ENDS[codes])


def lag_to_nearest(sorted_values: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    if not len(sorted_values):
        return np.full(len(wanted), np.inf)
    after = np.searchsorted(sorted_values, wanted).clip(max=len(sorted_values) - 1)
    before = (after - 1).clip(0)
    return np.asarray(np.abs(sorted_values[[after, before]] - wanted).min(axis=0))
