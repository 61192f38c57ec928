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
from xstpca.methods.fts.mean import fit_mean
from xstpca.methods.fts.modes import (
    FtsModes,
    FtsState,
    cycle_times,
    placed,
    projected_sums,
    read_clock,
)
from xstpca.methods.fts.remainder import fit_fts_remainder
from xstpca.methods.fts.scores import Scorer, noise_variance
from xstpca.methods.fts.solver import Candidates, Shapes, fit_trends
from xstpca.methods.fts.sums import (
    N_SPLINES,
    CycleClock,
    CycleSums,
    PartialSums,
    block_sums,
    merge,
    moments_of,
)
from xstpca.methods.fts.trend_fit import FORMS
from xstpca.methods.modes import Diagnostics, Family, Fitted

#: The most that the units' sums may take. Beyond it the shapes come from some of the stations,
#: and the scores of all from a second pass.
SUMS_BYTES = 400_000_000
_DEFAULT_SHARE = 0.95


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
    def candidates(self) -> Candidates:
        return Candidates(
            FORMS if self.correlation == "auto" else (self.correlation,),
            (True, False) if self.station_nugget == "auto" else (bool(self.station_nugget),),
            (True, False) if self.cycle_effects == "auto" else (bool(self.cycle_effects),),
        )


@dataclass(frozen=True)
class _CyclePass:
    """What a pass needs. `chosen` marks the stations that the shapes are fitted to."""

    axes: Axes
    period: str
    clock: CycleClock
    design: np.ndarray
    weights: np.ndarray
    chosen: np.ndarray


def fit(fit_data: FitData, options: FtsOptions) -> Fitted:
    """One pass for the sums, then each species on its own."""
    axes, settings = fit_data.cube.axes, fit_data.settings
    _check(axes, settings.n_modes)
    period = _choose_period(axes) if options.period == "auto" else options.period
    cycles, clock = read_clock(axes, period)
    inside = {name: values[axes.inside] for name, values in axes.covariates.items()}
    encoder = CovariateEncoder.fit(inside, int(axes.inside.sum()))
    if not fit_data.quiet:
        encoder.require(inside)
    design = encoder.encode(axes.covariates, axes.space.size)
    plan = _CyclePass(
        axes, period, clock, design, _weights(axes), _choose_stations(fit_data, len(cycles))
    )
    (pieces,) = fit_data.read(Job(_sums, (plan,), merge))
    shape = len(axes.species), len(cycles), int(plan.chosen.sum()), N_SPLINES
    record, n_phases = CycleSums.assemble(pieces, clock, shape), _count_phases(axes, period)
    shapes = _fit_shapes(record, plan, n_phases, _wanted_modes(axes, settings.n_modes, options))
    if not fit_data.quiet:
        _warn_of_blind_phases(record, plan)
    n_modes = len(shapes[0].scorer.variances)
    shape = *shape[:2], axes.space.size, n_modes
    resample = partial(_resample, record, plan)
    if plan.chosen.all():
        scores = np.empty(shape)
    else:
        require_memory(8 * np.prod(shape, dtype=float), "The scores", "Fit fewer species at once.")
        (pieces,) = fit_data.read(Job(_projected, (plan, shapes), merge))
        record = CycleSums.assemble(pieces, clock, shape)
        scores = record.cross
    stations, t, trends = axes.space.points(), cycle_times(cycles, cycles), []
    with progress_bar(settings.progress, "fitting", len(shapes)) as bar:
        for k, own in enumerate(shapes):
            own.scorer.score(record, k, own.mean.of_stations(design), scores[k])
            trends.append(fit_trends(scores[k], own.rank, t, stations, options.candidates))
            bar.update()
    core = FtsState(period, n_phases, cycles, stations, encoder, design, shapes, tuple(trends))
    for k in range(len(shapes)):
        core.complete(k, cycles, clock, scores[k])
    modes = FtsModes(core, cycles, scores, record.seen)
    ranks = tuple(species.rank for species in shapes)
    resolved = replace(
        options, period=period, species_modes=ranks if min(ranks) < n_modes else None
    )
    diagnostics = _diagnostics(core, fit_data)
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
    by_day = axes.time.span("year") < 2 and axes.time.spacing < 0.3 and axes.time.span("day") >= 2
    return "day" if by_day else "year"


def _count_phases(axes: Axes, period: str) -> int:
    assert axes.time is not None
    if period == "year":
        return 360 if axes.time.calendar == "360_day" else 365
    return int(np.clip(round(1 / axes.time.spacing), 24, 288))


def _weights(axes: Axes) -> np.ndarray:
    if axes.weights is None:
        return np.ones(axes.space.size)
    weights = np.nan_to_num(axes.weights) * axes.inside
    return weights / weights[weights > 0].mean()


def _choose_stations(fit_data: FitData, n_cycles: int) -> np.ndarray:
    _, n_species, n_stations = fit_data.cube.axes.shape
    room = SUMS_BYTES // (8 * N_SPLINES * n_cycles * n_species)
    if room >= n_stations:
        return np.ones(n_stations, bool)
    rank = fit_data.cube.axes.space.rank(np.arange(n_stations))
    return np.isin(rank, spread_evenly(n_stations, max(room // 4, 32)))


def _sums(block: Block, plan: _CyclePass) -> PartialSums:
    window = block.window
    used = plan.chosen[window.places]
    if not used.any():
        return PartialSums()
    values, places = block.values if used.all() else block.values[..., used], window.places[used]
    pieces = block_sums(values, read_clock(plan.axes, plan.period, window.steps)[1])
    pieces.moments[0] = moments_of(values, plan.design[places], plan.weights[places])
    step = window.steps.start
    return pieces.moved(step, int(plan.clock.cycle[step]), int(plan.chosen[: places[0]].sum()))


def _projected(block: Block, plan: _CyclePass, shapes: tuple[Shapes, ...]) -> PartialSums:
    return placed(projected_sums(block, plan.axes, plan.period, shapes), block.window, plan.clock)


def _fit_shapes(
    record: CycleSums, plan: _CyclePass, n_phases: int, wanted: Sequence[int | float | str]
) -> tuple[Shapes, ...]:
    """Each species keeps its own rank. Up to the largest, its further modes have no variance."""
    assert record.moments is not None
    design, weights = plan.design[plan.chosen], plan.weights[plan.chosen]
    order = plan.axes.space.rank(np.flatnonzero(plan.chosen))
    found, ranks = [], []
    for k, name in enumerate(plan.axes.species):
        moments = record.moments.of(k)
        _check_species(name, plan, moments.weight)
        mean = fit_mean(record.clock, moments)
        spectrum = fit_covariance(record, k, mean, design, weights, order, n_phases)
        noise = noise_variance(record, k, spectrum, mean.of_stations(design), weights)
        found.append((mean, spectrum, noise))
        n_modes = wanted[k]
        share = n_modes if isinstance(n_modes, float) else _DEFAULT_SHARE
        ranks.append(n_modes if isinstance(n_modes, int) else spectrum.rank_for(share))
    shapes, most = [], max(ranks)
    for (mean, spectrum, noise), rank in zip(found, ranks, strict=True):
        variances = spectrum.values[:most] * (np.arange(most) < rank)
        shapes.append(
            Shapes(mean, spectrum, Scorer(spectrum.functions[:, :most], variances, noise))
        )
    return tuple(shapes)


def _resample(
    record: CycleSums, plan: _CyclePass, modes: FtsModes, rng: np.random.Generator
) -> FtsModes:
    """Components and variances from stations drawn with replacement; the rest is as fitted.

    The mean and the pairs of an observation with itself are summed over stations already, and stay.
    """
    order = plan.axes.space.rank(np.flatnonzero(plan.chosen))
    design, shapes = plan.design[plan.chosen], []
    draws = rng.multinomial(len(order), np.full(len(order), 1 / len(order)))
    weights = plan.weights[plan.chosen] * draws[np.argsort(np.argsort(order))]
    for k, own in enumerate(modes.core.shapes):
        settings = order, modes.core.n_phases, own.spectrum.smoothing
        spectrum = fit_covariance(record, k, own.mean, design, weights, *settings)
        kept = slice(modes.core.n_modes)
        variances = spectrum.values[kept] * (own.scorer.variances > 0)
        scorer = Scorer(spectrum.functions[:, kept], variances, own.scorer.noise)
        shapes.append(Shapes(own.mean, spectrum, scorer))
    return replace(modes, core=replace(modes.core, shapes=tuple(shapes)))


def _check_species(name: str, plan: _CyclePass, by_step: np.ndarray) -> None:
    if np.bincount(plan.clock.cycle[by_step > 0]).max() < 2:
        raise ValueError(
            f'"{name}" is never observed twice in one {plan.period}, so it shows no cycle. '
            + ('Use period="year", or ' if plan.period == "day" else "Use ")
            + 'method="fpca" with period=None.'
        )


def _warn_of_blind_phases(record: CycleSums, plan: _CyclePass) -> None:
    """Say so if values are wanted deep in a part of the cycle that no station ever observes."""
    assert record.moments is not None
    phase = plan.clock.phase
    for name, by_step in zip(plan.axes.species, record.moments.weight.T, strict=True):
        observed = np.unique(phase[by_step > 0])
        around = np.r_[observed[-1] - 1, observed, observed[0] + 1]
        after = np.searchsorted(around, phase)
        if np.minimum(around[after] - phase, phase - around[after - 1]).max() > 0.15:
            warn(
                f'"{name}" is never observed in {np.diff(around).max():.0%} of the {plan.period}. '
                "Values there are extrapolated, and their errors understated. "
                'Drop those times, as with dropna("time", how="all").'
            )


def _diagnostics(core: FtsState, fit_data: FitData) -> Diagnostics:
    scale = fit_data.cube.scaling.scale
    figures = {
        "noise_variance": np.array([own.scorer.noise for own in core.shapes]) * scale**2,
        "rank": np.array([own.rank for own in core.shapes]),
        "mean_smoothing": np.array([own.mean.smoothing for own in core.shapes]),
        "covariance_smoothing": np.array([own.spectrum.smoothing for own in core.shapes]),
    }
    converged = all(fit.converged for trends in core.trends for fit in trends.fits)
    if not fit_data.axes.has_species:
        return {"converged": converged} | {name: own[0].item() for name, own in figures.items()}
    labelled = {name: (("species",), own) for name, own in figures.items()}
    return {
        "converged": converged,
        "species": (("species",), list(fit_data.axes.species)),
    } | labelled


FTS = Family(fit, FtsOptions, station_remainder=fit_fts_remainder, baseline=TrendModes)
