"""A Gaussian field of unit variance that can be drawn piece by piece, in any order.

The field is a sum of independent *components*, each with one scale in space and one in time. A
component is white noise on a lattice of that spacing, interpolated with sine and cosine weights.
The noise is a hash of the lattice's nodes, so a draw at one place and time needs no other, and is
the same in any tile. A scale of zero is white noise, and an infinite one is a constant.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.special import ndtri

from xstpca._stored import stored
from xstpca.geometry.networks import extent
from xstpca.geometry.space import EARTH_RADIUS_KM, angles_of

# The finest lattice, in usual spacings. Neighbours then have a correlation of 0.6.
_FINEST = 1.5
# The coarsest, in extents of the data, over which such a component is nearly constant.
_COARSEST = 2.0
# Each lattice is about so many times as coarse as the last, up to a number that bounds the cost.
_SPACE_RATIO = 2.5
_TIME_RATIO = 4.0
_MOST_SCALES = 8
# White noise is keyed to positions rounded to this share of the usual spacing.
_WHITE_RESOLUTION = 2.0**-9
# Normal numbers are looked up in a table of 2 to this power quantiles, which stays in the cache.
_TABLE_BITS = 14
# A plane may shorten lags to this share of their length, as it does 2,900 km from its centre.
_LEAST_FORESHORTENING = 0.9
# Each lattice is turned by this many radians more than the last, so that their seams don't line up.
_GOLDEN_ANGLE = np.pi * (3 - 5**0.5)


def _scales(spacing: float, span: float, ratio: float) -> np.ndarray:
    finest = _FINEST * spacing
    coarsest = max(_COARSEST * span, finest)
    count = min(_MOST_SCALES, 1 + int(np.ceil(np.log(coarsest / finest) / np.log(ratio) - 1e-6)))
    return np.geomspace(finest, coarsest, count)


def _tangent_plane(points: np.ndarray) -> np.ndarray | None:
    """East, north and any z at the centre of Earth-centred ``points``, if all lie near that."""
    directions = points[:, :3] / EARTH_RADIUS_KM
    longitude, latitude = angles_of(directions.mean(axis=0))
    east = np.array([-np.sin(longitude), np.cos(longitude), 0])
    up = np.array([*np.cos(latitude) * np.array([east[1], -east[0]]), np.sin(latitude)])
    if (directions @ up).min() < _LEAST_FORESHORTENING:
        return None
    return np.asarray(
        block_diag(np.column_stack([east, np.cross(up, east)]), np.eye(points.shape[1] - 3))
    )


def _correlation(lags: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Shape (lag, scale). With h = lag / scale below 2, (1 − h/2) cos(πh/2) + sin(πh/2) / π."""
    with np.errstate(divide="ignore", invalid="ignore"):
        h = np.minimum(lags[:, None] / scales, 2)
    h[lags == 0] = 0
    h[np.isinf(lags)] = 2
    return np.asarray((1 - h / 2) * np.cos(np.pi * h / 2) + np.sin(np.pi * h / 2) / np.pi)


class Nodes(NamedTuple):
    """The ``keys`` (point, corner) of the nodes around each point, and ``weights`` of unit norm."""

    keys: np.ndarray
    weights: np.ndarray


def _nodes(positions: np.ndarray, scale: float, spacing: float, shift: np.ndarray) -> Nodes:
    """On a lattice of ``scale``, moved by ``shift`` cells. ``positions`` are (point, axis)."""
    from xstpca.fields import multiscale_kernels

    if 0 < scale < np.inf:
        return Nodes(*multiscale_kernels.corners(positions / scale + shift))
    resolution = scale or _WHITE_RESOLUTION * spacing
    keys = multiscale_kernels.nearest_nodes(positions / resolution)
    return Nodes(keys, np.ones(keys.shape, np.float32))


@stored("multiscale-scales")
class Scales:
    """The scales ``in_space`` and ``in_time``, and the data's usual ``spacing`` and ``step``.

    Points on a small part of the sphere are projected on a ``plane``, to save nodes.
    """

    spacing: float
    step: float
    in_space: np.ndarray
    in_time: np.ndarray
    plane: np.ndarray | None = None

    @classmethod
    def of(
        cls,
        spacing: float,
        points: np.ndarray | None,
        step: float,
        duration: float,
        geographic: bool = False,
    ) -> Scales:
        """``points`` is None for places without positions, which share all or nothing."""
        in_time = [*_scales(step, duration / _COARSEST**2, _TIME_RATIO), np.inf] if duration else []
        if points is None:
            return cls(spacing, step, np.array([0, np.inf]), np.r_[0.0, in_time])
        in_space = _scales(spacing, extent(points), _SPACE_RATIO)
        plane = _tangent_plane(points) if geographic else None
        return cls(spacing, step, np.r_[0.0, in_space], np.r_[0.0, in_time], plane)

    def space_correlation(self, lags: np.ndarray) -> np.ndarray:
        """Shape (lag, scale), for ``lags`` in usual spacings."""
        return _correlation(lags, self.in_space / self.spacing)

    def time_correlation(self, lags: np.ndarray) -> np.ndarray:
        """Shape (lag, scale), for ``lags`` in usual steps."""
        return _correlation(lags, self.in_time / self.step)

    def space_nodes(self, index: int, points: np.ndarray, shift: np.ndarray) -> Nodes:
        """Those of one scale around ``points`` (place, axis). ``shift`` has as many axes."""
        angle = index * _GOLDEN_ANGLE
        plane = np.eye(points.shape[1]) if self.plane is None else self.plane
        turn = np.eye(plane.shape[1])
        turn[:2, :2] = [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
        return _nodes(
            points @ (plane @ turn), self.in_space[index], self.spacing, shift[: len(turn)]
        )

    def time_nodes(self, index: int, days: np.ndarray, shift: float) -> Nodes:
        return _nodes(days[:, None], self.in_time[index], self.step, np.array([shift]))


class Cells(NamedTuple):
    """Cells sorted by place. Those of place p are from ``starts[p]`` to ``starts[p + 1]``."""

    starts: np.ndarray
    species: np.ndarray
    steps: np.ndarray
    regimes: np.ndarray


@dataclass(frozen=True)
class MultiscaleField:
    """A field whose mix of components differs from cell to cell, by the cell's *regime*.

    Attributes
    ----------
    components : (component, 2)
        Indices into the scales in space and in time, sorted by the first.
    amplitudes : (component, species, regime)
        Their squares add up to one over the components.
    species_roots : (component, species, species)
        Cholesky factors of the correlation between species.
    """

    scales: Scales
    components: np.ndarray
    amplitudes: np.ndarray
    species_roots: np.ndarray

    def draw(
        self, points: np.ndarray, days: np.ndarray, cells: Cells, seed: list[int]
    ) -> np.ndarray:
        """One value for each of ``cells``, which lie at ``points`` (place, axis) and ``days``."""
        from xstpca.fields import multiscale_kernels

        scales = self.scales
        has_cells = np.diff(cells.starts) > 0
        points = points[has_cells]
        cells = cells._replace(starts=cells.starts[np.r_[True, has_cells]])
        rng = np.random.default_rng(seed)
        # Lattices that move from draw to draw make the correlation depend on the lag alone.
        space_shifts = rng.random((len(scales.in_space), max(3, points.shape[1])))
        time_shifts = rng.random(len(scales.in_time))
        scale_seeds = rng.integers(2**63, size=len(scales.in_space), dtype=np.uint64)
        time_seeds = rng.integers(2**63, size=len(scales.in_time), dtype=np.uint64)

        @cache
        def in_time(index: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            """The distinct keys; and for the two nodes of each step, positions and weights."""
            keys, weights = scales.time_nodes(index, days, time_shifts[index])
            distinct_keys, positions = np.unique(keys[:, [0, -1]], return_inverse=True)
            both_weights = np.zeros((len(days), 2), np.float32)
            both_weights[:, : weights.shape[1]] = weights
            return distinct_keys ^ time_seeds[index], positions.reshape(-1, 2), both_weights

        regime_is_used = np.bincount(cells.regimes, minlength=self.amplitudes.shape[2]) > 0
        is_used = self.amplitudes[..., regime_is_used].any(axis=(1, 2))
        values = np.zeros(len(cells.steps), np.float32)
        for index in np.unique(self.components[is_used, 0]):
            members = np.flatnonzero(is_used & (self.components[:, 0] == index))
            keys, positions, weights = zip(*map(in_time, self.components[members, 1]), strict=True)
            first_keys = np.cumsum([0, *map(len, keys)])
            multiscale_kernels.add_scale(
                scale_seeds[index],
                _normal_table(),
                *scales.space_nodes(index, points, space_shifts[index]),
                np.concatenate(keys),
                first_keys,
                (np.stack(positions, axis=1) + first_keys[:-1, None]).astype(np.uint32),
                np.stack(weights, axis=1),
                self.species_roots[members],
                np.ascontiguousarray(self.amplitudes[members].transpose(1, 2, 0)),
                *cells,
                values,
            )
        return values


@cache
def _normal_table() -> np.ndarray:
    size = 2**_TABLE_BITS
    return np.asarray(ndtri((np.arange(size) + 0.5) / size), np.float32)
