"""The pixels of a tile as a graph, with ever coarser copies of it for multigrid."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Level:
    """Pixels inside the domain, each with four ``neighbours`` and the weights of the ``links``.

    A link across the shore has weight zero. ``colours`` lists the pixels of each colour of a
    chessboard. ``parent`` is the pixel of the next level that covers each.
    """

    mass: np.ndarray
    neighbours: np.ndarray
    links: np.ndarray
    colours: tuple[np.ndarray, ...]
    parent: np.ndarray


@dataclass(frozen=True)
class Lattice:
    inside: np.ndarray
    levels: list[Level]


def _paired(values: np.ndarray, axis: int) -> np.ndarray:
    return np.add.reduceat(values, np.arange(0, values.shape[axis], 2), axis=axis)


def _between_pairs(links: np.ndarray, axis: int) -> np.ndarray:
    """The links that leave each pair along ``axis``, for pixels twice as far apart."""
    size = links.shape[axis]
    last = np.minimum(np.arange(1, size + 1, 2), size - 1)
    return _paired(links.take(last, axis), 1 - axis) / 2


def _level(mass: np.ndarray, east: np.ndarray, north: np.ndarray) -> Level:
    inside = mass > 0
    number = (np.cumsum(inside).reshape(inside.shape) - 1).clip(0).astype(np.uint32)
    # A link that wraps onto its own pixel is no link.
    east, north = east * (mass.shape[1] > 1), north * (mass.shape[0] > 1)
    moves = (-1, 1), (1, 1), (-1, 0), (1, 0)
    neighbours = np.stack([np.roll(number, *move)[inside] for move in moves], axis=1)
    sides = east, np.roll(east, 1, 1), north, np.roll(north, 1, 0)
    links = np.stack([side[inside] for side in sides], axis=1)
    rows, columns = np.nonzero(inside)
    colours = tuple(np.flatnonzero((rows + columns) % 2 == k).astype(np.uint32) for k in (0, 1))
    coarse = _paired(_paired(mass, 0), 1) > 0
    parent = (np.cumsum(coarse).reshape(coarse.shape) - 1)[rows // 2, columns // 2]
    return Level(mass[inside], neighbours, links, colours, parent.astype(np.uint32))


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
        mass = _paired(_paired(mass, 0), 1)
        east, north = _between_pairs(east, 1), _between_pairs(north, 0)
        levels.append(_level(mass, east, north))
    return Lattice(inside.ravel(), levels)
