"""The steps that the iterative methods share: read the matrix, choose a rank, build the modes."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from xstpca._runtime import warn
from xstpca.basis.design import CovariateEncoder
from xstpca.methods.completion.scoring import LowRankSolution
from xstpca.methods.fit_data import FitData
from xstpca.methods.lowrank import exact
from xstpca.methods.lowrank.matrix import Folding, Unfolding, require_room_for_modes
from xstpca.methods.lowrank.modes import step_positions
from xstpca.methods.lowrank.options import LowRankOptions
from xstpca.methods.lowrank.resample import Resampler, sums_of_copy
from xstpca.methods.lowrank.search import RankSearch, Solver, explained_variance, rank_for_share
from xstpca.methods.lowrank.working_copy import WorkingCopy, require_room_for_copy
from xstpca.methods.modes import Diagnostics, Fitted

# A share of variance that is missed by less than this is not worth a warning: a judgement.
_SHARE_TOLERANCE = 0.005
# Guards a division.
_TINY = 1e-300


@dataclass(frozen=True)
class MatrixProblem:
    """A working copy, and the ``positions`` of its rows in time if they are steps."""

    fit_data: FitData
    copy: WorkingCopy
    positions: np.ndarray | None

    @classmethod
    def read(cls, fit_data: FitData, method: str, by_species: bool) -> MatrixProblem:
        require_room_for_copy(fit_data.cube, method)
        unfolding = Unfolding.of(fit_data.axes, fit_data.survey, by_species)
        copy = WorkingCopy.read(fit_data, unfolding)
        check_rank(fit_data, copy.matrix.shape)
        time = unfolding.axes.time
        positions = None
        if unfolding.by_step and time is not None:
            positions = step_positions(time, time.spacing)
        return cls(fit_data, copy, positions)

    @property
    def seed(self) -> int:
        return int(self.fit_data.settings.random_state)

    def search(self) -> RankSearch:
        return RankSearch.of(self.fit_data, self.copy, self.positions)

    def rank(self, solver: Solver, limit: int = exact.MOST_MODES) -> tuple[int, Diagnostics]:
        n_modes = self.fit_data.settings.n_modes
        if isinstance(n_modes, int):
            return n_modes, {}
        if isinstance(n_modes, float):
            return rank_for_share(solver, self.copy.matrix, n_modes, self.positions), {}
        search = self.search()
        return search.best(solver, search.ranks(limit))[1], search.table()

    def solve(self, solver: Solver, rank: int) -> LowRankSolution:
        require_room_for_modes(self.copy.unfolding, rank)
        return solver(self.copy.matrix, rank, None)[1]

    def conclude(
        self,
        solution: LowRankSolution,
        options: LowRankOptions,
        trials: Diagnostics,
        keep: int | float | None = None,
    ) -> Fitted:
        """``keep`` is a number of the leading modes, or a share of variance; by default all."""
        matrix = self.copy.matrix
        unfolding = self.copy.unfolding
        scores = solution.scores(matrix, self.positions)
        variances, total = explained_variance(matrix, solution, scores)
        order = np.argsort(-variances, kind="stable")
        solution = solution.reordered(order)
        scores = scores[:, order]
        variances = variances[order]
        if isinstance(keep, float):
            keep = 1 + int(np.searchsorted(variances.cumsum(), keep * total))
        variances = variances[:keep]
        rank = len(variances)
        _warn_of_shortfall(self.fit_data, variances.sum() / max(total, _TINY))
        all_scores = np.zeros((unfolding.shape[0], rank))
        all_scores[self.copy.rows] = scores[:, :rank]
        folding = folding_of(self.fit_data, unfolding, matrix.count > 0)
        sums = partial(sums_of_copy, self.copy, solution, scores)
        diagnostics = {
            "converged": solution.converged,
            "n_iterations": len(solution.objective),
            "objective": (("iteration",), np.array(solution.objective)),
        }
        return Fitted(
            folding.modes(solution, all_scores, variances, total),
            options,
            rank,
            diagnostics | solution.diagnostics | trials,
            Resampler(folding, solution.reordered(np.arange(rank)), variances, total, sums),
        )


def _warn_of_shortfall(fit_data: FitData, explained: float) -> None:
    share = fit_data.settings.n_modes
    if isinstance(share, float) and explained < share - _SHARE_TOLERANCE and not fit_data.quiet:
        warn(f"The modes explain only {explained:.3f} of the variance. Ask for a smaller share.")


def folding_of(fit_data: FitData, unfolding: Unfolding, observed_columns: np.ndarray) -> Folding:
    covariates = fit_data.axes.covariates if unfolding.by_species else {}
    columns = {name: values[unfolding.seen] for name, values in covariates.items()}
    encoder = CovariateEncoder.fit(columns, int(unfolding.seen.sum()), quiet=fit_data.quiet)
    if not fit_data.quiet:
        encoder.require(columns)
    return Folding(unfolding, observed_columns, encoder)


def check_rank(fit_data: FitData, shape: tuple[int, int]) -> None:
    n_modes = fit_data.settings.n_modes
    most = min(shape[0] - 1, shape[1])
    if most < 1:
        raise ValueError("Only one unit holds values, and modes need at least two. Give more data.")
    if isinstance(n_modes, int) and n_modes > most:
        raise ValueError(
            f"n_modes={n_modes} is too many: {shape[0]} observed units of {shape[1]} features "
            f"have at most {most}. Ask for fewer."
        )
