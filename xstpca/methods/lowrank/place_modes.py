"""When and how several species get a second fit, by place, for the gaps that they all share."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from xstpca.layout.cube import Block
from xstpca.methods.fit_data import FitData
from xstpca.methods.lowrank.modes import ModesByPlace, ModesBySpecies
from xstpca.methods.lowrank.options import DineofOptions, LowRankOptions, PcaOptions
from xstpca.methods.lowrank.two_way import TwoWayModes
from xstpca.methods.modes import Fitted

# Gaps in all species at once may err ten times as much as others, so at this share of the gaps
# they would double the squared error.
_SHARED_GAPS = 0.01
# Fewer steps leave no mode by place that could be validated.
_FEWEST_STEPS = 4

# (data, options, whether the features are species) -> the fit
FitOneWay = Callable[[FitData, Any, bool], Fitted]


def wants_place_modes(fit_data: FitData, options: LowRankOptions, fitted: Fitted) -> bool:
    axes = fit_data.axes
    survey = fit_data.survey
    steps = survey.by_step.any(axis=1)
    if steps.sum() < _FEWEST_STEPS:
        return False
    if options.place_modes != "auto":
        return bool(options.place_modes)
    if fit_data.settings.local and axes.covariates and not axes.space.is_dense:
        return False  # the field between stations must fit the scores that the covariates predict
    assert isinstance(fitted.modes, ModesBySpecies)
    empty_rows = ~fitted.modes.amplitudes[steps][:, survey.seen].any(axis=2)
    n_gaps = empty_rows.size * len(axes.species) - survey.by_step.sum()
    n_shared_gaps = empty_rows.sum() * len(axes.species)
    return bool(n_gaps > 0 and n_shared_gaps > _SHARED_GAPS * n_gaps)


def with_place_modes(
    fit_one_way: FitOneWay, fit_data: FitData, options: LowRankOptions, fitted: Fitted
) -> Fitted:
    """Fit again with time steps as the units, and all species side by side on one scale."""
    place_options: dict[str, Any] = {
        name: "auto" for name in ("penalty", "impute_modes") if hasattr(options, name)
    }
    if options.place_modes != "auto" and isinstance(options, PcaOptions):
        place_options["impute_modes"] = options.place_modes
    side_by_side = fit_data.standardized(n_modes=options.place_modes)
    by_place = fit_one_way(side_by_side, replace(options, **place_options), False)
    assert isinstance(fitted.modes, ModesBySpecies)
    assert isinstance(by_place.modes, ModesByPlace)
    modes = TwoWayModes(
        fitted.modes,
        by_place.modes,
        fit_data.survey.scale,
        fit_data.axes.space,
        bool(fit_data.settings.local),
    )
    if not fit_data.settings.local:
        block = fit_data.sample[0]
        hidden = _one_species_at_a_time(fit_data, block)
        modes = modes.with_better_fill(fit_data.axes, block, hidden)
    resolved = replace(fitted.options, place_modes=by_place.n_modes)
    if isinstance(resolved, DineofOptions):
        resolved = replace(resolved, time_filter=by_place.options.time_filter)
    converged = fitted.diagnostics["converged"] and by_place.diagnostics["converged"]
    diagnostics = fitted.diagnostics | {"converged": converged}
    return replace(fitted, modes=modes, options=resolved, diagnostics=diagnostics)


def _one_species_at_a_time(fit_data: FitData, block: Block) -> np.ndarray:
    """A fold's gaps, each in a single species, so that the others can tell of it."""
    hidden = fit_data.folds(most=1)[0].hidden(fit_data.axes, block.window)
    steps = np.flatnonzero(hidden.any(axis=(1, 2)))
    is_turn = np.zeros(hidden.shape[:2], bool)
    is_turn[steps, np.arange(len(steps)) % hidden.shape[1]] = True
    return np.asarray(hidden & is_turn[..., None])
