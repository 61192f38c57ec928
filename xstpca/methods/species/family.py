"""The families smc, predpca, proprpca-spline and proprpca-krige."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from xstpca._runtime import warn
from xstpca.blocks.reduce import Job
from xstpca.geometry.points import Points
from xstpca.layout.cube import Cube
from xstpca.methods.fit_data import FitData
from xstpca.methods.modes import Diagnostics, Family, Fitted
from xstpca.methods.species import solvers
from xstpca.methods.species.modes import SpeciesModes, keeps_scores, project
from xstpca.methods.species.options import ProPrOptions, SmcOptions, SpeciesOptions
from xstpca.methods.species.problem import SpeciesProblem, prepare, require_table
from xstpca.methods.species.selection import choose_rank
from xstpca.methods.species.solvers import SpeciesSolution
from xstpca.methods.species.trend import SpeciesTrend, trend_from_sums

Solver = Callable[[SpeciesProblem, int, Any], SpeciesSolution]

# A cap on the search of n_modes="auto", by judgement.
_MOST_AUTOMATIC_MODES = 20


def fit(solve: Solver, fit_data: FitData, options: SpeciesOptions) -> Fitted:
    wanted = fit_data.settings.n_modes
    penalty = getattr(options, "penalty", "auto")
    if solve is solvers.solve_krige:
        require_table(fit_data.cube.axes, "proprpca-krige")
    needs_folds = penalty == "validation" or (wanted == "auto" and penalty == "auto")
    problem = prepare(fit_data, options, needs_folds)
    ranks, trials = _ranks_to_try(problem, wanted, penalty)
    for rank in ranks:
        solution = solve(problem, rank, options)
        modes = _assemble(problem, solution, fit_data.settings.local)
        share = modes.variances.sum() / modes.total_variance
        if isinstance(wanted, float) and share >= wanted:
            break
    if not fit_data.quiet:
        _warn_of_shortfall(wanted, len(modes.loadings), share)
    modes = _with_scores(fit_data, problem, modes)
    diagnostics = trials | solution.diagnostics
    kriging = None if fit_data.quiet else modes.fit_kriging(problem.axes)
    if kriging is not None:
        modes = replace(modes, kriging=kriging)
        diagnostics = diagnostics | kriging.diagnostics()
    n_modes = len(modes.loadings)
    resample = None
    if problem.is_in_memory:
        refit_options = replace(options, n_splines=problem.n_splines)
        refit_data = fit_data.on(problem.sample[0].values)
        resample = partial(_resample, solve, refit_data, refit_options, n_modes)
    resolved = replace(solution.options, n_splines=problem.n_splines)
    return Fitted(modes, resolved, n_modes, diagnostics, resample)


def _ranks_to_try(
    problem: SpeciesProblem, wanted: int | float | str, penalty: float | str
) -> tuple[range, Diagnostics]:
    most = problem.most_modes
    if most < (wanted if isinstance(wanted, int) else 1):
        raise ValueError(
            f"n_modes={wanted!r} is more than the {most} that {len(problem.offset)} species and a "
            f"design of {len(problem.sums.rhs) - 1} columns at {len(problem.places)} stations "
            "allow. Ask for fewer, or add covariates or n_splines."
        )
    if isinstance(wanted, int):
        return range(wanted, wanted + 1), {}
    if isinstance(wanted, float):
        return range(1, most + 1), {}
    if penalty != "auto":
        return range(most, most + 1), {}
    largest = min(most, len(problem.offset) - 1, _MOST_AUTOMATIC_MODES)
    choice = choose_rank(problem.sums, problem.folds, largest)
    rank = int(choice.best)
    return range(rank, rank + 1), solvers.trial_diagnostics(choice, "n_modes")


def _warn_of_shortfall(wanted: int | float | str, n_fitted: int, share: float) -> None:
    if isinstance(wanted, float) and share < wanted:
        warn(
            f"The {n_fitted} modes that the design supports explain {share:.1%} of the variance, "
            f'not {wanted:.1%}. Add covariates or n_splines, or use method="pca".'
        )
    elif isinstance(wanted, int) and n_fitted < wanted:
        warn(
            f"Only {n_fitted} of the {wanted} modes asked for stand above the penalty. "
            "Ask for fewer, or lower the penalty."
        )


def _assemble(problem: SpeciesProblem, solution: SpeciesSolution, local: bool) -> SpeciesModes:
    """Order and orient the loadings, and measure what they explain."""
    trend = trend_from_sums(
        problem.basis, problem.axes, problem.sums, solution.trend, problem.offset
    )
    centre = trend.mean if solution.centre is None else solution.centre
    covariance, residual_covariance = _covariances(problem, trend)
    loadings = solution.trend.components
    largest = np.take_along_axis(loadings, np.abs(loadings).argmax(axis=1)[:, None], axis=1)
    loadings = loadings * np.sign(largest)
    if solution.options.order == "variance":
        loadings = loadings[np.argsort(-_variance_along(loadings.T, covariance), kind="stable")]
    # In the memory order of a loaded model, whose products then round alike.
    loadings = np.ascontiguousarray(loadings)
    projector = np.ascontiguousarray(_projector(loadings))
    return SpeciesModes(
        centre,
        loadings,
        projector,
        trend,
        solution.imputer,
        local,
        solution.options.covariance,
        variances=_variance_along(np.linalg.qr(loadings.T)[0], covariance),
        total_variance=float(np.trace(covariance)),
        residual_variances=_variance_along(projector, residual_covariance),
    )


def _variance_along(directions: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    return np.maximum(np.einsum("jm,jm->m", directions, covariance @ directions), 0)


def _projector(loadings: np.ndarray) -> np.ndarray:
    """Each score is the projection on its loading of what the earlier modes left."""
    deflation = np.eye(loadings.shape[1])
    columns = []
    for loading in loadings:
        columns.append(deflation @ loading)
        deflation -= np.outer(columns[-1], loading)
    return np.column_stack(columns)


def _covariances(problem: SpeciesProblem, trend: SpeciesTrend) -> tuple[np.ndarray, np.ndarray]:
    """The covariance between species, and that of their residuals about the trend.

    The trend is known in the gaps too, and each product with a residual is averaged over the rows
    that have it, so gaps neither shrink the variances nor bias them.
    """
    fields = []
    residuals = []
    for block in problem.sample:
        used = ~np.isnan(block.values).all(axis=1)
        fields.append(trend.values(problem.axes, block.window).transpose(0, 2, 1)[used])
        residuals.append(block.values.transpose(0, 2, 1)[used] - fields[-1])
    field = np.vstack(fields)
    residual = np.vstack(residuals)
    seen = 1.0 - np.isnan(residual)
    residual = np.nan_to_num(residual)
    n = len(field)
    field -= field.sum(axis=0) / max(n, 1)
    residual_covariance = residual.T @ residual / np.maximum(seen.T @ seen, 1)
    cross = field.T @ residual / np.maximum(seen.sum(axis=0), 1)
    covariance = field.T @ field / max(n, 1) + cross + cross.T + residual_covariance
    return covariance * n / max(n - 1, 1), residual_covariance


def _with_scores(fit_data: FitData, problem: SpeciesProblem, modes: SpeciesModes) -> SpeciesModes:
    axes = problem.axes
    if problem.is_in_memory:
        return modes.with_projections(axes, [project(problem.sample[0], axes, modes)])
    if keeps_scores(axes):
        return modes.with_projections(axes, fit_data.read(Job(project, (axes, modes)))[0])
    return modes


def _resample(
    solve: Solver,
    fit_data: FitData,
    options: SpeciesOptions,
    n_modes: int,
    rng: np.random.Generator,
) -> SpeciesModes:
    """The modes of a bootstrap sample of the stations."""
    axes = fit_data.axes
    values = fit_data.cube.values.reshape(axes.shape)
    seen = ~np.isnan(values).all(axis=0)
    candidates = np.flatnonzero(seen.any(axis=0))
    places = rng.choice(candidates, len(candidates))
    while not seen[:, places].any(axis=1).all():
        places = rng.choice(candidates, len(candidates))
    drawn = replace(
        axes,
        space=Points.at(axes.space.xy(places), axes.space.geographic),
        domain=np.ones(len(places), bool),
        covariates={name: column[places] for name, column in axes.covariates.items()},
    )
    cube = Cube(values[:, :, places, None], drawn, fit_data.cube.scaling)
    resampled = FitData(cube, replace(fit_data.settings, n_modes=n_modes), quiet=True)
    if isinstance(options, SmcOptions):
        options = replace(options, penalty="auto")
    problem = prepare(resampled, options, validate=False)
    return _assemble(problem, solve(problem, n_modes, options), local=False)


SMC = Family(partial(fit, solvers.solve_smc), SmcOptions)
PREDPCA = Family(partial(fit, solvers.solve_predpca), SpeciesOptions)
PROPRPCA_SPLINE = Family(partial(fit, solvers.solve_spline), ProPrOptions)
PROPRPCA_KRIGE = Family(partial(fit, solvers.solve_krige), ProPrOptions)
