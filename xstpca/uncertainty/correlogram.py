"""The correlation of errors by lag in space and time, as weights of the multiscale components."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from xstpca.fields.multiscale import Scales
from xstpca.geometry.lags import CODED_LAGS, CODES_PER_DOUBLING, NO_DATA, lag_codes
from xstpca.geometry.networks import nearest, spread_evenly
from xstpca.layout.axes import Axes, Window

_N_BINS = NO_DATA // CODES_PER_DOUBLING + 2
_COUNT, _SPACE_CODE, _TIME_CODE, _PRODUCTS, _SQUARES = range(5)
# An anchor is paired with so many closest places, then with as many of every so-manyth, and so on.
_PARTNERS_PER_LEVEL = 4
# Pairs overlap, so a bin's weight stops growing at this count. A judgement.
_MOST_PAIRS = 3000
# Correlations near one are known more exactly, but to no better than this in 1 − ρ².
_LEAST_UNEXPLAINED = 0.1
# For that purpose ρ² is halved where it rests on so many pairs. A judgement.
_SHRINKAGE_PAIRS = 33
# The fallback counts as so many pairs at each scale, and decides only where there are none.
_FALLBACK_PAIRS = 2
# Far more than any bin's weight, so that the weights add up to one.
_SUM_WEIGHT = 1e4
# A lighter component is dropped, which spares the draws its cost.
_LEAST_WEIGHT = 1e-3
# A safety limit, far above the number of weights.
_NNLS_ITERATIONS = 5000


@dataclass(frozen=True)
class Pairs:
    """The pairs of cells in a window that a correlogram is taken over, with their lags as codes.

    ``anchors`` and their ``partners`` (anchor, rank) are positions in the window. The first partner
    is the anchor itself. ``time_codes`` (step, offset) are the lags to the steps ``offsets`` later.
    """

    anchors: np.ndarray
    partners: np.ndarray
    space_codes: np.ndarray
    offsets: np.ndarray
    time_codes: np.ndarray

    @classmethod
    def of(cls, axes: Axes, window: Window, scales: Scales, n_anchors: int) -> Pairs:
        inside = np.flatnonzero(axes.inside[window.places])
        inside = inside[np.argsort(axes.space.rank(window.places[inside]))]
        points = axes.space.points(window.places[inside])
        anchors = spread_evenly(len(inside), n_anchors)
        partners = [anchors[:, None]]
        n_candidates = len(inside)
        while n_candidates > 1:
            candidates = spread_evenly(len(inside), n_candidates)
            closest = nearest(points[candidates], points[anchors], _PARTNERS_PER_LEVEL + 1)
            partners.append(candidates[closest[:, 1:]])
            n_candidates //= _PARTNERS_PER_LEVEL
        paired = np.hstack(partners)
        distances = np.linalg.norm(points[paired] - points[anchors, None], axis=2)
        space_codes = lag_codes(distances / scales.spacing)
        space_codes[:, 1:] = space_codes[:, 1:].clip(1)  # two monitors at one site are not one
        # Lags beyond half the record have few pairs, which the mean's removal has made negative.
        offsets = np.r_[0, 2 ** np.arange(max(1, window.n_steps // 2).bit_length())]
        time_codes = codes_of_offsets(axes.days[window.steps], offsets, scales.step)
        return cls(inside[anchors], inside[paired], space_codes, offsets, time_codes)


def codes_of_offsets(days: np.ndarray, offsets: np.ndarray, step: float) -> np.ndarray:
    """Shape (time, offset): the lag from each step to the one so many further, if there is one."""
    others = (np.arange(len(days))[:, None] + offsets).clip(0, len(days) - 1)
    return lag_codes(np.abs(days[others] - days[:, None]) / step)


class Correlogram:
    """Sums over pairs of one species' normal scores, for each class of the pair's first cell."""

    def __init__(self, n_classes: int) -> None:
        self.sums = np.zeros((n_classes, _N_BINS, _N_BINS, 5))

    def add(self, scores: np.ndarray, classes: np.ndarray, pairs: Pairs, n_cells: int) -> None:
        """The pairs of about ``n_cells`` of the ``scores`` (time, place) that are not NaN."""
        from xstpca.uncertainty import kernels

        stride = 1 + np.count_nonzero(np.isfinite(scores[:, pairs.anchors])) // n_cells
        lags = pairs.space_codes, pairs.offsets, pairs.time_codes
        kernels.add_pairs(scores, classes, pairs.anchors, pairs.partners, *lags, stride, self.sums)

    def weights(self, group: int, scales: Scales, fallback: np.ndarray | None) -> np.ndarray:
        """The components' shares of the variance, shape (space scale, time scale).

        ``fallback`` is the correlation at the `probe_lags`, and by default there is none.
        """
        bins = self.sums[group][self.sums[group, ..., _SQUARES] > 0]
        count = bins[:, _COUNT]
        correlation = bins[:, _PRODUCTS] / bins[:, _SQUARES]
        in_space = scales.space_correlation(_lags_of(bins[:, _SPACE_CODE] / count))
        in_time = scales.time_correlation(_lags_of(bins[:, _TIME_CODE] / count))
        n_components = len(scales.in_space) * len(scales.in_time)
        design = (in_space[:, :, None] * in_time[:, None]).reshape(-1, n_components)
        # The standard error of a correlation is (1 − ρ²) / √n, with ρ shrunk where n is small.
        unexplained = 1 - correlation**2 * count / (count + _SHRINKAGE_PAIRS)
        precision = np.sqrt(count.clip(max=_MOST_PAIRS)) / unexplained.clip(_LEAST_UNEXPLAINED)

        space_probes, time_probes = probe_lags(scales)
        probes = np.kron(
            scales.space_correlation(space_probes), scales.time_correlation(time_probes)
        )
        at_probes = np.zeros(n_components) if fallback is None else fallback.flatten()
        probe_precision = np.full(n_components, _FALLBACK_PAIRS**0.5)
        at_probes[0] = 1  # both lags are zero
        probe_precision[0] = _SUM_WEIGHT

        # Of about unit size, since some releases of SciPy's solver have an absolute tolerance.
        row_weights = np.r_[precision, probe_precision] / _SUM_WEIGHT
        rows = np.vstack([design, probes]) * row_weights[:, None]
        targets = np.r_[correlation, at_probes] * row_weights
        weights = nnls(rows, targets, maxiter=_NNLS_ITERATIONS)[0]
        weights[weights < _LEAST_WEIGHT] = 0
        return np.asarray(weights / weights.sum()).reshape(len(scales.in_space), -1)


def probe_lags(scales: Scales) -> tuple[np.ndarray, np.ndarray]:
    """For each scale in space and in time, a lag at which it is the finest that correlates."""

    def probes(relative_scales: np.ndarray) -> np.ndarray:
        lags = relative_scales / 2
        if np.isinf(lags[-1]):
            lags[-1] = max(1, 4 * lags[-2])
        return lags

    return probes(scales.in_space / scales.spacing), probes(scales.in_time / scales.step)


def _lags_of(mean_codes: np.ndarray) -> np.ndarray:
    return np.interp(mean_codes, np.arange(NO_DATA), CODED_LAGS[:NO_DATA])
