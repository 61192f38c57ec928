"""Pixels in rows and columns: regular, curvilinear, or a swath."""

from __future__ import annotations

from typing import ClassVar, Literal

import numpy as np
from scipy import sparse

from xstpca._stored import stored
from xstpca.geometry.lattice import Lattice, lattice_of
from xstpca.geometry.meshing import mesh_of_grid
from xstpca.geometry.repeats import first_copies
from xstpca.geometry.space import Space, adjacency

# Near a pole a pixel is taken as no longer than this many widths, which the multigrid can bear.
_MOST_STRETCH = 16.0
# So many pixels are enough for a median.
_SAMPLED_PIXELS = 2000


@stored("grid")
class Grid(Space):
    gap_shape: ClassVar[Literal["clouds", "outages"]] = "clouds"
    is_dense: ClassVar[bool] = True
    place_noun: ClassVar[str] = "pixel"

    def rank(self, places: np.ndarray) -> np.ndarray:
        return places  # reading has sorted the axes

    def first_columns(self) -> np.ndarray:
        return first_copies(self, axis=1)

    def areas(self, places: np.ndarray) -> np.ndarray:
        across, along = self.sides(places)
        return np.asarray(across * along)

    def typical_area(self, inside: np.ndarray) -> float:
        """The median over the domain. The Markov field's ranges count in its root."""
        places = np.flatnonzero(inside)
        stride = max(1, len(places) // _SAMPLED_PIXELS)
        return float(np.median(self.areas(places[::stride])))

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
