"""Modes that are linear mixtures of others, and add up to the same values."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from xstpca.layout.axes import Axes, Part, Window
from xstpca.layout.cube import Block
from xstpca.methods.modes import Modes


def as_sets(part: Part, per_species: bool) -> np.ndarray:
    """The values as (set, entry, mode). There is one set, or one per species if ``per_species``."""
    values = np.moveaxis(part.values, *_axis_moves(part, per_species))
    n_sets = values.shape[0] if per_species else 1
    return values.reshape(n_sets, math.prod(values.shape[:-1]) // n_sets, values.shape[-1])


def from_sets(sets: np.ndarray, like: Part, per_species: bool) -> Part:
    """The inverse of ``as_sets``."""
    source, destination = _axis_moves(like, per_species)
    values = sets.reshape(np.moveaxis(like.values, source, destination).shape)
    return replace(like, values=np.moveaxis(values, destination, source))


def is_per_species(variance: Part) -> bool:
    """Whether each species has modes of its own."""
    return "species" in variance.roles


def _axis_moves(part: Part, per_species: bool) -> tuple[Any, Any]:
    """The source and destination for ``np.moveaxis`` that put sets first and modes last."""
    mode_axis = part.roles.index("mode")
    if per_species:
        return (part.roles.index("species"), mode_axis), (0, -1)
    return mode_axis, -1


@dataclass(frozen=True, eq=False)
class MixedModes(Modes):
    """``inner`` with its components times ``mixing`` (set, mode, mode), and scores to match.

    ``variances`` (set, mode) are those of the mixtures.
    """

    inner: Modes
    mixing: np.ndarray
    variances: np.ndarray
    per_species: bool

    @property
    def portable(self) -> bool:  # type: ignore[override]
        return self.inner.portable

    @property
    def _unmixing(self) -> np.ndarray:
        return np.linalg.inv(self.mixing).mT

    def _multiplied(self, part: Part, matrices: np.ndarray) -> Part:
        return from_sets(as_sets(part, self.per_species) @ matrices, part, self.per_species)

    @property
    def holds_maps(self) -> bool:
        return self.inner.holds_maps

    def unmixed_at(self, axes: Axes, places: np.ndarray) -> Part:
        """The components before the mixing."""
        return self.inner.components_at(axes, places)

    def components(self, axes: Axes) -> Part:
        return self.components_at(axes, np.arange(axes.space.size))

    def components_at(self, axes: Axes, places: np.ndarray) -> Part:
        return self._multiplied(self.unmixed_at(axes, places), self.mixing)

    def scores(self, axes: Axes) -> Part:
        return self._multiplied(self.inner.scores(axes), self._unmixing)

    def mean(self, axes: Axes) -> Part:
        return self.mean_at(axes, np.arange(axes.space.size))

    def mean_at(self, axes: Axes, places: np.ndarray) -> Part:
        return self.inner.mean_at(axes, places)

    def variance(self, axes: Axes) -> tuple[Part, np.ndarray | float]:
        like, total = self.inner.variance(axes)
        return from_sets(self.variances, like, self.per_species), total

    def values(self, axes: Axes, window: Window) -> np.ndarray:
        return self.inner.values(axes, window)

    def drivers(self, axes: Axes, steps: slice) -> np.ndarray:
        return self.inner.drivers(axes, steps)

    def unseen_variance(self, axes: Axes, window: Window) -> np.ndarray | float:
        return self.inner.unseen_variance(axes, window)

    def summarise(self, axes: Axes, block: Block) -> Any:
        return self.inner.summarise(axes, block)

    def rescore(self, axes: Axes, summaries: Sequence[tuple[Window, Any]]) -> Self:
        return replace(self, inner=self.inner.rescore(axes, summaries))

    def steps_needed(self, axes: Axes, steps: slice) -> slice:
        return self.inner.steps_needed(axes, steps)

    def with_scores(self, axes: Axes, scores: np.ndarray) -> Self:
        like = self.inner.rescore(axes, []).scores(axes)
        unrotated = self._multiplied(replace(like, values=scores), self.mixing.mT)
        return replace(self, inner=self.inner.with_scores(axes, unrotated.values))

    def check_covariates(self, columns: dict[str, np.ndarray]) -> None:
        self.inner.check_covariates(columns)

    def predict(self, axes: Axes, at: Axes) -> tuple[np.ndarray, np.ndarray | None]:
        return self.inner.predict(axes, at)
