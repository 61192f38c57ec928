"""A volume in levels: each place of a grid, a mesh or a network, at several depths."""

from __future__ import annotations

from dataclasses import field
from functools import cached_property

import numpy as np

from xstpca._stored import stored
from xstpca.geometry.dense import DenseSpace, GraphSpace, patches_around
from xstpca.geometry.extrusion import mesh_of_volume
from xstpca.geometry.place_graph import PlaceGraph
from xstpca.geometry.space import Space, TileSize
from xstpca.geometry.triangulate import Triangulation

# As a guide to a gap's error, a value one level away is as good as one so many pixels away.
_PIXELS_PER_LEVEL = 4
# So many profiles are enough for the median depth of each level.
_SAMPLED_PROFILES = 10_000


@stored("layers")
class Layers(GraphSpace):
    """The levels of a ``horizontal`` place follow each other, within its row.

    The graph takes all levels to be equally thick, since they are close where a field changes
    quickly with depth. Volumes, and the elements of the modes, take their true depths.
    """

    horizontal: Space = field(kw_only=True)

    @classmethod
    def of(cls, horizontal: Space, z: np.ndarray) -> Layers:
        """``z`` has shape (level,), or (horizontal place, level).

        It is scaled so that neighbouring levels usually lie as far apart as neighbouring places.
        """
        n_levels = z.shape[-1]
        shape = horizontal.shape[0], horizontal.width * n_levels

        def repeated(coordinate: np.ndarray) -> np.ndarray:
            in_rows = coordinate.reshape(len(coordinate), -1)
            return in_rows if in_rows.shape[1] == 1 else in_rows.repeat(n_levels, axis=1)

        steps = np.abs(np.diff(z))
        usual_step = np.median(steps[steps > 0]) if (steps > 0).any() else 1.0
        return cls(
            shape,
            repeated(horizontal.x),
            repeated(horizontal.y),
            horizontal.geographic,
            horizontal.located,
            z=np.tile(z, horizontal.width)[None] if z.ndim == 1 else z.reshape(shape),
            z_scale=float(horizontal.spacing(horizontal.has_position) / usual_step),
            horizontal=horizontal,
        )

    def over(self, horizontal: Space, order: np.ndarray) -> Layers:
        """On other ``horizontal`` places, which are the present ones in that ``order``."""
        z = self._depths(order)
        return Layers.of(horizontal, z[0] if (z == z[0]).all() else z)

    @property
    def place_noun(self) -> str:
        return "cell"

    @property
    def is_volume(self) -> bool:
        return True

    @property
    def n_levels(self) -> int:
        return self.size // self.horizontal.size

    @property
    def _linked(self) -> DenseSpace:
        assert isinstance(self.horizontal, DenseSpace)
        return self.horizontal

    def _places_of(self, profiles: np.ndarray) -> np.ndarray:
        return np.add.outer(profiles * self.n_levels, np.arange(self.n_levels)).ravel()

    def _depths(self, profiles: np.ndarray) -> np.ndarray:
        """Shape (profile, level)."""
        assert self.z is not None
        return self._at(self.z, self._places_of(profiles)).reshape(-1, self.n_levels)

    @cached_property
    def _pixel_area(self) -> float:
        return self.horizontal.spacing(self.horizontal.has_position) ** 2

    def typical_area(self, inside: np.ndarray) -> float:
        return self._pixel_area

    def _thickness(self, places: np.ndarray) -> np.ndarray:
        """Half the way to the levels on either side; at an end, the way to the one neighbour."""
        assert self.z is not None
        level = places % self.n_levels
        z = self._at(self.z, places)
        before = np.abs(z - self._at(self.z, places - (level > 0)))
        after = np.abs(z - self._at(self.z, places + (level < self.n_levels - 1)))
        sides = np.nan_to_num([before, after])
        return np.asarray(sides.sum(axis=0) / np.count_nonzero(sides, axis=0).clip(1))

    def areas(self, places: np.ndarray) -> np.ndarray:
        areas = self.horizontal.areas(places // self.n_levels)
        return np.asarray(areas * self._thickness(places) * self.height_scale)

    def averaging_weights(self, places: np.ndarray) -> np.ndarray:
        profiles, profile_of_place = np.unique(places // self.n_levels, return_inverse=True)
        areas = self.horizontal.averaging_weights(profiles)[profile_of_place]
        return np.asarray(areas * self._thickness(places))

    def domain_of(self, is_observed: np.ndarray) -> np.ndarray:
        """Between a place's first and last observed level there is no floor."""
        by_level = is_observed.reshape(-1, self.n_levels)
        from_first = np.logical_or.accumulate(by_level, axis=1)
        up_to_last = np.logical_or.accumulate(by_level[:, ::-1], axis=1)[:, ::-1]
        return np.asarray(from_first & up_to_last).ravel()

    def _graph(self, places: np.ndarray) -> PlaceGraph:
        n_levels = self.n_levels
        profiles, profile_of_place = np.unique(places // n_levels, return_inverse=True)
        flat = self._linked.graph(profiles)
        number = np.arange(flat.size * n_levels, dtype=np.int32).reshape(-1, n_levels)
        level_ends = number[flat.ends].swapaxes(1, 2).reshape(-1, 2)
        vertical_ends = np.column_stack([number[:, :-1].ravel(), number[:, 1:].ravel()])
        is_vertical = np.arange(len(level_ends) + len(vertical_ends)) >= len(level_ends)
        whole_profiles = PlaceGraph.of(
            flat.measure.repeat(n_levels),
            np.vstack([level_ends, vertical_ends]),
            np.append(flat.conductance.repeat(n_levels), flat.measure.repeat(n_levels - 1)),
            np.append(flat.length.repeat(n_levels), np.full(len(vertical_ends), _PIXELS_PER_LEVEL)),
            is_vertical,
        )
        return whole_profiles.among(profile_of_place * n_levels + places % n_levels)

    def beside_in_depth(self, is_observed: np.ndarray, places: np.ndarray) -> list[np.ndarray]:
        adjoins_next = (np.diff(places) == 1) & (places[1:] % self.n_levels > 0)
        before = np.pad(is_observed[:, :-1] & adjoins_next, [(0, 0), (1, 0)])
        after = np.pad(is_observed[:, 1:] & adjoins_next, [(0, 0), (0, 1)])
        return [before, after]

    def reach(self, n_links: int) -> tuple[int, int]:
        rows, columns = self.horizontal.reach(n_links)
        return rows, max(columns, n_links > 0) * self.n_levels

    def tile(self, side: int, halo_side: int) -> TileSize:
        flat_side = max(1, int(side / self.n_levels**0.5))
        if self.horizontal.width > 1:
            return self._tile_of(flat_side, halo_side, (flat_side, flat_side * self.n_levels))
        flat = self.horizontal.tile(flat_side, halo_side)
        return flat._replace(sides=(flat.sides[0], self.n_levels))

    def patches(self, inside: np.ndarray, n_places: int, count: int) -> list[np.ndarray]:
        has_domain = np.asarray(inside.reshape(-1, self.n_levels).any(axis=1))
        n_profiles = max(1, n_places // self.n_levels)
        patches = patches_around(self.horizontal.points(), has_domain, n_profiles, count)
        return list(map(self._places_of, patches))

    def triangulation(
        self, domain: np.ndarray, max_nodes: int, is_observed: np.ndarray | None = None
    ) -> Triangulation:
        """No nodes lie at an inner level where nothing ``is_observed``: they would be free."""
        by_level = domain.reshape(-1, self.n_levels)
        profiles = np.flatnonzero(by_level.any(axis=1))
        z = np.where(by_level[profiles], self._depths(profiles), np.nan)
        extent = np.full((2, self.horizontal.size), np.nan)
        extent[:, profiles] = np.fmin.reduce(z, axis=1), np.fmax.reduce(z, axis=1)
        sampled = z[:: 1 + len(z) // _SAMPLED_PROFILES]
        is_used = np.isfinite(sampled).any(axis=0)
        if is_observed is not None:
            is_used &= is_observed.reshape(-1, self.n_levels).any(axis=0)
        levels = np.unique(np.nanmedian(sampled[:, is_used], axis=0))
        return mesh_of_volume(self.horizontal, extent, levels, max_nodes)
