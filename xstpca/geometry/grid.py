"""Pixels in rows and columns: regular, curvilinear, or a swath."""

from __future__ import annotations

import numpy as np

from xstpca._stored import stored
from xstpca.geometry.dense import FARTHEST, DenseSpace
from xstpca.geometry.lattice import Lattice, lattice_of
from xstpca.geometry.meshing import mesh_of_grid
from xstpca.geometry.place_graph import PlaceGraph
from xstpca.geometry.repeats import first_copies
from xstpca.geometry.space import EARTH_RADIUS_KM, Space

# Near a pole a pixel is taken as no longer than this many widths, which the multigrid can bear.
_MOST_STRETCH = 16.0
# So many pixels are enough for a median.
_SAMPLED_PIXELS = 2000
# Large curvilinear grids are compared along so many rows, and as many columns.
_COMPARED_LINES = 32
# A map's mean residual and mean roughness need no more rows than this.
_MOST_SAMPLED_ROWS = 64


@stored("grid")
class Grid(DenseSpace):
    """Between pixels on a ``terrain`` (row, column), distance runs up and down it."""

    terrain: np.ndarray | None = None

    @property
    def place_noun(self) -> str:
        return "pixel"

    def reach(self, n_links: int) -> tuple[int, int]:
        return n_links, n_links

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
        """The median over the domain."""
        n_inside = int(np.count_nonzero(inside))
        positions = np.arange(0, n_inside, max(1, n_inside // _SAMPLED_PIXELS))
        return float(np.median(self.areas(self.chosen(inside, positions))))

    def squared_pixels_to_data(self, gaps: np.ndarray, places: np.ndarray) -> np.ndarray:
        from xstpca.geometry import distance_kernel

        n_columns = np.count_nonzero(places // self.width == places[0] // self.width)
        maps = np.ascontiguousarray(gaps).reshape(-1, len(places) // n_columns, n_columns)
        wraps = self.periodic and n_columns == self.width
        return distance_kernel.squared_distance(maps, FARTHEST, wraps).reshape(gaps.shape)

    def values_and_differences(
        self, maps: np.ndarray, places: np.ndarray, shape: tuple[int, ...]
    ) -> tuple[np.ndarray, np.ndarray]:
        rows = maps.reshape(-1, *shape)[:, :: 1 + shape[0] // _MOST_SAMPLED_ROWS]
        differences = np.diff(rows, axis=2 if shape[1] > 1 else 1)
        return rows.reshape(len(maps), -1), differences.reshape(len(maps), -1)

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
        if self.terrain is not None:
            rise = self.terrain.ravel()[adjacent] - self.terrain.ravel()[places]
            distance = np.hypot(distance, np.nan_to_num(rise) * self.height_scale)
        return np.where(distance > 0, distance, np.nan)

    def graph(self, places: np.ndarray) -> PlaceGraph:
        across, along = self.sides(places)
        pixel = self.spacing(self.has_position)
        is_last_column = places % self.width == self.width - 1
        east = np.where(
            is_last_column, places + 1 - self.width if self.periodic else -1, places + 1
        )
        first = np.tile(np.arange(len(places)), 2)
        wanted = np.append(east, places + self.width)
        second = np.searchsorted(places, wanted).clip(max=len(places) - 1)
        exists = places[second] == wanted
        return PlaceGraph.of(
            across * along / pixel**2,
            np.column_stack([first, second])[exists],
            np.append(along / across, across / along)[exists],
            np.append(across, along)[exists] / pixel,
        )

    def lattice(
        self, places: np.ndarray, shape: tuple[int, ...], domain: np.ndarray, unit_area: float
    ) -> Lattice:
        inside = domain[places]
        across, along = self.sides(places[inside])
        wraps = self.periodic and shape[1] == self.width
        return lattice_of(inside.reshape(shape), across * along / unit_area, along / across, wraps)

    def triangulation(self, domain: np.ndarray, max_nodes: int) -> tuple[np.ndarray, np.ndarray]:
        return mesh_of_grid(self, domain, max_nodes)
