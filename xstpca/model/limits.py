"""Settle the option ``bounds`` for each species of a fit."""

from __future__ import annotations

from typing import Any

import numpy as np

from xstpca._runtime import warn
from xstpca.layout.packing import declared_range
from xstpca.methods.fit_data import FitData
from xstpca.model.request import Request
from xstpca.uncertainty.bounds import Limits, automatic_limits, by_species

# So many values of the sample are enough for its quantiles.
_SAMPLED_VALUES = 200_000
# Given limits that leave out more than this share of the observations are taken for a mistake.
_MOST_EXCLUDED = 0.75


def limits_by_species(request: Request, fit_data: FitData) -> list[Limits | None]:
    all_limits: list[Limits | None] = []
    for species, given in enumerate(by_species(fit_data.settings.bounds, fit_data.axes.species)):
        if isinstance(given, str):
            all_limits.append(_automatic(request, fit_data, species))
        else:
            _warn_of_exclusion(fit_data, species, given)
            all_limits.append(given)
    return all_limits


def _sampled_values(fit_data: FitData, species: int) -> np.ndarray:
    """In the input's units."""
    blocks = [block.values[:, species] for block in fit_data.sample]
    values = np.concatenate([block[np.isfinite(block)] for block in blocks])
    return fit_data.cube.scaling.of_species(species, values[:: 1 + len(values) // _SAMPLED_VALUES])


def _warn_of_exclusion(fit_data: FitData, species: int, limits: Limits | None) -> None:
    ends = as_array([limits])
    if ends is None:
        return
    values = _sampled_values(fit_data, species)
    n_outside = np.count_nonzero((values < ends[0]) | (values > ends[1]))
    if n_outside > _MOST_EXCLUDED * len(values):
        warn(
            f'{n_outside / len(values):.0%} of "{fit_data.axes.species[species]}" lies outside '
            f"its bounds, {limits}. Check their units."
        )


def _automatic(request: Request, fit_data: FitData, species: int) -> Limits:
    reading = request.reading
    name = reading.names[species if reading.as_dataset else 0]
    variable = request.ds.variables[name]
    values = _sampled_values(fit_data, species)
    lowest, highest = fit_data.cube.scaling.of_species(
        species, fit_data.survey.extremes[:, species]
    )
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
