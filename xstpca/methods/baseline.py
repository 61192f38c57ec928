"""What a local field is added to in place of a method's modes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Generic, Self, TypeVar

import numpy as np

from xstpca.layout.axes import Axes, Part, Window
from xstpca.layout.cube import Block
from xstpca.methods.modes import Modes

Replaced = TypeVar("Replaced", bound=Modes)


@dataclass(frozen=True)
class Baseline(Modes, Generic[Replaced]):
    """Stands in for ``modes`` in fills and predictions. Its values are the same for any data."""

    modes: Replaced

    def summarise(self, axes: Axes, block: Block) -> None:
        return None

    def rescore(self, axes: Axes, summaries: Sequence[tuple[Window, Any]]) -> Self:
        return self

    def steps_needed(self, axes: Axes, steps: slice) -> slice:
        return steps

    def components(self, axes: Axes) -> Part:
        return self.modes.components(axes)

    def scores(self, axes: Axes) -> Part:
        return self.modes.scores(axes)

    def mean(self, axes: Axes) -> Part:
        return self.modes.mean(axes)

    def variance(self, axes: Axes) -> tuple[Part, np.ndarray | float]:
        return self.modes.variance(axes)

    def with_scores(self, axes: Axes, scores: np.ndarray) -> Modes:
        return self.modes.with_scores(axes, scores)
