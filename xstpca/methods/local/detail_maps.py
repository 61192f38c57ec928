"""The detail of every pixel of a grid, from one pass over the data. Tile by tile throughout."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xstpca.blocks.by_tile import over_tiles
from xstpca.blocks.reduce import Job
from xstpca.blocks.scratch import MapDraft, Piece
from xstpca.blocks.tiles import Box
from xstpca.geometry.tiled_maps import Maps
from xstpca.layout.axes import Axes
from xstpca.layout.cube import Block
from xstpca.methods.fit_data import FitData
from xstpca.methods.local.grid import with_constant
from xstpca.methods.local.grid_weights import Weighting, weights_of
from xstpca.methods.local.pixel_detail import (
    DetailPrior,
    PixelMoments,
    moments_by_variable,
    n_moments,
)
from xstpca.methods.modes import Detail, Modes

# Each driver costs a map of loadings, and moments with all others, so a large grid gets fewer.
_MOST_DRIVERS = 12
_MOST_DRIVERS_ON_LARGE_GRID = 8
_LARGE_GRID_PIXELS = 250_000
# A pixel's regression needs several steps for each of its drivers. A judgement.
_STEPS_PER_DRIVER = 3


def drivers_of(modes: Modes, axes: Axes, steps: slice) -> np.ndarray:
    """A constant and the leading drivers: no more than the record and the memory can carry."""
    n_steps, n_species, n_places = axes.shape
    is_large = n_species * n_places > _LARGE_GRID_PIXELS
    most_drivers = _MOST_DRIVERS_ON_LARGE_GRID if is_large else _MOST_DRIVERS
    n_drivers = min(most_drivers, n_steps // _STEPS_PER_DRIVER)
    return with_constant(modes.drivers(axes, steps)[:, :n_drivers])


@dataclass(frozen=True)
class _Residuals:
    """How a block's moments are taken. Without ``has_detail``, only the spread is wanted."""

    modes: Modes
    axes: Axes
    has_detail: bool
    weighting: Weighting | None
    units: np.ndarray

    def drivers(self, steps: slice) -> np.ndarray:
        return drivers_of(self.modes, self.axes, steps)[:, : None if self.has_detail else 1]

    def sums(self, block: Block) -> np.ndarray:
        """The `PixelMoments.sums` of one variable after another."""
        residual = self.modes.values(self.axes, block.window)
        np.subtract(block.values, residual, out=residual)
        weights = weights_of(block, self.weighting)
        moments = moments_by_variable(
            residual, self.drivers(block.window.steps), weights, self.units
        )
        return moments[0].sums if len(moments) == 1 else np.vstack([m.sums for m in moments])


def _block_sums(block: Block, residuals: _Residuals) -> tuple[None, np.ndarray]:
    return None, residuals.sums(block)


@dataclass(frozen=True)
class GridMoments:
    """The moments of all variables' residuals: at all pixels, or at the sorted ``places`` alone."""

    sums: Maps
    places: np.ndarray | None
    n_drivers: int
    units: np.ndarray

    @classmethod
    def of(cls, fit_data: FitData, modes: Modes, weighting: Weighting | None) -> GridMoments:
        """From all the data if the detail is to be fitted, and else from the sample."""
        axes = fit_data.axes
        units = fit_data.survey.scale
        local = fit_data.settings.local
        residuals = _Residuals(modes, axes, local, weighting, units)
        n_drivers = residuals.drivers(slice(0, 1)).shape[1]
        n_layers = len(units) * n_moments(n_drivers)
        if local and not fit_data.is_small:
            draft = MapDraft.of(n_layers, axes.space, np.float32, fit_data.cube.is_lazy)
            ((_, sums),) = fit_data.read(Job(_block_sums, (residuals,), maps=draft))
            return cls(sums, None, n_drivers, units)
        places = sampled_places(fit_data)
        sums = np.zeros((n_layers, len(places)), np.float32)
        for block in fit_data.sample:
            sums[:, np.searchsorted(places, block.window.places)] += residuals.sums(block)
        return cls(sums, places, n_drivers, units)

    def at(self, places: np.ndarray) -> list[PixelMoments]:
        """By variable."""
        if self.places is None:
            sums = self.sums[:, places]
        else:
            columns = np.searchsorted(self.places, places).clip(max=len(self.places) - 1)
            sums = self.sums[:, columns] * (self.places[columns] == places)
        by_variable = zip(
            np.split(np.ascontiguousarray(sums), len(self.units)), self.units, strict=True
        )
        return [PixelMoments(part, self.n_drivers, float(unit)) for part, unit in by_variable]


def sampled_places(fit_data: FitData) -> np.ndarray:
    return np.unique(np.concatenate([block.window.places for block in fit_data.sample]))


class DetailMaps(NamedTuple):
    """By variable: the ``detail``, the ``spread`` (variable, place), and its median."""

    detail: Detail
    spread: Maps
    typical_spread: np.ndarray


def fit_detail(fit_data: FitData, moments: GridMoments, ridges: Sequence[float]) -> DetailMaps:
    """Each variable under its ridge. What all pixels share comes from those of the sample."""
    axes = fit_data.axes
    is_lazy = fit_data.cube.is_lazy
    places = sampled_places(fit_data)
    sampled = moments.at(places)
    details, priors = zip(*map(PixelMoments.fit, sampled, ridges), strict=True)
    layers = [len(detail.loadings) for detail in details]
    drafts = [MapDraft.of(n, axes.space, np.float32, is_lazy) for n in (*layers, len(details))]
    by_tile = over_tiles(_fit_tile, axes.space, axes, moments, priors, drafts, is_lazy=is_lazy)
    *loadings, spread = (
        draft.finish([pieces[k] for pieces, _ in by_tile]) for k, draft in enumerate(drafts)
    )
    squares, weight = np.sum([sums for _, sums in by_tile], axis=0)
    has_data = fit_data.survey.seen[places] & axes.inside[places]
    counted = has_data if has_data.any() else slice(None)
    errors = [
        _standard_errors(of_variable, prior)
        for of_variable, prior in zip(sampled, priors, strict=True)
    ]
    return DetailMaps(
        Detail(tuple(loadings), squares / np.maximum(weight, np.finfo(float).tiny), tuple(errors)),
        spread,
        np.array([np.median(detail.spread[counted]) for detail in details]),
    )


def _fit_tile(
    box: Box,
    axes: Axes,
    moments: GridMoments,
    priors: Sequence[DetailPrior],
    drafts: Sequence[MapDraft],
) -> tuple[list[Piece], np.ndarray]:
    """A piece of each draft; and by variable, the detail's sum of squares and of weights."""
    places = box.window(axes.space).places
    by_variable = moments.at(places)
    details = list(map(PixelMoments.under, by_variable, priors))
    maps = [*(detail.loadings for detail in details), np.stack([d.spread for d in details])]
    weights = np.ones(len(places)) if axes.weights is None else axes.weights[places]
    sums = [[d.squares @ weights for d in details], [m.weight @ weights for m in by_variable]]
    pieces = [draft.put(box, values) for draft, values in zip(drafts, maps, strict=True)]
    return pieces, np.array(sums)


def _standard_errors(moments: PixelMoments, prior: DetailPrior) -> np.ndarray:
    """By driver, how much a typical pixel's loading would vary between records of this length."""
    if prior.ridges is None or not moments.count.any():
        return np.zeros(1)
    n_values = np.median(moments.count[moments.count > 0])
    return np.asarray(moments.unit * (prior.variance * n_values) ** 0.5 / (n_values + prior.ridges))
