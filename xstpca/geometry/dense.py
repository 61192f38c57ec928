"""Places that cover their region, and what the Markov field and its error bars ask of them."""

from __future__ import annotations

from abc import abstractmethod
from typing import ClassVar, Literal

import numpy as np

from xstpca.geometry.aggregation import GraphHierarchy
from xstpca.geometry.lags import NO_DATA, lag_codes
from xstpca.geometry.lattice import Hierarchy
from xstpca.geometry.networks import spread_evenly
from xstpca.geometry.place_graph import PlaceGraph
from xstpca.geometry.space import Space, TileSize

#: Distances to data are told apart up to this many pixels. Longer ones are taken as twice that.
FARTHEST = 64
#: A point this many pixels from a pixel's centre counts as on it: just over half the diagonal.
ON_PIXEL_DISTANCE = 0.75
_CODE_OF_SQUARED_DISTANCE = lag_codes(np.r_[np.sqrt(np.arange(FARTHEST**2)), 2 * FARTHEST])
# So many places and links are enough for a map's mean residual and its mean roughness.
_SAMPLED_PLACES = 20_000
# A halo that would be most of its tile shrinks, down to so many links.
_MOST_HALO_SHARE = 1 / 3
_LEAST_HALO_LINKS = 6


def distance_codes(squared_pixels: np.ndarray) -> np.ndarray:
    """`Space.distances_to_data`, from `DenseSpace.squared_pixels_to_data`."""
    codes = _CODE_OF_SQUARED_DISTANCE[squared_pixels]
    codes[squared_pixels.min(axis=-1) > 0] = NO_DATA
    return np.asarray(codes)


class DenseSpace(Space):
    """A *pixel* is any of the places, and as a length it is their usual spacing.

    Some ``places`` are always those of a `Window`, whose ``shape`` may go with them.
    """

    gap_shape: ClassVar[Literal["clouds", "outages"]] = "clouds"
    is_dense: ClassVar[bool] = True

    def rank(self, places: np.ndarray) -> np.ndarray:
        return places  # reading has sorted them

    def chosen(self, mask: np.ndarray, positions: np.ndarray) -> np.ndarray:
        by_band = []
        n_before = 0
        for band in self.bands():
            places = band.start + np.flatnonzero(mask[band])
            first, stop = np.searchsorted(positions, [n_before, n_before + len(places)])
            by_band.append(places[positions[first:stop] - n_before])
            n_before += len(places)
        return np.concatenate(by_band)

    @abstractmethod
    def typical_area(self, inside: np.ndarray) -> float:
        """The square of a pixel. The Markov field's ranges count in its root."""

    def spacing(self, inside: np.ndarray) -> float:
        return float(np.sqrt(self.typical_area(inside)))

    def widths(self, places: np.ndarray, usual_width: float) -> np.ndarray | float:
        """Those of some places, where they may be far larger than usual."""
        return usual_width

    @abstractmethod
    def graph(self, places: np.ndarray) -> PlaceGraph:
        """The links among some ascending ``places``."""

    @abstractmethod
    def lattice(
        self, places: np.ndarray, shape: tuple[int, ...], domain: np.ndarray, unit_area: float
    ) -> Hierarchy:
        """The weighted neighbours of the ``places``, with areas over ``unit_area``."""

    @abstractmethod
    def squared_pixels_to_data(self, gaps: np.ndarray, places: np.ndarray) -> np.ndarray:
        """For maps (..., place), the squared distance to an observed pixel, up to `FARTHEST`²."""

    def distances_to_data(self, gaps: np.ndarray, places: np.ndarray, spacing: float) -> np.ndarray:
        return distance_codes(self.squared_pixels_to_data(gaps, places))

    @abstractmethod
    def values_and_differences(
        self, maps: np.ndarray, places: np.ndarray, shape: tuple[int, ...]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Of ``maps`` (time, place): enough values, and differences of neighbours, for a mean."""

    def beside_in_depth(self, is_observed: np.ndarray, places: np.ndarray) -> list[np.ndarray]:
        """Under levels, ``is_observed`` (time, place) at the level above and at the one below."""
        return []


class GraphSpace(DenseSpace):
    """Dense places whose neighbours only their `graph` can tell."""

    @abstractmethod
    def _graph(self, places: np.ndarray) -> PlaceGraph: ...

    def graph(self, places: np.ndarray) -> PlaceGraph:
        """The last one is kept, since the work on a tile asks for it several times."""
        last_places, graph = vars(self).get("_last_graph", (None, None))
        if last_places is None or not np.array_equal(last_places, places):
            graph = self._graph(places)
            vars(self)["_last_graph"] = places, graph
        assert isinstance(graph, PlaceGraph)
        return graph

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_last_graph"}

    def _tolerance(self, points: np.ndarray, share: float) -> float:
        return share * self.spacing(self.has_position)

    @abstractmethod
    def patches(self, inside: np.ndarray, n_places: int, count: int) -> list[np.ndarray]:
        """Up to ``count`` compact sets of about ``n_places`` ascending places, spread evenly."""

    def lattice(
        self, places: np.ndarray, shape: tuple[int, ...], domain: np.ndarray, unit_area: float
    ) -> GraphHierarchy:
        inside = domain[places]
        return GraphHierarchy(self.graph(places).among(np.flatnonzero(inside)), inside)

    def squared_pixels_to_data(self, gaps: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Along the links."""
        from xstpca.geometry import graph_kernels

        links = self.graph(places).lengths
        by_place = np.ascontiguousarray(gaps.reshape(-1, len(places)).T)
        distances = by_place * np.float32(FARTHEST)
        is_stale = by_place.any(axis=1)
        graph_kernels.shorten_paths(links.indptr, links.indices, links.data, distances, is_stale)
        squares = np.rint(np.square(distances, out=distances), out=distances).astype(np.int16)
        np.maximum(squares, by_place, out=squares)  # a gap is never on the data
        return np.ascontiguousarray(squares.T).reshape(gaps.shape)

    def values_and_differences(
        self, maps: np.ndarray, places: np.ndarray, shape: tuple[int, ...]
    ) -> tuple[np.ndarray, np.ndarray]:
        ends = self.graph(places).ends
        first, second = ends[spread_evenly(len(ends), _SAMPLED_PLACES)].T
        values = maps.take(spread_evenly(len(places), _SAMPLED_PLACES), axis=1)
        return values, maps.take(first, axis=1) - maps.take(second, axis=1)

    def _tile_of(self, links_across: float, halo_links: int, sides: tuple[int, int]) -> TileSize:
        """With ``sides`` that span ``links_across``, unless the least halo needs longer ones."""
        halo_links = min(halo_links, max(_LEAST_HALO_LINKS, int(_MOST_HALO_SHARE * links_across)))
        halo = self.reach(halo_links)
        return TileSize((max(sides[0], 2 * halo[0]), max(sides[1], 2 * halo[1])), halo)


def patches_around(
    points: np.ndarray, inside: np.ndarray, size: int, count: int
) -> list[np.ndarray]:
    """The ``size`` closest of the ``points`` that are ``inside`` to each of some among them."""
    candidates = np.flatnonzero(inside)
    if len(candidates) <= size:
        return [candidates]
    points = points[candidates]
    patches = []
    for centre in spread_evenly(len(candidates), count):
        offsets = points - points[centre]
        squared_distances = np.einsum("pk,pk->p", offsets, offsets)
        patches.append(np.sort(candidates[np.argpartition(squared_distances, size)[:size]]))
    return patches
