"""The results that only an `fts` model has. `FtsModel` describes them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr

from xstpca.basis.cyclic import cycle_basis
from xstpca.fields.variogram import Pairs
from xstpca.geometry.networks import spread_evenly
from xstpca.layout.axes import Axes, Part
from xstpca.layout.labels import Data, Labels
from xstpca.layout.targets import target_axes
from xstpca.methods.fts.modes import FtsModes, SiteTrends, read_clock
from xstpca.methods.fts.seasons import Seasons, season_splines
from xstpca.methods.fts.sums import INTERVALS, unit_bands, unit_counts
from xstpca.methods.fts.trend_fit import FORMS, SLOPES
from xstpca.methods.fts.trend_likelihood import PARAMETERS
from xstpca.model.state import ModelState

_UNITS_AT_ONCE = 100_000
_VARIOGRAM_STATIONS = 1500


def _modes(state: ModelState) -> FtsModes:
    modes = state.modes.unrotated
    assert isinstance(modes, FtsModes)
    return modes


def trends(state: ModelState, at: Data | None) -> xr.Dataset:
    core, places = _modes(state).core, _Places(state, at)
    n_cycles, scale = core.cycles[-1] - core.cycles[0] + 1, _modes(state).scale
    level = cycle_basis(core.phases, INTERVALS).mean(axis=0)
    levels = np.array([level @ own.scorer.functions for own in core.shapes]).T / n_cycles
    levels = levels * state.layout.scaling.scale
    fields = np.full((places.size, 5, core.n_modes, len(core.shapes)), np.nan)
    for rows, species, sites in places.batches(1):
        fields[rows, ..., species] = (sites.fields + core.chance_line(species)).transpose(1, 0, 2)
    by_mode = {
        "intercept": fields[:, 0] * scale,
        "intercept_se": np.sqrt(fields[:, 2]) * scale,
        "slope": fields[:, 1] * scale,
        "slope_se": np.sqrt(fields[:, 3]) * scale,
    }
    overall = {
        "change": (fields[:, 1] * levels).sum(axis=1),
        "change_se": np.sqrt((fields[:, 3] * levels**2).sum(axis=1)),
    }
    parts = {name: Part(own, ("place", "mode", "species")) for name, own in by_mode.items()}
    parts |= {name: Part(own, ("place", "species")) for name, own in overall.items()}
    result = _dataset(places.labels, parts)
    result["change"].attrs["long_name"] = f"change of the average per {core.period}"
    return result


def covariance(state: ModelState) -> xr.Dataset:
    core, scale = _modes(state).core, _modes(state).scale
    shape = core.n_modes, len(core.shapes)
    units = np.array([1 if name.endswith("range") else scale**2 for name in PARAMETERS])
    estimates = np.full((2, len(PARAMETERS), *shape), np.nan)
    table = np.full((*shape, len(FORMS), len(SLOPES), 2), np.nan)
    chosen, nugget = np.full((2, *shape), "", "U16"), np.zeros(shape, bool)
    for j, trends in enumerate(core.trends):
        for k, fit in enumerate(trends.fits):
            present = np.where(fit.parameters > 0, units, np.nan)
            estimates[..., k, j] = fit.parameters * present, fit.errors * present
            table[k, j], nugget[k, j] = fit.aic, fit.nugget
            chosen[:, k, j] = fit.form, fit.slope
    columns = {"correlation": chosen[0], "slope_model": chosen[1], "station_nugget": nugget}
    for name, estimate, error in zip(PARAMETERS, *estimates, strict=True):
        columns |= {name: estimate, f"{name}_se": error}
    common = np.column_stack([own.effect_variance for own in core.trends]) * scale**2
    columns |= {"cycle_effect_variance": common, "aic": np.fmin.reduce(table, axis=(2, 3, 4))}
    parts = {name: Part(own, ("mode", "species")) for name, own in columns.items()}
    grid = {"form": FORMS, "slopes": SLOPES, "nugget": (False, True)}
    coords = {name: np.array(own) for name, own in grid.items()}
    parts["candidate_aic"] = Part(table, ("mode", "species", *grid), coords)
    return _dataset(state.labels, parts)


def seasonal_mean(state: ModelState, at: Data | None, seasons: Seasons | None) -> xr.Dataset:
    modes, core, places = _modes(state), _modes(state).core, _Places(state, at)
    names, splines = season_splines(seasons, core.period, core.n_phases)
    cycles = read_clock(places.axes, core.period)[0]
    found = np.full((2, places.size, len(cycles), len(names), len(core.shapes)), np.nan)
    for rows, k, sites in places.batches(len(cycles)):
        shapes, scale = core.shapes[k], state.layout.scaling.scale[k]
        scores, covariance = modes.scores_at(state.axes, k, sites, cycles)
        weights = splines @ shapes.scorer.functions
        average = scores @ weights.T + shapes.mean.of_stations(sites.design) @ splines.T
        variance = np.sum(covariance @ weights.T * weights.T, axis=2)
        variance += (splines @ shapes.spectrum.functions) ** 2 @ shapes.dropped
        for whole, part in zip(found, (average, np.sqrt(variance)), strict=True):
            whole[rows, ..., k] = scale * part.transpose(1, 0, 2)
    roles, coords = (
        ("place", "cycle", "season", "species"),
        {"cycle": cycles, "season": np.array(names)},
    )
    average_part, error_part = (Part(own, roles, coords, core.period) for own in found)
    return _dataset(places.labels, {"average": average_part, "average_se": error_part})


def semivariogram(
    state: ModelState, cycle: Any, n_directions: int, n_lags: int, max_lag: float | None
) -> xr.Dataset:
    for name, count in {"n_directions": n_directions, "n_lags": n_lags}.items():
        if not isinstance(count, Integral) or count < 1:
            raise ValueError(f"{name} must be a positive integer, not {count!r}.")
    if max_lag is not None and not 0 < max_lag < np.inf:
        raise ValueError(f"max_lag must be a positive distance, not {max_lag!r}.")
    modes, core, run = _modes(state), _modes(state).core, _cycles_of(state, cycle)
    inside = np.flatnonzero(state.axes.inside)
    inside = inside[np.argsort(state.axes.space.rank(inside))]
    used = inside[spread_evenly(len(inside), _VARIOGRAM_STATIONS)]
    pairs = Pairs.among(core.stations[used], n_directions, n_lags, max_lag)
    clock, tables = read_clock(state.axes, core.period)[1], []
    for k, scores in enumerate(modes.unit_scores):
        observed = unit_counts(unit_bands(clock, modes.seen[:, k], run, used)) > 0
        values = np.where(observed[..., None], scores[run][:, used] * modes.scale, np.nan)
        tables.append([pairs.semivariance(values[..., mode]) for mode in range(core.n_modes)])
    semivariance, counts = np.array(tables).transpose(2, 1, 3, 4, 0)
    roles = "mode", "direction", "lag", "species"
    coords = {"direction": pairs.directions, "lag": pairs.lags}
    found = {"semivariance": semivariance, "n_pairs": counts.astype(int)}
    return _dataset(state.labels, {n: Part(own, roles, coords) for n, own in found.items()})


def _cycles_of(state: ModelState, label: Any) -> slice:
    cycles = _modes(state).cycles
    if label is None:
        return slice(0, len(cycles))
    part = Part(np.arange(len(cycles)), ("cycle",), {"cycle": cycles}, _modes(state).core.period)
    known = state.labels.label(part)
    try:
        index = int(known.sel(cycle=label).item())
    except (KeyError, TypeError, ValueError):
        first, last = known["cycle"].values[[0, -1]]
        raise ValueError(f"cycle must be one of {first} to {last}, not {label!r}.") from None
    return slice(index, index + 1)


class _Places:
    """The stations in the domain, or the places of ``at`` that have a position."""

    def __init__(self, state: ModelState, at: Data | None) -> None:
        self.core, self.columns = _modes(state).core, None
        self.axes: Axes = state.axes
        self.labels: Labels = state.labels
        self.known = state.axes.inside
        if at is not None:
            targets = state.targets(at)
            self.columns = [np.asarray(column).ravel() for column in targets.columns]
            self.axes, self.labels = replace(self.axes, time=targets.time), targets.labels
            self.known = np.isfinite(self.columns[0] + self.columns[1])
        self.size = len(self.known)

    def batches(self, n_cycles: int) -> Iterator[tuple[np.ndarray, int, SiteTrends]]:
        """Rows, a species, and its sites at those rows."""
        known, length = np.flatnonzero(self.known), max(1, _UNITS_AT_ONCE // n_cycles)
        for start in range(0, len(known), length):
            rows = known[start : start + length]
            if self.columns is None:
                found = self.core.at_stations(rows)
            else:
                columns = [column[rows] for column in self.columns]
                found = self.core.at_points(target_axes(self.axes, None, columns))
            for species, sites in enumerate(found):
                yield rows, species, sites


def _dataset(labels: Labels, parts: dict[str, Part]) -> xr.Dataset:
    return xr.Dataset({name: labels.label(part, name) for name, part in parts.items()})
