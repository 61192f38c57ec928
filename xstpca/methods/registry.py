"""The table of methods, and the choice among them."""

from __future__ import annotations

import dataclasses
from importlib import import_module
from typing import Any, NamedTuple

from xstpca.layout.axes import Axes
from xstpca.methods.modes import Family

# A record has cycles if it holds at least two, with so many steps in each on average. A judgement.
_LEAST_CYCLES = 2
_LEAST_STEPS_PER_CYCLE = 4


class Method(NamedTuple):
    """A folder in this package, and the name of the ``Family`` in its ``family.py``."""

    folder: str
    family: str
    by_species: bool = False


METHODS = {
    "fpca": Method("fpca", "FPCA"),
    "fts": Method("fts", "FTS"),
    "smc": Method("species", "SMC", by_species=True),
    "proprpca-spline": Method("species", "PROPRPCA_SPLINE", by_species=True),
    "proprpca-krige": Method("species", "PROPRPCA_KRIGE", by_species=True),
    "predpca": Method("species", "PREDPCA", by_species=True),
    "pca": Method("lowrank", "PCA"),
    "softimpute": Method("lowrank", "SOFTIMPUTE"),
    "dineof": Method("lowrank", "DINEOF"),
    "ppca": Method("lowrank", "PPCA"),
    "ippca": Method("lowrank", "IPPCA"),
}


def check_method(method: str) -> None:
    if not isinstance(method, str) or (method != "auto" and method not in METHODS):
        raise ValueError(f'No method {method!r}. Choose "auto" or one of {", ".join(METHODS)}.')


def family_of(method: str) -> Family:
    check_method(method)
    row = METHODS[method]
    family: Family = getattr(import_module(f"xstpca.methods.{row.folder}.family"), row.family)
    return family


def option_names(method: str) -> list[str]:
    return [field.name for field in dataclasses.fields(family_of(method).options)]


def is_for_stations(method: str) -> bool:
    return method != "auto" and (method == "fts" or METHODS[method].by_species)


def needs_stations(method: str, axes: Axes) -> bool:
    """Several species are patterns by species, unless they are maps through time for "fpca"."""
    are_maps = axes.time is not None and method in ("auto", "fpca")
    return is_for_stations(method) or (len(axes.species) > 1 and not are_maps)


def choose_method(axes: Axes, options: dict[str, Any]) -> str:
    """What ``method="auto"`` means for data of this shape."""
    if axes.space.is_dense or (axes.time is not None and axes.time.sample is not None):
        return "fpca"
    if not axes.space.located:
        return "ppca"
    if len(axes.species) > 1:
        return "smc"
    if axes.time is None or "smoothing" in options or "mesh" in options:
        return "fpca"
    return "fts" if options.get("period") in ("year", "day") or has_cycles(axes) else "fpca"


def has_cycles(axes: Axes) -> bool:
    """Whether the record shows at least two years, or two days, at several phases."""
    time = axes.time
    if time is None:
        return False
    most_cycles = time.size / _LEAST_STEPS_PER_CYCLE
    return any(_LEAST_CYCLES <= time.span(period) <= most_cycles for period in ("year", "day"))
