"""The places of a tile as a graph, with ever coarser copies of it for algebraic multigrid."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy import sparse

from xstpca.geometry.lattice import MOST_LINKS_PER_AREA, Anisotropy, Hierarchy
from xstpca.geometry.packed_graph import Level
from xstpca.geometry.place_graph import PlaceGraph

# Places are paired twice for each level. They then lie twice as far apart, which halves the links.
_PAIRINGS = 2
_COARSE_LINK_SHARE = np.float32(0.5)


@dataclass(frozen=True)
class GraphLevel(Level):
    """Places with symmetric ``links`` (place, place). Each is a pack of its own."""

    lanes: ClassVar[int] = 1

    links: sparse.csr_array

    @property
    def all_packs(self) -> tuple[int, int]:
        return 0, self.n_packs

    @property
    def n_packs(self) -> int:
        return len(self.mass)

    @cached_property
    def slots(self) -> np.ndarray:
        return np.arange(len(self.mass), dtype=np.int32)

    def degree(self) -> np.ndarray:
        return np.asarray(self.links.sum(axis=1))

    def link_list(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        one_way = sparse.triu(self.links, format="coo")
        return one_way.row, one_way.col, one_way.data

    @cached_property
    def rows(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Where each place's links start, where they lead, and their weights."""
        links = self.links
        return links.indptr.astype(np.uint32), links.indices.astype(np.uint32), links.data


class GraphHierarchy(Hierarchy[GraphLevel]):
    """Of a tile whose places ``inside`` the domain have the ``graph``."""

    def __init__(self, graph: PlaceGraph, inside: np.ndarray) -> None:
        super().__init__()
        self.graph = graph
        self._inside = inside

    @property
    def inside(self) -> np.ndarray:
        return self._inside

    def bending_mass(self, anisotropy: Anisotropy) -> np.ndarray:
        finest = self.levels(anisotropy)[0]
        return np.asarray(np.maximum(finest.mass, finest.degree() / MOST_LINKS_PER_AREA))

    def _build_levels(self, anisotropy: Anisotropy) -> list[GraphLevel]:
        graph = self.graph
        weights = graph.conductance
        if graph.steepness is not None:
            weights = weights * (1 + np.float32(anisotropy.vertical - 1) * graph.steepness)
        mass = graph.measure
        links = graph.matrix(weights)
        levels = []
        while links.nnz:
            parent = np.arange(len(mass), dtype=np.uint32)
            coarse_links = links
            for _ in range(_PAIRINGS):
                group, coarse_links = _paired(coarse_links)
                parent = group[parent]
            levels.append(GraphLevel(mass, parent, links))
            mass = np.bincount(parent, mass).astype(np.float32)
            links = _COARSE_LINK_SHARE * coarse_links
        return [*levels, GraphLevel(mass, np.zeros(len(mass), np.uint32), links)]


def _paired(links: sparse.csr_array) -> tuple[np.ndarray, sparse.csr_array]:
    """Each place's group, and the links between the groups."""
    from xstpca.geometry import graph_kernels

    group = np.full(links.shape[0], -1, np.int32)
    n_groups = graph_kernels.pair_up(links.indptr, links.indices, links.data, group)
    rows = group.repeat(np.diff(links.indptr))
    columns = group[links.indices]
    is_between = rows != columns
    entries = links.data[is_between], (rows[is_between], columns[is_between])
    return group, sparse.csr_array(entries, shape=(n_groups, n_groups))
