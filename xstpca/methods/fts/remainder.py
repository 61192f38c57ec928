"""The remainder of `fts`, whose modes know their own error variance."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from xstpca.layout.cube import Block
from xstpca.methods.fit_data import FitData
from xstpca.methods.fts.baseline import TrendModes
from xstpca.methods.fts.modes import FtsModes
from xstpca.methods.local.station_fit import (
    calibrate_in_gaps,
    count_trials,
    fill_hidden,
    fit_uncalibrated,
    gap_holdouts,
    site_trials,
)
from xstpca.methods.modes import FittedRemainder, Modes
from xstpca.uncertainty.trials import Trials

# A fold of sites needs no refit here, and takes about this share of the time of one that does.
_SITE_FOLD_COST = 0.3


def fit_fts_remainder(fit_data: FitData, modes: FtsModes) -> FittedRemainder:
    """Nothing is fitted again: a few hidden values have no say in the shapes or the trends."""
    without = partial(_without, fit_data, modes)
    if fit_data.settings.local:
        remainder = fit_uncalibrated(fit_data, TrendModes(modes))
        remainder, trials = calibrate_in_gaps(remainder, fit_data, without)
    else:
        # Equation 6 of King et al. (2018): the noise variance, to add to that of the scores.
        noise = np.array([[shapes.scorer.noise] for shapes in modes.estimates.shapes])
        remainder = replace(fit_uncalibrated(fit_data, modes), noise=noise)
        in_gaps, in_outages = (
            [filled.trial(remainder) for filled in fill_hidden(remainder, fit_data, without, folds)]
            for folds in gap_holdouts(fit_data)
        )
        trials = Trials(in_gaps, in_outages, adjustment="nothing")
    at_sites = site_trials(remainder, fit_data, without, count_trials(fit_data, _SITE_FOLD_COST))
    return FittedRemainder(remainder, trials=replace(trials, at_sites=at_sites))


def _without(fit_data: FitData, modes: FtsModes, block: Block, hidden: np.ndarray) -> Modes:
    """A station that is hidden whole gets the trends of a new site."""
    sites = np.flatnonzero(hidden.all(axis=(0, 1)))
    if len(sites):
        estimates = modes.estimates
        trends = tuple(trends.without(estimates.stations, sites) for trends in estimates.trends)
        modes = replace(modes, estimates=replace(estimates, trends=trends))
    if fit_data.settings.local:
        return TrendModes(modes)
    kept = Block(np.where(hidden, np.nan, block.values), block.window)
    return modes.rescore(fit_data.axes, [(block.window, modes.summarise(fit_data.axes, kept))])
