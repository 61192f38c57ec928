"""What a model hands to its figures. They know nothing else of it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import xarray as xr

from xstpca.layout.cube import Cube
from xstpca.layout.labels import Data
from xstpca.layout.new_data import Layout
from xstpca.methods.modes import Modes


@dataclass(frozen=True)
class ModelView:
    """``fill(cube, with_std, is_new)`` gives the values and any std, shaped like the cube.

    ``average`` is the model's own call. ``outliers(cube)`` gives the scores and the outliers.
    Only an fts model has ``trends`` and ``covariance``; both are of the unrotated modes.
    """

    layout: Layout
    modes: Modes
    params: dict[str, Any]
    cube: Cube | None
    diagnostics: Callable[[], xr.Dataset]
    fill: Callable[[Cube, bool, bool], list[Any]]
    average: Callable[..., Any]
    outliers: Callable[[Cube], tuple[Any, Any]]
    trends: Callable[[Data | None], xr.Dataset] | None
    covariance: Callable[[], xr.Dataset] | None
