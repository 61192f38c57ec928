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
from xstpca.models.lowrank import exact
from xstpca.models.lowrank.copy import WorkingCopy, require_room_for_copy
from xstpca.models.lowrank.matrix import Folding, Unfolding, is_by_species, require_room_for_modes
from xstpca.models.lowrank.modes import step_positions
from xstpca.models.lowrank.options import (
    DineofOptions,
    Options,
    PcaOptions,
    PpcaOptions,
    SoftImputeOptions,
)
from xstpca.models.lowrank.resample import Resampler, sums_of_copy
from xstpca.models.lowrank.search import Search, Solver, explained, rank_for_share
from xstpca.models.lowrank.strips import strips_of
from xstpca.models.modes import Diagnostics, Family, Fitted
from xstpca.models.study import Study
from xstpca.solvers.dineof import TimeFilter, dineof
from xstpca.solvers.imputation import Stopping, soft_impute, unshrunk
from xstpca.solvers.ippca import ippca
from xstpca.solvers.ppca import ppca
from xstpca.solvers.scoring import Solution
from xstpca.solvers.tiles import TiledMatrix

_FILTERS = (0.0, 0.003, 0.01, 0.03, 0.1)


@dataclass(frozen=True)
class _Problem:
    """A working copy, and where its rows lie in time if they are steps."""

    study: Study
    copy: WorkingCopy
    at: np.ndarray | None

    @classmethod
    def read(cls, study: Study, method: str, unfolding: Unfolding | None = None) -> _Problem:
        require_room_for_copy(study.field, method)
        unfolding = unfolding or _unfold(study, method)
        copy, time = WorkingCopy.read(study, unfolding), unfolding.axes.time
        _check_rank(study, copy.matrix.shape)
        by_step = unfolding.by_step and time is not None
        return cls(study, copy, step_positions(time, time.spacing) if by_step and time else None)

    @property
    def seed(self) -> int:
        return int(self.study.settings.random_state)

    def search(self) -> Search:
        return Search.of(self.study, self.copy, self.at)

    def rank(self, solver: Solver, limit: int = exact.MOST_MODES) -> tuple[int, Diagnostics]:
        n_modes = self.study.settings.n_modes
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
        options: Options,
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
        _warn_of_shortfall(self.study, variances.sum() / max(total, 1e-300))
        everywhere = np.zeros((unfolding.shape[0], rank))
        everywhere[self.copy.rows] = scores[:, :rank]
        folding = _folding(self.study, unfolding, matrix.count > 0)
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


def _warn_of_shortfall(study: Study, reached: float) -> None:
    share = study.settings.n_modes
    if isinstance(share, float) and reached < share - 0.005 and not study.quiet:
        warn(f"The modes explain only {reached:.3f} of the variance. Ask for a smaller share.")


def _unfold(study: Study, method: str) -> Unfolding:
    axes = study.field.axes
    if not is_by_species(axes):
        _check_by_place(axes, method)
    return Unfolding.of(study.axes, study.survey)


def _folding(study: Study, unfolding: Unfolding, known: np.ndarray) -> Folding:
    columns = {name: own[unfolding.seen] for name, own in study.axes.covariates.items()}
    encoder = CovariateEncoder.fit(columns, int(unfolding.seen.sum()), quiet=study.quiet)
    if not study.quiet:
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


def _check_rank(study: Study, shape: tuple[int, int]) -> None:
    n_modes, most = study.settings.n_modes, min(shape[0] - 1, shape[1])
    if most < 1:
        raise ValueError("Only one unit holds values, and modes need at least two. Give more data.")
    if isinstance(n_modes, int) and n_modes > most:
        raise ValueError(
            f"n_modes={n_modes} is too many: {shape[0]} observed units of {shape[1]} features "
            f"have at most {most}. Ask for fewer."
        )


def _fit_exactly(study: Study, unfolding: Unfolding, options: Options) -> Fitted:
    by_unit = study.survey.by_step.reshape(-1, unfolding.n_phases * study.axes.shape[1])
    filled = by_unit.sum(axis=1) > 0
    if unfolding.by_species:
        filled = np.outer(filled, unfolding.seen).ravel()
    shape = int(filled.sum()), unfolding.shape[1]
    _check_rank(study, shape)
    exact.require_room(unfolding.shape)
    with strips_of(study, unfolding, exact.wants_whole_rows(unfolding), filled) as strips:
        choose = exact.rank_chooser(study.settings.n_modes, shape)
        found = exact.decompose(strips, unfolding, filled, choose)
    variances, total = found.squares / (shape[0] - 1), found.total / (shape[0] - 1)
    folding = _folding(study, unfolding, np.ones(shape[1], bool))
    return Fitted(
        folding.modes(found.solution, found.scores, variances, total),
        options,
        len(variances),
        {"converged": True, "n_iterations": 0},
        Resampler(folding, found.solution, variances, total, found.sums),
    )


def _fit_with(problem: _Problem, solver: Callable[..., Any], options: Options) -> Fitted:
    """``solver(options, seed, matrix, rank, start)`` at the rank that ``n_modes`` stands for."""
    quick = options.for_search() if problem.study.settings.n_modes == "auto" else options
    rank, table = problem.rank(partial(solver, quick, problem.seed), options.most_modes)
    solution = problem.solve(partial(solver, options, problem.seed), rank)
    return problem.conclude(solution, options, table)


def _pca(options: Options, seed: int, matrix: TiledMatrix, rank: int, start: Any) -> tuple:
    state, solution = soft_impute(matrix, rank, None, options.stopping, start, seed)
    return state, unshrunk(solution)


def _softimpute(
    options: SoftImputeOptions, seed: int, matrix: TiledMatrix, rank: int, start: Any
) -> tuple:
    penalty = None if options.penalty == "auto" else float(options.penalty)
    return soft_impute(matrix, rank, penalty, options.stopping, start, seed)


def _ippca(options: Options, seed: int, matrix: TiledMatrix, rank: int, start: Any) -> tuple:
    return ippca(matrix, rank, options.stopping, start, seed)


def _ppca(options: Options, seed: int, matrix: TiledMatrix, rank: int, _: Any) -> tuple:
    require_memory(
        16.0 * (rank + 1) ** 2 * len(matrix.count),
        f'method="ppca" with {rank} modes',
        'Ask for fewer modes, or use method="ippca".',
    )
    return None, ppca(matrix, rank, options.stopping, seed)


def fit_pca(study: Study, options: PcaOptions) -> Fitted:
    unfolding = _unfold(study, "pca")
    if unfolding.complete:
        return _fit_exactly(study, unfolding, options)
    problem, n_modes = _Problem.read(study, "pca", unfolding), study.settings.n_modes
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


def fit_softimpute(study: Study, options: SoftImputeOptions) -> Fitted:
    problem = _Problem.read(study, "softimpute")
    if options.penalty != "auto" and study.settings.n_modes == "auto":
        most = min(problem.copy.matrix.max_rank, exact.MOST_MODES)
        solution = problem.solve(partial(_softimpute, options, problem.seed), most)
        return _checked_penalty(study, problem.conclude(solution, options, {}))
    fitted = _checked_penalty(study, _fit_with(problem, _softimpute, options))
    return replace(fitted, options=replace(options, penalty=fitted.diagnostics["penalty"]))


def _checked_penalty(study: Study, fitted: Fitted) -> Fitted:
    penalty, wanted = fitted.options.penalty, study.settings.n_modes
    if penalty == "auto" or study.quiet:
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


def fit_ippca(study: Study, options: Options) -> Fitted:
    return _fit_with(_Problem.read(study, "ippca"), _ippca, options)


def fit_ppca(study: Study, options: PpcaOptions) -> Fitted:
    return _fit_with(_Problem.read(study, "ppca"), _ppca, options)


def fit_dineof(study: Study, options: DineofOptions) -> Fitted:
    time = study.field.axes.time
    by_step = not is_by_species(study.field.axes) and time is not None and time.sample is None
    if not by_step and options.time_filter not in ("auto", 0):
        raise ValueError(
            "time_filter needs units that are time steps: one variable, and no sample_dim. "
            "Leave it out."
        )
    problem = _Problem.read(study, "dineof")

    def solver(strength: float, stopping: Stopping) -> Solver:
        smooth = TimeFilter(strength, problem.at) if strength and problem.at is not None else None
        return lambda matrix, rank, start: dineof(
            matrix, rank, stopping, start, problem.seed, smooth
        )

    quick = options.for_search().stopping
    if options.time_filter == "auto" and by_step:
        strength, rank, table = _choose_filter(problem, partial(solver, stopping=quick))
    else:
        strength = 0.0 if options.time_filter == "auto" else float(options.time_filter)
        rank, table = problem.rank(solver(strength, quick))
    solution = problem.solve(solver(strength, options.stopping), rank)
    return problem.conclude(solution, replace(options, time_filter=strength), table)


def _choose_filter(
    problem: _Problem, solver: Callable[[float], Solver]
) -> tuple[float, int, Diagnostics]:
    """Strengthen the filter for as long as the held-out error falls."""
    search = problem.search()
    auto = problem.study.settings.n_modes == "auto"
    ranks = search.ranks() if auto else [problem.rank(solver(0.0))[0]]
    best = (np.inf, 0.0, ranks[0])
    for strength in _FILTERS:
        error, rank = search.best(solver(strength), ranks, time_filter=strength)
        if error >= best[0]:
            break
        best = error, strength, rank
    return best[1], best[2], search.table()


PCA = Family(fit_pca, PcaOptions)
SOFTIMPUTE = Family(fit_softimpute, SoftImputeOptions)
DINEOF = Family(fit_dineof, DineofOptions)
PPCA = Family(fit_ppca, PpcaOptions)
IPPCA = Family(fit_ippca, Options)
