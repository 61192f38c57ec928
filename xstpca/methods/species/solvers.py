"""Run each multi-species solver on a prepared problem."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from xstpca.layout.cube import Block
from xstpca.methods.modes import Diagnostics
from xstpca.methods.score_kriging import encoded
from xstpca.methods.species import proprpca_spline as spline
from xstpca.methods.species.modes import LatentImputer, RowImputer
from xstpca.methods.species.options import ProPrOptions, SmcOptions, SpeciesOptions
from xstpca.methods.species.predpca import predpca
from xstpca.methods.species.problem import SpeciesProblem
from xstpca.methods.species.proprpca_krige import proprpca_krige
from xstpca.methods.species.selection import ValidatedChoice, choose_penalty, tuned_softimpute
from xstpca.methods.species.smc import rank_path, smc
from xstpca.methods.species.trend import TrendCoefficients

# A step with few observations is shrunk as if this much of a station had shown the mean.
_PRIOR_STATIONS = 0.25
# The fits of lower rank only supply a warm start, so they may be rough.
_WARM_START_TOLERANCE = 1e-3


@dataclass(frozen=True)
class SpeciesSolution:
    """What each solver returns. ``centre`` is None where scores are about the trend's mean."""

    trend: TrendCoefficients
    options: SpeciesOptions
    diagnostics: Diagnostics
    imputer: RowImputer | LatentImputer | None = None
    centre: np.ndarray | None = None


def trial_diagnostics(choice: ValidatedChoice, setting: str) -> Diagnostics:
    return {"trial_rmse": ("trial", choice.rmse), f"trial_{setting}": ("trial", choice.tried)}


def solve_smc(problem: SpeciesProblem, n_modes: int, options: SmcOptions) -> SpeciesSolution:
    sums = problem.sums
    trials: Diagnostics = {}
    if options.penalty == "auto":
        *_, rough = rank_path(sums, n_modes, tolerance=_WARM_START_TOLERANCE)
        fit = smc(sums, n_modes, start=rough.low_rank.matrix())
    elif options.penalty == "validation":
        choice = choose_penalty(sums, problem.folds, n_modes)
        fit = smc(sums, n_modes, choice.best)
        trials = trial_diagnostics(choice, "penalty")
    else:
        fit = smc(sums, n_modes, float(options.penalty))
    low_rank = fit.low_rank
    if not len(low_rank.components):
        raise ValueError(
            f"penalty={low_rank.penalty:g} leaves no mode: the covariates and splines explain "
            'less than that. Lower it, or use penalty="auto".'
        )
    return SpeciesSolution(
        TrendCoefficients(fit.mean, low_rank.scores, low_rank.components, fit.ridge()),
        replace(options, penalty=low_rank.penalty),
        trials | {"converged": low_rank.converged, "n_iterations": low_rank.iterations},
    )


def solve_spline(problem: SpeciesProblem, n_modes: int, options: ProPrOptions) -> SpeciesSolution:
    if options.deflation == "zero":
        table = problem.table('deflation="zero"') - problem.offset
        fit = spline.proprpca_spline_zero_filled(table, problem.spatial[problem.places], n_modes)
    else:
        fit = spline.proprpca_spline(problem.sums, n_modes, ridge=_ridge(problem))
    ridge = np.full(n_modes, _ridge(problem))
    return SpeciesSolution(
        TrendCoefficients(fit.mean, fit.coefficients, fit.components, ridge),
        options,
        {"converged": fit.converged, "n_iterations": fit.iterations},
    )


def solve_predpca(
    problem: SpeciesProblem, n_modes: int, options: SpeciesOptions
) -> SpeciesSolution:
    rows = np.vstack([_rows(problem, block) for block in problem.sample])
    completion = tuned_softimpute(rows - problem.offset, problem.seed)
    mean = problem.offset + completion.mean
    imputer = RowImputer(mean, completion.components.T, completion.scoring.ridge)
    projected = np.vstack([_on_design(problem, block, imputer) for block in problem.sample])
    return SpeciesSolution(
        _trend_along(problem, predpca(projected, n_modes)),
        options,
        {"converged": completion.converged, "n_iterations": len(completion.objective)},
        imputer,
        imputer.mean,
    )


def solve_krige(problem: SpeciesProblem, n_modes: int, options: ProPrOptions) -> SpeciesSolution:
    axes = problem.axes
    places = problem.places
    zero_filled = options.deflation == "zero"
    modes = proprpca_krige(
        problem.table("proprpca-krige"),
        axes.space.points(places),
        encoded(problem.basis.encoder, axes, places),
        problem.spatial[places],
        n_modes,
        form=options.covariance,
        zero_filled=zero_filled,
    )
    diagnostics = {
        "converged": all(mode.converged for mode in modes),
        "n_iterations": sum(len(mode.log_likelihood) for mode in modes),
        "objective": ("iteration", -modes[0].log_likelihood),
    }
    return SpeciesSolution(
        _trend_along(problem, np.array([mode.loading for mode in modes])),
        options,
        diagnostics,
        LatentImputer(modes, zero_filled),
        np.sum([mode.mean for mode in modes], axis=0),
    )


def _ridge(problem: SpeciesProblem) -> float:
    return spline.TINY_RIDGE if problem.sums.n_steps == 1 else _PRIOR_STATIONS / len(problem.places)


def _trend_along(problem: SpeciesProblem, loadings: np.ndarray) -> TrendCoefficients:
    mean, coefficients = spline.fit_coefficients(problem.sums, loadings, _ridge(problem))
    return TrendCoefficients(mean, coefficients, loadings, np.full(len(loadings), _ridge(problem)))


def _rows(problem: SpeciesProblem, block: Block) -> np.ndarray:
    """The rows (row, species) that have data, in an order that ignores the input's."""
    order = np.argsort(problem.axes.space.rank(block.window.places))
    rows = block.values.transpose(0, 2, 1)[:, order]
    return rows[~np.isnan(rows).all(axis=2)]


def _on_design(problem: SpeciesProblem, block: Block, imputer: RowImputer) -> np.ndarray:
    """QᵀX for a completed block, with Q made orthonormal over the block alone."""
    used = np.isin(block.window.places, problem.places)
    if not used.any():
        return np.zeros((0, len(imputer.mean)))
    values = np.where(np.isnan(block.values), imputer.values(block), block.values)[:, :, used]
    values -= imputer.mean[:, None]
    spatial = problem.spatial[block.window.places[used]]
    spatial = np.linalg.qr(spatial - spatial.mean(axis=0))[0]
    temporal = np.linalg.qr(problem.basis.temporal(problem.axes, block.window.steps))[0]
    smooth = np.tensordot(temporal.T, values @ spatial, 1).transpose(0, 2, 1)
    return np.vstack([values.sum(axis=2) / np.sqrt(used.sum()), *smooth])
