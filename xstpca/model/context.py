"""What the tasks of one result share."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xstpca.blocks.reading import Raw
from xstpca.blocks.tiles import Box
from xstpca.layout.axes import Axes, Window
from xstpca.layout.cube import Block
from xstpca.layout.scaling import Scaling
from xstpca.methods.modes import Modes, Remainder
from xstpca.uncertainty.climatology import Climatology
from xstpca.uncertainty.error_model import ErrorModel


@dataclass(frozen=True)
class ScoredModes:
    """Modes whose scores begin at step ``first_step`` of the data."""

    modes: Modes
    axes: Axes
    first_step: int = 0

    def values(self, window: Window) -> np.ndarray:
        values = self.modes.values(self.axes, window.counted_from(self.first_step))
        inside = self.axes.inside[window.places]
        return values if inside.all() else values + np.where(inside, 0.0, np.nan)


@dataclass(frozen=True)
class Context:
    """What every task of one result needs. Models of format 1 lack the last two."""

    axes: Axes
    scaling: Scaling
    modes: Modes
    remainder: Remainder | None = None
    with_std: bool = False
    climatology: Climatology | None = None
    error_model: ErrorModel | None = None

    def block(self, raw: Raw, box: Box) -> Block:
        block, n_invalid = raw.block(box, self.axes, self.scaling)
        self.scaling.raise_if_invalid(n_invalid, self.axes.species)
        return block
