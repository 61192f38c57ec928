"""The remainder of `fts`, whose modes know their own error variance."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from xstpca.layout.cube import Block
from xstpca.methods.fit_data import FitData
from xstpca.methods.fts.baseline import TrendModes
from xstpca.methods.fts.modes import FtsModes
from xstpca.methods.local.stations import (
    calibrate_in_gaps,
    errors_to_expect,
    fit_uncalibrated,
    held_out_in_gaps,
    hidden_gaps,
)
from xstpca.methods.modes import FittedRemainder
from xstpca.validation.calibration import HeldOut


def fit_fts_remainder(fit_data: FitData, modes: FtsModes) -> FittedRemainder:
    """Nothing is fitted again: a few hidden values have no say in the shapes or the trends."""
    if not fit_data.settings.local:
        return _noise_only(fit_data, modes)
    baseline = TrendModes(modes)
    remainder = fit_uncalibrated(fit_data, baseline)
    held_out = [
        held_out_in_gaps(remainder, fit_data.axes, block, hidden, baseline)
        for block, hidden in hidden_gaps(fit_data)
    ]
    remainder, diagnostics = calibrate_in_gaps(remainder, fit_data, HeldOut.join(held_out))
    return FittedRemainder(remainder, {}, diagnostics)


def _noise_only(fit_data: FitData, modes: FtsModes) -> FittedRemainder:
    """Equation 6 of King et al. (2018): the noise variance, to add to that of the scores."""
    noise = np.array([[shapes.scorer.noise] for shapes in modes.estimates.shapes])
    held_out = []
    for block, hidden in hidden_gaps(fit_data):
        steps = block.window.steps
        axes = fit_data.axes.during(steps)
        window = block.window.counted_from(steps.start)
        kept = Block(np.where(hidden, np.nan, block.values), window)
        rescored = modes.rescore(axes, [(window, modes.summarise(axes, kept))])
        residual = block.values - rescored.values(axes, window)
        variance = rescored.unseen_variance(axes, window) + noise
        held_out.append(HeldOut.at(hidden, residual=residual, variance=variance))
    remainder = replace(fit_uncalibrated(fit_data, modes), noise=noise)
    return FittedRemainder(remainder, {}, errors_to_expect(fit_data, HeldOut.join(held_out)))
