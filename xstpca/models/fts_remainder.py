"""Error bars of `fts`, which knows how well each station's scores and trends are determined."""

from __future__ import annotations

import numpy as np

from xstpca._stored import stored
from xstpca.blocks.expand import Tiling
from xstpca.layout.axes import Axes
from xstpca.layout.field import Block
from xstpca.models.fts_baseline import Baseline, trend_variance
from xstpca.models.fts_modes import Core, FtsModes, read_clock
from xstpca.models.modes import FittedRemainder, Remainder
from xstpca.models.station_remainder import (
    HeldOut,
    StationRemainder,
    calibrated,
    expected_errors,
    hidden_gaps,
    in_gaps,
    uncalibrated,
)
from xstpca.models.study import Study
from xstpca.solvers.fts_sums import unit_bands


@stored("fts_bands")
class Bands(Remainder):
    """The pointwise bands of King et al. (2018), equation 6: the scores' error plus the noise."""

    core: Core

    def tiling(self, axes: Axes, with_std: bool) -> Tiling:
        # A score's error depends on all that was observed in its cycle.
        longest = int(np.bincount(read_clock(axes, self.core.period)[1].cycle).max())
        return Tiling(steps=max(2 * longest, 512), halo_steps=longest - 1)

    def fill(self, axes: Axes, residual: Block, with_std: bool) -> tuple[float, np.ndarray]:
        core, window = self.core, residual.window
        cycles, clock = read_clock(axes, core.period, window.steps)
        seen = np.packbits(np.isfinite(residual.values), axis=2)
        variance = np.empty(residual.values.shape)
        for k, sites in enumerate(core.at_stations(window.places)):
            bands = unit_bands(
                clock, seen[:, k], slice(0, len(cycles)), np.arange(len(window.places))
            )
            covariance = core.score_covariance(k, sites, cycles, bands)
            variance[:, k] = core.profile_variance(k, clock, covariance)
        return 0.0, self._with_noise(variance)

    def predict(
        self, axes: Axes, residual: Block | None, at: Axes, variance: np.ndarray | None
    ) -> tuple[float, np.ndarray]:
        assert variance is not None
        return 0.0, self._with_noise(variance)

    def _with_noise(self, variance: np.ndarray) -> np.ndarray:
        return np.sqrt(variance + np.array([[own.scorer.noise] for own in self.core.shapes]))


@stored("fts_local")
class AroundTrends(Remainder):
    """The local field around the `Baseline`, whose own error is added in gaps."""

    core: Core
    local: StationRemainder

    @property
    def reads_to_predict(self) -> bool:
        return True

    def tiling(self, axes: Axes, with_std: bool) -> Tiling:
        return self.local.tiling(axes, with_std)

    def fill(
        self, axes: Axes, residual: Block, with_std: bool
    ) -> tuple[np.ndarray | float, np.ndarray | None]:
        correction, std = self.local.fill(axes, residual, with_std)
        if std is None:
            return correction, None
        window = residual.window
        own = trend_variance(self.core, axes, window.steps, self.core.at_stations(window.places))
        return correction, np.sqrt(std**2 + own * np.isnan(residual.values))

    def predict(
        self, axes: Axes, residual: Block | None, at: Axes, variance: np.ndarray | None
    ) -> tuple[np.ndarray | float, np.ndarray]:
        return self.local.predict(axes, residual, at, variance)


def fit_fts_remainder(study: Study, modes: FtsModes) -> FittedRemainder:
    """Nothing is fitted again: a few hidden values have no say in the shapes or the trends."""
    axes = study.axes
    if study.settings.local:
        baseline = Baseline(modes)
        local = uncalibrated(study, baseline)
        held = [in_gaps(local, axes, *trial, baseline) for trial in hidden_gaps(study)]
        local, diagnostics = calibrated(local, study, HeldOut.join(held))
        return FittedRemainder(AroundTrends(modes.core, local), {}, diagnostics)
    bands, held = Bands(modes.core), []
    for block, hidden in hidden_gaps(study):
        kept = Block(np.where(hidden, np.nan, block.values), block.window)
        own_axes, steps = axes.during(block.window.steps), block.window.steps
        window = block.window.counted_from(steps.start)
        again = modes.rescore(own_axes, [(window, modes.summarise(axes, kept))])
        residual = block.values - again.values(own_axes, window)
        held.append(HeldOut.of(hidden, 0, residual, 0.0, bands.fill(axes, kept, True)[1] ** 2))
    return FittedRemainder(bands, {}, expected_errors(study, HeldOut.join(held)))
