"""Evaluate a result tile by tile, with halos, and blend the tiles where they meet."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from xstpca._machine import require_memory
from xstpca._runtime import release_memory
from xstpca.blocks.graph import Graph, Ref
from xstpca.blocks.reading import Raw, block_edges, read_raw
from xstpca.blocks.schedulers import next_turn
from xstpca.blocks.sources import read_again
from xstpca.blocks.tiles import SHARED_BYTES, Box, boxes, even_edges
from xstpca.layout.axes import Axes
from xstpca.layout.cube import Block, Cube

# A side that divides the grid may be between these shares of the one that was asked for.
_DIVISOR_SHARES = 0.8, 1.1


@dataclass(frozen=True)
class Tiling:
    """How much of the data a result at one cell depends on.

    By default, that cell alone, and tiles follow the chunks. ``steps`` and ``side`` fix the most
    steps and the most rows or columns of a tile whatever the chunks, and the halos are read
    around it. Neighbours in space are blended over a width of ``halo_side``. Sides count in pixels,
    which `Space.tile` translates for other places.
    """

    steps: int | None = None
    halo_steps: int = 0
    side: int | None = None
    halo_side: int = 0
    whole_space: bool = False

    def wanted_gaps(self, axes: Axes, block: Block) -> np.ndarray:
        """The gaps of a tile that need filling: those in the domain, less its halo in time."""
        steps = block.window.steps
        wanted = np.isnan(block.values) & axes.inside[block.window.places]
        if steps.start > 0:
            wanted[: self.halo_steps] = False
        if steps.stop < axes.shape[0]:
            wanted[len(wanted) - self.halo_steps :] = False
        return np.asarray(wanted)


def _tile_edges(size: int, side: int) -> np.ndarray:
    """Tiles of one size, if that is near ``side``: the same from either end of the axis."""
    lowest, highest = (round(share * side) for share in _DIVISOR_SHARES)
    divisors = [length for length in range(max(1, lowest), highest + 1) if size % length == 0]
    return even_edges(0, size, max(divisors, default=side))


class Tiles:
    """The tiles of one cube under one ``Tiling``.

    The ``interiors`` cover the cube without overlap. A tile's estimate covers its interior and a
    margin after it, as wide as the halo, where it fades into the next tiles. It reads half a halo
    around both. So a tile waits only for strips of those before it.
    """

    def __init__(self, cube: Cube, tiling: Tiling) -> None:
        self.cube = cube
        self.tiling = tiling
        n_steps, _, *self.sides = cube.values.shape
        step_edges = None
        if tiling.steps is not None:
            fits_in_time = n_steps <= tiling.steps + 2 * tiling.halo_steps
            step_edges = even_edges(0, n_steps, n_steps if fits_in_time else tiling.steps).tolist()
        self.edges = block_edges(cube, step_edges, tiling.whole_space)
        self.halo = 0, 0
        if tiling.side is not None:
            tile_sides, self.halo = cube.axes.space.tile(tiling.side, tiling.halo_side)
            fits_in_space = np.prod(self.sides) <= np.prod(tile_sides + 2 * np.array(self.halo))
            self.edges[1:] = [
                np.array([0, n]) if fits_in_space else _tile_edges(n, side)
                for n, side in zip(self.sides, tile_sides, strict=True)
            ]
        n_tiles_across = len(self.edges[2]) - 1
        self.wraps = cube.axes.space.periodic and n_tiles_across > 1
        self.interiors = dict(boxes(self.edges))

    def grown(self, box: Box, steps: int, reach: tuple[int, int]) -> Box:
        return box.grown(steps, reach, (self.cube.values.shape[0], *self.sides), self.wraps)

    def with_halo(self, box: Box) -> Box:
        up, across = self.halo
        return self.grown(self.with_margin(box), self.tiling.halo_steps, (up // 2, across // 2))

    def with_margin(self, box: Box) -> Box:
        grown = self.grown(box, 0, self.halo)
        rows = slice(box.rows.start, grown.rows.stop)
        return Box(box.steps, rows, slice(box.columns.start, grown.columns.stop))

    def earlier_neighbours(self, index: tuple[int, ...]) -> list[tuple[tuple[int, ...], Box]]:
        """The tiles whose margins overlap this one, and where they lie with those."""
        neighbours: list[tuple[tuple[int, ...], Box]] = []
        for up, left in ((0, 1), (1, 0), (1, 1)) if self.tiling.halo_side else ():
            # Before the first column lies the last, one turn of the globe away.
            turns, column = divmod(index[2] - left, len(self.edges[2]) - 1)
            neighbour = index[0], index[1] - up, column
            if neighbour in self.interiors and (self.wraps or not turns):
                box = self.with_margin(self.interiors[neighbour])
                shift = turns * self.sides[1]
                columns = slice(box.columns.start + shift, box.columns.stop + shift)
                neighbours.append((neighbour, Box(box.steps, box.rows, columns)))
        return neighbours

    @cached_property
    def _region_side(self) -> int | None:
        """The tiles a side that share their reads; None if a whole slab of steps can."""
        values = self.cube.values
        tile_cells = np.prod([np.diff(edges).max() for edges in self.edges])
        n_tiles = SHARED_BYTES / (tile_cells * values.shape[1] * values.dtype.itemsize)
        n_rows, n_columns = (len(edges) - 1 for edges in self.edges[1:])
        if not self.cube.is_lazy or self.tiling.side is None or n_rows * n_columns <= n_tiles:
            return None
        return max(1, int(n_tiles**0.5))

    def region(self, index: tuple[int, ...]) -> tuple[int, ...]:
        """The slab of a tile, and the square of tiles that it shares its reads with."""
        slab, *position = index
        side = self._region_side
        return (slab,) if side is None else (slab, *(k // side for k in position))

    def reader(self, index: tuple[int, ...]) -> Hashable:
        """For `Graph.read`. Slabs that are not neighbours share no chunk, and so can have one."""
        slab, *square = self.region(index)
        return (slab % 2, *square) if square else None


def _ramp(span: slice, margin: int) -> np.ndarray:
    """Weights that rise from 0 at either end to 1 a ``margin`` in, as the smoothstep 3r² − 2r³."""
    position = np.arange(span.stop - span.start) + 0.5
    rise = (np.minimum(position, position[::-1]) / max(margin, 0.5)).clip(max=1)
    return (rise * rise * (3 - 2 * rise)).astype(np.float32)


def _weights(extent: Box, part: Box, margins: tuple[int, int]) -> np.ndarray:
    """Those of a tile in a ``part`` of its ``extent``."""
    rows, columns = part.within(extent)[-2:]
    up, across = margins
    return np.outer(_ramp(extent.rows, up)[rows], _ramp(extent.columns, across)[columns])


def _strip(estimate: np.ndarray, extent: Box, interior: Box) -> np.ndarray:
    """A copy of what a tile has of another's ``interior``, so that the rest can be freed."""
    return np.array(estimate[extent.overlap(interior).within(extent)])


def _blend(
    interior: Box,
    extents: list[Box],
    margins: tuple[int, int],
    own: np.ndarray,
    *strips: np.ndarray,
) -> np.ndarray:
    """A weighted mean of the tiles over ``interior``, each fading out towards its own edge."""
    own_extent, *extents = extents
    own = own[interior.within(own_extent)]
    parts = [extent.overlap(interior) for extent in extents]
    weights = [_weights(extent, part, margins) for extent, part in zip(extents, parts, strict=True)]
    total_weight = _weights(own_extent, interior, margins)
    for part, weight in zip(parts, weights, strict=True):
        total_weight[part.within(interior)[-2:]] += weight
    blended = own.copy()
    for part, weight, strip in zip(parts, weights, strips, strict=True):
        cells = part.within(interior)
        blended[cells] += (strip - own[cells]) * (weight / total_weight[cells[-2:]])
    return blended


def _estimate(function: Callable, raw: Any, halo: Box, kept: Box, *context: Any) -> np.ndarray:
    release_memory()
    return np.ascontiguousarray(function(raw, halo, *context)[kept.within(halo)])


def _finish(function: Callable, estimate: Any, raw: Any, dtype: np.dtype, *context: Any) -> Any:
    return function(estimate, raw, *context).astype(dtype, copy=False)


def unchanged(estimate: np.ndarray, *_: Any) -> np.ndarray:
    """The ``finish`` of a result that needs none."""
    return estimate


def expand(
    graph: Graph,
    tiles: Tiles,
    estimate: Callable[..., np.ndarray],
    finish: Callable[..., np.ndarray],
    context: Callable[[slice], Sequence[Any]],
    *,
    n_outputs: int,
    dtype: np.dtype,
    reads: bool = True,
    progress: bool | None = False,
) -> Any:
    """An array of shape (output, time, species, row, column), lazy if ``graph`` is.

    The outputs are the quantities computed together, such as a value and its standard error.
    ``estimate(raw, box, *context(steps))`` gives all of them on a tile with its halo, from a `Raw`.
    Then ``finish(blended, values, *context(steps))`` gives them on the tile alone. Unless the
    result ``reads`` the data, ``raw`` and ``values`` are None.
    """
    values = tiles.cube.values
    if not graph.lazy:
        size = n_outputs * values.size * dtype.itemsize
        require_memory(size, "The result", "Chunk the input, as with .chunk(), for a lazy result.")
    blocks = {
        (0, slab, 0, *position): graph.add(_finish, finish, blended, raw, dtype, *shared)
        for (slab, *position), (blended, raw, shared) in estimate_tiles(
            graph, tiles, estimate, context, reads
        ).items()
    }
    steps, rows, columns = (edges.tolist() for edges in tiles.edges)
    return graph.array(
        blocks, [[0, n_outputs], steps, [0, values.shape[1]], rows, columns], dtype, progress
    )


class EstimatedTile(NamedTuple):
    """The tasks of one tile's interior: its ``blended`` estimate, its data, and its context."""

    blended: Ref
    raw: Ref | None
    shared: Sequence[Any]


def estimate_tiles(
    graph: Graph,
    tiles: Tiles,
    estimate: Callable[..., np.ndarray],
    context: Callable[[slice], Sequence[Any]],
    reads: bool,
) -> dict[tuple[int, ...], EstimatedTile]:
    """The first half of `expand`, by the position of each tile."""
    cube = tiles.cube
    # Slabs of steps take turns, so that no two neighbours wait on the same chunk.
    for_odd_slabs = cube.map_inputs(read_again) if reads and tiles.tiling.halo_steps else cube
    unblended = {}
    for index in sorted(tiles.interiors, key=tiles.region):
        interior = tiles.interiors[index]
        halo = tiles.with_halo(interior)
        reader = tiles.reader(index)
        source = for_odd_slabs if index[0] % 2 and reader is None else cube
        raw = read_raw(graph, source, halo, reader) if reads else None
        shared = context(halo.steps)
        with_margin = graph.add(
            _estimate, estimate, raw, halo, tiles.with_margin(interior), *shared, key=next_turn()
        )
        observed = graph.add(Raw.values_in, raw, interior) if reads else None
        unblended[index] = EstimatedTile(with_margin, observed, shared)
    blended = {index: unblended[index] for index in tiles.interiors}
    for index, interior in tiles.interiors.items():
        extents = [tiles.with_margin(interior)]
        strips = []
        for neighbour, extent in tiles.earlier_neighbours(index):
            extents.append(extent)
            strips.append(graph.add(_strip, unblended[neighbour].blended, extent, interior))
        if strips or extents[0] != interior:
            own = unblended[index].blended
            task = graph.add(_blend, interior, extents, tiles.halo, own, *strips)
            blended[index] = unblended[index]._replace(blended=task)
    return blended
