"""The modes as they would be without some of the data: what errors are calibrated against."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xstpca.layout.cube import Block
from xstpca.methods.fit_data import FitData
from xstpca.methods.modes import Family, Fitted, Modes


@dataclass(frozen=True)
class Refits:
    """A finished fit, with what it takes to repeat it on fewer values."""

    fit_data: FitData
    family: Family
    fitted: Fitted

    def without(self, block: Block, hidden: np.ndarray) -> Modes:
        """Modes for one block of the sample that have not seen its ``hidden`` cells.

        Small data are fitted again, with nothing tuned. For large data only the scores are: the
        few hidden values had next to no say in the components.
        """
        fit_data = self.fit_data
        fitted = self.fitted
        kept = np.where(hidden, np.nan, block.values)
        # A species that would lose all its values cannot be fitted again.
        is_empty = np.isnan(kept).all(axis=(0, 2))
        was_empty = np.isnan(block.values).all(axis=(0, 2))
        if fit_data.is_small and np.array_equal(is_empty, was_empty):
            kept_data = fit_data.on(kept, n_modes=fitted.n_modes)
            try:
                return self.family.fit(kept_data, fitted.options).modes
            except ValueError:
                pass  # too few values are left for this rank
        summary = fitted.modes.summarise(fit_data.axes, Block(kept, block.window))
        return fitted.modes.rescore(fit_data.axes, [(block.window, summary)])
