"""Work on the maps of a grid, tile by tile, without reading the data."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from xstpca.blocks.graph import Graph
from xstpca.blocks.tiles import Box, boxes, even_edges
from xstpca.geometry import space as spaces
from xstpca.geometry.space import Space
from xstpca.geometry.tiled_maps import Maps, TiledMaps
from xstpca.layout.axes import Part

# Twice as wide as high, since work goes along the rows.
_TILE_ASPECT = 2


def _tile_edges(space: Space) -> list[np.ndarray]:
    n_columns = space.width
    if not space.is_small:
        n_columns = min(n_columns, int((_TILE_ASPECT * spaces.BAND_PLACES) ** 0.5))
    rows = even_edges(0, space.shape[0], spaces.BAND_PLACES // n_columns)
    return [np.arange(2), rows, even_edges(0, space.width, n_columns)]


def _on_tile(function: Callable[..., Any], box: Box, shared: tuple[Any, ...]) -> Any:
    return function(box, *shared)


def over_tiles(
    function: Callable[..., Any], space: Space, *shared: Any, is_lazy: bool
) -> list[Any]:
    """``function(box, *shared)`` for each tile; on any cluster, if the data are lazy."""
    tiles = [box for _, box in boxes(_tile_edges(space))]
    graph = Graph("mapping", is_lazy and len(tiles) > 1)
    sent = graph.share(shared)
    results: list[Any] = graph.compute(
        graph.collect([graph.add(_on_tile, function, box, sent) for box in tiles])
    )
    return results


def _of_band(part_at: Callable[[np.ndarray], Part], band: slice, dtype: np.dtype) -> np.ndarray:
    return part_at(np.arange(band.start, band.stop)).values.astype(dtype)


def lazy_part(part_at: Callable[[np.ndarray], Part], space: Space, dtype: np.dtype) -> Part:
    """What ``part_at(places)`` gives for all places, in a chunk for each band of rows."""
    like = part_at(np.zeros(1, int))
    if "place" not in like.roles:
        return like
    graph = Graph("maps", lazy=True)
    sent = graph.share(part_at, alone=True)
    bands = space.bands()
    place_axis = like.roles.index("place")
    edges = [[0, size] for size in like.values.shape]
    edges[place_axis] = [0, *(band.stop for band in bands)]
    blocks = {
        tuple(k * (axis == place_axis) for axis in range(len(edges))): graph.add(
            _of_band, sent, band, dtype
        )
        for k, band in enumerate(bands)
    }
    return replace(like, values=graph.array(blocks, edges, dtype))


def _read_tile(maps: Maps, grid_shape: tuple[int, ...], box: Box) -> np.ndarray:
    if isinstance(maps, TiledMaps):
        return maps.read(box.rows, box.columns)
    return maps.reshape(-1, *grid_shape)[:, box.rows, box.columns]


def lazy_maps(maps: Maps, grid_shape: tuple[int, ...], unit: int) -> Any:
    """A dask array (layer, row, column), in chunks whose sides are multiples of ``unit``."""
    side = unit * max(1, round(spaces.BAND_PLACES**0.5 / unit))
    edges = [np.array([0, len(maps)]), *(np.append(range(0, n, side), n) for n in grid_shape)]
    graph = Graph("maps", lazy=True)
    sent = graph.share(maps)
    blocks = {index: graph.add(_read_tile, sent, grid_shape, box) for index, box in boxes(edges)}
    return graph.array(blocks, [axis.tolist() for axis in edges], maps.dtype)
