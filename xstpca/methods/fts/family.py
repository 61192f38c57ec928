"""`method="fts"`: station records as functional time series, after King et al. (2018)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from xstpca._machine import require_memory
from xstpca._runtime import progress_bar, warn
from xstpca.basis.design import CovariateEncoder
from xstpca.blocks.reduce import Job
from xstpca.geometry.networks import spread_evenly
from xstpca.layout.axes import PERIOD_DAYS, Axes
from xstpca.layout.cube import Block
from xstpca.methods.fit_data import FitData
from xstpca.methods.fts.baseline import TrendModes
from xstpca.methods.fts.covariance import fit_covariance
from xstpca.methods.fts.estimates import FtsEstimates, cycles_and_timing, trend_times
from xstpca.methods.fts.mean import fit_mean
from xstpca.methods.fts.modes import FtsModes, moved_to_window, projected_sums
from xstpca.methods.fts.remainder import fit_fts_remainder
from xstpca.methods.fts.scores import Scorer, noise_variance
from xstpca.methods.fts.solver import AllowedModels, SeasonalShapes, fit_trends
from xstpca.methods.fts.sums import (
    N_SPLINES,
    BlockSums,
    CurveSums,
    StepTiming,
    merge,
    moments_of,
    sum_block,
)
from xstpca.methods.fts.trend_fit import FORMS
from xstpca.methods.modes import Diagnostics, Family, Fitted, species_figures
from xstpca.uncertainty.climatology import lag_around_cycle

#: The most that the curves' sums may take. Beyond it the shapes come from some of the stations,
#: and the scores of all from a second pass.
SUMS_BYTES = 400_000_000
# Judgements: those stations then take this share of `SUMS_BYTES`, but are never fewer than this.
_SUBSET_SHARE = 0.25
_FEWEST_CHOSEN = 32
# Of the smooth covariance, for `n_modes="auto"`; a customary share.
_DEFAULT_SHARE = 0.95
# In days. A daily cycle needs more than three steps a day.
_WIDEST_DAILY_SPACING = 0.3
# A daily cycle is reported at the data's steps, but at least hourly and at most every five minutes.
_DAILY_PHASE_LIMITS = (24, 288)
# A judgement: this share of a cycle from any observed phase, values count as extrapolated.
_FARTHEST_PHASE = 0.15


@dataclass(frozen=True)
class FtsOptions:
    """The options of `method="fts"`; docs/fts.md explains them."""

    period: str = "auto"
    correlation: str = "auto"
    station_nugget: bool | str = "auto"
    cycle_effects: bool | str = "auto"
    species_modes: tuple[int, ...] | None = None

    def __post_init__(self) -> None:
        allowed: dict[str, tuple[Any, ...]] = {
            "period": ("auto", *PERIOD_DAYS),
            "correlation": ("auto", *FORMS),
            "station_nugget": ("auto", True, False),
            "cycle_effects": ("auto", True, False),
        }
        for name, choices in allowed.items():
            value = getattr(self, name)
            if not isinstance(value, str | bool | np.bool_) or value not in choices:
                raise ValueError(
                    f'For "fts", {name} must be one of {list(choices)}, not {value!r}.'
                )

    @property
    def allowed_models(self) -> AllowedModels:
        return AllowedModels(
            FORMS if self.correlation == "auto" else (self.correlation,),
            (True, False) if self.station_nugget == "auto" else (bool(self.station_nugget),),
            (True, False) if self.cycle_effects == "auto" else (bool(self.cycle_effects),),
        )


@dataclass(frozen=True)
class _CyclePass:
    """What a pass needs. `chosen` marks the stations that the shapes are fitted to."""

    axes: Axes
    period: str
    timing: StepTiming
    design: np.ndarray
    weights: np.ndarray
    chosen: np.ndarray

    def station_numbers(self) -> np.ndarray:
        """A number for each chosen station that does not depend on the order of the input."""
        return self.axes.space.rank(np.flatnonzero(self.chosen))


def fit(fit_data: FitData, options: FtsOptions) -> Fitted:
    """One pass for the sums, then each species on its own."""
    axes = fit_data.cube.axes
    settings = fit_data.settings
    _check(axes, settings.n_modes)
    period = _choose_period(axes) if options.period == "auto" else options.period
    cycles, timing = cycles_and_timing(axes, period)
    n_species = len(axes.species)
    n_cycles = len(cycles)
    covariates = {name: values[axes.inside] for name, values in axes.covariates.items()}
    encoder = CovariateEncoder.fit(covariates, int(axes.inside.sum()))
    if not fit_data.quiet:
        encoder.require(covariates)
    design = encoder.encode(axes.covariates, axes.space.size)
    weights = _weights(axes)
    chosen = _choose_stations(fit_data, n_cycles)
    plan = _CyclePass(axes, period, timing, design, weights, chosen)

    (blocks,) = fit_data.read(Job(_sums_for_shapes, (plan,), merge))
    sums = CurveSums.assemble(blocks, timing, (n_species, n_cycles, int(chosen.sum()), N_SPLINES))
    n_phases = _count_phases(axes, period)
    wanted_modes = _wanted_modes(axes, settings.n_modes, options)
    species_shapes = _fit_shapes(sums, plan, n_phases, wanted_modes)
    assert sums.moments is not None
    seen_phases = tuple(np.unique(timing.phase[weights > 0]) for weights in sums.moments.weight.T)
    if not fit_data.quiet:
        _warn_of_unobserved_phases(seen_phases, plan)
    resample = partial(_resample, sums, plan)

    n_modes = len(species_shapes[0].scorer.variances)
    score_shape = n_species, n_cycles, axes.space.size, n_modes
    if chosen.all():
        scores = np.empty(score_shape)
    else:
        score_bytes = 8 * np.prod(score_shape, dtype=float)
        require_memory(score_bytes, "The scores", "Fit fewer species at once.")
        (blocks,) = fit_data.read(Job(_sums_for_scores, (plan, species_shapes), merge))
        sums = CurveSums.assemble(blocks, timing, score_shape)
        # The scores overwrite Φᵀy, which has their shape.
        scores = sums.cross

    stations = axes.space.points()
    t = trend_times(cycles, cycles)
    allowed = options.allowed_models
    trends = []
    with progress_bar(settings.progress, "fitting", n_species) as bar:
        for species, shapes in enumerate(species_shapes):
            shapes.scorer.score(sums, species, shapes.mean.of_stations(design), out=scores[species])
            trends.append(fit_trends(scores[species], shapes.rank, t, stations, allowed))
            bar.update()
    estimates = FtsEstimates(
        period,
        n_phases,
        cycles,
        stations,
        encoder,
        design,
        species_shapes,
        tuple(trends),
        seen_phases,
    )
    for species in range(n_species):
        estimates.krige_missing_scores(species, cycles, timing, scores[species])
    modes = FtsModes(estimates, cycles, scores, sums.observed_bits)

    ranks = tuple(shapes.rank for shapes in species_shapes)
    species_modes = ranks if min(ranks) < n_modes else None
    resolved = replace(options, period=period, species_modes=species_modes)
    diagnostics = _diagnostics(estimates, fit_data)
    return Fitted(modes, resolved, n_modes, diagnostics, partial(resample, modes))


def _check(axes: Axes, n_modes: int | float | str) -> None:
    if axes.space.is_dense:
        raise ValueError('method="fts" is for stations, and these data are a grid. Use "fpca".')
    if axes.time is None:
        raise ValueError(
            'method="fts" needs a time dimension, and none was found. Name it with '
            'dims={"time": ...}, or use method="smc" for stations by species.'
        )
    if not axes.space.located:
        raise ValueError(
            'method="fts" needs the stations\' positions. Add lat and lon, or x and y, '
            'or use method="ppca".'
        )
    if isinstance(n_modes, int) and n_modes > N_SPLINES:
        raise ValueError(f'method="fts" has at most {N_SPLINES} modes; n_modes is {n_modes}.')


def _wanted_modes(
    axes: Axes, n_modes: int | float | str, options: FtsOptions
) -> Sequence[int | float | str]:
    """``n_modes`` for each species."""
    counts = options.species_modes
    if counts is None:
        return [n_modes] * len(axes.species)
    if np.shape(counts) != (len(axes.species),) or not set(counts) <= set(range(N_SPLINES + 1)):
        raise ValueError(
            f"species_modes must be {len(axes.species)} counts of at most {N_SPLINES}, one for "
            f"each species, not {counts!r}."
        )
    return [
        min(int(count), n_modes) if isinstance(n_modes, int) else int(count) for count in counts
    ]


def _choose_period(axes: Axes) -> str:
    """Years if there are two, else days if the data resolve them, else what years there are."""
    assert axes.time is not None
    resolves_days = axes.time.spacing < _WIDEST_DAILY_SPACING and axes.time.span("day") >= 2
    return "day" if axes.time.span("year") < 2 and resolves_days else "year"


def _count_phases(axes: Axes, period: str) -> int:
    assert axes.time is not None
    if period == "year":
        return 360 if axes.time.calendar == "360_day" else 365
    return int(np.clip(round(1 / axes.time.spacing), *_DAILY_PHASE_LIMITS))


def _weights(axes: Axes) -> np.ndarray:
    if axes.weights is None:
        return np.ones(axes.space.size)
    weights = np.nan_to_num(axes.weights) * axes.inside
    return weights / weights[weights > 0].mean()


def _choose_stations(fit_data: FitData, n_cycles: int) -> np.ndarray:
    """Marks all stations if their sums fit in `SUMS_BYTES`, and else an even spread of them."""
    _, n_species, n_stations = fit_data.cube.axes.shape
    bytes_per_station = 8 * N_SPLINES * n_cycles * n_species
    most_stations = SUMS_BYTES // bytes_per_station
    if most_stations >= n_stations:
        return np.ones(n_stations, bool)
    n_chosen = max(int(_SUBSET_SHARE * most_stations), _FEWEST_CHOSEN)
    station_numbers = fit_data.cube.axes.space.rank(np.arange(n_stations))
    return np.isin(station_numbers, spread_evenly(n_stations, n_chosen))


def _sums_for_shapes(block: Block, plan: _CyclePass) -> BlockSums:
    """Bᵀy and the moments of a block's chosen stations, placed among all chosen stations."""
    window = block.window
    chosen = plan.chosen[window.places]
    if not chosen.any():
        return BlockSums()
    values = block.values if chosen.all() else block.values[..., chosen]
    places = window.places[chosen]
    _, block_timing = cycles_and_timing(plan.axes, plan.period, window.steps)
    sums = sum_block(values, block_timing)
    sums.moments[0] = moments_of(values, plan.design[places], plan.weights[places])
    first_step = window.steps.start
    first_cycle = int(plan.timing.cycle[first_step])
    first_station = int(plan.chosen[: places[0]].sum())
    return sums.moved(first_step, first_cycle, first_station)


def _sums_for_scores(
    block: Block, plan: _CyclePass, species_shapes: tuple[SeasonalShapes, ...]
) -> BlockSums:
    """Φᵀy of all of a block's stations."""
    sums = projected_sums(block, plan.axes, plan.period, species_shapes)
    return moved_to_window(sums, block.window, plan.timing)


def _fit_shapes(
    sums: CurveSums, plan: _CyclePass, n_phases: int, wanted_modes: Sequence[int | float | str]
) -> tuple[SeasonalShapes, ...]:
    """Each species keeps its own rank. Up to the largest, its further modes have no variance."""
    assert sums.moments is not None
    design = plan.design[plan.chosen]
    weights = plan.weights[plan.chosen]
    station_numbers = plan.station_numbers()
    fits = []
    ranks = []
    for species, name in enumerate(plan.axes.species):
        moments = sums.moments.of(species)
        _check_species(name, plan, moments.weight)
        mean = fit_mean(sums.timing, moments)
        spectrum = fit_covariance(sums, species, mean, design, weights, station_numbers, n_phases)
        noise = noise_variance(sums, species, spectrum, mean.of_stations(design), weights)
        fits.append((mean, spectrum, noise))
        wanted = wanted_modes[species]
        share = wanted if isinstance(wanted, float) else _DEFAULT_SHARE
        ranks.append(wanted if isinstance(wanted, int) else spectrum.rank_for(share))

    n_modes = max(ranks)
    species_shapes = []
    for (mean, spectrum, noise), rank in zip(fits, ranks, strict=True):
        variances = spectrum.values[:n_modes] * (np.arange(n_modes) < rank)
        scorer = Scorer(spectrum.functions[:, :n_modes], variances, noise)
        species_shapes.append(SeasonalShapes(mean, spectrum, scorer))
    return tuple(species_shapes)


def _resample(
    sums: CurveSums, plan: _CyclePass, modes: FtsModes, rng: np.random.Generator
) -> FtsModes:
    """Components and variances from stations drawn with replacement; all else is as fitted.

    The mean and the pairs of an observation with itself are summed over stations already, and stay.
    """
    estimates = modes.estimates
    n_modes = estimates.n_modes
    design = plan.design[plan.chosen]
    station_numbers = plan.station_numbers()
    n_stations = len(station_numbers)
    draws = rng.multinomial(n_stations, np.full(n_stations, 1 / n_stations))
    # The draws go to the stations by their numbers, so the order of the input does not matter.
    weights = plan.weights[plan.chosen] * draws[np.argsort(np.argsort(station_numbers))]
    resampled = []
    for species, shapes in enumerate(estimates.shapes):
        spectrum = fit_covariance(
            sums,
            species,
            shapes.mean,
            design,
            weights,
            station_numbers,
            estimates.n_phases,
            shapes.spectrum.smoothing,
        )
        variances = spectrum.values[:n_modes] * (shapes.scorer.variances > 0)
        scorer = Scorer(spectrum.functions[:, :n_modes], variances, shapes.scorer.noise)
        resampled.append(SeasonalShapes(shapes.mean, spectrum, scorer))
    return replace(modes, estimates=replace(estimates, shapes=tuple(resampled)))


def _check_species(name: str, plan: _CyclePass, step_weights: np.ndarray) -> None:
    if not step_weights.any() and not plan.chosen.all():
        raise ValueError(
            f"The network is so large that the shapes come from {plan.chosen.sum():,} of its "
            f'stations, and none of those has "{name}". Fit that on its own stations.'
        )
    observed_steps_by_cycle = np.bincount(plan.timing.cycle[step_weights > 0])
    if observed_steps_by_cycle.max(initial=0) < 2:
        raise ValueError(
            f'"{name}" is never observed twice in one {plan.period}, so it shows no cycle. '
            + ('Use period="year", or ' if plan.period == "day" else "Use ")
            + 'method="fpca" with period=None.'
        )


def _warn_of_unobserved_phases(seen_phases: tuple[np.ndarray, ...], plan: _CyclePass) -> None:
    """Say so if values are wanted deep in a part of the cycle that no station ever observes."""
    for name, phases in zip(plan.axes.species, seen_phases, strict=True):
        if lag_around_cycle(phases, plan.timing.phase).max() > _FARTHEST_PHASE:
            longest_gap = np.diff(phases, prepend=phases[-1] - 1).max()
            warn(
                f'"{name}" is never observed in {longest_gap:.0%} of the {plan.period}. '
                "Values there are extrapolated. "
                'Drop those times, as with dropna("time", how="all").'
            )


def _diagnostics(estimates: FtsEstimates, fit_data: FitData) -> Diagnostics:
    scale = fit_data.cube.scaling.scale
    by_species = estimates.shapes
    figures = {
        "noise_variance": np.array([shapes.scorer.noise for shapes in by_species]) * scale**2,
        "rank": np.array([shapes.rank for shapes in by_species]),
        "mean_smoothing": np.array([shapes.mean.smoothing for shapes in by_species]),
        "covariance_smoothing": np.array([shapes.spectrum.smoothing for shapes in by_species]),
    }
    diagnostics: Diagnostics = {
        "converged": all(fit.converged for trends in estimates.trends for fit in trends.fits)
    }
    return diagnostics | species_figures(fit_data.axes, figures)


FTS = Family(fit, FtsOptions, station_remainder=fit_fts_remainder, baseline=TrendModes)
