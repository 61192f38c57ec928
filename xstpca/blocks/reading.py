"""Read one box of a cube within a graph, and bring it to the working scale."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import dask
import numpy as np

from xstpca.blocks.graph import Graph, Ref
from xstpca.blocks.tiles import LEAST_GRID_STEPS, Box, natural_edges
from xstpca.layout.axes import Axes, Window
from xstpca.layout.cube import Block, Cube, maps_of, pretransformed
from xstpca.layout.scaling import Scaling


@dataclass(frozen=True)
class Raw:
    """The arrays of a `Cube` within ``box``."""

    box: Box
    values: np.ndarray
    covariates: np.ndarray | None
    errors: np.ndarray | None

    def values_in(self, box: Box) -> np.ndarray:
        """A copy where that is a part, so that the rest can be freed."""
        return self.values if box == self.box else self.values[box.within(self.box)].copy()

    def offset(self, box: Box, scaling: Scaling) -> np.ndarray | None:
        """The covariates' effect on the working scale, shape (time, species, place)."""
        if self.covariates is None:
            return None
        return scaling.offset(self.covariates[box.within(self.box)])

    def block(self, box: Box, axes: Axes, scaling: Scaling) -> tuple[Block, np.ndarray]:
        """A block in fresh memory, and the counts for ``Scaling.raise_if_invalid``."""
        window = self.box.window(axes.space)
        block, n_invalid = pretransformed(self.values, self.errors, window, axes, scaling)
        if scaling.screen is not None and scaling.screen.drops_outliers:
            for species, test in enumerate(scaling.screen.by_species):
                block.values[:, species][test.outliers(maps_of(block, species, axes))] = np.nan
        if box != self.box:
            variance = block.error_variance
            variance = None if variance is None else self.cropped(variance, box)
            block = Block(self.cropped(block.values, box), box.window(axes.space), variance)
        block.divide(scaling.scale)
        if (offset := self.offset(box, scaling)) is not None:
            np.subtract(block.values, offset, out=block.values)
        return block, n_invalid

    def cropped(self, array: np.ndarray, box: Box) -> np.ndarray:
        """The part within ``box`` of an array (time, species, place) over all that was read."""
        part = array.reshape(self.values.shape)[box.within(self.box)]
        return part.reshape(*part.shape[:2], -1)


def _screens(cube: Cube) -> bool:
    return cube.scaling.screen is not None and cube.scaling.screen.drops_outliers


def block_edges(
    cube: Cube,
    step_edges: Sequence[int] | None = None,
    whole_space: bool = False,
    least_steps: int = LEAST_GRID_STEPS,
) -> list[np.ndarray]:
    """The `natural_edges` for `read_raw`. Stations are screened all together."""
    whole_space |= _screens(cube) and not cube.axes.space.is_dense
    return natural_edges(cube.values, step_edges, whole_space, least_steps)


def with_screen_reach(box: Box, cube: Cube) -> Box:
    """``box`` and all that the outlier scores of its cells depend on."""
    assert cube.scaling.screen is not None
    space = cube.axes.space
    n_steps, _, n_rows, n_columns = cube.values.shape
    steps, side = cube.scaling.screen.reach(space)
    return box.grown(steps, space.reach(side), (n_steps, n_rows, n_columns), space.periodic)


def read_raw(graph: Graph, cube: Cube, box: Box, reader: Hashable = None) -> Ref:
    """The task of a `Raw` from which the block of ``box`` can be made. See `Graph.read`."""
    if _screens(cube):
        box = with_screen_reach(box, cube)
    covariates = None if cube.scaling.regression is None else cube.covariates
    arrays = [
        None if array is None else graph.read(array, box.index(array.shape[1]), reader)
        for array in (cube.values, covariates, cube.errors)
    ]
    return graph.add(Raw, box, *arrays)


def read_windows(array: Any, windows: Sequence[Window]) -> list[np.ndarray]:
    """Of an array (time, layer, row, column), the part (time, layer, place) in each window."""
    _, n_layers, _, width = array.shape
    boxes = [Box.of(window, width) for window in windows]
    parts = dask.compute(*(array[box.index(n_layers)] for box in boxes))
    return [
        part.reshape(*part.shape[:2], -1).take(box.positions(window.places, width), 2).astype(float)
        for part, box, window in zip(parts, boxes, windows, strict=True)
    ]
