"""The modes as they would be without some of the data: what errors are calibrated against."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xstpca.layout.field import Block
from xstpca.models.modes import Family, Fitted, Modes
from xstpca.models.study import Study


@dataclass(frozen=True)
class Trials:
    study: Study
    family: Family
    fitted: Fitted

    def without(self, block: Block, hidden: np.ndarray) -> Modes:
        """Modes for one block of the sample that have not seen its ``hidden`` cells.

        Small data are fitted again, with nothing tuned. For large data only the scores are: the
        few hidden values had next to no say in the components.
        """
        study, fitted = self.study, self.fitted
        kept = np.where(hidden, np.nan, block.values)
        # A species that would lose all its values cannot be fitted again.
        complete = np.array_equal(np.isnan(kept).all((0, 2)), np.isnan(block.values).all((0, 2)))
        if study.is_small and complete:
            again = study.on(kept, n_modes=fitted.n_modes)
            try:
                return self.family.fit(again, fitted.options).modes
            except ValueError:
                pass  # too few values are left for this rank
        summary = fitted.modes.summarise(study.axes, Block(kept, block.window))
        return fitted.modes.rescore(study.axes, [(block.window, summary)])
