"""What of a model's state goes into its file, and the state that comes back."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

from xstpca._stored import stored
from xstpca.geometry.cells import Cells
from xstpca.layout.new_data import Layout
from xstpca.methods.modes import Diagnostics, FittedRemainder, Modes
from xstpca.model.state import DeferredRemainder, ModelState

# Of a mesh or of bins: 200 MB in double precision, before compression.
_MOST_KEPT_VALUES = 25_000_000


@stored("state")
class SavedModes:
    method: str
    layout: Layout
    modes: Modes
    params: dict[str, Any]
    diagnostics: Diagnostics


def _keeps_observations(state: ModelState) -> bool:
    """Those of places along one dimension are kept, unless they would swell the file."""
    space = state.axes.space
    is_modest = isinstance(space, Cells) and math.prod(state.axes.shape) <= _MOST_KEPT_VALUES
    return is_modest or not space.is_dense


def content_of(state: ModelState) -> dict[str, Any]:
    fitted = state.remainder.get()
    side_data = state.layout.side_data
    keeps_observations = _keeps_observations(state)
    if not keeps_observations:  # errors that were named come with the grid, which is not saved
        named = set(side_data.errors.values()) & set((state.params.get("errors") or {}).values())
        side_data = side_data.without(named)
    layout = replace(state.layout, side_data=side_data.for_file())
    return {
        "state": SavedModes(state.method, layout, state.modes, state.params, state.diagnostics),
        "remainder": fitted.remainder,
        "remainder_params": fitted.params,
        "remainder_diagnostics": fitted.diagnostics,
        "error_model": fitted.error_model,
        "climatology": state.climatology,
        "observations": state.cube if keeps_observations else None,
    }


def state_of(content: dict[str, Any]) -> ModelState:
    saved: SavedModes = content["state"]
    fitted = FittedRemainder(
        content["remainder"],
        content["remainder_params"],
        content["remainder_diagnostics"],
        error_model=content.get("error_model"),
    )
    return ModelState(
        saved.method,
        saved.layout,
        saved.modes,
        saved.params,
        saved.diagnostics,
        DeferredRemainder(fitted),
        content["observations"],
        content.get("climatology"),
    )
