"""Maps of change over the years."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from xstpca.layout.axes import PERIOD_DAYS, Space
from xstpca.layout.labels import Labels
from xstpca.layout.targets import read_targets
from xstpca.models.model import Data
from xstpca.models.summary import model_units
from xstpca.plot.maps import Map
from xstpca.plot.panels import is_single, quantity
from xstpca.plot.subject import Subject


def trends(subject: Subject, at: Data | None, modes: Any, species: Any, ax: Any) -> Figure:
    model = subject.unrotated
    if not hasattr(model, "trends"):
        if at is not None or modes is not None:
            raise TypeError('Trends at other places or by mode need method="fts".')
        return _fitted_line(subject, species, ax)
    found, (chart, labels) = model.trends(at), _map_of(subject, at)
    if modes is None:
        kinds = subject.species(species, 1 if is_single(ax) else 6)
        values, errors = (
            _by_place(found[name], labels, "species")[kinds] for name in ("change", "change_se")
        )
        titles = [subject.species_title(kind) for kind in kinds]
        names = [
            quantity(f"Change per {subject.params['period']}", model_units(subject.layout, kind))
            for kind in kinds
        ]
    else:
        kind, chosen = subject.one_species(species), subject.modes(modes, 0)
        values, errors = (
            _by_place(found[name], labels, "species", "mode")[kind, chosen]
            for name in ("slope", "slope_se")
        )
        about = ("" if model is subject.model else " (unrotated)") + (
            f", {subject.species_title(kind)}" if subject.layout.axes.has_species else ""
        )
        titles = [f"Mode {mode + 1}{about}" for mode in chosen]
        names = [
            quantity("Change of the score over the record", subject.working_units(kind))
        ] * len(chosen)
    faint = np.abs(values) < 2 * errors
    panels = chart.each(values, titles, names, ax, faint)
    if faint.any():
        marks = "Dots" if chart.space.is_grid else "Small circles"
        panels.footnote(f"{marks}: within two standard errors of zero")
    return panels.figure


def _by_place(array: xr.DataArray, labels: Labels, *roles: str) -> np.ndarray:
    return np.asarray(labels.unlabel(array, (*roles, "place")), float)


def _map_of(subject: Subject, at: Data | None) -> tuple[Map, Labels]:
    if at is None:
        return subject.map, subject.labels
    targets = read_targets(at, subject.layout)
    shape = tuple(targets.labels.sizes[dim] for dim in targets.labels.roles.space)
    shape = shape if len(shape) == 2 else (int(np.prod(shape)),)
    x, y = (np.asarray(column, float).reshape(shape) for column in targets.columns[:2])
    space = Space(shape, x, y, subject.layout.axes.space.geographic)
    return Map(space, np.isfinite(x + y).ravel(), targets.labels), targets.labels


def _fitted_line(subject: Subject, species: Any, ax: Any) -> Figure:
    """The straight line in time that fpca takes off each place."""
    modes: Any = subject.unrotated._modes
    time = subject.layout.axes.time
    if getattr(modes, "trend", None) is None or not subject.params.get("detrend") or time is None:
        raise TypeError(
            'This model has no trends. Fit with method="fts", or "fpca" and detrend=True.'
        )
    step = "year" if time.calendar else "unit of time"
    slopes = modes._by_place(modes.trend, modes.basis.evaluation) * PERIOD_DAYS.get(step, 1.0)
    kinds = subject.species(species, 1 if is_single(ax) else 6)
    values = np.where(subject.map.inside, slopes * subject.layout.scaling.scale[:, None], np.nan)
    titles = [subject.species_title(kind) for kind in kinds]
    names = [quantity(f"Change per {step}", model_units(subject.layout, kind)) for kind in kinds]
    return subject.map.each(values[kinds], titles, names, ax).figure
