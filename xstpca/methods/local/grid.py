"""What the modes leave over on a grid: each pixel's own detail, and the local field."""

from __future__ import annotations

from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy.spatial import KDTree

from xstpca._runtime import warn
from xstpca._stored import stored
from xstpca.blocks.expand import Tiling
from xstpca.fields.gaussian import (
    LatticeSupport,
    Observations,
)
from xstpca.fields.markov import MarkovField, time_links
from xstpca.geometry.grid import Grid
from xstpca.layout.axes import Axes, Window
from xstpca.layout.cube import Block
from xstpca.methods.local.pixel_detail import detail_values
from xstpca.methods.modes import Remainder
from xstpca.validation.error_features import FARTHEST, ErrorFeatures, GridErrors, situation

_TILE_STEPS, _MOST_HALO_STEPS = 16, 4
_TILE_SIDE, _MOST_HALO_SIDE = 330, 40


def warn_of_unconverged_field() -> None:
    warn(
        "The local field's solver did not converge, so values in some gaps are less exact than "
        "they could be. Check the data for wild values and the positions for faults, or pass "
        "local=False.",
        RuntimeWarning,
    )


def with_constant(drivers: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(drivers)), drivers])


@stored("grid-local-settings", in_file={"ridge": "doubt"})
class LocalSettings:
    """One variable's settings.

    ``ridge`` is the strength of the ridge on each pixel's detail. The field is
    fitted to residuals over the pixel's spread to the power ``evenness``. The regression on the
    other variables is scaled by ``coupling``.
    """

    field: MarkovField
    ridge: float = 1.0
    evenness: float = 0.5
    coupling: float = 1.0


class GridTile:
    """A window of the grid, with what depends on its geometry alone."""

    def __init__(self, axes: Axes, window: Window, area: float, spacing: float) -> None:
        self.axes, self.window, self.area = axes, window, area
        days = np.zeros(1) if axes.time is None else axes.time.days[window.steps]
        self.links = time_links(days, spacing)
        self.converged = True  # whether every solve on it has, since this was last set

    @cached_property
    def support(self) -> LatticeSupport:
        grid, window = self.axes.space, self.window
        assert isinstance(grid, Grid)
        lattice = grid.lattice(window.places, window.shape, self.axes.inside, self.area)
        return LatticeSupport(lattice, self.links)

    def field(self, settings: LocalSettings, anomaly: np.ndarray, spread: np.ndarray) -> np.ndarray:
        """The local field of ``anomaly`` (time, pixel)."""
        noise = spread.max() * (spread / spread.max()) ** settings.evenness
        kriged = settings.field.condition(Observations(anomaly[:, None], self.support, noise))
        if not kriged.converged:
            self.converged = False
        return kriged.mean[:, 0]

    def situation(self, anomalies: list[np.ndarray], k: int, spread: np.ndarray) -> ErrorFeatures:
        space, others = self.axes.space, [own for v, own in enumerate(anomalies) if v != k]
        company = sum((~np.isnan(own) / np.float32(len(others)) for own in others), np.zeros(1))
        wraps = space.periodic and self.window.shape[1] == space.shape[1]
        return situation(
            anomalies[k] / spread, self.window.shape, wraps, self.links, spread, company
        )


def borrowed(
    slopes: np.ndarray, anomalies: list[np.ndarray], fields: list[np.ndarray]
) -> np.ndarray:
    """The regression on the other variables, with their own fields standing in for their gaps."""
    total = np.zeros_like(fields[0])
    for slope, anomaly, field in zip(slopes, anomalies, fields, strict=True):
        if slope:
            total += np.float32(slope) * np.where(np.isnan(anomaly), field, anomaly)
    return total


@stored("grid-remainder")
class GridRemainder(Remainder):
    """``settings`` is None where there is no local field, and only errors are modelled.

    ``loadings[v]`` (driver, place) and ``spread[v]`` are variable v's ``Detail``. ``slopes[v]``
    regresses variable v on
    the others. ``area`` and ``spacing`` are those of the fitted data, which the settings refer to.
    ``bare`` (2, species) is the deviation of the modes alone, in units of the spread, with data at
    the step and without. ``seen_days`` are the times that have data, and ``seen`` the places.
    """

    dtype: ClassVar[type] = np.float32

    settings: tuple[LocalSettings, ...] | None
    loadings: tuple[np.ndarray, ...]
    spread: np.ndarray
    slopes: np.ndarray
    errors: tuple[GridErrors, ...]
    area: float
    spacing: float
    bare: np.ndarray
    seen_days: np.ndarray
    seen: np.ndarray

    def tiling(self, axes: Axes, with_std: bool) -> Tiling:
        if self.settings is None:
            return Tiling(_TILE_STEPS, 1, _TILE_SIDE, FARTHEST) if with_std else Tiling()
        fields = [own.field for own in self.settings]
        memory = max(field.steps_of_memory() for field in fields)
        side = int(np.clip(1.5 * max(field.range for field in fields), 24, _MOST_HALO_SIDE))
        steps = int(np.clip(np.ceil(2.5 * memory), 1, _MOST_HALO_STEPS))
        # Longer tiles waste less on halos, which only large grids notice.
        length = _TILE_STEPS + 8 * (axes.space.size > _TILE_SIDE**2)
        return Tiling(length, steps, int(_TILE_SIDE / len(fields) ** 0.5) + side // 2, side)

    def detail(self, window: Window, drivers: np.ndarray) -> np.ndarray:
        series = with_constant(drivers)
        return np.stack([detail_values(own[:, window.places], series) for own in self.loadings], 1)

    def fill(
        self, axes: Axes, residual: Block, with_std: bool
    ) -> tuple[np.ndarray | float, np.ndarray | None]:
        tile, places = (
            GridTile(axes, residual.window, self.area, self.spacing),
            residual.window.places,
        )
        spread = self.spread[:, places]
        anomalies = list(residual.values.swapaxes(0, 1))
        correction = 0.0 if self.settings is None else self._fields(tile, anomalies, spread)
        if not tile.converged:
            warn_of_unconverged_field()
        if not with_std:
            return correction, None
        cells = (tile.situation(anomalies, k, own) for k, own in enumerate(spread))
        return correction, np.stack(list(map(GridErrors.std, self.errors, cells)), axis=1)

    def _fields(
        self, tile: GridTile, anomalies: list[np.ndarray], spread: np.ndarray
    ) -> np.ndarray:
        every = list(enumerate(self.settings or ()))
        alone = [tile.field(own, anomalies[k], spread[k]) for k, own in every]
        fields = list(alone)
        for k, own in every:
            if own.coupling and self.slopes[k].any():
                known = borrowed(own.coupling * self.slopes[k], anomalies, alone)
                fields[k] = known + tile.field(own, anomalies[k] - known, spread[k])
        return np.stack(fields, axis=1)

    def predict(
        self, axes: Axes, residual: Block | None, at: Axes, variance: np.ndarray | None
    ) -> tuple[np.ndarray | float, np.ndarray]:
        """The nearest pixel's lasting offset. The field needs the data, which a model lacks."""
        places, tree = self._observed_places(axes)
        distance, nearest = tree.query(at.space.points())
        nearest, pixels = places[nearest], distance / np.sqrt(self.area)
        near = np.exp(-(pixels - 0.75).clip(0) / 8)
        recent = np.ones((1, 1, 1))
        if at.time is not None:
            after = np.searchsorted(self.seen_days, at.time.days).clip(max=len(self.seen_days) - 1)
            lag = np.abs(self.seen_days[[after, (after - 1).clip(0)]] - at.time.days).min(axis=0)
            recent = np.exp(-((lag / self.spacing) ** 2))[:, None, None]
        informed, blind = self.bare[:, :, None] * self.spread[:, nearest]
        std = np.sqrt(blind**2 + recent * near * (informed**2 - blind**2))
        return np.stack([own[0, nearest] for own in self.loadings]) * (pixels <= 0.75), std

    def _observed_places(self, axes: Axes) -> tuple[np.ndarray, KDTree]:
        if "_tree" not in vars(self):
            places = np.flatnonzero(self.seen)
            vars(self)["_tree"] = places, KDTree(axes.space.points(places), balanced_tree=False)
        found: tuple[np.ndarray, KDTree] = vars(self)["_tree"]
        return found
