"""``xstpca.load``."""

from __future__ import annotations

import os
import pkgutil
from importlib import import_module
from typing import Any

from xstpca import methods
from xstpca.io import model_file
from xstpca.model.levels import LevelModel
from xstpca.model.model import Model
from xstpca.model.saving import state_of
from xstpca.model.single import model_of


def load(path: str | os.PathLike[str]) -> Model:
    """Open a model written by ``model.save``, in this or any earlier release.

    Parameters
    ----------
    path
        A local file. Large maps stay in it, and are read when they are needed.

    Raises
    ------
    ValueError
        If the file is damaged, is no model, or comes from a newer release.

    Examples
    --------
    >>> import xstpca
    >>> lake = xstpca.datasets.lake(n_years=1, size=10)
    >>> lake.stpca.fit("lswt", n_modes=1).save("model.nc", overwrite=True)
    >>> filled = xstpca.load("model.nc").fill(lake)
    """
    # Stored classes register themselves on import, and the file may hold any of them. The
    # methods import those of the fields and the geometry.
    for module in pkgutil.walk_packages(methods.__path__, f"{methods.__name__}."):
        import_module(module.name)
    return _model(model_file.read(path))


def _model(content: dict[str, Any]) -> Model:
    if "levels" not in content:
        return model_of(state_of(content))
    models = [level and _model(level) for level in content["levels"]]
    return LevelModel(
        content["coords"], content["dim"], models, content["dims"], content.get("unmodelled")
    )
