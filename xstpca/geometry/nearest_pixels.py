"""The nearest of some pixels to any point, without a search tree of a whole large grid."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy.spatial import KDTree

from xstpca.geometry.space import Space, tile_height

# The side of the squares that have a tree each, and how many of those trees are kept.
_SQUARE_SIDE = 384
_KEPT_TREES = 16


class NearestPixels:
    """Among the pixels in ``mask``. Only the squares that could hold the nearest are searched."""

    def __init__(self, space: Space, mask: np.ndarray) -> None:
        self.space = space
        self.mask = mask.reshape(space.shape[0], space.width)
        self._height = tile_height(_SQUARE_SIDE, space.width)
        rows = range(0, space.shape[0], self._height)
        columns = range(0, space.width, _SQUARE_SIDE)
        corners = [(top, left) for top in rows for left in columns]
        self.corners = [corner for corner in corners if len(self._places(corner))]
        self.boxes = [self._box(corner) for corner in self.corners]
        self._tree = lru_cache(_KEPT_TREES)(self._new_tree)

    def __reduce__(self) -> tuple[type[NearestPixels], tuple[Space, np.ndarray]]:
        return NearestPixels, (self.space, self.mask)

    def _places(self, corner: tuple[int, int]) -> np.ndarray:
        top, left = corner
        rows, columns = np.nonzero(self.mask[top : top + self._height, left : left + _SQUARE_SIDE])
        return np.asarray((top + rows) * self.space.width + left + columns)

    def _box(self, corner: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest coordinates of a square's pixels."""
        by_axis = np.ascontiguousarray(self.space.points(self._places(corner)).T)
        return by_axis.min(axis=1), by_axis.max(axis=1)

    def _new_tree(self, corner: tuple[int, int]) -> tuple[np.ndarray, KDTree]:
        places = self._places(corner)
        return places, KDTree(self.space.points(places), balanced_tree=False)

    def nearest(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each of ``points`` (point, axis), the distance and the pixel."""
        to_boxes = np.array(
            [np.linalg.norm(points - points.clip(low, high), axis=1) for low, high in self.boxes]
        )
        distance = np.full(len(points), np.inf)
        nearest = np.zeros(len(points), int)
        closest_box = to_boxes.argmin(axis=0)
        # The closest box comes first, which rules out most others.
        for is_first_round in (True, False):
            for k, corner in enumerate(self.corners):
                is_due = (closest_box == k) == is_first_round
                (open_points,) = np.nonzero(is_due & (to_boxes[k] < distance))
                if len(open_points):
                    places, tree = self._tree(corner)
                    found_distance, found = tree.query(points[open_points])
                    is_nearer = found_distance < distance[open_points]
                    distance[open_points[is_nearer]] = found_distance[is_nearer]
                    nearest[open_points[is_nearer]] = places[found[is_nearer]]
        return distance, nearest
