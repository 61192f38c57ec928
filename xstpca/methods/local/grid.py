"""What the modes leave over on a grid: each pixel's detail, the local field, and error bars."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from xstpca._runtime import warn
from xstpca._stored import stored
from xstpca.blocks.expand import Tiling
from xstpca.fields.gaussian import LatticeSupport, Observations
from xstpca.fields.markov import MarkovField, time_links
from xstpca.geometry.dense import FARTHEST, ON_PIXEL_DISTANCE, DenseSpace, distance_codes
from xstpca.geometry.nearest_pixels import NearestPixels
from xstpca.geometry.tiled_maps import Maps
from xstpca.layout.axes import Axes, Window
from xstpca.layout.cube import Block
from xstpca.methods.local.grid_settings import LocalSettings
from xstpca.methods.local.grid_weights import OwnErrors
from xstpca.methods.local.pixel_detail import detail_values
from xstpca.methods.modes import Correction, Remainder
from xstpca.uncertainty.climatology import lag_to_nearest
from xstpca.validation.error_features import ErrorFeatures, ErrorRegression

# The steps and the pixels a side of a tile, which bound the memory of one solve.
_TILE_STEPS = 16
_TILE_SIDE = 330
# A tile's lattice takes about as much memory as so many steps.
_LATTICE_STEPS = 3
# Longer tiles waste less on halos, which only large grids notice.
_EXTRA_STEPS_ON_LARGE_GRID = 8
# A halo spans so many of the field's ranges, in space and in time. Like the limits below, these
# are judgements between seams in the result and cells that are solved for twice.
_HALO_RANGES_IN_SPACE = 1.5
_HALO_RANGES_IN_TIME = 2.5
_LEAST_HALO_SIDE = 24
_MOST_HALO_SIDE = 40
_MOST_HALO_STEPS = 4

# Off a pixel, what the data tell of a point fades by 1/e over so many pixels. A judgement.
_FADING_DISTANCE = 8

# Some steps of a tile: all, or those at ascending positions.
Steps = slice | np.ndarray
ALL_STEPS = slice(None)


def warn_of_unconverged_field() -> None:
    warn(
        "The local field's solver did not converge, so values in some gaps are less exact than "
        "they could be. Check the data for wild values and the positions for faults, or pass "
        "local=False.",
        RuntimeWarning,
    )


def steps_of_reach(field: MarkovField) -> int:
    """How many steps each way have a say in a step's field."""
    return max(1, int(np.ceil(_HALO_RANGES_IN_TIME * field.steps_of_memory())))


def with_constant(drivers: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(drivers)), drivers])


class UncoupledField(NamedTuple):
    """A variable's ``anomaly`` less its own errors, and its ``field`` without help from others."""

    anomaly: np.ndarray
    field: np.ndarray


class GridTile:
    """A window of a grid or of other dense places, with what depends on its geometry alone."""

    def __init__(self, axes: Axes, window: Window, pixel_area: float, step_spacing: float) -> None:
        assert isinstance(axes.space, DenseSpace)
        self.space = axes.space
        self.axes = axes
        self.window = window
        self.pixel_area = pixel_area
        days = np.zeros(1) if axes.time is None else axes.time.days[window.steps]
        self.time_links = time_links(days, step_spacing)
        self.converged = True  # whether every solve on it has, since this was last set

    @cached_property
    def support(self) -> LatticeSupport:
        window = self.window
        lattice = self.space.lattice(window.places, window.shape, self.axes.inside, self.pixel_area)
        return LatticeSupport(lattice, self.time_links)

    def krige(
        self,
        settings: LocalSettings,
        anomaly: np.ndarray,
        spread: np.ndarray,
        errors: OwnErrors | None = None,
        steps: Steps = ALL_STEPS,
    ) -> np.ndarray:
        """The local field of ``anomaly`` (time, pixel), which may have only some ``steps``."""
        support = self.support
        if not isinstance(steps, slice):
            links = self.time_links[steps[1:]] * (np.diff(steps) == 1)
            support = LatticeSupport(support.lattice, np.pad(links, 1))
        if errors is None:  # then only the ratios between pixels matter
            noise = spread.max() * (spread / spread.max()) ** settings.evenness
            error_variance = None
        else:
            noise = errors.nugget_std(settings, spread)
            error_variance = errors.variance[:, None]
        observations = Observations(anomaly[:, None], support, noise, error_variance)
        kriged = settings.field.condition(observations)
        if not kriged.converged:
            self.converged = False
        return kriged.mean[:, 0]

    def uncoupled(
        self,
        settings: LocalSettings,
        anomaly: np.ndarray,
        spread: np.ndarray,
        errors: OwnErrors | None,
    ) -> UncoupledField:
        """What the other variables are regressed on."""
        field = self.krige(settings, anomaly, spread, errors)
        if errors is not None:
            anomaly = errors.taken_off(anomaly, field, errors.nugget_std(settings, spread))
        return UncoupledField(anomaly, field)

    def error_features(
        self, anomalies: list[np.ndarray], variable: int, spread: np.ndarray
    ) -> ErrorFeatures:
        """Those of one ``variable``, from its ``spread`` and the ``anomalies`` of all variables."""
        places = self.window.places
        gaps = np.isnan(anomalies[variable])
        others = [~np.isnan(anomaly) for k, anomaly in enumerate(anomalies) if k != variable]
        if self.space.is_volume:
            others += self.space.beside_in_depth(~gaps, places)
        shares = (is_observed / np.float32(len(others)) for is_observed in others)
        share_of_others_observed = sum(shares, np.zeros(1))
        residual = anomalies[variable] / spread
        return ErrorFeatures.of(
            *self.space.values_and_differences(residual, places, self.window.shape),
            squared_distance=self.space.squared_pixels_to_data(gaps, places),
            time_links=self.time_links,
            spread=spread,
            share_of_others_observed=share_of_others_observed,
        )


def regression_on_others(slopes: np.ndarray, uncoupled: list[UncoupledField]) -> np.ndarray:
    """One variable's anomaly as the others predict it. Their fields stand in for their gaps."""
    total = np.zeros_like(uncoupled[0].field)
    for slope, (anomaly, field) in zip(slopes, uncoupled, strict=True):
        if slope:
            total += np.float32(slope) * np.where(np.isnan(anomaly), field, anomaly)
    return total


@stored(
    "grid-remainder",
    in_file={
        "error_regressions": "errors",
        "pixel_area": "area",
        "step_spacing": "spacing",
        "std_without_field": "bare",
        "observed_days": "seen_days",
        "is_observed": "seen",
    },
    maps=("loadings", "spread"),
)
class GridRemainder(Remainder):
    """The detail, the local field and the error bars of each variable on a grid.

    Attributes
    ----------
    settings
        By variable; None where there is no local field, and only errors are modelled.
    loadings, spread
        By variable, those of its ``PixelDetail``: shapes (driver, place) and (place,).
    slopes
        Row k regresses variable k on the others.
    error_regressions
        By variable, what gives the error bars of ``fill``.
    pixel_area, step_spacing
        Those of the fitted data, which the settings refer to.
    std_without_field
        What gives the error bars of ``predict``, shape (2, variable), in units of the spread: the
        deviation about the modes where the step has data, and where it has none.
    observed_days, is_observed
        The times that have data, and a mask of the places that do.
    score_halo
        Without a local field, the steps each way that error bars look at.
    median_spread
        By variable. Formats 1 and 2 leave it to be taken from the maps.
    """

    dtype: ClassVar[type] = np.float32

    settings: tuple[LocalSettings, ...] | None
    loadings: tuple[Maps, ...]
    spread: Maps
    slopes: np.ndarray
    error_regressions: tuple[ErrorRegression, ...]
    pixel_area: float
    step_spacing: float
    std_without_field: np.ndarray
    observed_days: np.ndarray
    is_observed: np.ndarray
    score_halo: int = 1
    median_spread: np.ndarray | None = None

    def tiling(self, axes: Axes, with_std: bool) -> Tiling:
        if self.settings is None:
            if not with_std:
                return Tiling()
            # Error bars look as far as the scores do, and as distances are told apart.
            return Tiling(_TILE_STEPS, self.score_halo, _TILE_SIDE, halo_side=FARTHEST)
        fields = [settings.field for settings in self.settings]
        space_range = max(field.range * field.anisotropy**0.5 for field in fields)
        wanted_side = _HALO_RANGES_IN_SPACE * space_range
        halo_side = int(np.clip(wanted_side, _LEAST_HALO_SIDE, _MOST_HALO_SIDE))
        halo_steps = min(max(map(steps_of_reach, fields)), _MOST_HALO_STEPS)
        is_large = axes.space.size > _TILE_SIDE**2
        steps = _TILE_STEPS + _EXTRA_STEPS_ON_LARGE_GRID * is_large
        # The variables share the cells of a tile, and a short record spends them on a wider one.
        share_of_steps = min(1, (axes.shape[0] + _LATTICE_STEPS) / _TILE_STEPS)
        side = int(_TILE_SIDE / (len(fields) * share_of_steps) ** 0.5) + halo_side // 2
        return Tiling(steps=steps, halo_steps=halo_steps, side=side, halo_side=halo_side)

    def detail(self, window: Window, drivers: np.ndarray) -> np.ndarray:
        drivers = with_constant(drivers)
        details = [detail_values(loadings[:, window.places], drivers) for loadings in self.loadings]
        return np.stack(details, axis=1)

    def relative_prior_std(self) -> Maps:
        return self.spread

    def for_new_data(self, days: np.ndarray, misfit: np.ndarray) -> GridRemainder:
        """Predictions have no field to take up what the modes miss of new data, so it is error."""
        std = np.maximum(self.std_without_field, misfit / self._typical_spread)
        return replace(self, observed_days=days, std_without_field=std)

    def fill(self, axes: Axes, residual: Block, with_std: bool) -> Correction:
        tile = GridTile(axes, residual.window, self.pixel_area, self.step_spacing)
        spread = self.spread[:, residual.window.places]
        # The caller has taken the detail off already.
        anomalies = list(residual.values.swapaxes(0, 1))
        correction = 0.0 if self.settings is None else self._local_fields(tile, residual, spread)
        if not tile.converged:
            warn_of_unconverged_field()
        if not with_std:
            return Correction(correction)
        return Correction(correction, *self.error_std(tile, anomalies, spread))

    def error_std(
        self, tile: GridTile, anomalies: list[np.ndarray], spread: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The error bars of a fill, shape (time, variable, pixel), and the distances to data.

        They come from a regression on held-out errors, since the Markov field has no variance.
        """
        stds = []
        distances = []
        for k, regression in enumerate(self.error_regressions):
            features = tile.error_features(anomalies, k, spread[k])
            stds.append(regression.std(features))
            distances.append(distance_codes(features.squared_distance))
        return np.stack(stds, axis=1), np.stack(distances, axis=1)

    @cached_property
    def _typical_spread(self) -> np.ndarray:
        if self.median_spread is not None:
            return self.median_spread
        return np.asarray(np.median(np.asarray(self.spread)[:, self.is_observed], axis=1))

    def _own_errors(self, residual: Block, variable: int) -> OwnErrors | None:
        if residual.error_variance is None:
            return None
        return OwnErrors(
            residual.error_variance[:, variable], float(self._typical_spread[variable])
        )

    def _local_fields(self, tile: GridTile, residual: Block, spread: np.ndarray) -> np.ndarray:
        """Krige each variable alone, then again what its regression on the others leaves."""
        numbered = list(enumerate(self.settings or ()))
        anomalies = residual.values.swapaxes(0, 1)
        errors = [self._own_errors(residual, k) for k, _ in numbered]
        uncoupled = [
            tile.uncoupled(settings, anomalies[k], spread[k], errors[k]) for k, settings in numbered
        ]
        fields = [field for _, field in uncoupled]
        for k, settings in numbered:
            if settings.coupling and self.slopes[k].any():
                explained = regression_on_others(settings.coupling * self.slopes[k], uncoupled)
                rest = anomalies[k] - explained
                fields[k] = explained + tile.krige(settings, rest, spread[k], errors[k])
        return np.stack(fields, axis=1)

    def predict(
        self, axes: Axes, residual: Block | None, at: Axes, variance: np.ndarray | None
    ) -> tuple[np.ndarray | float, np.ndarray]:
        """The nearest pixel's constant offset. The field needs the data, which a model lacks."""
        distance, nearest = self._observed_pixels(axes).nearest(at.space.points())
        assert isinstance(axes.space, DenseSpace)
        pixels_away = distance / axes.space.widths(nearest, np.sqrt(self.pixel_area))
        nearness_in_space = np.exp(-(pixels_away - ON_PIXEL_DISTANCE).clip(0) / _FADING_DISTANCE)
        nearness_in_time = self._nearness_in_time(at)
        std_near, std_far = self.std_without_field[:, :, None] * self.spread[:, nearest]
        std = np.sqrt(
            std_far**2 + nearness_in_time * nearness_in_space * (std_near**2 - std_far**2)
        )
        offsets = np.stack([loadings[0, nearest] for loadings in self.loadings])
        return offsets * (pixels_away <= ON_PIXEL_DISTANCE), std

    def _nearness_in_time(self, at: Axes) -> np.ndarray:
        """Shape (time, 1, 1): 1 at a time with data, and 1/e one usual step away from any."""
        if at.time is None:
            return np.ones((1, 1, 1))
        lag = lag_to_nearest(self.observed_days, at.time.days)
        return np.asarray(np.exp(-((lag / self.step_spacing) ** 2))[:, None, None])

    def _observed_pixels(self, axes: Axes) -> NearestPixels:
        """Cached beside the frozen fields."""
        if "_search" not in vars(self):
            vars(self)["_search"] = NearestPixels(axes.space, self.is_observed)
        search: NearestPixels = vars(self)["_search"]
        return search
