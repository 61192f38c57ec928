"""Errors at values that an estimate had not seen: what error bars are learnt from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from xstpca.layout.cube import Block


@dataclass(frozen=True)
class Trial:
    """A ``block``, the ``error`` (truth less estimate) and the ``std`` that was claimed for it.

    Both have the block's shape. The error is NaN wherever the estimate had seen the value.
    """

    block: Block
    error: np.ndarray
    std: np.ndarray

    @classmethod
    def of(
        cls, block: Block, hidden: np.ndarray, error: np.ndarray, std: np.ndarray | float
    ) -> Trial:
        """From arrays that broadcast to the block, and count only at the ``hidden`` cells."""
        error = np.where(hidden & np.isfinite(std), error, np.nan).astype(np.float32)
        return cls(block, error, np.broadcast_to(np.asarray(std, np.float32), error.shape))

    @property
    def variance(self) -> np.ndarray:
        """In double precision, since single would overflow in units such as molecules per m²."""
        return np.asarray(np.square(self.std, dtype=float))

    @property
    def observed(self) -> np.ndarray:
        """The cells that the estimate had seen."""
        return np.asarray(np.isfinite(self.block.values) & np.isnan(self.error))


@dataclass(frozen=True)
class Trials:
    """What a remainder's error bars were tried on.

    Attributes
    ----------
    in_gaps, in_outages
        Of ``fill``: in gaps like the real ones, and in much longer ones.
    at_sites
        Of ``predict``.
    adjustment
        What may still change in those error bars: their overall "size" and how they vary, only
        the "variation", or "nothing".
    """

    in_gaps: Sequence[Trial]
    in_outages: Sequence[Trial] = ()
    at_sites: Sequence[Trial] = ()
    adjustment: Adjustment = "size"


Adjustment = Literal["size", "variation", "nothing"]
