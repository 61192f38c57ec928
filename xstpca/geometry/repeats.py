"""Grids that hold a place twice, as global ones do with both -180° and 180°, or with a halo."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from xstpca.geometry.space import Space

# Pixels closer than this share of the usual step are one place.
_SAME_PLACE = 1e-2


def without_repeats(space: Space, inside: np.ndarray) -> tuple[Space, np.ndarray]:
    """The grid with each row and column once, and the domain ``inside`` of any of its copies."""
    space = _with_plain_axes(space)
    for axis in (0, 1):
        first_copy = first_copies(space, axis)
        kept = np.unique(first_copy)
        if len(kept) == len(first_copy):
            continue
        merged = np.zeros_like(inside)
        np.logical_or.at(merged.swapaxes(0, axis), first_copy, inside.swapaxes(0, axis))
        inside = merged.take(kept, axis)
        x, y = (c.take(kept, axis) if c.shape[axis] > 1 else c for c in (space.x, space.y))
        space = replace(space, shape=inside.shape, x=x, y=y)
    return space, inside


def _with_plain_axes(space: Space) -> Space:
    """A regular grid's 2-D positions as two axes, the form in which meshing handles a pole."""
    x, y = space.x, space.y
    if (x == x[:1]).all() and (y == y[:, :1]).all():
        return replace(space, x=x[:1], y=y[:, :1])
    return space


def first_copies(space: Space, axis: int) -> np.ndarray:
    """For each row (``axis`` 0) or column, the first one that lies where it does."""
    index = np.arange(space.shape[axis])
    middle = np.full_like(index, space.shape[1 - axis] // 2)
    pixels = (index, middle) if axis == 0 else (middle, index)
    points = space.points(np.ravel_multi_index(pixels, space.shape))
    located = np.flatnonzero(np.isfinite(points).all(axis=1))
    if len(located) < 3:
        return index
    step = np.median(np.linalg.norm(np.diff(points[located], axis=0), axis=1))
    if step > 0:
        tree = KDTree(points[located])
        pairs = located[tree.query_pairs(_SAME_PLACE * step, output_type="ndarray")]
        np.minimum.at(index, pairs[:, 1], pairs[:, 0])
    return index
