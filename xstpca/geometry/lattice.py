"""The pixels of a tile as a graph, with ever coarser copies of it for multigrid."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

# The (rows, columns) from a pixel to its neighbours.
_EAST = 0, 1
_NORTH = 1, 0
_NORTH_EAST = 1, 1
_NORTH_WEST = 1, -1


@dataclass(frozen=True)
class Anisotropy:
    """Ranges are ``ratio`` times as long in one direction as across it.

    That direction is ``angle`` degrees from the way that columns count towards the way rows do.
    """

    ratio: float = 1.0
    angle: float = 0.0

    def tensor(self) -> tuple[float, float, float]:
        """The entries xx, yy and xy of H in −∇·H∇. Its determinant is 1."""
        mean = (self.ratio + 1 / self.ratio) / 2
        excess = (self.ratio - 1 / self.ratio) / 2
        # Rounded, so that a direction along an axis has no cross term at all.
        turn = complex(np.exp(2j * np.radians(self.angle)).round(12))
        return mean + excess * turn.real, mean - excess * turn.real, excess * turn.imag


@dataclass(frozen=True)
class LatticeLevel:
    """Pixels inside the domain, each with its ``neighbours`` and the weights of the ``links``.

    Neighbours come in opposite pairs: east and west, north and south, and under an oblique
    anisotropy a third pair on a diagonal. A link that leaves the domain has weight zero.
    ``mass`` is the pixels' area. ``colours`` lists sets of pixels that are not linked to each
    other. ``parent`` is the next level's pixel that covers each.
    """

    mass: np.ndarray
    neighbours: np.ndarray
    links: np.ndarray
    colours: tuple[np.ndarray, ...]
    parent: np.ndarray


@dataclass(frozen=True)
class Lattice:
    """Maps of the pixels' ``mass``, and of their isotropic links to the ``east`` and ``north``."""

    mass: np.ndarray
    east: np.ndarray
    north: np.ndarray
    _last_levels: dict[Anisotropy, list[LatticeLevel]] = field(default_factory=dict)

    @property
    def inside(self) -> np.ndarray:
        """By place, whether it is in the domain."""
        return self.mass.ravel() > 0

    @property
    def typical_aspect(self) -> float:
        """The pixels' median height over their width."""
        aspects = self.east[self.east > 0]
        return float(np.median(aspects)) if aspects.size else 1.0

    def levels(self, anisotropy: Anisotropy) -> list[LatticeLevel]:
        """The graph from fine to coarse. The last one is kept, for the next solve."""
        levels = self._last_levels.get(anisotropy)
        if levels is None:
            levels = self._build_levels(anisotropy)
            self._last_levels.clear()
            self._last_levels[anisotropy] = levels
        return levels

    def _build_levels(self, anisotropy: Anisotropy) -> list[LatticeLevel]:
        xx, yy, xy = anisotropy.tensor()
        mass = self.mass
        east = xx * self.east
        north = yy * self.north
        levels = [_level(mass, east, north, xy)]
        while mass.size > 1:
            mass = _pair_sums(_pair_sums(mass, 0), 1)
            east = _between_pairs(east, 1)
            north = _between_pairs(north, 0)
            levels.append(_level(mass, east, north, xy))
        return levels


def _pair_sums(values: np.ndarray, axis: int) -> np.ndarray:
    return np.add.reduceat(values, np.arange(0, values.shape[axis], 2), axis=axis)


def _between_pairs(links: np.ndarray, axis: int) -> np.ndarray:
    """The links that leave each pair along ``axis``, for pixels twice as far apart."""
    size = links.shape[axis]
    last = np.minimum(np.arange(1, size + 1, 2), size - 1)
    return _pair_sums(links.take(last, axis), 1 - axis) / 2


def _ahead(values: np.ndarray, step: tuple[int, int]) -> np.ndarray:
    """At each pixel, the value of the one a ``step`` on."""
    return np.roll(values, (-step[0], -step[1]), (0, 1))


def _behind(values: np.ndarray, step: tuple[int, int]) -> np.ndarray:
    return np.roll(values, step, (0, 1))


def _links_by_step(
    east: np.ndarray, north: np.ndarray, cross_term: float
) -> dict[tuple[int, int], np.ndarray]:
    """Maps of the links to half of the neighbours.

    Each square of four pixels gets a diagonal of the weight ``cross_term``, and each of its sides
    gives up half as much, as in linear finite elements. No diagonal outweighs a side of its square.
    So no link turns negative, and none cuts a corner of the shore.
    """
    if not cross_term:
        return {_EAST: east, _NORTH: north}
    sides = [east, _ahead(east, _NORTH), north, _ahead(north, _EAST)]
    diagonal = np.minimum.reduce(sides).clip(max=abs(cross_term))  # by the south-west corner
    links = {
        _EAST: east - (diagonal + _behind(diagonal, _NORTH)) / 2,
        _NORTH: north - (diagonal + _behind(diagonal, _EAST)) / 2,
    }
    if cross_term > 0:
        return links | {_NORTH_EAST: diagonal}
    return links | {_NORTH_WEST: _behind(diagonal, _EAST)}


def _level(
    mass: np.ndarray, east: np.ndarray, north: np.ndarray, cross_term: float
) -> LatticeLevel:
    inside = mass > 0
    number = (np.cumsum(inside).reshape(inside.shape) - 1).clip(0).astype(np.uint32)
    # A link that wraps onto its own pixel is no link.
    east = east * (mass.shape[1] > 1)
    north = north * (mass.shape[0] > 1)
    links_by_step = _links_by_step(east, north, cross_term)
    neighbours = []
    links = []
    for step, weights in links_by_step.items():
        neighbours += [_ahead(number, step)[inside], _behind(number, step)[inside]]
        links += [weights[inside], _behind(weights, step)[inside]]
    rows, columns = np.nonzero(inside)
    # A chessboard, or with a diagonal three colours in stripes across it.
    n_colours = len(links_by_step)
    colour = (rows - columns if cross_term < 0 else rows + columns) % n_colours
    coarse_inside = _pair_sums(_pair_sums(mass, 0), 1) > 0
    coarse_number = np.cumsum(coarse_inside).reshape(coarse_inside.shape) - 1
    return LatticeLevel(
        mass=mass[inside],
        neighbours=np.stack(neighbours, axis=1),
        links=np.stack(links, axis=1),
        colours=tuple(np.flatnonzero(colour == k).astype(np.uint32) for k in range(n_colours)),
        parent=coarse_number[rows // 2, columns // 2].astype(np.uint32),
    )


def lattice_of(inside: np.ndarray, areas: np.ndarray, aspects: np.ndarray, wraps: bool) -> Lattice:
    """Finite volumes: a link weighs the length of the shared side over the distance it spans.

    ``areas`` and ``aspects``, height over width, have an entry for each pixel ``inside`` a map.
    """
    mass = np.zeros(inside.shape, np.float32)
    mass[inside] = areas
    aspect = np.ones(inside.shape, np.float32)
    aspect[inside] = aspects
    east = aspect * (inside & _ahead(inside, _EAST))
    north = (inside & _ahead(inside, _NORTH)) / aspect
    north[-1] = 0
    if not wraps:
        east[:, -1] = 0
    return Lattice(mass, east, north)
