"""The plain low-rank methods: pca, softimpute, dineof, ppca and ippca."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from xstpca._machine import require_memory
from xstpca._runtime import warn
from xstpca.layout.axes import Axes
from xstpca.methods.completion.imputation import Stopping
from xstpca.methods.completion.softimpute import soft_impute, unshrunk
from xstpca.methods.completion.tiles import TiledMatrix
from xstpca.methods.fit_data import FitData
from xstpca.methods.lowrank import exact
from xstpca.methods.lowrank.dineof import TimeFilter, dineof
from xstpca.methods.lowrank.ippca import ippca
from xstpca.methods.lowrank.matrix import Unfolding, is_by_species
from xstpca.methods.lowrank.options import (
    DineofOptions,
    LowRankOptions,
    PcaOptions,
    PpcaOptions,
    SoftImputeOptions,
)
from xstpca.methods.lowrank.place_modes import FitOneWay, wants_place_modes, with_place_modes
from xstpca.methods.lowrank.ppca import ppca
from xstpca.methods.lowrank.problem import MatrixProblem, check_rank, folding_of
from xstpca.methods.lowrank.resample import Resampler
from xstpca.methods.lowrank.search import Solver, rank_for_share
from xstpca.methods.lowrank.strips import strips_of
from xstpca.methods.modes import Diagnostics, Family, Fitted
from xstpca.validation.search import Patience, climb

# The strengths of dineof's time filter to try: none, then steps of about a factor of three.
_FILTERS = (0.0, 0.003, 0.01, 0.03, 0.1)
# ppca's moments, (rank + 1)² for each column, twice over in float64.
_BYTES_PER_MOMENT = 16.0


def _check_by_place(axes: Axes, method: str) -> None:
    if axes.time is None:
        raise ValueError(
            f'method="{method}" needs several species, several time steps or a sample_dim, and '
            "this is a single map. Use smooth to fill it."
        )
    if axes.covariates:
        raise ValueError(
            f'method="{method}" uses covariates only to krige the scores of several species, and '
            "here the components go by place. Leave covariates out."
        )


def _fit_exactly(fit_data: FitData, unfolding: Unfolding, options: LowRankOptions) -> Fitted:
    by_unit = fit_data.survey.by_step.reshape(-1, unfolding.n_phases * fit_data.axes.shape[1])
    has_values = by_unit.sum(axis=1) > 0
    if unfolding.by_species:
        has_values = np.outer(has_values, unfolding.seen).ravel()
    shape = int(has_values.sum()), unfolding.shape[1]
    check_rank(fit_data, shape)
    exact.require_room(unfolding.shape)
    with strips_of(fit_data, unfolding, exact.wants_whole_rows(unfolding), has_values) as strips:
        choose = exact.rank_chooser(fit_data.settings.n_modes, shape)
        exact_pca = exact.decompose(strips, unfolding, has_values, choose)
    variances = exact_pca.squares / (shape[0] - 1)
    total = exact_pca.total / (shape[0] - 1)
    folding = folding_of(fit_data, unfolding, np.ones(shape[1], bool))
    return Fitted(
        folding.modes(exact_pca.solution, exact_pca.scores, variances, total),
        options,
        len(variances),
        {"converged": True, "n_iterations": 0},
        Resampler(folding, exact_pca.solution, variances, total, exact_pca.sums),
    )


def _fit_with(
    problem: MatrixProblem, solver: Callable[..., Any], options: LowRankOptions
) -> Fitted:
    """``solver(options, seed, matrix, rank, start)`` at the rank that ``n_modes`` stands for."""
    quick = options.for_search() if problem.fit_data.settings.n_modes == "auto" else options
    rank, trials = problem.rank(partial(solver, quick, problem.seed), options.most_modes)
    solution = problem.solve(partial(solver, options, problem.seed), rank)
    return problem.conclude(solution, options, trials)


def _pca(options: LowRankOptions, seed: int, matrix: TiledMatrix, rank: int, start: Any) -> tuple:
    state, solution = soft_impute(matrix, rank, None, options.stopping, start, seed)
    return state, unshrunk(solution)


def _softimpute(
    options: SoftImputeOptions, seed: int, matrix: TiledMatrix, rank: int, start: Any
) -> tuple:
    penalty = None if options.penalty == "auto" else float(options.penalty)
    return soft_impute(matrix, rank, penalty, options.stopping, start, seed)


def _ippca(options: LowRankOptions, seed: int, matrix: TiledMatrix, rank: int, start: Any) -> tuple:
    return ippca(matrix, rank, options.stopping, start, seed)


def _ppca(options: LowRankOptions, seed: int, matrix: TiledMatrix, rank: int, _: Any) -> tuple:
    require_memory(
        _BYTES_PER_MOMENT * (rank + 1) ** 2 * len(matrix.count),
        f'method="ppca" with {rank} modes',
        'Ask for fewer modes, or use method="ippca".',
    )
    return None, ppca(matrix, rank, options.stopping, seed)


def _fit_pca(fit_data: FitData, options: PcaOptions, by_species: bool) -> Fitted:
    unfolding = Unfolding.of(fit_data.axes, fit_data.survey, by_species)
    if unfolding.complete:
        return _fit_exactly(fit_data, unfolding, options)
    problem = MatrixProblem.read(fit_data, "pca", by_species)
    n_modes = fit_data.settings.n_modes
    solver = partial(_pca, options, problem.seed)
    most = problem.copy.matrix.max_rank
    least = n_modes if isinstance(n_modes, int) else 1
    if isinstance(n_modes, float):
        least = rank_for_share(solver, problem.copy.matrix, n_modes, problem.positions)
    trials: Diagnostics = {}
    if options.impute_modes != "auto":
        rank = min(max(int(options.impute_modes), least), most)
    elif least + 1 >= most:
        rank = least
    else:
        search = problem.search()
        ranks = [least, *(higher for higher in search.ranks() if higher > least)]
        rank = search.best(partial(_pca, options.for_search(), problem.seed), ranks)[1]
        trials = search.table()
    keep = None if isinstance(n_modes, str) else n_modes
    solution = problem.solve(solver, rank)
    return problem.conclude(solution, replace(options, impute_modes=rank), trials, keep)


def _fit_softimpute(fit_data: FitData, options: SoftImputeOptions, by_species: bool) -> Fitted:
    problem = MatrixProblem.read(fit_data, "softimpute", by_species)
    if options.penalty != "auto" and fit_data.settings.n_modes == "auto":
        most = min(problem.copy.matrix.max_rank, exact.MOST_MODES)
        solution = problem.solve(partial(_softimpute, options, problem.seed), most)
        return _checked_penalty(fit_data, problem.conclude(solution, options, {}))
    fitted = _checked_penalty(fit_data, _fit_with(problem, _softimpute, options))
    return replace(fitted, options=replace(options, penalty=fitted.diagnostics["penalty"]))


def _checked_penalty(fit_data: FitData, fitted: Fitted) -> Fitted:
    penalty = fitted.options.penalty
    wanted = fit_data.settings.n_modes
    if penalty == "auto" or fit_data.quiet:
        return fitted
    largest = fitted.diagnostics["first_singular_value"]
    if penalty >= largest:
        raise ValueError(
            f'penalty={penalty:g} leaves no mode. Take one below {largest:.3g}, or "auto".'
        )
    if isinstance(wanted, int) and fitted.n_modes < wanted:
        warn(
            f"penalty={penalty:g} leaves {fitted.n_modes} of the {wanted} modes. Lower it for more."
        )
    return fitted


def _fit_ippca(fit_data: FitData, options: LowRankOptions, by_species: bool) -> Fitted:
    return _fit_with(MatrixProblem.read(fit_data, "ippca", by_species), _ippca, options)


def _fit_ppca(fit_data: FitData, options: PpcaOptions, by_species: bool) -> Fitted:
    return _fit_with(MatrixProblem.read(fit_data, "ppca", by_species), _ppca, options)


def _fit_dineof(fit_data: FitData, options: DineofOptions, by_species: bool) -> Fitted:
    time = fit_data.cube.axes.time
    by_step = not by_species and time is not None and time.sample is None
    if (time is None or time.sample is not None) and options.time_filter not in ("auto", 0):
        raise ValueError(
            "time_filter needs units that are time steps: a time dimension, and no sample_dim. "
            "Leave it out."
        )
    problem = MatrixProblem.read(fit_data, "dineof", by_species)

    def solver(strength: float, stopping: Stopping) -> Solver:
        smooth = None
        if strength and problem.positions is not None:
            smooth = TimeFilter(strength, problem.positions)
        return lambda matrix, rank, start: dineof(
            matrix, rank, stopping, start, problem.seed, smooth
        )

    quick = options.for_search().stopping
    if options.time_filter == "auto" and by_step:
        strength, rank, trials = _choose_filter(problem, partial(solver, stopping=quick))
    else:
        is_unfiltered = options.time_filter == "auto" or by_species
        strength = 0.0 if is_unfiltered else float(options.time_filter)
        rank, trials = problem.rank(solver(strength, quick))
    solution = problem.solve(solver(strength, options.stopping), rank)
    return problem.conclude(solution, replace(options, time_filter=strength), trials)


def _choose_filter(
    problem: MatrixProblem, solver: Callable[[float], Solver]
) -> tuple[float, int, Diagnostics]:
    """Strengthen the filter for as long as the held-out error falls."""
    search = problem.search()
    auto = problem.fit_data.settings.n_modes == "auto"
    ranks = search.ranks() if auto else [problem.rank(solver(0.0))[0]]
    best_ranks = []

    def least_error(strength: float) -> float:
        error, rank = search.best(solver(strength), ranks, time_filter=strength)
        best_ranks.append(rank)
        return error

    filters = climb(map(least_error, _FILTERS), Patience())
    strength = filters.choice(_FILTERS, 0.0)
    rank = filters.choice(best_ranks, ranks[0])
    return strength, rank, search.table()


def _fit(method: str, fit_one_way: FitOneWay, fit_data: FitData, options: LowRankOptions) -> Fitted:
    by_species = is_by_species(fit_data.cube.axes)
    if not by_species:
        _check_by_place(fit_data.cube.axes, method)
    fitted = fit_one_way(fit_data, options, by_species)
    if by_species and wants_place_modes(fit_data, options, fitted):
        return with_place_modes(fit_one_way, fit_data, options, fitted)
    return replace(fitted, options=replace(fitted.options, place_modes=0))


PCA = Family(partial(_fit, "pca", _fit_pca), PcaOptions)
SOFTIMPUTE = Family(partial(_fit, "softimpute", _fit_softimpute), SoftImputeOptions)
DINEOF = Family(partial(_fit, "dineof", _fit_dineof), DineofOptions)
PPCA = Family(partial(_fit, "ppca", _fit_ppca), PpcaOptions)
IPPCA = Family(partial(_fit, "ippca", _fit_ippca), LowRankOptions)
