"""A weighted graph in packs of places, which one vector instruction handles together."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import ClassVar, NamedTuple

import numpy as np

#: The places in a pack: as many single-precision numbers as the widest registers hold.
LANES = 16


class Bundles(NamedTuple):
    """The links of each pack, in bundles that lead to consecutive slots.

    Pack k has the bundles from ``starts[k]`` to ``starts[k + 1]``. In bundle j, lane i links to
    lane i + ``shifts[j]`` of pack ``packs[j]``, with ``weights[j, i]``. Other lanes have weight 0.
    Every pack has a bundle, if only an empty one.
    """

    starts: np.ndarray
    packs: np.ndarray
    shifts: np.ndarray
    weights: np.ndarray


@dataclass(frozen=True)
class Level(ABC):
    """One level of multigrid: places with a ``mass``, and for each its ``parent`` on the next.

    A field on it has the shape (pack, time, lane).
    """

    lanes: ClassVar[int]

    mass: np.ndarray
    parent: np.ndarray

    @property
    @abstractmethod
    def all_packs(self) -> tuple[int, int]:
        """The first that holds a place, and the one after the last."""

    @property
    @abstractmethod
    def n_packs(self) -> int: ...

    @cached_property
    @abstractmethod
    def slots(self) -> np.ndarray:
        """For each place, its pack × ``lanes`` + its lane."""

    @abstractmethod
    def degree(self) -> np.ndarray:
        """The sum of each place's links."""

    @abstractmethod
    def link_list(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each link once: its two places, and its weight."""

    def packed(self, by_place: np.ndarray) -> np.ndarray:
        """Shape (pack, lane), with zeros in the empty slots."""
        by_slot = np.zeros(self.n_packs * self.lanes, by_place.dtype)
        by_slot[self.slots] = by_place
        return by_slot.reshape(-1, self.lanes)

    @cached_property
    def packed_mass(self) -> np.ndarray:
        return self.packed(self.mass)

    @cached_property
    def packed_degree(self) -> np.ndarray:
        return self.packed(self.degree())


@dataclass(frozen=True)
class PackedGraph(Level):
    """Pixels with ``links`` (side, place) to their ``neighbours`` (side, place).

    Neighbours come in opposite pairs: east and west, north and south, and under an oblique
    anisotropy a third pair on a diagonal. A link that leaves the domain has weight zero.

    ``colour`` numbers sets of places that are not linked to each other. A pack holds places of one
    colour, in their order. The first and the last pack are empty, so that a shifted read is safe.
    """

    lanes: ClassVar[int] = LANES

    neighbours: np.ndarray
    links: np.ndarray
    colour: np.ndarray

    @cached_property
    def colours(self) -> list[tuple[int, int]]:
        """The first pack of each colour, and the one after its last."""
        ends = np.cumsum([1, *-(-np.bincount(self.colour) // LANES)]).tolist()
        return list(pairwise(ends))

    @property
    def all_packs(self) -> tuple[int, int]:
        return 1, self.n_packs - 1

    @property
    def n_packs(self) -> int:
        return self.colours[-1][1] + 1 if self.colours else 2

    @cached_property
    def slots(self) -> np.ndarray:
        slots = np.empty(len(self.mass), np.int32)
        for colour, (first_pack, _) in enumerate(self.colours):
            members = np.flatnonzero(self.colour == colour)
            slots[members] = first_pack * LANES + np.arange(len(members))
        return slots

    @cached_property
    def has_link_within_colour(self) -> bool:
        """As where a ring of odd length closes."""
        return bool(self.links[self.colour[self.neighbours] == self.colour].any())

    def degree(self) -> np.ndarray:
        return np.asarray(self.links.sum(axis=0))

    def link_list(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        second = self.neighbours[::2]
        first = np.broadcast_to(np.arange(len(self.mass)), second.shape)
        return first.ravel(), second.ravel(), self.links[::2].ravel()

    @cached_property
    def bundles(self) -> Bundles:
        found = [
            bundle
            for neighbours, links in zip(self.neighbours, self.links, strict=True)
            for bundle in _bundles_of_side(self.packed(self.slots[neighbours]), self.packed(links))
        ]
        alone = np.flatnonzero(~self.packed_degree.any(axis=1)).astype(np.int32)
        found.append(_Found(alone, alone, 0 * alone, np.zeros((len(alone), LANES), np.float32)))
        return _by_pack(found, self.n_packs)


class _Found(NamedTuple):
    """One of the `Bundles` for each of the packs ``owners``."""

    owners: np.ndarray
    packs: np.ndarray
    shifts: np.ndarray
    weights: np.ndarray


def _bundles_of_side(slots: np.ndarray, links: np.ndarray) -> list[_Found]:
    """From the neighbours' ``slots`` and the ``links`` to them, both (pack, lane)."""
    packs, lanes = np.divmod(slots, LANES)
    shifts = lanes - np.arange(LANES, dtype=lanes.dtype)
    owners = np.arange(len(slots))
    found = []
    while True:
        is_open = links.any(axis=1)
        owners, packs, shifts, links = (a[is_open] for a in (owners, packs, shifts, links))
        first_open = np.arange(len(owners)), (links != 0).argmax(axis=1)
        is_alike = (packs == packs[first_open][:, None]) & (shifts == shifts[first_open][:, None])
        found.append(_Found(owners, packs[first_open], shifts[first_open], links * is_alike))
        if not len(owners):
            return found
        links = links * ~is_alike


def _by_pack(found: Sequence[_Found], n_packs: int) -> Bundles:
    owners, packs, shifts, weights = map(np.concatenate, zip(*found, strict=True))
    order = np.argsort(owners, kind="stable")
    starts = np.searchsorted(owners[order], np.arange(n_packs + 1)).astype(np.int32)
    return Bundles(starts, packs[order], shifts[order], weights[order])
