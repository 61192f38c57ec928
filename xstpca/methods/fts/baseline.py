"""What the local field of `fts` is added to: the mean and the trends, without a unit's own scores.

A unit's scores absorb the slow part of the weather that its neighbours saw too. Left in the
residuals, that part reaches gaps and new sites along with the rest.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from xstpca.layout.axes import Axes, Part, Window
from xstpca.layout.cube import Block
from xstpca.methods.fts.modes import FtsModes, FtsState, SiteTrends, over_steps, read_clock
from xstpca.methods.modes import Modes


def _variance(core: FtsState, axes: Axes, steps: slice, sites: Iterable[SiteTrends]) -> np.ndarray:
    """Error variance (time, species, place) of the baseline."""
    cycles, clock = read_clock(axes, core.period, steps)
    splines, planes = clock.splines(), []
    for k, own in enumerate(sites):
        squares = (splines @ core.shapes[k].scorer.functions) ** 2
        planes.append(over_steps(clock, squares, core.expected(k, own, cycles)[1]))
    return np.stack(planes, axis=1)


def _values(core: FtsState, axes: Axes, steps: slice, sites: Iterable[SiteTrends]) -> np.ndarray:
    """The baseline (time, species, place)."""
    cycles, clock = read_clock(axes, core.period, steps)
    planes = [
        core.profiles(k, clock, own.design, core.expected(k, own, cycles)[0])
        for k, own in enumerate(sites)
    ]
    return np.stack(planes, axis=1)


@dataclass(frozen=True)
class TrendModes(Modes):
    """Stands in for `modes` in fills and predictions. It is the same for any data."""

    modes: FtsModes

    def values(self, axes: Axes, window: Window) -> np.ndarray:
        core = self.modes.core
        return _values(core, axes, window.steps, core.at_stations(window.places))

    def unseen_variance(self, axes: Axes, window: Window) -> np.ndarray:
        core = self.modes.core
        return _variance(core, axes, window.steps, core.at_stations(window.places))

    def predict(self, axes: Axes, at: Axes) -> tuple[np.ndarray, np.ndarray]:
        core, steps = self.modes.core, slice(None)
        sites = list(core.at_points(at))
        return _values(core, at, steps, sites), _variance(core, at, steps, sites)

    def summarise(self, axes: Axes, block: Block) -> None:
        return None

    def rescore(self, axes: Axes, summaries: Sequence[tuple[Window, Any]]) -> TrendModes:
        return self

    def steps_needed(self, axes: Axes, steps: slice) -> slice:
        return steps

    def components(self, axes: Axes) -> Part:
        return self.modes.components(axes)

    def scores(self, axes: Axes) -> Part:
        return self.modes.scores(axes)

    def mean(self, axes: Axes) -> Part:
        return self.modes.mean(axes)

    def variance(self, axes: Axes) -> tuple[Part, np.ndarray]:
        return self.modes.variance(axes)

    def with_scores(self, axes: Axes, scores: np.ndarray) -> Modes:
        return self.modes.with_scores(axes, scores)
