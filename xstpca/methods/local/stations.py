"""What the modes leave over at stations: the local field, and its calibrated kriging variance."""

from __future__ import annotations

import numpy as np

from xstpca._stored import stored
from xstpca.blocks.expand import Tiling
from xstpca.fields.gaussian import Observations, PointSupport
from xstpca.fields.stations import StationField
from xstpca.geometry.networks import coinciding
from xstpca.geometry.space import Space
from xstpca.layout.axes import Axes, Window
from xstpca.layout.cube import Block
from xstpca.methods.local.mean_baseline import MeanBaseline, NetworkMean
from xstpca.methods.modes import SCORE_HALO_STEPS, Correction, Modes, Remainder
from xstpca.validation.calibration import ErrorScale

# The values and the steps of a tile, which bound the memory of one task.
_TILE_VALUES = 2_000_000
_MOST_TILE_STEPS = 4096
# Gaps are calibrated in two groups: the station reports another species then (0), or none (1).
N_GAP_GROUPS = 2


def positions_of(space: Space) -> np.ndarray:
    return space.points() if space.located else np.zeros((space.size, 2))


@stored("station_remainder", in_file={"gap_scale": "in_gaps", "site_scale": "at_sites"})
class StationRemainder(Remainder):
    """The local `field`, or None, and what held-out values said about it.

    `noise` (species, station) is the residuals' variance, which serves without a field. `gain`
    (species, 1) weighs the field's correction in gaps. `gap_scale` calibrates the variance in gaps,
    and has two rows: for a station that reports another species at that time, and for one that
    does not. `site_scale` calibrates it at new sites. With a `network_mean`, the residuals are
    about that and not about the modes.
    """

    field: StationField | None
    noise: np.ndarray
    gain: np.ndarray
    gap_scale: ErrorScale
    site_scale: ErrorScale
    network_mean: NetworkMean | None = None

    def filling_modes(self, modes: Modes) -> Modes:
        return modes if self.network_mean is None else MeanBaseline(modes, self.network_mean)

    @property
    def reads_to_predict(self) -> bool:
        return self.field is not None

    def tiling(self, axes: Axes, with_std: bool) -> Tiling:
        if self.field is None and not with_std:
            return Tiling()
        halo = SCORE_HALO_STEPS if self.field is None else self.field.halo
        affordable_steps = _TILE_VALUES // (len(axes.species) * axes.space.size)
        steps = np.clip(affordable_steps, 2 * halo or 1, _MOST_TILE_STEPS)
        return Tiling(steps=int(steps), halo_steps=halo, whole_space=True)

    def fill(self, axes: Axes, residual: Block, with_std: bool) -> Correction:
        wanted = self.tiling(axes, with_std).wanted_gaps(axes, residual)
        correction, variance = self.estimate(axes, residual, wanted)
        if not with_std:
            return Correction(correction)
        gaps = np.isnan(residual.values)
        self.calibrate(variance, reports_nothing=gaps.all(axis=1, keepdims=True))
        if self.field is not None:
            np.copyto(variance, self.field.nugget[:, None], where=~gaps)
        return Correction(correction, np.sqrt(variance, out=variance))

    def calibrate(self, variance: np.ndarray, reports_nothing: np.ndarray) -> None:
        """Scale a `variance` in gaps, in place."""
        scale = self.gap_scale
        variance *= np.where(reports_nothing, scale.factor[1], scale.factor[0])
        variance += np.where(reports_nothing, scale.extra[1], scale.extra[0])

    def without_data(self, window: Window, drivers: np.ndarray) -> np.ndarray | float:
        if self.field is None:
            return 0.0
        return self.gain * self.field.effect_mean[:, np.argsort(self.field.order)[window.places]]

    def estimate(
        self, axes: Axes, residual: Block, wanted: np.ndarray
    ) -> tuple[np.ndarray | float, np.ndarray]:
        """The correction in the `wanted` gaps, and its variance before calibration."""
        if self.field is None:
            is_same_network = self.noise.shape[1] == axes.space.size
            places = residual.window.places
            noise = self.noise[:, places] if is_same_network else self._typical_noise
            return 0.0, np.broadcast_to(noise, wanted.shape).copy()
        support = PointSupport(positions_of(axes.space), axes.days[residual.window.steps])
        kriged = self.field.condition(
            Observations(residual.values, support, error_variance=residual.error_variance), wanted
        )
        assert kriged.variance is not None
        return np.multiply(kriged.mean, self.gain, out=kriged.mean), kriged.variance

    def predict(
        self, axes: Axes, residual: Block | None, at: Axes, variance: np.ndarray | None
    ) -> tuple[np.ndarray | float, np.ndarray]:
        correction: np.ndarray | float = 0.0
        if self.field is None or residual is None:
            local_variance = np.broadcast_to(self._typical_noise, at.shape)
        else:
            support = PointSupport(positions_of(axes.space), axes.days[residual.window.steps])
            targets = PointSupport(at.space.points(), at.days)
            kriged = self.field.condition(
                Observations(residual.values, support, error_variance=residual.error_variance),
                targets,
            )
            assert kriged.variance is not None
            on_station = coinciding(self.field.stations, targets.points) >= 0
            correction = kriged.mean * np.where(on_station, self.gain, 1)
            local_variance = kriged.variance
        total = local_variance if variance is None else local_variance + variance
        return correction, np.sqrt(self.site_scale.factor * total + self.site_scale.extra)

    @property
    def _typical_noise(self) -> np.ndarray:
        return self.noise.mean(axis=1, keepdims=True)
