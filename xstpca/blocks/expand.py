"""Evaluate a result tile by tile, with halos, and blend the tiles where they meet."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from xstpca._machine import require_memory
from xstpca._runtime import release_memory
from xstpca.blocks.graph import Graph, Ref
from xstpca.blocks.reading import Raw, block_edges, read_raw
from xstpca.blocks.sources import read_again
from xstpca.blocks.tiles import Box, boxes, even_edges
from xstpca.layout.axes import Axes
from xstpca.layout.cube import Block, Cube


@dataclass(frozen=True)
class Tiling:
    """How much of the data a result at one cell depends on.

    By default, that cell alone, and tiles follow the chunks. ``steps`` and ``side`` fix the most
    steps and the most rows or columns of a tile whatever the chunks, and the halos are read
    around it. Neighbours in space are blended over half of ``halo_side`` each way.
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


class Tiles:
    """The tiles of one cube under one ``Tiling``.

    The ``interiors`` cover the cube without overlap. A tile reads its interior and its halo, and
    keeps the estimate on its interior and its margin, the inner half of the halo in space.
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
        if tiling.side is not None:
            fits_in_space = np.prod(self.sides) <= (tiling.side + 2 * tiling.halo_side) ** 2
            self.edges[1:] = [
                even_edges(0, n, n if fits_in_space else tiling.side) for n in self.sides
            ]
        n_tiles_across = len(self.edges[2]) - 1
        self.wraps = cube.axes.space.periodic and n_tiles_across > 1
        self.interiors = dict(boxes(self.edges))

    def grown(self, box: Box, steps: int, side: int) -> Box:
        return box.grown(steps, side, (self.cube.values.shape[0], *self.sides), self.wraps)

    def with_halo(self, box: Box) -> Box:
        return self.grown(box, self.tiling.halo_steps, self.tiling.halo_side)

    def with_margin(self, box: Box) -> Box:
        return self.grown(box, 0, self.tiling.halo_side // 2)

    def neighbours(self, index: tuple[int, ...]) -> list[tuple[tuple[int, ...], Box]]:
        """The tiles whose margins may overlap this one, itself included, and where they lie."""
        if not self.tiling.halo_side:
            return [(index, self.interiors[index])]
        neighbours: list[tuple[tuple[int, ...], Box]] = []
        for down, right in product((-1, 0, 1), repeat=2):
            # Past either end of the columns lies the other end, one turn of the globe away.
            turns, column = divmod(index[2] + right, len(self.edges[2]) - 1)
            neighbour = index[0], index[1] + down, column
            if neighbour in self.interiors and (self.wraps or not turns):
                box = self.with_margin(self.interiors[neighbour])
                shift = turns * self.sides[1]
                columns = slice(box.columns.start + shift, box.columns.stop + shift)
                neighbours.append((neighbour, Box(box.steps, box.rows, columns)))
        return neighbours


def _overlap(a: Box, b: Box) -> Box:
    def common(p: slice, q: slice) -> slice:
        return slice(max(p.start, q.start), min(p.stop, q.stop))

    return Box(a.steps, common(a.rows, b.rows), common(a.columns, b.columns))


def _ramp(span: slice, margin: int) -> np.ndarray:
    """Weights that rise from 0 at either end to 1 two margins in, as the smoothstep 3r² − 2r³."""
    position = np.arange(span.stop - span.start) + 0.5
    rise = (np.minimum(position, position[::-1]) / (2 * margin)).clip(max=1)
    return (rise * rise * (3 - 2 * rise)).astype(np.float32)


def _blend(interior: Box, extents: list[Box], margin: int, *estimates: np.ndarray) -> np.ndarray:
    """A weighted mean of the tiles over ``interior``, each fading out towards its own edge."""
    central_extent = max(extents, key=lambda box: _area(_overlap(box, interior)))
    central = estimates[extents.index(central_extent)]
    n_rows = interior.rows.stop - interior.rows.start
    n_columns = interior.columns.stop - interior.columns.start
    total = np.zeros((*central.shape[:-2], n_rows, n_columns), central.dtype)
    weights = np.zeros((n_rows, n_columns), central.dtype)
    for box, estimate in zip(extents, estimates, strict=True):
        overlap = _overlap(box, interior)
        source = overlap.within(box)
        target = overlap.within(interior)
        weight = np.outer(_ramp(box.rows, margin), _ramp(box.columns, margin))[source[-2:]]
        total[target] += estimate[source] * weight
        weights[target[-2:]] += weight
    total /= weights
    return total


def _area(box: Box) -> int:
    return int((box.rows.stop - box.rows.start) * (box.columns.stop - box.columns.start))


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
    for index, interior in tiles.interiors.items():
        halo = tiles.with_halo(interior)
        source = for_odd_slabs if index[0] % 2 else cube
        raw = read_raw(graph, source, halo) if reads else None
        shared = context(halo.steps)
        with_margin = graph.add(
            _estimate, estimate, raw, halo, tiles.with_margin(interior), *shared
        )
        observed = graph.add(Raw.values_in, raw, interior) if reads else None
        unblended[index] = EstimatedTile(with_margin, observed, shared)
    blended = dict(unblended)
    for index, interior in tiles.interiors.items():
        neighbours, extents = zip(*tiles.neighbours(index), strict=True)
        if len(neighbours) > 1:
            margin = tiles.tiling.halo_side // 2
            overlapping = [unblended[neighbour].blended for neighbour in neighbours]
            task = graph.add(_blend, interior, list(extents), margin, *overlapping)
            blended[index] = unblended[index]._replace(blended=task)
    return blended
