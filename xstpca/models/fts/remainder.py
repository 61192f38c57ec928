"""The remainder of `fts`, whose modes know their own error variance."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from xstpca.layout.field import Block
from xstpca.models.fts.baseline import Baseline
from xstpca.models.fts.modes import FtsModes
from xstpca.models.modes import FittedRemainder
from xstpca.models.remainders.stations import (
    HeldOut,
    calibrated,
    expected_errors,
    hidden_gaps,
    in_gaps,
    uncalibrated,
)
from xstpca.models.study import Study


def fit_fts_remainder(study: Study, modes: FtsModes) -> FittedRemainder:
    """Nothing is fitted again: a few hidden values have no say in the shapes or the trends."""
    if not study.settings.local:
        return _bands(study, modes)
    baseline = Baseline(modes)
    local = uncalibrated(study, baseline)
    held = [in_gaps(local, study.axes, *trial, baseline) for trial in hidden_gaps(study)]
    local, diagnostics = calibrated(local, study, HeldOut.join(held))
    return FittedRemainder(local, {}, diagnostics)


def _bands(study: Study, modes: FtsModes) -> FittedRemainder:
    """Equation 6 of King et al. (2018): the noise variance, to add to that of the scores."""
    noise, held = np.array([[own.scorer.noise] for own in modes.core.shapes]), []
    for block, hidden in hidden_gaps(study):
        steps = block.window.steps
        axes, window = study.axes.during(steps), block.window.counted_from(steps.start)
        kept = Block(np.where(hidden, np.nan, block.values), window)
        again = modes.rescore(axes, [(window, modes.summarise(axes, kept))])
        residual = block.values - again.values(axes, window)
        variance = again.unseen_variance(axes, window) + noise
        held.append(HeldOut.of(hidden, 0, residual, 0.0, variance))
    remainder = replace(uncalibrated(study, modes), noise=noise)
    return FittedRemainder(remainder, {}, expected_errors(study, HeldOut.join(held)))
