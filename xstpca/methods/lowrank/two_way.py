"""Modes by species, with a second set by place for the gaps that take all species at once.

Modes by species tell one species from the others at the same place and time. Under a cloud no
species is left to tell from, and they would give the mean.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from xstpca._stored import stored
from xstpca.geometry.space import Space
from xstpca.layout.axes import Axes, Part, Window
from xstpca.layout.cube import Block
from xstpca.methods.lowrank.modes import ModesByPlace, ModesBySpecies
from xstpca.methods.modes import Modes


@stored("lowrank_two_way")
class TwoWayModes(Modes):
    """``by_place`` was fitted on ``space``, to each species over its ``scale``.

    A ``local`` field must see the same estimate beside a gap as inside it, so there ``by_place``
    gives all values, and the field carries over what the species share. Without one, it does so
    if the species say too little of each other, and ``place_fills_all`` is then set.
    """

    portable: ClassVar[bool] = True

    by_species: ModesBySpecies
    by_place: ModesByPlace
    scale: np.ndarray
    space: Space
    local: bool
    place_fills_all: bool = False

    def components(self, axes: Axes) -> Part:
        return self.by_species.components(axes)

    def mean(self, axes: Axes) -> Part:
        return self.by_species.mean(axes)

    def variance(self, axes: Axes) -> tuple[Part, float]:
        return self.by_species.variance(axes)

    def scores(self, axes: Axes) -> Part:
        """A row without values is scored on its estimate by place."""
        window = axes.whole()
        estimate = self.by_species.summarise(axes, Block(self._by_place(axes, window), window))
        scores = np.where(self._is_empty(window)[..., None], estimate, self.by_species.amplitudes)
        return self.by_species.with_scores(axes, scores).scores(axes)

    def values(self, axes: Axes, window: Window) -> np.ndarray:
        by_place = self._by_place(axes, window)
        if self.local or self.place_fills_all:
            return by_place
        by_species = self.by_species.values(axes, window)
        return np.where(self._is_empty(window)[:, None], by_place, by_species)

    def with_better_fill(self, axes: Axes, block: Block, hidden: np.ndarray) -> TwoWayModes:
        """Decide ``place_fills_all`` on the ``hidden`` cells of a block."""
        kept = Block(np.where(hidden, np.nan, block.values), block.window)
        trial = self.rescore(axes, [(block.window, self.summarise(axes, kept))])
        assert isinstance(trial, TwoWayModes)
        errors = []
        for choice in (False, True):
            estimate = replace(trial, place_fills_all=choice).values(axes, block.window)
            errors.append(np.nansum(((estimate - block.values) / self.scale[:, None])[hidden] ** 2))
        return replace(self, place_fills_all=bool(errors[1] < errors[0]))

    def reconstruction(self, axes: Axes) -> Modes:
        return self.with_scores(axes, self.scores(axes).values)

    def _by_place(self, axes: Axes, window: Window) -> np.ndarray:
        return self.by_place.values(axes, window) * self.scale[:, None]

    def _is_empty(self, window: Window) -> np.ndarray:
        """Rows (time, place) without values, whose scores are exactly zero."""
        return np.logical_not(self.by_species.amplitudes[window.steps][:, window.places].any(2))

    def _has_fitted_places(self, axes: Axes) -> bool:
        """Data on the fitted places are given the fitted positions, to the last bit."""
        pairs = (axes.space.x, self.space.x), (axes.space.y, self.space.y)
        return all(np.array_equal(new, fitted, equal_nan=True) for new, fitted in pairs)

    def summarise(self, axes: Axes, block: Block) -> tuple[Any, Any]:
        by_place = None
        if self._has_fitted_places(axes):
            scaled = Block(block.values / self.scale[:, None], block.window)
            by_place = self.by_place.summarise(axes, scaled)
        return self.by_species.summarise(axes, block), by_place

    def rescore(self, axes: Axes, summaries: Sequence[tuple[Window, Any]]) -> Modes:
        species_summaries = [(window, summary) for window, (summary, _) in summaries]
        by_species = self.by_species.rescore(axes, species_summaries)
        if not self._has_fitted_places(axes):
            return by_species
        place_summaries = [(window, summary) for window, (_, summary) in summaries]
        by_place = self.by_place.rescore(axes, place_summaries)
        return replace(self, by_species=by_species, by_place=by_place)

    def steps_needed(self, axes: Axes, steps: slice) -> slice:
        return self.by_place.steps_needed(axes, steps)

    def with_scores(self, axes: Axes, scores: np.ndarray) -> Modes:
        return self.by_species.with_scores(axes, scores)

    def check_covariates(self, columns: dict[str, np.ndarray]) -> None:
        self.by_species.check_covariates(columns)

    def predict(self, axes: Axes, at: Axes) -> tuple[np.ndarray, np.ndarray | None]:
        if not self.local or axes.covariates:
            return self.by_species.predict(axes, at)
        return self.by_place.predict(axes, at)[0] * self.scale[:, None], None

    def predict_scores(self, axes: Axes, at: Axes) -> tuple[Part, Part]:
        return self.by_species.predict_scores(axes, at)
