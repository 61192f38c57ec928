"""The plain low-rank methods: pca, softimpute, dineof, ppca and ippca."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from xstpca._machine import require_memory
from xstpca._runtime import warn
from xstpca.basis.design import CovariateEncoder
from xstpca.layout.axes import Axes
from xstpca.layout.cube import Block
from xstpca.methods.completion.imputation import Stopping
from xstpca.methods.completion.scoring import Solution
from xstpca.methods.completion.softimpute import soft_impute, unshrunk
from xstpca.methods.completion.tiles import TiledMatrix
from xstpca.methods.fit_data import FitData
from xstpca.methods.lowrank import exact
from xstpca.methods.lowrank.dineof import TimeFilter, dineof
from xstpca.methods.lowrank.ippca import ippca
from xstpca.methods.lowrank.matrix import Folding, Unfolding, is_by_species, require_room_for_modes
from xstpca.methods.lowrank.modes import ModesByPlace, ModesBySpecies, step_positions
from xstpca.methods.lowrank.options import (
    DineofOptions,
    LowRankOptions,
    PcaOptions,
    PpcaOptions,
    SoftImputeOptions,
)
from xstpca.methods.lowrank.ppca import ppca
from xstpca.methods.lowrank.resample import Resampler, sums_of_copy
from xstpca.methods.lowrank.search import RankSearch, Solver, explained, rank_for_share
from xstpca.methods.lowrank.strips import strips_of
from xstpca.methods.lowrank.two_way import TwoWayModes
from xstpca.methods.lowrank.working_copy import WorkingCopy, require_room_for_copy
from xstpca.methods.modes import Diagnostics, Family, Fitted
from xstpca.validation.search import Patience, climb

_FILTERS = (0.0, 0.003, 0.01, 0.03, 0.1)
# Gaps in all species at once may err ten times as much as others, so at this share of the gaps
# they would double the squared error.
_SHARED_GAPS = 0.01
# Fewer steps leave no mode by place that could be validated.
_FEWEST_STEPS = 4

# (study, options, whether the features are species) -> the fit
_FitOneWay = Callable[[FitData, Any, bool], Fitted]


@dataclass(frozen=True)
class _MatrixProblem:
    """A working copy, and where its rows lie in time if they are steps."""

    fit_data: FitData
    copy: WorkingCopy
    at: np.ndarray | None

    @classmethod
    def read(cls, fit_data: FitData, method: str, by_species: bool) -> _MatrixProblem:
        require_room_for_copy(fit_data.cube, method)
        unfolding = Unfolding.of(fit_data.axes, fit_data.survey, by_species)
        copy, time = WorkingCopy.read(fit_data, unfolding), unfolding.axes.time
        _check_rank(fit_data, copy.matrix.shape)
        by_step = unfolding.by_step and time is not None
        return cls(fit_data, copy, step_positions(time, time.spacing) if by_step and time else None)

    @property
    def seed(self) -> int:
        return int(self.fit_data.settings.random_state)

    def search(self) -> RankSearch:
        return RankSearch.of(self.fit_data, self.copy, self.at)

    def rank(self, solver: Solver, limit: int = exact.MOST_MODES) -> tuple[int, Diagnostics]:
        n_modes = self.fit_data.settings.n_modes
        if isinstance(n_modes, int):
            return n_modes, {}
        if isinstance(n_modes, float):
            return rank_for_share(solver, self.copy.matrix, n_modes, self.at), {}
        search = self.search()
        return search.best(solver, search.ranks(limit))[1], search.table()

    def solve(self, solver: Solver, rank: int) -> Solution:
        require_room_for_modes(self.copy.unfolding, rank)
        return solver(self.copy.matrix, rank, None)[1]

    def conclude(
        self,
        solution: Solution,
        options: LowRankOptions,
        table: Diagnostics,
        keep: int | float | None = None,
    ) -> Fitted:
        """``keep`` is a number of the leading modes, or a share of variance; by default all."""
        matrix, unfolding = self.copy.matrix, self.copy.unfolding
        scores = solution.scores(matrix, self.at)
        variances, total = explained(matrix, solution, scores)
        order = np.argsort(-variances, kind="stable")
        solution, scores, variances = solution.reordered(order), scores[:, order], variances[order]
        if isinstance(keep, float):
            keep = 1 + int(np.searchsorted(variances.cumsum(), keep * total))
        variances = variances[:keep]
        rank = len(variances)
        _warn_of_shortfall(self.fit_data, variances.sum() / max(total, 1e-300))
        everywhere = np.zeros((unfolding.shape[0], rank))
        everywhere[self.copy.rows] = scores[:, :rank]
        folding = _folding(self.fit_data, unfolding, matrix.count > 0)
        sums = partial(sums_of_copy, self.copy, solution, scores)
        diagnostics = {
            "converged": solution.converged,
            "n_iterations": len(solution.objective),
            "objective": (("iteration",), np.array(solution.objective)),
        }
        return Fitted(
            folding.modes(solution, everywhere, variances, total),
            options,
            rank,
            diagnostics | solution.figures | table,
            Resampler(folding, solution.reordered(np.arange(rank)), variances, total, sums),
        )


def _warn_of_shortfall(fit_data: FitData, reached: float) -> None:
    share = fit_data.settings.n_modes
    if isinstance(share, float) and reached < share - 0.005 and not fit_data.quiet:
        warn(f"The modes explain only {reached:.3f} of the variance. Ask for a smaller share.")


def _folding(fit_data: FitData, unfolding: Unfolding, known: np.ndarray) -> Folding:
    covariates = fit_data.axes.covariates if unfolding.by_species else {}
    columns = {name: values[unfolding.seen] for name, values in covariates.items()}
    encoder = CovariateEncoder.fit(columns, int(unfolding.seen.sum()), quiet=fit_data.quiet)
    if not fit_data.quiet:
        encoder.require(columns)
    return Folding(unfolding, known, encoder)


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


def _check_rank(fit_data: FitData, shape: tuple[int, int]) -> None:
    n_modes, most = fit_data.settings.n_modes, min(shape[0] - 1, shape[1])
    if most < 1:
        raise ValueError("Only one unit holds values, and modes need at least two. Give more data.")
    if isinstance(n_modes, int) and n_modes > most:
        raise ValueError(
            f"n_modes={n_modes} is too many: {shape[0]} observed units of {shape[1]} features "
            f"have at most {most}. Ask for fewer."
        )


def _fit_exactly(fit_data: FitData, unfolding: Unfolding, options: LowRankOptions) -> Fitted:
    by_unit = fit_data.survey.by_step.reshape(-1, unfolding.n_phases * fit_data.axes.shape[1])
    filled = by_unit.sum(axis=1) > 0
    if unfolding.by_species:
        filled = np.outer(filled, unfolding.seen).ravel()
    shape = int(filled.sum()), unfolding.shape[1]
    _check_rank(fit_data, shape)
    exact.require_room(unfolding.shape)
    with strips_of(fit_data, unfolding, exact.wants_whole_rows(unfolding), filled) as strips:
        choose = exact.rank_chooser(fit_data.settings.n_modes, shape)
        found = exact.decompose(strips, unfolding, filled, choose)
    variances, total = found.squares / (shape[0] - 1), found.total / (shape[0] - 1)
    folding = _folding(fit_data, unfolding, np.ones(shape[1], bool))
    return Fitted(
        folding.modes(found.solution, found.scores, variances, total),
        options,
        len(variances),
        {"converged": True, "n_iterations": 0},
        Resampler(folding, found.solution, variances, total, found.sums),
    )


def _fit_with(
    problem: _MatrixProblem, solver: Callable[..., Any], options: LowRankOptions
) -> Fitted:
    """``solver(options, seed, matrix, rank, start)`` at the rank that ``n_modes`` stands for."""
    quick = options.for_search() if problem.fit_data.settings.n_modes == "auto" else options
    rank, table = problem.rank(partial(solver, quick, problem.seed), options.most_modes)
    solution = problem.solve(partial(solver, options, problem.seed), rank)
    return problem.conclude(solution, options, table)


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
        16.0 * (rank + 1) ** 2 * len(matrix.count),
        f'method="ppca" with {rank} modes',
        'Ask for fewer modes, or use method="ippca".',
    )
    return None, ppca(matrix, rank, options.stopping, seed)


def _fit_pca(fit_data: FitData, options: PcaOptions, by_species: bool) -> Fitted:
    unfolding = Unfolding.of(fit_data.axes, fit_data.survey, by_species)
    if unfolding.complete:
        return _fit_exactly(fit_data, unfolding, options)
    problem, n_modes = _MatrixProblem.read(fit_data, "pca", by_species), fit_data.settings.n_modes
    solver, most = partial(_pca, options, problem.seed), problem.copy.matrix.max_rank
    least = n_modes if isinstance(n_modes, int) else 1
    if isinstance(n_modes, float):
        least = rank_for_share(solver, problem.copy.matrix, n_modes, problem.at)
    table: Diagnostics = {}
    if options.impute_modes != "auto":
        rank = min(max(int(options.impute_modes), least), most)
    elif least + 1 >= most:
        rank = least
    else:
        search = problem.search()
        ranks = [least, *(own for own in search.ranks() if own > least)]
        rank = search.best(partial(_pca, options.for_search(), problem.seed), ranks)[1]
        table = search.table()
    keep = None if isinstance(n_modes, str) else n_modes
    solution = problem.solve(solver, rank)
    return problem.conclude(solution, replace(options, impute_modes=rank), table, keep)


def _fit_softimpute(fit_data: FitData, options: SoftImputeOptions, by_species: bool) -> Fitted:
    problem = _MatrixProblem.read(fit_data, "softimpute", by_species)
    if options.penalty != "auto" and fit_data.settings.n_modes == "auto":
        most = min(problem.copy.matrix.max_rank, exact.MOST_MODES)
        solution = problem.solve(partial(_softimpute, options, problem.seed), most)
        return _checked_penalty(fit_data, problem.conclude(solution, options, {}))
    fitted = _checked_penalty(fit_data, _fit_with(problem, _softimpute, options))
    return replace(fitted, options=replace(options, penalty=fitted.diagnostics["penalty"]))


def _checked_penalty(fit_data: FitData, fitted: Fitted) -> Fitted:
    penalty, wanted = fitted.options.penalty, fit_data.settings.n_modes
    if penalty == "auto" or fit_data.quiet:
        return fitted
    if penalty >= (largest := fitted.diagnostics["first_singular_value"]):
        raise ValueError(
            f'penalty={penalty:g} leaves no mode. Take one below {largest:.3g}, or "auto".'
        )
    if isinstance(wanted, int) and fitted.n_modes < wanted:
        warn(
            f"penalty={penalty:g} leaves {fitted.n_modes} of the {wanted} modes. Lower it for more."
        )
    return fitted


def _fit_ippca(fit_data: FitData, options: LowRankOptions, by_species: bool) -> Fitted:
    return _fit_with(_MatrixProblem.read(fit_data, "ippca", by_species), _ippca, options)


def _fit_ppca(fit_data: FitData, options: PpcaOptions, by_species: bool) -> Fitted:
    return _fit_with(_MatrixProblem.read(fit_data, "ppca", by_species), _ppca, options)


def _fit_dineof(fit_data: FitData, options: DineofOptions, by_species: bool) -> Fitted:
    time = fit_data.cube.axes.time
    by_step = not by_species and time is not None and time.sample is None
    if (time is None or time.sample is not None) and options.time_filter not in ("auto", 0):
        raise ValueError(
            "time_filter needs units that are time steps: a time dimension, and no sample_dim. "
            "Leave it out."
        )
    problem = _MatrixProblem.read(fit_data, "dineof", by_species)

    def solver(strength: float, stopping: Stopping) -> Solver:
        smooth = TimeFilter(strength, problem.at) if strength and problem.at is not None else None
        return lambda matrix, rank, start: dineof(
            matrix, rank, stopping, start, problem.seed, smooth
        )

    quick = options.for_search().stopping
    if options.time_filter == "auto" and by_step:
        strength, rank, table = _choose_filter(problem, partial(solver, stopping=quick))
    else:
        strength = (
            0.0 if options.time_filter == "auto" or by_species else float(options.time_filter)
        )
        rank, table = problem.rank(solver(strength, quick))
    solution = problem.solve(solver(strength, options.stopping), rank)
    return problem.conclude(solution, replace(options, time_filter=strength), table)


def _choose_filter(
    problem: _MatrixProblem, solver: Callable[[float], Solver]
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

    result = climb(map(least_error, _FILTERS), Patience())
    return result.choice(_FILTERS, 0.0), result.choice(best_ranks, ranks[0]), search.table()


def _fit(
    method: str, fit_one_way: _FitOneWay, fit_data: FitData, options: LowRankOptions
) -> Fitted:
    by_species = is_by_species(fit_data.cube.axes)
    if not by_species:
        _check_by_place(fit_data.cube.axes, method)
    fitted = fit_one_way(fit_data, options, by_species)
    if by_species and _wants_place_modes(fit_data, options, fitted):
        return _with_place_modes(fit_one_way, fit_data, options, fitted)
    return replace(fitted, options=replace(fitted.options, place_modes=0))


def _wants_place_modes(fit_data: FitData, options: LowRankOptions, fitted: Fitted) -> bool:
    axes, survey = fit_data.axes, fit_data.survey
    steps = survey.by_step.any(axis=1)
    if steps.sum() < _FEWEST_STEPS:
        return False
    if options.place_modes != "auto":
        return bool(options.place_modes)
    if fit_data.settings.local and axes.covariates and not axes.space.is_dense:
        return False  # the field between stations must fit the scores that the covariates predict
    assert isinstance(fitted.modes, ModesBySpecies)
    empty_rows = ~fitted.modes.amplitudes[steps][:, survey.seen].any(axis=2)
    n_gaps = empty_rows.size * len(axes.species) - survey.by_step.sum()
    return bool(empty_rows.sum() * len(axes.species) > _SHARED_GAPS * n_gaps > 0)


def _with_place_modes(
    fit_one_way: _FitOneWay, fit_data: FitData, options: LowRankOptions, fitted: Fitted
) -> Fitted:
    """Fit again with time steps as the units, and all species side by side on one scale."""
    own_choices: dict[str, Any] = {
        name: "auto" for name in ("penalty", "impute_modes") if hasattr(options, name)
    }
    if options.place_modes != "auto" and isinstance(options, PcaOptions):
        own_choices["impute_modes"] = options.place_modes
    side_by_side = fit_data.standardized(n_modes=options.place_modes)
    second = fit_one_way(side_by_side, replace(options, **own_choices), False)
    assert isinstance(fitted.modes, ModesBySpecies)
    assert isinstance(second.modes, ModesByPlace)
    modes = TwoWayModes(
        fitted.modes,
        second.modes,
        fit_data.survey.scale,
        fit_data.axes.space,
        bool(fit_data.settings.local),
    )
    if not fit_data.settings.local:
        block = fit_data.sample[0]
        modes = modes.with_better_fill(
            fit_data.axes, block, _one_species_at_a_time(fit_data, block)
        )
    resolved = replace(fitted.options, place_modes=second.n_modes)
    if isinstance(resolved, DineofOptions):
        resolved = replace(resolved, time_filter=second.options.time_filter)
    converged = fitted.diagnostics["converged"] and second.diagnostics["converged"]
    diagnostics = fitted.diagnostics | {"converged": converged}
    return replace(fitted, modes=modes, options=resolved, diagnostics=diagnostics)


def _one_species_at_a_time(fit_data: FitData, block: Block) -> np.ndarray:
    """A fold's gaps, each in a single species, so that the others can tell of it."""
    hidden = fit_data.folds()[0].hidden(fit_data.axes, block.window)
    steps = np.flatnonzero(hidden.any(axis=(1, 2)))
    is_turn = np.zeros(hidden.shape[:2], bool)
    is_turn[steps, np.arange(len(steps)) % hidden.shape[1]] = True
    return np.asarray(hidden & is_turn[..., None])


PCA = Family(partial(_fit, "pca", _fit_pca), PcaOptions)
SOFTIMPUTE = Family(partial(_fit, "softimpute", _fit_softimpute), SoftImputeOptions)
DINEOF = Family(partial(_fit, "dineof", _fit_dineof), DineofOptions)
PPCA = Family(partial(_fit, "ppca", _fit_ppca), PpcaOptions)
IPPCA = Family(partial(_fit, "ippca", _fit_ippca), LowRankOptions)
