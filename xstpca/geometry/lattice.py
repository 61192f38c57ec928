"""The pixels of a tile as a graph, with ever coarser copies of it for multigrid."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class LatticeLevel:
    """Pixels inside the domain, each with four ``neighbours`` and the weights of the ``links``.

    ``mass`` is their area. A link that leaves the domain has weight zero. ``colours`` lists the
    pixels of each colour of a chessboard. ``parent`` is the next level's pixel that covers each.
    """

    mass: np.ndarray
    neighbours: np.ndarray
    links: np.ndarray
    colours: tuple[np.ndarray, ...]
    parent: np.ndarray


@dataclass(frozen=True)
class Lattice:
    """Which places are ``inside`` the domain, and their graph at ``levels`` from fine to coarse."""

    inside: np.ndarray
    levels: list[LatticeLevel]


def _pair_sums(values: np.ndarray, axis: int) -> np.ndarray:
    return np.add.reduceat(values, np.arange(0, values.shape[axis], 2), axis=axis)


def _between_pairs(links: np.ndarray, axis: int) -> np.ndarray:
    """The links that leave each pair along ``axis``, for pixels twice as far apart."""
    size = links.shape[axis]
    last = np.minimum(np.arange(1, size + 1, 2), size - 1)
    return _pair_sums(links.take(last, axis), 1 - axis) / 2


def _level(mass: np.ndarray, east: np.ndarray, north: np.ndarray) -> LatticeLevel:
    inside = mass > 0
    number = (np.cumsum(inside).reshape(inside.shape) - 1).clip(0).astype(np.uint32)
    # A link that wraps onto its own pixel is no link.
    east = east * (mass.shape[1] > 1)
    north = north * (mass.shape[0] > 1)
    # The (shift, axis) that brings the neighbour to the east, west, north and south.
    moves = (-1, 1), (1, 1), (-1, 0), (1, 0)
    neighbours = np.stack([np.roll(number, *move)[inside] for move in moves], axis=1)
    sides = east, np.roll(east, 1, 1), north, np.roll(north, 1, 0)
    links = np.stack([side[inside] for side in sides], axis=1)
    rows, columns = np.nonzero(inside)
    colours = tuple(np.flatnonzero((rows + columns) % 2 == k).astype(np.uint32) for k in (0, 1))
    coarse_inside = _pair_sums(_pair_sums(mass, 0), 1) > 0
    coarse_number = np.cumsum(coarse_inside).reshape(coarse_inside.shape) - 1
    parent = coarse_number[rows // 2, columns // 2]
    return LatticeLevel(mass[inside], neighbours, links, colours, parent.astype(np.uint32))


def lattice_of(inside: np.ndarray, areas: np.ndarray, aspects: np.ndarray, wraps: bool) -> Lattice:
    """Finite volumes: a link weighs the length of the shared side over the distance it spans.

    ``areas`` and ``aspects``, height over width, have an entry for each pixel ``inside`` a map.
    """
    mass = np.zeros(inside.shape, np.float32)
    mass[inside] = areas
    aspect = np.ones(inside.shape, np.float32)
    aspect[inside] = aspects
    east = aspect * (inside & np.roll(inside, -1, 1))
    north = (inside & np.roll(inside, -1, 0)) / aspect
    north[-1] = 0
    if not wraps:
        east[:, -1] = 0
    levels = [_level(mass, east, north)]
    while mass.size > 1:
        mass = _pair_sums(_pair_sums(mass, 0), 1)
        east = _between_pairs(east, 1)
        north = _between_pairs(north, 0)
        levels.append(_level(mass, east, north))
    return Lattice(inside.ravel(), levels)
