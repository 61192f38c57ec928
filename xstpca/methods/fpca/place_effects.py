"""A fixed pattern that is far rougher than the changes on top of it, as a sea floor under a tide.

The mesh cannot hold such a pattern. Under gaps that move, what it misses would pass for change, and
spoil the modes. So it is taken off first, as the place effects a of x(t, p) = a(p) + b(t).
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xstpca.blocks.reduce import Job
from xstpca.blocks.scratch import MapDraft
from xstpca.geometry.dense import DenseSpace
from xstpca.layout.cube import Block
from xstpca.methods.fit_data import FitData
from xstpca.validation.holdout import Holdout
from xstpca.validation.sample import sample_patches

# The effects are held in memory, and sent to every task. That limits them to so many values.
_MOST_VALUES = 4_000_000
# With fewer values at a usual place, its effect can't be told from its changes. A judgement.
_FEWEST_VALUES = 4
# Neighbours' means must differ so many times more, in variance, than a place's values over time.
# In simulations the effects always gain from here on, and below it they gain or lose.
_LEAST_ROUGHNESS = 4
# Rounds of fitting a and b in turn. On large data each takes two passes, and the first does most.
_ROUNDS_IN_MEMORY = 20


class PlaceEffects(NamedTuple):
    """Shape (species, place), NaN at places without data: of all values, and of each fold's."""

    overall: np.ndarray
    by_fold: list[np.ndarray]


def has_rough_pattern(fit_data: FitData) -> bool:
    """Whether the means of neighbours differ far more than a place's values do over time."""
    axes = fit_data.axes
    space = axes.space
    survey = fit_data.survey
    n_values = survey.by_step.sum(axis=0)
    has_records = (n_values >= _FEWEST_VALUES * survey.seen_by_species.sum(axis=1)).all()
    if (
        not (isinstance(space, DenseSpace) and has_records)
        or np.prod(axes.shape[1:]) > _MOST_VALUES
    ):
        return False
    windows = [patch.window(space) for patch in sample_patches(axes)]
    differences = np.hstack(
        [
            space.values_and_differences(survey.at(w.places).means, w.places, w.shape)[1]
            for w in windows
        ]
    )
    n_pairs = np.isfinite(differences).sum(axis=1).clip(1)
    semivariance = np.nansum(differences**2, axis=1) / (2 * n_pairs)
    return bool((semivariance > _LEAST_ROUGHNESS * survey.variance_in_time).any())


def fit_place_effects(fit_data: FitData, holdouts: Sequence[Holdout]) -> PlaceEffects:
    """Large data have so many values that their folds can share the overall effects."""
    if not fit_data.is_small:
        overall = _in_passes(fit_data)
        return PlaceEffects(overall, [overall for _ in holdouts])
    (block,) = fit_data.sample
    overall = _in_memory(block.values)
    by_fold = []
    for holdout in holdouts:
        hidden = holdout.hidden(fit_data.axes, block.window)
        of_kept = _in_memory(np.where(hidden, np.nan, block.values))
        by_fold.append(np.where(np.isnan(of_kept), overall, of_kept))
    return PlaceEffects(overall, by_fold)


def _in_memory(values: np.ndarray) -> np.ndarray:
    is_observed = np.isfinite(values).astype(float)
    by_place = is_observed.sum(axis=0)
    by_step = is_observed.sum(axis=2).clip(1)
    place_sums = np.nansum(values, axis=0)
    step_sums = np.nansum(values, axis=2)
    effects = place_sums / by_place.clip(1)
    for _ in range(_ROUNDS_IN_MEMORY):
        step_effects = (step_sums - np.einsum("tsp,sp->ts", is_observed, effects)) / by_step
        explained = np.einsum("tsp,ts->sp", is_observed, step_effects)
        effects = (place_sums - explained) / by_place.clip(1)
    return np.where(by_place > 0, effects, np.nan)


def _step_sums(block: Block, means: np.ndarray, n_steps: int) -> np.ndarray:
    sums = np.zeros((n_steps, len(means)))
    sums[block.window.steps] = np.nansum(block.values - means[:, block.window.places], axis=2)
    return sums


def _place_sums(block: Block, step_effects: np.ndarray) -> tuple[None, np.ndarray]:
    return None, np.nansum(block.values - step_effects[block.window.steps, :, None], axis=0)


def _in_passes(fit_data: FitData) -> np.ndarray:
    axes = fit_data.axes
    survey = fit_data.survey
    counts, means = survey.at()
    (step_sums,) = fit_data.read(Job(_step_sums, (means, axes.shape[0]), np.add))
    step_effects = step_sums / survey.by_step.clip(1)
    draft = MapDraft.of(len(means), axes.space, np.float64, is_lazy=False)
    ((_, place_sums),) = fit_data.read(Job(_place_sums, (step_effects,), maps=draft))
    return np.asarray(place_sums / np.where(counts > 0, counts, np.nan))
