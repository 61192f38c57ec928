"""What the modes leave over on a grid: a lasting offset at each pixel, and the local field."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from xstpca._stored import stored
from xstpca.blocks.expand import Tiling
from xstpca.layout.axes import Axes, Window
from xstpca.layout.field import Block
from xstpca.models.modes import Remainder
from xstpca.spatial.grid_errors import FARTHEST, GridErrors, Situation, situation
from xstpca.spatial.grid_field import GridField, conditional_mean, time_links
from xstpca.spatial.lattice import Lattice, lattice_of

# A pixel's spread counts as much as its variable's once it rests on this many values.
_SPREAD_PRIOR = 12
_TILE_STEPS, _MOST_HALO_STEPS = 16, 5


def moments(residual: np.ndarray) -> np.ndarray:
    """The count, sum and sum of squares over time, shape (3, species, place)."""
    seen = ~np.isnan(residual)
    filled = np.where(seen, residual, 0)
    return np.stack(
        [seen.sum(axis=0), filled.sum(axis=0), np.einsum("tvp,tvp->vp", filled, filled)]
    )


@stored("grid-local-settings")
class LocalSettings:
    """One variable's settings.

    A pixel's offset is the sum of its residuals over their count plus ``doubt``. The field is
    fitted to residuals over the pixel's spread to the power ``evenness``. The regression on the
    other variables is scaled by ``coupling``.
    """

    field: GridField
    doubt: float = 10.0
    evenness: float = 0.5
    coupling: float = 1.0


@dataclass(frozen=True)
class PixelScale:
    """One variable's ``offset`` and ``spread`` by pixel."""

    offset: np.ndarray
    spread: np.ndarray

    @classmethod
    def of(cls, own: np.ndarray, doubt: float) -> PixelScale:
        count, total, squares = own
        offset = total / (count + doubt)
        squares = (squares - 2 * offset * total + count * offset**2).clip(0)
        usual = squares.sum() / max(1, count.sum()) + 1e-60
        variance = (squares + _SPREAD_PRIOR * usual) / (count + _SPREAD_PRIOR)
        # Where a pixel is seldom seen, its own mean is in doubt too.
        return cls(offset, np.sqrt(variance * (1 + 2 / (count + 1))))


class Tile:
    """A window of the grid, with what depends on its geometry alone."""

    def __init__(self, axes: Axes, window: Window, area: float, spacing: float) -> None:
        self.axes, self.window, self.area = axes, window, area
        days = np.zeros(1) if axes.time is None else axes.time.days[window.steps]
        self.links = time_links(days, spacing)

    @cached_property
    def lattice(self) -> Lattice:
        return lattice_of(self.axes.space, self.window, self.axes.inside, self.area)

    def field(
        self, settings: LocalSettings, anomaly: np.ndarray, spread: np.ndarray, tolerance: float
    ) -> np.ndarray:
        """The local field of ``anomaly`` (time, pixel)."""
        inside, result = self.lattice.inside, np.zeros(anomaly.shape, np.float32)
        if inside.any():
            gain = ((spread[inside] / spread.max()) ** settings.evenness).astype(np.float32)[
                :, None
            ]
            values = np.ascontiguousarray(anomaly.T[inside]) / gain
            field = conditional_mean(settings.field, self.lattice, self.links, values, tolerance)
            result.T[inside] = field * gain
        return result

    def situation(self, anomalies: list[np.ndarray], k: int, spread: np.ndarray) -> Situation:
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

    ``offset`` and ``spread`` have shape (species, place). ``slopes[v]`` regresses variable v on
    the others. ``area`` and ``spacing`` are those of the fitted data, which the settings refer to.
    ``bare`` (2, species) is the deviation of the modes alone, in units of the spread, with data at
    the step and without. ``seen_days`` are the times that have data, and ``seen`` the places.
    """

    settings: tuple[LocalSettings, ...] | None
    offset: np.ndarray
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
            return Tiling(_TILE_STEPS, 1, 384, FARTHEST) if with_std else Tiling()
        fields = [own.field for own in self.settings]
        memory = max(field.steps_of_memory() for field in fields)
        side = int(np.clip(2 * max(field.reach for field in fields), 32, FARTHEST))
        steps = int(np.clip(np.ceil(2.5 * memory), 1, _MOST_HALO_STEPS))
        return Tiling(_TILE_STEPS, steps, max(256, int(5.5 * side)), side)

    def fill(
        self, axes: Axes, residual: Block, with_std: bool
    ) -> tuple[np.ndarray | float, np.ndarray | None]:
        tile, places = Tile(axes, residual.window, self.area, self.spacing), residual.window.places
        offset, spread = self.offset[:, places], self.spread[:, places]
        anomalies = [residual.values[:, k].astype(np.float32) - own for k, own in enumerate(offset)]
        std = None
        if with_std:
            cells = (tile.situation(anomalies, k, own) for k, own in enumerate(spread))
            std = np.stack([e.std(own) for e, own in zip(self.errors, cells, strict=True)], axis=1)
        if self.settings is None:
            return 0.0, std
        alone = [tile.field(s, anomalies[k], spread[k], 3e-3) for k, s in enumerate(self.settings)]
        fields = list(alone)
        for k, settings in enumerate(self.settings):
            if settings.coupling and self.slopes[k].any():
                known = borrowed(settings.coupling * self.slopes[k], anomalies, alone)
                fields[k] = known + tile.field(settings, anomalies[k] - known, spread[k], 3e-3)
        return np.stack(fields, axis=1) + offset, std

    def predict(
        self, axes: Axes, residual: Block | None, at: Axes, variance: np.ndarray | None
    ) -> tuple[np.ndarray | float, np.ndarray]:
        """The nearest pixel's offset. The field itself needs the data, which a model lacks."""
        places, tree = self._observed_places(axes)
        distance, nearest = tree.query(at.space.points())
        nearest, pixels = places[nearest], distance / np.sqrt(self.area)
        near = np.exp(-(pixels - 0.75).clip(0) / 8)
        recent = np.ones((1, 1, 1))
        if at.time is not None:
            after = np.searchsorted(self.seen_days, at.time.days).clip(max=len(self.seen_days) - 1)
            lag = np.abs(self.seen_days[[after, (after - 1).clip(0)]] - at.time.days).min(axis=0)
            recent = np.exp(-lag / self.spacing)[:, None, None]
        informed, blind = self.bare[:, :, None] * self.spread[:, nearest]
        std = np.sqrt(blind**2 + recent * near * (informed**2 - blind**2))
        return self.offset[:, nearest] * (pixels <= 0.75), std

    def _observed_places(self, axes: Axes) -> tuple[np.ndarray, KDTree]:
        if "_tree" not in vars(self):
            places = np.flatnonzero(self.seen)
            vars(self)["_tree"] = places, KDTree(axes.space.points(places), balanced_tree=False)
        found: tuple[np.ndarray, KDTree] = vars(self)["_tree"]
        return found
