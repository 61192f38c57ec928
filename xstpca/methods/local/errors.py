"""Learn the error model of a fit, from its remainder's trials and from its modes without data."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from xstpca.layout.axes import Axes
from xstpca.layout.cube import Block
from xstpca.methods.fit_data import FitData
from xstpca.methods.modes import SCORE_HALO_STEPS, FittedRemainder, Modes, Remainder
from xstpca.uncertainty.climatology import Climatology
from xstpca.uncertainty.fit import fit_error_model
from xstpca.uncertainty.trials import Trial


def with_error_model(
    fitted: FittedRemainder, fit_data: FitData, modes: Modes, climatology: Climatology
) -> FittedRemainder:
    """``modes`` are those that the remainder is added to."""
    assert fitted.trials is not None
    axes = fit_data.axes
    remainder = fitted.remainder
    error_model, figures = fit_error_model(
        axes,
        climatology,
        blind=[_blind_trial(axes, block, modes, remainder) for block in fit_data.sample],
        relative_std=None if fit_data.is_small else remainder.relative_prior_std(),
        trials=fitted.trials,
        reach=_reach(fit_data, modes, remainder),
        variance_in_time=fit_data.survey.variance_in_time,
        scale=fit_data.cube.scaling.scale,
    )
    diagnostics = fitted.diagnostics | figures
    return replace(fitted, diagnostics=diagnostics, trials=None, error_model=error_model)


def _blind_trial(axes: Axes, block: Block, modes: Modes, remainder: Remainder) -> Trial:
    """The errors of what would be filled in if the block, and all around it, were empty."""
    block_axes = axes.during(block.window.steps)
    window = block.window.counted_from(block.window.steps.start)
    blind = modes.without_data(block_axes)
    error = block.values - blind.values(block_axes, window)
    error -= remainder.without_data(window, blind.drivers(block_axes, window.steps))
    return Trial.of(block, np.isfinite(error), error, 1.0)


def _reach(fit_data: FitData, modes: Modes, remainder: Remainder) -> int:
    """The steps before and after a cell that its estimate draws on."""
    axes = fit_data.axes
    middle = axes.shape[0] // 2
    needed = modes.steps_needed(axes, slice(middle, middle + 1))
    of_scores = min(SCORE_HALO_STEPS, max(middle - needed.start, needed.stop - 1 - middle))
    if not fit_data.settings.local:
        return of_scores
    return max(of_scores, remainder.tiling(axes, with_std=True).halo_steps)
