"""Choose the part of a large data set that settings are tuned on, and copy it out of a pass."""

from __future__ import annotations

import math
import operator
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from xstpca.blocks.reduce import Job
from xstpca.blocks.tiles import Box
from xstpca.geometry.dense import GraphSpace
from xstpca.geometry.space import Space
from xstpca.layout.axes import Axes, Window
from xstpca.layout.cube import Block

# Data of up to this many values are their own sample. It bounds the time and memory of tuning.
SAMPLE_VALUES = 4_000_000
# Probes keep only whether a value is missing, so they can hold more.
_PROBE_VALUES = 16_000_000
# Several windows, so that the sample is not of one season or one region. The counts are judgements.
_GRID_WINDOWS = 8
_STATION_WINDOWS = 4
# Floors, whatever the budget: a window needs neighbours in time and space, and probes some variety.
_LEAST_GRID_STEPS = 16
_LEAST_STATION_STEPS = 8
_LEAST_PATCH_PIXELS = 64
_LEAST_PROBE_STEPS = 4
# A patch with less of the domain than this share of the fullest would waste the budget on land.
_LEAST_PATCH_SHARE = 0.5


class Patch(NamedTuple):
    """A ``box``, or only some ascending ``places`` of it."""

    box: Box
    places: np.ndarray | None = None

    @classmethod
    def everywhere(cls, steps: slice, space: Space) -> Patch:
        return cls(Box.everywhere(steps, space))

    def window(self, space: Space) -> Window:
        if self.places is None:
            return self.box.window(space)
        return Window(self.box.steps, self.places, self.places.shape)


def is_small(axes: Axes) -> bool:
    return bool(np.prod(axes.shape) <= SAMPLE_VALUES)


def _runs(n_steps: int, count: int, length: int) -> list[slice]:
    """``count`` runs spread over the record, or one of all steps if they would overlap."""
    if count * length >= n_steps:
        return [slice(0, n_steps)]
    starts = ((np.arange(count) + 0.5) * n_steps / count - length / 2).astype(int)
    return [slice(int(start), int(start) + length) for start in starts]


def sample_patches(axes: Axes) -> list[Patch]:
    """Runs of steps: at all stations, or on patches of a grid where the domain is dense."""
    n_steps, n_species, n_places = axes.shape
    if is_small(axes):
        return [Patch.everywhere(slice(0, n_steps), axes.space)]
    if not axes.space.is_dense:
        affordable_steps = SAMPLE_VALUES // (_STATION_WINDOWS * n_species * n_places)
        runs = _runs(n_steps, _STATION_WINDOWS, max(_LEAST_STATION_STEPS, affordable_steps))
        return [Patch.everywhere(steps, axes.space) for steps in runs]
    cells_per_window = SAMPLE_VALUES // (_GRID_WINDOWS * n_species)
    length = min(n_steps, max(_LEAST_GRID_STEPS, cells_per_window // n_places))
    starts = np.linspace(0, n_steps - length, _GRID_WINDOWS).astype(int)
    patch_pixels = max(_LEAST_PATCH_PIXELS, cells_per_window // length)
    patches = _patches_in_space(axes, patch_pixels)
    # A set, since a short record on few patches would give the same window twice.
    chosen = {(int(start), k % len(patches)) for k, start in enumerate(starts)}
    return [
        patches[k]._replace(box=replace(patches[k].box, steps=slice(start, start + length)))
        for start, k in sorted(chosen)
    ]


def _patches_in_space(axes: Axes, n_pixels: int) -> list[Patch]:
    """They have no steps yet."""
    space = axes.space
    no_steps = slice(0, 0)
    if not isinstance(space, GraphSpace):
        rectangles = _dense_patches(axes.inside.reshape(space.shape), n_pixels)
        return [Patch(Box(no_steps, *rectangle)) for rectangle in rectangles]
    return [
        Patch(Box.of(Window(no_steps, places, places.shape), space.width), places)
        for places in space.patches(axes.inside, n_pixels, _GRID_WINDOWS)
    ]


def _dense_patches(inside: np.ndarray, n_pixels: int) -> list[tuple[slice, slice]]:
    """The rows and columns of patches of about ``n_pixels``, spread over the domain."""
    n_rows, n_columns = inside.shape
    height = min(n_rows, max(int(n_pixels**0.5), n_pixels // n_columns))
    width = min(n_columns, n_pixels // height)
    patches = [
        (rows, columns)
        for rows in _covering_slices(n_rows, height)
        for columns in _covering_slices(n_columns, width)
    ]
    n_inside = np.array([inside[patch].sum() for patch in patches])
    dense = np.flatnonzero(n_inside >= _LEAST_PATCH_SHARE * n_inside.max())
    evenly_spaced = np.unique(np.linspace(0, len(dense) - 1, _GRID_WINDOWS).round().astype(int))
    return [patches[k] for k in dense[evenly_spaced]]


def _covering_slices(size: int, length: int) -> list[slice]:
    """The fewest slices of ``length`` that cover ``size``, with their overlap shared evenly."""
    count = -(-size // length)
    starts = np.linspace(0, size - length, count).astype(int).tolist()
    return [slice(start, start + length) for start in starts]


def probe_patches(axes: Axes) -> list[Patch]:
    """The steps whose gaps are copied: single maps of a grid, or one long run of stations."""
    n_steps, n_species, n_places = axes.shape
    most_steps = max(_LEAST_PROBE_STEPS, _PROBE_VALUES // (n_species * n_places))
    if axes.space.gap_shape == "clouds":
        runs = _runs(n_steps, count=most_steps, length=1)
    else:
        runs = _runs(n_steps, count=1, length=most_steps)
    return [Patch.everywhere(steps, axes.space) for steps in runs]


class _Piece(NamedTuple):
    """The ``values`` that one block has of a patch, and their ``target`` in its array.

    Gaps are packed to bits.
    """

    patch_number: int
    target: tuple[Any, ...]
    values: np.ndarray


def copying_job(patches: Sequence[Patch], space: Space, gaps_only: bool) -> Job:
    """Copies the ``patches``, as values or only as whether they are missing, for `pasted`."""
    return Job(_copy, (patches, space.width, gaps_only), operator.add)


def _copy(block: Block, patches: Sequence[Patch], width: int, gaps_only: bool) -> list[_Piece]:
    extent = Box.of(block.window, width)
    maps = block.values.reshape(*block.values.shape[:2], *extent.sides)
    pieces = []
    for number, (box, places) in enumerate(patches):
        part = box.overlap(extent)
        if min(part.n_steps, *part.sides) <= 0:
            continue
        values = maps[part.within(extent)]
        index = part.within(box)
        if places is not None:
            positions = part.positions(places, width)
            values = values.reshape(*values.shape[:2], -1).take(positions[positions >= 0], axis=2)
            index = *index[:-2], np.flatnonzero(positions >= 0)
        copied = np.packbits(np.isnan(values)) if gaps_only else values.copy()
        pieces.append(_Piece(number, index, copied))
    return pieces


def pasted(pieces: Sequence[_Piece], patches: Sequence[Patch], n_species: int) -> list[np.ndarray]:
    """An array (time, species, place) for each patch."""
    are_gaps = pieces[0].values.dtype == np.uint8
    dtype = bool if are_gaps else float
    arrays = [
        np.empty((box.n_steps, n_species, *(box.sides if places is None else places.shape)), dtype)
        for box, places in patches
    ]
    for number, index, values in pieces:
        if are_gaps:
            shape = arrays[number][index].shape
            values = np.unpackbits(values, count=math.prod(shape)).reshape(shape)
        arrays[number][index] = values
    return [array.reshape(*array.shape[:2], -1) for array in arrays]
