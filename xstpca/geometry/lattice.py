"""The pixels of a tile as a graph, with ever coarser copies of it for multigrid."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np

from xstpca.geometry.packed_graph import Level, PackedGraph

# The (rows, columns) from a pixel to its neighbours.
_EAST = 0, 1
_NORTH = 1, 0
_NORTH_EAST = 1, 1
_NORTH_WEST = 1, -1
# Links may be so many times as strong one way before coarsening the other way stops paying.
_MOST_LINK_RATIO = 3.0
# Columns are joined in all rows or in none: unless more than this share of links is against it.
_MOST_STEEP_SHARE = 0.1
# A square pixel has 4. Near a pole there are hundreds, which would make bending too stiff to solve.
MOST_LINKS_PER_AREA = 6


@dataclass(frozen=True)
class Anisotropy:
    """Ranges are ``ratio`` times as long in one direction as across it.

    That direction is ``angle`` degrees from the way that columns count towards the way rows do.
    In a volume, vertical links count ``vertical`` times.
    """

    ratio: float = 1.0
    angle: float = 0.0
    vertical: float = 1.0

    def tensor(self) -> tuple[float, float, float]:
        """The entries xx, yy and xy of H in −∇·H∇. Its determinant is 1."""
        mean = (self.ratio + 1 / self.ratio) / 2
        excess = (self.ratio - 1 / self.ratio) / 2
        # Rounded, so that a direction along an axis has no cross term at all.
        turn = complex(np.exp(2j * np.radians(self.angle)).round(12))
        return mean + excess * turn.real, mean - excess * turn.real, excess * turn.imag


LevelT = TypeVar("LevelT", bound=Level)


class Hierarchy(ABC, Generic[LevelT]):
    """The places of a tile that are in the domain, as levels from fine to coarse."""

    def __init__(self) -> None:
        self._last_levels: dict[Anisotropy, list[LevelT]] = {}

    @property
    @abstractmethod
    def inside(self) -> np.ndarray:
        """By place, whether it is in the domain."""

    @abstractmethod
    def bending_mass(self, anisotropy: Anisotropy) -> np.ndarray:
        """By place of the domain, the area that its curvature is taken over.

        That is its own, unless it is a sliver.
        """

    def levels(self, anisotropy: Anisotropy) -> list[LevelT]:
        """The last ones are kept, for the next solve."""
        levels = self._last_levels.get(anisotropy)
        if levels is None:
            levels = self._build_levels(anisotropy)
            self._last_levels = {anisotropy: levels}
        return levels

    @abstractmethod
    def _build_levels(self, anisotropy: Anisotropy) -> list[LevelT]: ...


class Lattice(Hierarchy[PackedGraph]):
    """Maps of the pixels' ``mass``, and of their isotropic links to the ``east`` and ``north``."""

    def __init__(self, mass: np.ndarray, east: np.ndarray, north: np.ndarray) -> None:
        super().__init__()
        self.mass = mass
        self.east = east
        self.north = north

    @property
    def inside(self) -> np.ndarray:
        return self.mass.ravel() > 0

    def bending_mass(self, anisotropy: Anisotropy) -> np.ndarray:
        return self._bending_mass

    @cached_property
    def _bending_mass(self) -> np.ndarray:
        links = self.east + _behind(self.east, _EAST) + self.north + _behind(self.north, _NORTH)
        return np.asarray(np.maximum(self.mass, links / MOST_LINKS_PER_AREA)[self.mass > 0])

    @property
    def typical_aspect(self) -> float:
        """The pixels' median height over their width."""
        aspects = self.east[self.east > 0]
        return float(np.median(aspects)) if aspects.size else 1.0

    def _build_levels(self, anisotropy: Anisotropy) -> list[PackedGraph]:
        xx, yy, xy = anisotropy.tensor()
        mass = self.mass
        east = xx * self.east
        north = yy * self.north
        levels = []
        while True:
            rows, columns = _coarsening(east, north)
            levels.append(_level(mass, east, north, xy, rows, columns))
            if mass.size == 1:
                return levels
            mass = columns.sums(rows.sums(mass))
            east = rows.sums(columns.links_between(east))
            north = columns.sums(rows.links_between(north))


@dataclass(frozen=True)
class _Joins:
    """How the next level joins the lines along an ``axis``: by pair, whether it ``is_joined``."""

    axis: int
    size: int
    is_joined: np.ndarray

    @cached_property
    def coarse_line(self) -> np.ndarray:
        """For each line, the one that covers it."""
        lines = np.arange(self.size)
        return np.cumsum((lines % 2 == 0) | ~self.is_joined[lines // 2]) - 1

    @cached_property
    def _starts(self) -> np.ndarray:
        return np.flatnonzero(np.diff(self.coarse_line, prepend=-1))

    def sums(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self._starts, axis=self.axis)

    def links_between(self, links: np.ndarray) -> np.ndarray:
        """Those that leave each coarse line, weakened as the lines lie further apart."""
        widths = np.float32(1) + self.is_joined[self._starts // 2]
        distances = np.expand_dims(widths + np.roll(widths, -1), 1 - self.axis) / 2
        last_lines = np.append(self._starts[1:], self.size) - 1
        return np.asarray(links.take(last_lines, self.axis) / distances)


def _coarsening(east: np.ndarray, north: np.ndarray) -> tuple[_Joins, _Joins]:
    """Of the rows and of the columns.

    A sweep smooths the error only along strong links. So where those are much stronger one way, as
    near a pole, only that way is coarsened (semi-coarsening), until both are alike.
    """
    n_rows, n_columns = east.shape
    pairs = np.arange(0, n_rows, 2)
    is_linked = (east > 0) & (north > 0) & (min(n_rows, n_columns) > 1)
    along, across, n_links = (
        np.add.reduceat((links * is_linked).sum(axis=1), pairs) for links in (east, north, 1)
    )
    joins_rows = along <= _MOST_LINK_RATIO * across
    n_steep_links = n_links[across > _MOST_LINK_RATIO * along].sum()
    joins_columns = n_steep_links <= _MOST_STEEP_SHARE * n_links.sum()
    column_pairs = np.full((n_columns + 1) // 2, joins_columns)
    return _Joins(0, n_rows, joins_rows), _Joins(1, n_columns, column_pairs)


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
    mass: np.ndarray,
    east: np.ndarray,
    north: np.ndarray,
    cross_term: float,
    row_joins: _Joins,
    column_joins: _Joins,
) -> PackedGraph:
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
    coarse_inside = column_joins.sums(row_joins.sums(mass)) > 0
    coarse_number = np.cumsum(coarse_inside).reshape(coarse_inside.shape) - 1
    parent = coarse_number[row_joins.coarse_line[rows], column_joins.coarse_line[columns]]
    return PackedGraph(
        mass=mass[inside],
        neighbours=np.stack(neighbours),
        links=np.stack(links),
        colour=colour.astype(np.uint8),
        parent=parent.astype(np.uint32),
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
