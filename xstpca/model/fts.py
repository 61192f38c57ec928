"""The results that only an `fts` model has. `FtsModel` describes them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr

from xstpca.basis.cyclic import cycle_basis
from xstpca.fields.variogram import StationPairs
from xstpca.geometry.networks import spread_evenly
from xstpca.layout.axes import Axes, Part
from xstpca.layout.labels import Data, Labels
from xstpca.layout.targets import target_axes
from xstpca.methods.fit_data import FitData, Settings
from xstpca.methods.fts.estimates import FtsEstimates, SiteTrends, cycles_and_timing
from xstpca.methods.fts.modes import FtsModes
from xstpca.methods.fts.seasons import Seasons, season_splines
from xstpca.methods.fts.shared_weather import SharedVariance, shared_variance
from xstpca.methods.fts.sums import INTERVALS, gram_bands, observation_counts
from xstpca.methods.fts.trend_fit import FORMS, SLOPES
from xstpca.methods.fts.trend_kriging import A_MEAN, A_VARIANCE, B_MEAN, B_VARIANCE, N_FIELD_ROWS
from xstpca.methods.fts.trend_likelihood import PARAMETERS
from xstpca.model.state import ModelState

# Pairs of a place and a cycle in one batch, to bound the memory of temporary arrays.
_CURVES_AT_ONCE = 100_000
# Pairs grow with the square of the stations, so a larger network is sampled.
_VARIOGRAM_STATIONS = 1500


def _modes(state: ModelState) -> FtsModes:
    modes = state.modes.unrotated
    assert isinstance(modes, FtsModes)
    return modes


def trends(state: ModelState, at: Data | None, standard_errors: str = "shared") -> xr.Dataset:
    if standard_errors not in ("shared", "paper"):
        raise ValueError(f'standard_errors must be "shared" or "paper", not {standard_errors!r}.')
    modes = _modes(state)
    estimates = modes.estimates
    n_species = estimates.n_species
    shared = SharedVariance(np.zeros((n_species, estimates.n_modes)), np.zeros(n_species))
    if standard_errors == "shared":
        assert state.cube is not None
        sample = FitData(state.cube, Settings(progress=state.progress), quiet=True).sample
        shared = shared_variance(modes, state.axes, sample)
    places = _Places(state, estimates, at)
    fields = np.full((places.size, N_FIELD_ROWS, estimates.n_modes, estimates.n_species), np.nan)
    for rows, species, sites in places.batches(n_cycles=1):
        spurious = estimates.spurious_trend(shared.of_scores[species])
        fields[rows, ..., species] = (sites.fields + spurious).transpose(1, 0, 2)
    by_mode = {
        "intercept": fields[:, A_MEAN] * modes.scale,
        "intercept_se": np.sqrt(fields[:, A_VARIANCE]) * modes.scale,
        "slope": fields[:, B_MEAN] * modes.scale,
        "slope_se": np.sqrt(fields[:, B_VARIANCE]) * modes.scale,
    }

    # A slope acts on a cycle's average through its shape's average, and t gains 1/J in a cycle.
    n_cycles = estimates.cycles[-1] - estimates.cycles[0] + 1
    spline_averages = cycle_basis(estimates.phases, INTERVALS).mean(axis=0)
    shape_averages = [spline_averages @ shapes.scorer.functions for shapes in estimates.shapes]
    change_per_slope = np.array(shape_averages).T / n_cycles * state.layout.scaling.scale
    change_variance = (fields[:, B_VARIANCE] * change_per_slope**2).sum(axis=1)
    # Modes are chosen where the weather happened to be strong, so they may hold all of its slope.
    of_weather = estimates.spurious_trend(shared.of_mean)[B_VARIANCE, 0]
    least_variance = of_weather * (state.layout.scaling.scale / n_cycles) ** 2
    overall = {
        "change": (fields[:, B_MEAN] * change_per_slope).sum(axis=1),
        "change_se": np.sqrt(np.maximum(change_variance, least_variance)),
    }
    parts = {name: Part(values, ("place", "mode", "species")) for name, values in by_mode.items()}
    parts |= {name: Part(values, ("place", "species")) for name, values in overall.items()}
    ds = _dataset(places.labels, parts)
    ds["change"].attrs["long_name"] = f"change of the average per {estimates.period}"
    return ds


def covariance(state: ModelState) -> xr.Dataset:
    modes = _modes(state)
    estimates = modes.estimates
    shape = estimates.n_modes, estimates.n_species
    scales = np.array([1 if name.endswith("range") else modes.scale**2 for name in PARAMETERS])
    parameters = np.full((len(PARAMETERS), *shape), np.nan)
    errors = np.full((len(PARAMETERS), *shape), np.nan)
    aic = np.full((*shape, len(FORMS), len(SLOPES), 2), np.nan)
    forms = np.full(shape, "", "U16")
    slope_models = np.full(shape, "", "U16")
    has_nugget = np.zeros(shape, bool)
    for species, score_trends in enumerate(estimates.trends):
        for mode, fit in enumerate(score_trends.fits):
            # A parameter that the chosen model lacks is reported as NaN.
            scales_if_present = np.where(fit.parameters > 0, scales, np.nan)
            parameters[:, mode, species] = fit.parameters * scales_if_present
            errors[:, mode, species] = fit.errors * scales_if_present
            aic[mode, species] = fit.aic
            forms[mode, species] = fit.form
            slope_models[mode, species] = fit.slope
            has_nugget[mode, species] = fit.nugget

    columns = {"correlation": forms, "slope_model": slope_models, "station_nugget": has_nugget}
    for name, parameter, error in zip(PARAMETERS, parameters, errors, strict=True):
        columns[name] = parameter
        columns[f"{name}_se"] = error
    effect_variances = [score_trends.effect_variance for score_trends in estimates.trends]
    columns["cycle_effect_variance"] = np.column_stack(effect_variances) * modes.scale**2
    columns["aic"] = np.fmin.reduce(aic, axis=(2, 3, 4))
    parts = {name: Part(values, ("mode", "species")) for name, values in columns.items()}
    candidates = {
        "form": np.array(FORMS),
        "slopes": np.array(SLOPES),
        "nugget": np.array([False, True]),
    }
    parts["candidate_aic"] = Part(aic, ("mode", "species", *candidates), candidates)
    return _dataset(state.labels, parts)


def seasonal_mean(state: ModelState, at: Data | None, seasons: Seasons | None) -> xr.Dataset:
    modes = _modes(state)
    estimates = modes.estimates
    places = _Places(state, estimates, at)
    names, splines = season_splines(seasons, estimates.period, estimates.n_phases)
    cycles, _ = cycles_and_timing(places.axes, estimates.period)
    shape = places.size, len(cycles), len(names), estimates.n_species
    averages = np.full(shape, np.nan)
    errors = np.full(shape, np.nan)
    for rows, species, sites in places.batches(len(cycles)):
        shapes = estimates.shapes[species]
        scale = state.layout.scaling.scale[species]
        scores, score_covariance = modes.scores_at(state.axes, species, sites, cycles)
        weights = splines @ shapes.scorer.functions
        average = scores @ weights.T + shapes.mean.of_stations(sites.design) @ splines.T
        variance = np.sum(score_covariance @ weights.T * weights.T, axis=2)
        variance += shapes.dropped_variance(splines)
        averages[rows, ..., species] = scale * average.transpose(1, 0, 2)
        errors[rows, ..., species] = scale * np.sqrt(variance).transpose(1, 0, 2)
    roles = "place", "cycle", "season", "species"
    coords = {"cycle": cycles, "season": np.array(names)}
    parts = {
        "average": Part(averages, roles, coords, estimates.period),
        "average_se": Part(errors, roles, coords, estimates.period),
    }
    return _dataset(places.labels, parts)


def semivariogram(
    state: ModelState, cycle: Any, n_directions: int, n_lags: int, max_lag: float | None
) -> xr.Dataset:
    for name, count in {"n_directions": n_directions, "n_lags": n_lags}.items():
        if not isinstance(count, Integral) or count < 1:
            raise ValueError(f"{name} must be a positive integer, not {count!r}.")
    if max_lag is not None and not 0 < max_lag < np.inf:
        raise ValueError(f"max_lag must be a positive distance, not {max_lag!r}.")
    modes = _modes(state)
    estimates = modes.estimates
    run = _selected_cycles(state, modes, cycle)
    inside = np.flatnonzero(state.axes.inside)
    inside = state.axes.space.ordered(inside)
    stations = inside[spread_evenly(len(inside), _VARIOGRAM_STATIONS)]
    pairs = StationPairs.among(estimates.stations[stations], n_directions, n_lags, max_lag)
    _, timing = cycles_and_timing(state.axes, estimates.period)
    tables = []
    for species, scores in enumerate(modes.curve_scores):
        # Kriged scores are left out: they are smoother than the field.
        bits = modes.observed_bits[:, species]
        observed = observation_counts(gram_bands(timing, bits, run, stations)) > 0
        values = np.where(observed[..., None], scores[run][:, stations] * modes.scale, np.nan)
        tables.append([pairs.semivariance(values[..., mode]) for mode in range(estimates.n_modes)])
    semivariance, counts = np.array(tables).transpose(2, 1, 3, 4, 0)
    roles = "mode", "direction", "lag", "species"
    coords = {"direction": pairs.directions, "lag": pairs.lags}
    parts = {
        "semivariance": Part(semivariance, roles, coords),
        "n_pairs": Part(counts.astype(int), roles, coords),
    }
    return _dataset(state.labels, parts)


def _selected_cycles(state: ModelState, modes: FtsModes, label: Any) -> slice:
    """The cycle with this label, or all cycles for None."""
    cycles = modes.cycles
    if label is None:
        return slice(0, len(cycles))
    indices = Part(np.arange(len(cycles)), ("cycle",), {"cycle": cycles}, modes.estimates.period)
    index_by_label = state.labels.label(indices)
    try:
        index = int(index_by_label.sel(cycle=label).item())
    except (KeyError, TypeError, ValueError):
        first, last = index_by_label["cycle"].values[[0, -1]]
        raise ValueError(f"cycle must be one of {first} to {last}, not {label!r}.") from None
    return slice(index, index + 1)


class _Places:
    """The stations in the domain, or the places of ``at`` that have a position."""

    def __init__(self, state: ModelState, estimates: FtsEstimates, at: Data | None) -> None:
        self.estimates = estimates
        self.axes: Axes = state.axes
        self.labels: Labels = state.labels
        # The two coordinates of the places of ``at``, then their covariates.
        self.columns = None
        self.is_usable = state.axes.inside
        if at is not None:
            targets = state.targets(at, of_values=False)
            self.columns = [np.asarray(column).ravel() for column in targets.columns]
            self.axes = replace(self.axes, time=targets.time)
            self.labels = targets.labels
            self.is_usable = np.isfinite(self.columns[0] + self.columns[1])
        self.size = len(self.is_usable)

    def batches(self, n_cycles: int) -> Iterator[tuple[np.ndarray, int, SiteTrends]]:
        """Rows, a species, and its sites at those rows."""
        usable = np.flatnonzero(self.is_usable)
        batch_size = max(1, _CURVES_AT_ONCE // n_cycles)
        for start in range(0, len(usable), batch_size):
            rows = usable[start : start + batch_size]
            if self.columns is None:
                species_sites = self.estimates.at_stations(rows)
            else:
                columns = [column[rows] for column in self.columns]
                species_sites = self.estimates.at_points(target_axes(self.axes, None, columns))
            for species, sites in enumerate(species_sites):
                yield rows, species, sites


def _dataset(labels: Labels, parts: dict[str, Part]) -> xr.Dataset:
    return xr.Dataset({name: labels.label(part, name) for name, part in parts.items()})
