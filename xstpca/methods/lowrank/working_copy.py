"""The working copy that the iterative methods run on. It is read once, and stays where it lands."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xstpca._machine import require_memory
from xstpca.blocks.reduce import Job
from xstpca.blocks.schedulers import active_client
from xstpca.blocks.store import Store
from xstpca.blocks.tiles import even_edges
from xstpca.layout.axes import Window
from xstpca.layout.cube import Block, Cube
from xstpca.methods.completion.tiles import RowTile, TiledMatrix
from xstpca.methods.fit_data import FitData
from xstpca.methods.lowrank.matrix import Unfolding
from xstpca.validation.holdout import Holdout

# A value, its residual of this round and the last, and the masks of a validation fold.
_BYTES_PER_VALUE = 27
# The size of a tile, which is the work of one task: a judgement.
_TILE_VALUES = 1_000_000
# Each tile returns sums for every column, so a tile of long rows holds at least this many.
_LEAST_UNITS = 32
# The copy may take this share of the workers' memory, which leaves them room to compute.
_USABLE_MEMORY = 0.8


@dataclass(frozen=True)
class _TileOrigin:
    """A tile's steps, and which rows of the unfolding it kept."""

    steps: slice
    rows: np.ndarray


@dataclass(frozen=True)
class WorkingCopy:
    """``rows`` places each row of ``matrix`` in the unfolding, which may have more."""

    unfolding: Unfolding
    matrix: TiledMatrix
    rows: np.ndarray

    @classmethod
    def read(cls, fit_data: FitData, unfolding: Unfolding) -> WorkingCopy:
        n_steps, n_species, n_places = unfolding.axes.shape
        n_phases = unfolding.n_phases
        length = _TILE_VALUES // (n_phases * n_species * n_places)
        length = max(length, 1 if unfolding.by_species else _LEAST_UNITS)
        edges = (even_edges(0, n_steps // n_phases, length) * n_phases).tolist()
        tiles: Store
        (tiles,) = fit_data.read(
            Job(_tile, (unfolding,), keep=True), step_edges=edges, whole_space=True
        )
        rows = tiles.gather(_rows)
        row_edges = np.cumsum([0, *map(len, rows)]).tolist()
        first_row_by_step = dict(zip(edges, row_edges, strict=True))
        matrix = TiledMatrix.of(tiles.map(_placed, first_row_by_step))
        return cls(unfolding, matrix, np.concatenate(rows))

    def split(self, holdout: Holdout) -> tuple[TiledMatrix, TiledMatrix]:
        """The values that a fold leaves, and those it hides."""
        tiles = self.matrix.tiles
        kept = TiledMatrix.of(tiles.map(_masked, self.unfolding, holdout, False))
        hidden = TiledMatrix.of(tiles.map(_masked, self.unfolding, holdout, True))
        return kept, hidden


def require_room_for_copy(cube: Cube, method: str) -> None:
    """Refuse data whose working copy cannot fit. An unknown domain counts as all places."""
    n_steps, n_species, _ = cube.axes.shape
    size = float(_BYTES_PER_VALUE) * n_steps * n_species * int(cube.axes.inside.sum())
    what = f'method="{method}" iterates on a working copy of the data, which'
    other = "smc" if n_species > 1 else "fpca"
    remedy = f'Use method="{other}", which streams; or pass a mask, or a smaller selection.'
    client = active_client() if cube.is_lazy else None
    if client is None:
        return require_memory(size, what, remedy)
    limits = client.run(_worker_memory).values()
    if limits and all(limits) and size > _USABLE_MEMORY * sum(limits):
        raise MemoryError(
            f"{what} needs about {size / 1e9:,.1f} GB of memory, and the workers have "
            f"{sum(limits) / 1e9:,.1f} GB. {remedy}"
        )


def _worker_memory(dask_worker: Any) -> int | None:
    limit: int | None = dask_worker.memory_manager.memory_limit
    return limit


def _tile(block: Block, unfolding: Unfolding) -> RowTile:
    values, observed = unfolding.values(block)
    rows = unfolding.rows(block.window)
    has_values = np.asarray(observed.any(axis=1))
    if unfolding.by_species and not has_values.all():
        values = values[has_values]
        observed = observed[has_values]
        rows = rows[has_values]
        has_values = has_values[has_values]
    weights = unfolding.row_weights(rows) * has_values
    return RowTile(values, observed, weights, origin=_TileOrigin(block.window.steps, rows))


def _rows(tile: RowTile) -> np.ndarray:
    return np.asarray(tile.origin.rows)


def _placed(tile: RowTile, first_row_by_step: dict[int, int]) -> RowTile:
    return replace(tile, first=first_row_by_step[tile.origin.steps.start])


def _masked(tile: RowTile, unfolding: Unfolding, holdout: Holdout, hidden: bool) -> RowTile:
    """The tile with only the values that the fold hides or, unless ``hidden``, those it leaves."""
    window: Window = replace(unfolding.axes.whole(), steps=tile.origin.steps)
    cells = unfolding.arrange(holdout.hidden(unfolding.axes, window), window)
    tile_rows = np.searchsorted(unfolding.rows(window), tile.origin.rows)
    return tile.keeping(cells[tile_rows] == hidden)
