"""Settle the option ``bounds`` for each species of a fit."""

from __future__ import annotations

from typing import Any

import numpy as np

from xstpca.layout.packing import declared_range
from xstpca.methods.fit_data import FitData
from xstpca.model.request import Request
from xstpca.uncertainty.bounds import Limits, automatic_limits, by_species

# So many values of the sample are enough for its quantiles.
_SAMPLED_VALUES = 200_000


def limits_by_species(request: Request, fit_data: FitData) -> list[Limits | None]:
    given = by_species(fit_data.settings.bounds, fit_data.axes.species)
    return [
        _automatic(request, fit_data, species) if isinstance(limits, str) else limits
        for species, limits in enumerate(given)
    ]


def _automatic(request: Request, fit_data: FitData, species: int) -> Limits:
    reading = request.reading
    scaling = fit_data.cube.scaling
    name = reading.names[species if reading.as_dataset else 0]
    variable = request.ds.variables[name]
    blocks = [block.values[:, species] for block in fit_data.sample]
    values = np.concatenate([block[np.isfinite(block)] for block in blocks])
    values = scaling.of_species(species, values[:: 1 + len(values) // _SAMPLED_VALUES])
    lowest, highest = scaling.of_species(species, fit_data.survey.extremes[:, species].copy())
    if reading.total is not None:  # the attributes speak of amounts, and these are shares
        return automatic_limits(values, (lowest, highest), (-np.inf, np.inf), "1")
    units = str(variable.attrs.get("units", ""))
    return automatic_limits(values, (lowest, highest), declared_range(variable, name), units)


def as_array(limits: list[Limits | None]) -> np.ndarray | None:
    """Shape (2, species), infinite at open ends; None if all are open."""
    ends = np.array([pair or (None, None) for pair in limits], float).T
    return None if np.isnan(ends).all() else np.where(np.isnan(ends), [[-np.inf], [np.inf]], ends)


def as_option(limits: list[Limits | None], species: tuple[str, ...]) -> Any:
    """As ``params`` shows them: by species only where those differ."""
    return limits[0] if len(set(limits)) == 1 else dict(zip(species, limits, strict=True))
