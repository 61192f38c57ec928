"""Scattered stations."""

from __future__ import annotations

from functools import cached_property
from typing import ClassVar, Literal

import numpy as np

from xstpca._stored import stored
from xstpca.geometry.lags import NO_DATA, SAME, lag_codes
from xstpca.geometry.meshing import mesh_of_stations
from xstpca.geometry.networks import nearest, typical_spacing
from xstpca.geometry.space import Space, unwrap_longitude

# As many as a node of a planar triangulation has on average.
_NEIGHBOURS = 6
# If so many closest stations are all silent, the distance to data is that to the last of them.
_SEARCHED_STATIONS = 48


@stored("points")
class Points(Space):
    gap_shape: ClassVar[Literal["clouds", "outages"]] = "outages"
    is_dense: ClassVar[bool] = False

    @property
    def place_noun(self) -> str:
        return "station"

    @classmethod
    def at(cls, xy: np.ndarray, geographic: bool) -> Points:
        """From coordinates of shape (place, 2)."""
        return cls((len(xy),), xy[:, 0], xy[:, 1], geographic)

    @cached_property
    def _ranks(self) -> np.ndarray:
        x, y = self.xy().T
        return np.argsort(np.lexsort((unwrap_longitude(x) if self.geographic else x, y)))

    def rank(self, places: np.ndarray) -> np.ndarray:
        return self._ranks[places] if self.located else places

    def areas(self, places: np.ndarray) -> np.ndarray:
        """A share of the disc that reaches to the station's farthest neighbour."""
        points = self.points()
        closest = nearest(points, points[places], _NEIGHBOURS + 1)
        radius = np.linalg.norm(points[closest[:, -1]] - points[places], axis=1)
        return np.asarray(np.pi * radius**2 / closest.shape[1])

    def averaging_weights(self, places: np.ndarray) -> np.ndarray:
        """Stations cover no area, and count alike."""
        return np.ones(len(places))

    def spacing(self, inside: np.ndarray) -> float:
        return typical_spacing(self.points(np.flatnonzero(inside & self.has_position)))

    def distances_to_data(self, gaps: np.ndarray, places: np.ndarray, spacing: float) -> np.ndarray:
        maps = gaps.reshape(-1, len(places))
        codes = np.where(maps, np.uint8(NO_DATA), np.uint8(SAME))
        has_position = self.has_position[places]
        sources = np.flatnonzero(~maps.all(axis=0) & has_position)
        if not len(sources):
            return codes.reshape(gaps.shape)
        points = np.nan_to_num(self.points(places))
        closest = sources[nearest(points[sources], points, _SEARCHED_STATIONS)]
        lags = np.linalg.norm(points[closest] - points[:, None], axis=2) / spacing
        closest_codes = lag_codes(lags).clip(SAME + 1)  # two monitors at one site are not one
        # The gaps that are still without a distance.
        rows, columns = np.nonzero(maps & ~maps.all(axis=1, keepdims=True) & has_position)
        for rank in range(closest.shape[1]):
            codes[rows, columns] = closest_codes[columns, rank]
            is_silent = maps[rows, closest[columns, rank]]
            rows, columns = rows[is_silent], columns[is_silent]
        return codes.reshape(gaps.shape)

    def triangulation(self, domain: np.ndarray, max_nodes: int) -> tuple[np.ndarray, np.ndarray]:
        return mesh_of_stations(self, domain, max_nodes)
