"""Principal components, gap filling and error maps for incomplete space-time data.

Importing this package adds ``.stpca`` to every xarray Dataset and DataArray.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING
from typing import Any as _Any

from xstpca import accessor as _accessor  # noqa: F401

if _TYPE_CHECKING:
    from xstpca import datasets
    from xstpca.basis.mesh import Mesh
    from xstpca.io.archive import open_archive
    from xstpca.io.stations import read_stations
    from xstpca.models.model import Model
    from xstpca.models.saving import load

__version__ = "0.1.0"
__all__ = ["Mesh", "Model", "datasets", "load", "open_archive", "read_stations"]

_HOMES = {
    "Mesh": "basis.mesh",
    "Model": "models.model",
    "load": "models.saving",
    "open_archive": "io.archive",
    "read_stations": "io.stations",
}


def __getattr__(name: str) -> _Any:
    if name == "datasets":
        return _import_module("xstpca.datasets")
    if name in _HOMES:
        return getattr(_import_module(f"xstpca.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'xstpca' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
