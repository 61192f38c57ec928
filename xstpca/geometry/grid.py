"""Pixels in rows and columns: regular, curvilinear, or a swath."""

from __future__ import annotations

from typing import ClassVar, Literal

import numpy as np
from scipy import sparse

from xstpca._stored import stored
from xstpca.geometry.lags import NO_DATA, lag_codes
from xstpca.geometry.lattice import Lattice, lattice_of
from xstpca.geometry.meshing import mesh_of_grid
from xstpca.geometry.repeats import first_copies
from xstpca.geometry.space import EARTH_RADIUS_KM, Space, adjacency

# Near a pole a pixel is taken as no longer than this many widths, which the multigrid can bear.
_MOST_STRETCH = 16.0
# So many pixels are enough for a median.
_SAMPLED_PIXELS = 2000
# Large curvilinear grids are compared along so many rows, and as many columns.
_COMPARED_LINES = 32
#: Distances to data are told apart up to this many pixels. Longer ones are taken as twice that.
FARTHEST = 64
_CODE_OF_SQUARED_DISTANCE = lag_codes(np.r_[np.sqrt(np.arange(FARTHEST**2)), 2 * FARTHEST])


def distance_codes(squared_pixels: np.ndarray) -> np.ndarray:
    """`Grid.distances_to_data`, from `Grid.squared_pixels_to_data`."""
    codes = _CODE_OF_SQUARED_DISTANCE[squared_pixels]
    codes[squared_pixels.min(axis=-1) > 0] = NO_DATA
    return np.asarray(codes)


@stored("grid")
class Grid(Space):
    gap_shape: ClassVar[Literal["clouds", "outages"]] = "clouds"
    is_dense: ClassVar[bool] = True
    place_noun: ClassVar[str] = "pixel"

    def rank(self, places: np.ndarray) -> np.ndarray:
        return places  # reading has sorted the axes

    def chosen(self, mask: np.ndarray, positions: np.ndarray) -> np.ndarray:
        by_band = []
        n_before = 0
        for band in self.bands():
            places = band.start + np.flatnonzero(mask[band])
            first, stop = np.searchsorted(positions, [n_before, n_before + len(places)])
            by_band.append(places[positions[first:stop] - n_before])
            n_before += len(places)
        return np.concatenate(by_band)

    @property
    def _has_plain_axes(self) -> bool:
        """Whether x varies by column alone, and y by row."""
        shapes = self.x.shape, self.y.shape
        return self.z is None and shapes == ((1, self.shape[1]), (self.shape[0], 1))

    def points(self, places: np.ndarray | None = None) -> np.ndarray:
        if places is None or not (self.geographic and self._has_plain_axes):
            return super().points(places)
        # Sines and cosines are taken along the axes, and not at each pixel.
        rows = places // self.width
        columns = places - rows * self.width
        lon, lat = np.radians(self.x[0]), np.radians(self.y[:, 0])
        points = np.empty((len(places), 3), np.result_type(lon, lat))
        cos_lat = np.cos(lat).take(rows)
        points[:, 0] = cos_lat * np.cos(lon).take(columns)
        points[:, 1] = cos_lat * np.sin(lon).take(columns)
        points[:, 2] = np.sin(lat).take(rows)
        points *= EARTH_RADIUS_KM
        return points

    def _telling_places(self, other: Space) -> np.ndarray | None:
        """Between plain axes, the middle row and column; else a few of each."""
        if self.is_small or not isinstance(other, Grid):
            return None
        n_rows, width = self.shape
        n_lines = 1 if self._has_plain_axes and other._has_plain_axes else _COMPARED_LINES
        shares = (np.arange(n_lines) + 0.5) / n_lines
        in_rows = np.add.outer((shares * n_rows).astype(int) * width, np.arange(width))
        in_columns = np.add.outer((shares * width).astype(int), np.arange(n_rows) * width)
        return np.append(in_rows, in_columns)

    def first_columns(self) -> np.ndarray:
        return first_copies(self, axis=1)

    def areas(self, places: np.ndarray) -> np.ndarray:
        across, along = self.sides(places)
        return np.asarray(across * along)

    def averaging_weights(self, places: np.ndarray) -> np.ndarray:
        """True areas, down to none at a pole. A meridian that the grid holds twice counts once."""
        rows, columns = np.divmod(places, self.width)
        across = self._width(places, columns, self.width, stride=1)
        along = self._width(places, rows, self.shape[0], stride=self.width)
        is_first_copy = self.first_columns()[columns] == columns
        return np.asarray(across * along * is_first_copy)

    def _width(self, places: np.ndarray, index: np.ndarray, count: int, stride: int) -> np.ndarray:
        """The mean distance to the pixels on either side along an axis; 1 if there is none."""
        points = self.points(places)
        total = np.zeros(len(places))
        n_sides = np.zeros(len(places))
        for side in (-1, 1):
            exists = (index + side >= 0) & (index + side < count)
            adjacent = self.points(places + exists * side * stride)
            distance = np.linalg.norm(adjacent - points, axis=1)
            exists &= np.isfinite(distance)
            total += np.where(exists, distance, 0)
            n_sides += exists
        usual_width = total.sum() / n_sides.sum() if n_sides.any() else 1.0
        return np.where(n_sides > 0, total / n_sides.clip(1), usual_width)

    def typical_area(self, inside: np.ndarray) -> float:
        """The median over the domain. The Markov field's ranges count in its root."""
        n_inside = int(np.count_nonzero(inside))
        positions = np.arange(0, n_inside, max(1, n_inside // _SAMPLED_PIXELS))
        return float(np.median(self.areas(self.chosen(inside, positions))))

    def spacing(self, inside: np.ndarray) -> float:
        return float(np.sqrt(self.typical_area(inside)))

    def squared_pixels_to_data(self, gaps: np.ndarray, places: np.ndarray) -> np.ndarray:
        """For maps (..., place), the squared distance to an observed pixel, up to `FARTHEST`²."""
        from xstpca.geometry import distance_kernel

        n_columns = np.count_nonzero(places // self.width == places[0] // self.width)
        maps = np.ascontiguousarray(gaps).reshape(-1, len(places) // n_columns, n_columns)
        wraps = self.periodic and n_columns == self.width
        return distance_kernel.squared_distance(maps, FARTHEST, wraps).reshape(gaps.shape)

    def distances_to_data(self, gaps: np.ndarray, places: np.ndarray, spacing: float) -> np.ndarray:
        return distance_codes(self.squared_pixels_to_data(gaps, places))

    def sides(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The distance to the next column and to the next row."""
        rows, columns = np.divmod(places, self.width)
        across = self._step(places, columns, self.width, stride=1)
        along = self._step(places, rows, self.shape[0], stride=self.width)
        longer = np.fmax(across, along)
        usual_side = np.nanmedian(longer) if np.isfinite(longer).any() else 1.0
        longer = np.where(np.isnan(longer), usual_side, longer)
        across, along = (np.where(np.isnan(side), longer, side) for side in (across, along))
        return np.maximum(across, longer / _MOST_STRETCH), np.maximum(along, longer / _MOST_STRETCH)

    def _step(self, places: np.ndarray, index: np.ndarray, count: int, stride: int) -> np.ndarray:
        """The distance to the next pixel along an axis, at its end to the previous; NaN if none."""
        backwards = -stride if count > 1 else 0
        adjacent = places + np.where(index + 1 < count, stride, backwards)
        distance = np.linalg.norm(self.points(adjacent) - self.points(places), axis=1)
        return np.where(distance > 0, distance, np.nan)

    def neighbours(self) -> sparse.csr_array:
        number = np.arange(self.size).reshape(self.shape)
        last_column = None if self.periodic else -1
        west = number[:, :last_column]
        east = np.roll(number, -1, axis=1)[:, :last_column]
        first = np.append(west, number[:-1])
        second = np.append(east, number[1:])
        return adjacency(first, second, self.size)

    def lattice(
        self, places: np.ndarray, shape: tuple[int, ...], domain: np.ndarray, unit_area: float
    ) -> Lattice:
        """The weighted neighbours of a rectangle of ``places``, with areas over ``unit_area``."""
        inside = domain[places]
        across, along = self.sides(places[inside])
        wraps = self.periodic and shape[1] == self.width
        return lattice_of(inside.reshape(shape), across * along / unit_area, along / across, wraps)

    def triangulation(self, domain: np.ndarray, max_nodes: int) -> tuple[np.ndarray, np.ndarray]:
        return mesh_of_grid(self, domain, max_nodes)
