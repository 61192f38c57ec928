"""New clouds for a record that has too few to lend: its own moved elsewhere, or made-up ones."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from xstpca.geometry.grid import Grid
from xstpca.geometry.networks import spread_evenly
from xstpca.layout.axes import Axes

# Moved gaps go at least a side of the grid over this, so that they do not fall on themselves.
_SIDE_PER_LEAST_SHIFT = 5
# Made-up clouds: noise on a coarse grid of this side, interpolated and cut at this quantile.
_BLOB_GRID_SIDE = 8
_BLOB_CLEAR_SHARE = 2 / 3
# On a larger grid, made-up clouds and those over the land are drawn in squares of pixels.
_MOST_DRAWN_PIXELS = 1_000_000
# Among other places they are drawn on so many anchors, as a sum of so many waves.
_MOST_ANCHORS = 20_000
_BLOB_WAVES = 32


class CloudMaker(ABC):
    """Its clouds are masks (species, place)."""

    def __init__(self, axes: Axes) -> None:
        self.space = axes.space
        self.inside = axes.inside
        self.n_species = len(axes.species)

    def moved(self, packed_gaps: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The gaps of one step, continued over the land, elsewhere."""
        gaps = np.unpackbits(packed_gaps, axis=1, count=self.space.size).view(bool)
        return self._moved(gaps, rng)

    @abstractmethod
    def _moved(self, gaps: np.ndarray, rng: np.random.Generator) -> np.ndarray: ...

    @abstractmethod
    def blobs(self, rng: np.random.Generator) -> np.ndarray:
        """Smooth patches over a third of the domain, different for each species."""


def cloud_maker(axes: Axes) -> CloudMaker:
    return _OnGrid(axes) if isinstance(axes.space, Grid) else _AmongPlaces(axes)


class _OnGrid(CloudMaker):
    @property
    def _stride(self) -> int:
        """The side of the squares that clouds are drawn in."""
        return int(np.ceil((self.space.size / _MOST_DRAWN_PIXELS) ** 0.5))

    @property
    def _inside_squares(self) -> np.ndarray:
        return self.inside.reshape(self.space.shape)[:: self._stride, :: self._stride]

    def _on_pixels(self, squares: np.ndarray) -> np.ndarray:
        """From maps (species, row, column) of squares."""
        n_rows, n_columns = self.space.shape
        stride = self._stride
        return squares.repeat(stride, axis=2)[:, :, :n_columns].repeat(stride, axis=1)[:, :n_rows]

    @cached_property
    def _nearest_inside(self) -> np.ndarray:
        """For each square, the row and the column of the nearest pixel in the domain."""
        land = ~self._inside_squares
        nearest = ndimage.distance_transform_edt(land, return_distances=False, return_indices=True)
        return np.asarray(self._stride * nearest.clip(0))

    def _moved(self, gaps: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        shape = self.space.shape
        maps = gaps.reshape(-1, *shape)
        continued = self._on_pixels(maps[:, *self._nearest_inside])
        np.copyto(continued, maps, where=self.inside.reshape(shape))
        shifts = []
        for side in shape:
            least_shift = side // _SIDE_PER_LEAST_SHIFT
            shifts.append(rng.integers(least_shift, side - least_shift))
        return np.roll(continued, shifts, axis=(1, 2)).reshape(len(gaps), -1)

    def blobs(self, rng: np.random.Generator) -> np.ndarray:
        inside = self._inside_squares
        noise = rng.standard_normal((self.n_species, _BLOB_GRID_SIDE, _BLOB_GRID_SIDE))
        blobs = ndimage.zoom(noise, (1, *np.divide(inside.shape, _BLOB_GRID_SIDE)), order=1)
        levels = np.quantile(blobs[:, inside | ~inside.any()], _BLOB_CLEAR_SHARE, axis=1)
        return self._on_pixels(blobs > levels[:, None, None]).reshape(self.n_species, -1)


class _AmongPlaces(CloudMaker):
    """Each place is covered if the nearest anchor is."""

    @cached_property
    def _anchors(self) -> np.ndarray:
        n_inside = int(np.count_nonzero(self.inside))
        return self.space.chosen(self.inside, spread_evenly(n_inside, _MOST_ANCHORS))

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.space.points(self._anchors))

    @cached_property
    def _anchor_of_place(self) -> np.ndarray:
        bands = self.space.places_by_band()
        return np.hstack([self._tree.query(np.nan_to_num(self.space.points(b)))[1] for b in bands])

    def _moved(self, gaps: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        tree = self._tree
        sides = tree.maxes - tree.mins
        least_share = 1 / _SIDE_PER_LEAST_SHIFT
        shift = sides * rng.uniform(least_share, 1 - least_share, len(sides))
        sources = tree.mins + (tree.data - tree.mins + shift) % np.where(sides > 0, sides, 1)
        return np.asarray(gaps[:, self._anchors[tree.query(sources)[1]]][:, self._anchor_of_place])

    def blobs(self, rng: np.random.Generator) -> np.ndarray:
        tree = self._tree
        sides = tree.maxes - tree.mins
        positions = (tree.data - tree.mins) / (sides.max() or 1.0)
        shape = self.n_species, _BLOB_WAVES
        wavenumbers = rng.normal(0, _BLOB_GRID_SIDE, (*shape, len(sides)))
        phases = rng.uniform(0, 2 * np.pi, (*shape, 1))
        blobs = np.cos(wavenumbers @ positions.T + phases).sum(axis=1)
        is_covered = blobs > np.quantile(blobs, _BLOB_CLEAR_SHARE, axis=1, keepdims=True)
        return np.asarray(is_covered[:, self._anchor_of_place])
