"""Choose the part of a large data set that settings are tuned on."""

from __future__ import annotations

import numpy as np

from xstpca.blocks.tiles import Box
from xstpca.layout.axes import Axes, Window

# Data of up to this many values are their own sample.
SAMPLE_VALUES = 4_000_000
_PROBE_VALUES = 16_000_000
_GRID_WINDOWS, _GRID_STEPS, _STATION_WINDOWS = 8, 16, 4


def is_small(axes: Axes) -> bool:
    return bool(np.prod(axes.shape) <= SAMPLE_VALUES)


def _runs(n_steps: int, count: int, length: int) -> list[slice]:
    """``count`` runs spread over the record, or one of all steps if they would overlap."""
    if count * length >= n_steps:
        return [slice(0, n_steps)]
    starts = ((np.arange(count) + 0.5) * n_steps / count - length / 2).astype(int)
    return [slice(int(start), int(start) + length) for start in starts]


def sample_windows(axes: Axes) -> list[Window]:
    """Runs of steps: at all stations, or on patches of a grid where the domain is dense."""
    n_steps, n_species, n_places = axes.shape
    whole = axes.whole()
    if is_small(axes):
        return [whole]
    if not axes.space.is_dense:
        length = max(8, SAMPLE_VALUES // (_STATION_WINDOWS * n_species * n_places))
        runs = _runs(n_steps, _STATION_WINDOWS, length)
        return [Window(steps, whole.places, whole.shape) for steps in runs]
    budget = SAMPLE_VALUES // (_GRID_WINDOWS * n_species)
    length = min(n_steps, max(_GRID_STEPS, budget // n_places))
    starts = np.linspace(0, n_steps - length, _GRID_WINDOWS).astype(int)
    patches = _dense_patches(axes.inside.reshape(axes.space.shape), max(64, budget // length))
    chosen = {(int(start), k % len(patches)) for k, start in enumerate(starts)}
    return [
        Box(slice(start, start + length), *patches[k]).window(axes.space)
        for start, k in sorted(chosen)
    ]


def _dense_patches(inside: np.ndarray, area: int) -> list[tuple[slice, slice]]:
    height = min(inside.shape[0], max(int(area**0.5), area // inside.shape[1]))
    width = min(inside.shape[1], area // height)
    rows, columns = (
        np.linspace(0, size - side, -(-size // side)).astype(int).tolist()
        for size, side in zip(inside.shape, (height, width), strict=True)
    )
    patches = [(slice(r, r + height), slice(c, c + width)) for r in rows for c in columns]
    cover = np.array([inside[patch].sum() for patch in patches])
    dense = np.flatnonzero(cover >= 0.5 * cover.max())
    spread = np.unique(np.linspace(0, len(dense) - 1, _GRID_WINDOWS).round().astype(int))
    return [patches[k] for k in dense[spread]]


def probe_windows(axes: Axes) -> list[Window]:
    """The steps whose gaps are copied: single maps of a grid, or one long run of stations."""
    n_steps, n_species, n_places = axes.shape
    whole = axes.whole()
    most = max(4, _PROBE_VALUES // (n_species * n_places))
    has_clouds = axes.space.gap_shape == "clouds"
    runs = _runs(n_steps, most, 1) if has_clouds else _runs(n_steps, 1, most)
    return [Window(steps, whole.places, whole.shape) for steps in runs]
