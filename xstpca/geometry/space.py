"""The one interface to a set of places: a grid, stations, the cells of a mesh, or a volume."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, Literal, NamedTuple

import numpy as np

EARTH_RADIUS_KM = 6371.0088
#: Work on every place of a large grid takes about so many at a time, to bound its memory.
BAND_PLACES = 2**18
# Two sets of places are the same if none has moved by more than this share of their spacing.
_SAME_PLACES = 0.02
# On top of that, about the rounding of a coordinate in single precision.
_COORDINATE_RTOL = 1e-7
_KM_PER_METRE = 1e-3
# Sectors this close to the widest count as equally wide, as all do on a global grid.
_NEARLY_WIDEST = 0.75


def on_sphere(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """Degrees to Earth-centred km, shape (..., 3). Straight lines there are chordal distances."""
    lon, lat = np.radians(lon), np.radians(lat)
    direction = np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)
    return EARTH_RADIUS_KM * np.stack(np.broadcast_arrays(*direction), axis=-1)


def angles_of(points: np.ndarray) -> np.ndarray:
    """The reverse of `on_sphere`, at any radius: longitude and latitude (..., 2), in radians."""
    x, y, z = np.moveaxis(points, -1, 0)
    return np.stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))], axis=-1)


def unwrap_longitude(lon: np.ndarray) -> np.ndarray:
    """Degrees east of the edge of the widest empty sector, so that no seam cuts the data."""
    eastward = np.asarray(lon, float) % 360
    meridians = np.unique(eastward[np.isfinite(eastward)])
    if not meridians.size:
        return eastward
    sectors = np.diff(meridians, prepend=meridians[-1] - 360)
    first_wide = np.argmax(sectors >= _NEARLY_WIDEST * sectors.max())
    return (eastward - meridians[first_wide]) % 360


def tile_height(side: int, width: int) -> int:
    """The rows of a tile that holds as many places as a square of ``side``, in so few columns."""
    return side**2 // min(side, width)


class TileSize(NamedTuple):
    """The most rows and columns of a tile, and those of its ``halo``."""

    sides: tuple[int, int]
    halo: tuple[int, int]


@dataclass(frozen=True, eq=False)
class Space(ABC):
    """Places of ``shape`` (n,) or (rows, columns), numbered in row-major order.

    ``x``, ``y`` and any ``z`` broadcast to ``shape``. The first two are longitude and latitude
    if ``geographic``. ``located`` is false where the input had no positions and they are only
    indices. If ``periodic``, the last column touches the first. ``z_scale`` is the horizontal
    distance that counts as much as one unit of z, where that is not the `true_height_scale`.
    """

    # How gaps come: as patches of neighbouring places at one step, or as runs of steps at a place.
    gap_shape: ClassVar[Literal["clouds", "outages"]]
    # Whether the places cover their region. They are then too many for kriging among them, or to
    # keep in a model file, and a Markov field on their neighbours takes over.
    is_dense: ClassVar[bool]

    shape: tuple[int, ...]
    x: np.ndarray
    y: np.ndarray
    geographic: bool = False
    located: bool = True
    periodic: bool = False
    z: np.ndarray | None = None
    z_scale: float | None = None

    @property
    @abstractmethod
    def place_noun(self) -> str: ...

    @property
    def is_volume(self) -> bool:
        return False

    @property
    def true_height_scale(self) -> float:
        """That of z in the units of x and y, or in metres over a latitude and longitude."""
        return _KM_PER_METRE if self.geographic else 1.0

    @property
    def height_scale(self) -> float:
        return self.z_scale or self.true_height_scale

    @property
    def n_coordinates(self) -> int:
        return 2 if self.z is None else 3

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    @property
    def width(self) -> int:
        """The number of columns. Places that are no grid stand in one."""
        return self.size // self.shape[0]

    @property
    def has_position(self) -> np.ndarray:
        """Shape (place,). A swath has pixels without one."""
        is_finite = np.isfinite(self.x) & np.isfinite(self.y)
        if self.z is not None:
            is_finite = is_finite & np.isfinite(self.z)
        return np.broadcast_to(is_finite, self.shape).ravel()

    @property
    def is_small(self) -> bool:
        """Whether all places can be worked on at once."""
        return self.size <= BAND_PLACES

    def bands(self) -> list[slice]:
        """All places, in runs of whole rows that are small enough to work on at once."""
        length = max(1, BAND_PLACES // self.width) * self.width
        starts = range(0, self.size, length)
        return [slice(start, min(start + length, self.size)) for start in starts]

    def places_by_band(self) -> Iterator[np.ndarray]:
        return (np.arange(band.start, band.stop) for band in self.bands())

    def reach(self, n_links: int) -> tuple[int, int]:
        """The rows and the columns that hold all places within so many steps to a neighbour."""
        return self.shape[0], self.width

    def tile(self, side: int, halo_side: int) -> TileSize:
        """One that holds as many places as a square of ``side`` pixels, and reaches as far."""
        return TileSize((side, side), (halo_side, halo_side))

    def domain_of(self, is_observed: np.ndarray) -> np.ndarray:
        """The domain where no mask says otherwise, from the places that have any value."""
        return is_observed

    def chosen(self, mask: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """Of the `ordered` places in ``mask``, those at some ascending ``positions``."""
        return np.asarray(self.ordered(np.flatnonzero(mask))[positions])

    def _at(self, coordinate: np.ndarray, places: np.ndarray | None) -> np.ndarray:
        index = ... if places is None else np.unravel_index(places, self.shape)
        return np.broadcast_to(coordinate, self.shape)[index].ravel()

    def xy(self, places: np.ndarray | None = None) -> np.ndarray:
        """The horizontal coordinates as given, shape (place, 2)."""
        return np.stack([self._at(self.x, places), self._at(self.y, places)], axis=-1)

    def coordinates(self, places: np.ndarray | None = None) -> np.ndarray:
        """As `xy`, with a third column if there is a z."""
        xy = self.xy(places)
        return xy if self.z is None else np.column_stack([xy, self._at(self.z, places)])

    def embedded(self, coordinates: np.ndarray, z_scale: float | None = None) -> np.ndarray:
        """The `points` of any ``coordinates`` (place, 2 or 3)."""
        points = coordinates[:, :2]
        if self.geographic:
            points = on_sphere(points[:, 0], points[:, 1])
        if coordinates.shape[1] == 2:
            return points
        return np.column_stack([points, coordinates[:, 2] * (z_scale or self.height_scale)])

    def points(self, places: np.ndarray | None = None) -> np.ndarray:
        """Positions to take Euclidean lags between, shape (place, axis); on a sphere, in km.

        Any z is a last axis of its own, on a sphere too: a flat cell then keeps its depth.
        """
        return self.embedded(self.coordinates(places))

    def matches(self, other: Space) -> bool:
        """Whether both hold the same places, to a small part of their spacing."""
        if (self.shape, self.geographic) != (other.shape, other.geographic):
            return False
        places = self._telling_places(other)
        points = self.points(places)
        other_points = self.embedded(other.coordinates(places))
        if points.shape != other_points.shape:
            return False
        tolerance = self._tolerance(points, _SAME_PLACES)
        return bool(
            np.allclose(points, other_points, rtol=_COORDINATE_RTOL, atol=tolerance, equal_nan=True)
        )

    def _tolerance(self, points: np.ndarray, share: float) -> float:
        """A ``share`` of the spacing of the ``points``, or less."""
        sides = np.nanmax(points, axis=0) - np.nanmin(points, axis=0)
        return float(share * sides.max() / max(self.shape))

    def _telling_places(self, other: Space) -> np.ndarray | None:
        """Those that settle whether ``other`` `matches`; None if it takes all."""
        return None

    def first_columns(self) -> np.ndarray:
        """For each column, the first that lies where it does: itself, unless a meridian repeats."""
        return np.arange(self.width)

    @abstractmethod
    def rank(self, places: np.ndarray) -> np.ndarray:
        """A number for each place that does not depend on the order of the input."""

    @abstractmethod
    def areas(self, places: np.ndarray) -> np.ndarray:
        """The area or the volume that each of some places stands for, in units of ``points``."""

    def ordered(self, places: np.ndarray) -> np.ndarray:
        """``places`` by their `rank`."""
        return np.asarray(places[np.argsort(self.rank(places))])

    def averaging_weights(self, places: np.ndarray) -> np.ndarray:
        """The weight of some places in a mean over space."""
        return self.areas(places)

    @abstractmethod
    def spacing(self, inside: np.ndarray) -> float:
        """The usual distance between neighbours in the domain, in the units of ``points``."""

    @abstractmethod
    def distances_to_data(self, gaps: np.ndarray, places: np.ndarray, spacing: float) -> np.ndarray:
        """From each cell of some maps (..., place) to its map's nearest that is not in ``gaps``.

        The result is in the codes of `lags`. On a grid the ``places`` must form a rectangle.
        """

    @abstractmethod
    def triangulation(self, domain: np.ndarray, max_nodes: int) -> tuple[np.ndarray, np.ndarray]:
        """Nodes in the `coordinates` as given, and cells, that cover the ``domain``."""
