"""What of a model goes into its file."""

from __future__ import annotations

import os
import pkgutil
from importlib import import_module
from typing import Any

from xstpca import models
from xstpca.io import model_file
from xstpca.models.levels import LevelModel
from xstpca.models.methods import family_of
from xstpca.models.model import Model
from xstpca.models.modes import FittedRemainder
from xstpca.models.rotation import Rotated, RotatedModel


def _content(model: Model | LevelModel) -> dict[str, Any]:
    if isinstance(model, LevelModel):
        levels = [own and _content(own) for own in model._models]
        is_grid = model._layout.axes.space.is_grid
        return {
            "levels": levels,
            "coords": model._coords,
            "dim": model._dim,
            "dims": model._dims,
            "unmodelled": model._unmodelled and model._unmodelled.for_file(is_grid),
        }
    remainder = model._remainder
    return {
        "state": model._state,
        "remainder": remainder.remainder,
        "remainder_params": remainder.params,
        "remainder_diagnostics": remainder.diagnostics,
        "observations": None if model._axes.space.is_grid else model._field,
    }


def _model(content: dict[str, Any]) -> Model | LevelModel:
    if "levels" in content:
        levels = [own and _model(own) for own in content["levels"]]
        return LevelModel(
            content["coords"], content["dim"], levels, content["dims"], content.get("unmodelled")
        )
    state = content["state"]
    remainder = FittedRemainder(
        content["remainder"], content["remainder_params"], content["remainder_diagnostics"]
    )
    kind = RotatedModel if isinstance(state.modes, Rotated) else family_of(state.method).model
    return (kind or Model)(state, remainder, content["observations"])


def save(model: Model | LevelModel, path: str | os.PathLike, overwrite: bool) -> None:
    model_file.write(_content(model), path, overwrite, {"method": str(model.params["method"])})


def load(path: str | os.PathLike) -> Any:
    """Open a model written by ``model.save``, in this or any earlier release.

    Raises
    ------
    ValueError
        If the file is damaged, is no model, or comes from a newer release.
    """
    # Stored classes register themselves on import, and the file may hold any of them.
    for module in pkgutil.walk_packages(models.__path__, f"{models.__name__}."):
        import_module(module.name)
    return _model(model_file.read(path))
