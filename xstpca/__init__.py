"""Principal components, gap filling and error maps for incomplete space-time data.

Importing this package adds ``.stpca`` to every xarray Dataset and DataArray.
"""

import typing as _typing
from importlib import import_module as _import_module

from xstpca import accessor as _accessor  # noqa: F401
from xstpca._version import __version__ as __version__

if _typing.TYPE_CHECKING:
    from xstpca import datasets
    from xstpca.io.archive import open_archive
    from xstpca.io.stations import read_stations
    from xstpca.layout.mesh import Mesh
    from xstpca.model.loading import load
    from xstpca.model.model import Model

__all__ = ["Mesh", "Model", "datasets", "load", "open_archive", "read_stations"]

_HOMES = {
    "Mesh": "layout.mesh",
    "Model": "model.model",
    "load": "model.loading",
    "open_archive": "io.archive",
    "read_stations": "io.stations",
}


if not _typing.TYPE_CHECKING:  # a type checker would take any name for granted

    def __getattr__(name: str) -> _typing.Any:
        if name == "datasets":
            return _import_module("xstpca.datasets")
        if name in _HOMES:
            return getattr(_import_module(f"xstpca.{_HOMES[name]}"), name)
        raise AttributeError(f"module 'xstpca' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
