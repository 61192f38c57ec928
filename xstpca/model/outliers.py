"""``model.outliers``: each observation's score under the model's screen."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from xstpca.blocks.graph import Graph
from xstpca.blocks.reading import Raw, block_edges, read_raw
from xstpca.blocks.tiles import Box, boxes
from xstpca.layout.axes import Axes
from xstpca.layout.cube import Cube, maps_of, pretransformed
from xstpca.layout.scaling import Scaling


def _scores(raw: Raw, box: Box, context: tuple[Axes, Scaling]) -> np.ndarray:
    """Shape (2, time, species, row, column): the scores, and 1 at the outliers."""
    axes, scaling = context
    assert scaling.screen is not None
    window = raw.box.window(axes.space)
    block, n_invalid = pretransformed(raw.values, raw.errors, window, axes, scaling)
    scaling.raise_if_invalid(n_invalid, axes.species)
    outputs = np.empty((2, *block.values.shape), raw.values.dtype)
    for species, test in enumerate(scaling.screen.by_species):
        maps = maps_of(block, species, axes)
        outputs[0, :, species] = test.scores(maps)
        outputs[1, :, species] = test.outliers(maps)
    return outputs.reshape(2, *raw.values.shape)[box.within(raw.box)]


def outlier_scores(cube: Cube, progress: bool | None) -> tuple[Any, Any]:
    """The scores, and whether each value is an outlier. Both have the shape of the cube."""
    screen = cube.scaling.screen
    if screen is None:
        raise ValueError(
            "This model was saved by an earlier release, which did not look for outliers. "
            "Fit it again, as with data.stpca.fit(**model.params)."
        )
    # Read as for a robust fit, with the neighbours of each block.
    scaling = replace(cube.scaling, screen=replace(screen, drops_outliers=True), regression=None)
    cube = replace(cube, scaling=scaling)
    graph = Graph("outliers", cube.is_lazy)
    context = graph.share((cube.axes, scaling))
    edges = block_edges(cube)
    blocks = {
        (0, slab, 0, *position): graph.add(_scores, read_raw(graph, cube, box), box, context)
        for (slab, *position), box in boxes(edges)
    }
    steps, rows, columns = (axis_edges.tolist() for axis_edges in edges)
    all_edges = [[0, 2], steps, [0, cube.values.shape[1]], rows, columns]
    scores, is_outlier = graph.array(blocks, all_edges, cube.values.dtype, progress)
    return scores, is_outlier > 0
