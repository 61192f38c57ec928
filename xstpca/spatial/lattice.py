"""The pixels of a tile as a graph, with ever coarser copies of it for multigrid."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xstpca.layout.axes import Space, Window

_MOST_STRETCH = 16.0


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


def pixel_area(space: Space, inside: np.ndarray) -> float:
    """The typical area of a pixel, which is the unit that the field's ranges are given in."""
    places = np.flatnonzero(inside)
    across, along = _sides(space, places[:: max(1, len(places) // 2000)])
    return float(np.median(across * along))


def _sides(space: Space, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distance to the next column and to the next row."""
    rows, columns = np.divmod(places, space.shape[1])
    here = space.points(places)
    sides = []
    for index, size, stride in (
        (columns, space.shape[1], 1),
        (rows, space.shape[0], space.shape[1]),
    ):
        other = places + np.where(index + 1 < size, stride, -stride if size > 1 else 0)
        sides.append(np.linalg.norm(space.points(other) - here, axis=1))
    across, along = (np.where(side > 0, side, np.nan) for side in sides)
    longer = np.fmax(across, along)
    usual = np.nanmedian(longer) if np.isfinite(longer).any() else 1.0
    longer = np.where(np.isnan(longer), usual, longer)
    across, along = (np.where(np.isnan(side), longer, side) for side in (across, along))
    return np.maximum(across, longer / _MOST_STRETCH), np.maximum(along, longer / _MOST_STRETCH)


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


def lattice_of(space: Space, window: Window, domain: np.ndarray, unit_area: float) -> Lattice:
    """Finite volumes: a link weighs the length of the shared side over the distance it spans."""
    inside = domain[window.places]
    across, along = _sides(space, window.places[inside])
    mass, stretch = np.zeros(window.shape, np.float32), np.ones(window.shape, np.float32)
    water = inside.reshape(window.shape)
    mass[water], stretch[water] = across * along / unit_area, along / across
    east, north = (
        stretch * (water & np.roll(water, -1, 1)),
        (water & np.roll(water, -1, 0)) / stretch,
    )
    north[-1] = 0
    if not (space.periodic and window.shape[1] == space.shape[1]):
        east[:, -1] = 0
    levels = [_level(mass, east, north)]
    while mass.size > 1:
        mass = _paired(_paired(mass, 0), 1)
        east, north = _between_pairs(east, 1), _between_pairs(north, 0)
        levels.append(_level(mass, east, north))
    return Lattice(inside, levels)
