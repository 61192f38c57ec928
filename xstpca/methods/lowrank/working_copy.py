"""The working copy that the iterative methods run on. It is read once, and stays where it lands."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xstpca._machine import require_memory
from xstpca.blocks.reduce import Job, Store
from xstpca.blocks.schedulers import active_client
from xstpca.blocks.tiles import even_edges
from xstpca.layout.axes import Window
from xstpca.layout.cube import Block, Cube
from xstpca.methods.completion.tiles import RowTile, TiledMatrix
from xstpca.methods.fit_data import FitData
from xstpca.methods.lowrank.matrix import Unfolding
from xstpca.validation.holdout import Holdout

# A value, its residual of this round and the last, and the masks of a validation fold.
_BYTES_PER_VALUE = 27
_TILE_VALUES, _LEAST_UNITS = 1_000_000, 32


@dataclass(frozen=True)
class _Origin:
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
        firsts = dict(zip(edges, np.cumsum([0, *map(len, rows)]).tolist(), strict=True))
        return cls(unfolding, TiledMatrix.of(tiles.map(_placed, firsts)), np.concatenate(rows))

    def split(self, holdout: Holdout) -> tuple[TiledMatrix, TiledMatrix]:
        """The values that a fold leaves, and those it hides."""
        kept, hidden = (
            TiledMatrix.of(self.matrix.tiles.map(_part, self.unfolding, holdout, own))
            for own in (False, True)
        )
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
    workers = client.run(_worker_memory).values()
    if workers and all(workers) and size > 0.8 * sum(workers):
        raise MemoryError(
            f"{what} needs about {size / 1e9:,.1f} GB of memory, and the workers have "
            f"{sum(workers) / 1e9:,.1f} GB. {remedy}"
        )


def _worker_memory(dask_worker: Any) -> int | None:
    limit: int | None = dask_worker.memory_manager.memory_limit
    return limit


def _tile(block: Block, unfolding: Unfolding) -> RowTile:
    values, observed = unfolding.values(block)
    rows, filled = unfolding.rows(block.window), np.asarray(observed.any(axis=1))
    if unfolding.by_species and not filled.all():
        values, observed, rows, filled = (own[filled] for own in (values, observed, rows, filled))
    weights = unfolding.row_weights(rows) * filled
    return RowTile(values, observed, weights, origin=_Origin(block.window.steps, rows))


def _rows(tile: RowTile) -> np.ndarray:
    return np.asarray(tile.origin.rows)


def _placed(tile: RowTile, firsts: dict[int, int]) -> RowTile:
    return replace(tile, first=firsts[tile.origin.steps.start])


def _part(tile: RowTile, unfolding: Unfolding, holdout: Holdout, hidden: bool) -> RowTile:
    window: Window = replace(unfolding.axes.whole(), steps=tile.origin.steps)
    cells = unfolding.arrange(holdout.hidden(unfolding.axes, window), window)
    return tile.keeping(cells[np.searchsorted(unfolding.rows(window), tile.origin.rows)] == hidden)
