"""The one pass that turns the data into sums on a mesh, for the whole and for each fold."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from xstpca._machine import memory_limit, require_memory
from xstpca.basis.design import CovariateEncoder
from xstpca.basis.splines import Splines
from xstpca.blocks.reduce import Job, Store
from xstpca.blocks.schedulers import active_client
from xstpca.layout.axes import Axes
from xstpca.layout.cube import Block
from xstpca.methods.fit_data import FitData
from xstpca.methods.fpca import sums as mesh_sums
from xstpca.methods.fpca.basis import MeshBasis
from xstpca.methods.fpca.modes import FixedEffects
from xstpca.methods.fpca.roughness import Extension, Majoriser, SpatialPenalty
from xstpca.methods.fpca.sums import Footprint, MeshSums
from xstpca.validation.holdout import Holdout

# Sums that would take more than this share of the client's memory stay on a cluster's workers.
GATHER_SHARE = 0.1


@dataclass(frozen=True)
class _MeshPass:
    axes: Axes
    footprint: Footprint
    n_nodes: int
    baseline: FixedEffects
    holdouts: Sequence[Holdout]


def _block_sums(block: Block, plan: _MeshPass) -> tuple[np.ndarray, list[MeshSums]]:
    """The sums of all values, then of each fold's, about a shift that spares them rounding."""
    window, axes, values = block.window, plan.axes, block.values
    if plan.baseline.encoder is not None:
        values = values - plan.baseline.level(axes, window.places)
    shift = np.nan_to_num(np.fmax.reduce(values, axis=(0, 2)))
    weights = np.ones(len(window.places)) if axes.weights is None else axes.weights[window.places]
    steps = np.arange(window.steps.start, window.steps.stop)

    def of(own: np.ndarray, own_steps: np.ndarray) -> MeshSums:
        return mesh_sums.accumulate(
            own, own_steps, window.places, weights, plan.footprint, plan.n_nodes, shift
        )

    sums = [of(values, steps)]
    for holdout in plan.holdouts:
        hidden = holdout.hidden(axes, window)
        rows = hidden.any(axis=(1, 2))
        sums.append(of(np.where(hidden[rows], values[rows], np.nan), steps[rows]))
    return shift, sums


def _normalised(
    shifted: tuple[np.ndarray, list[MeshSums]], k: int, baseline: FixedEffects
) -> MeshSums:
    shift, sums = shifted
    centre = baseline.centre if baseline.encoder is None else 0
    return mesh_sums.scaled(sums[k].minus((centre - shift)[:, None]), baseline.scale)


@dataclass(frozen=True)
class Fold:
    holdout: Holdout
    hidden: Store
    everything: Store

    @cached_property
    def kept(self) -> Store:
        return self.everything.map(mesh_sums.without, beside=self.hidden)


@dataclass(frozen=True)
class ReducedData:
    """All that the solvers need. ``unreached`` marks places cut off from every observation.

    ``extensions`` carry each species' fields to the nodes that none of its values touch.
    """

    axes: Axes
    basis: MeshBasis
    penalty: SpatialPenalty
    baseline: FixedEffects
    sums: Store
    folds: list[Fold]
    unreached: np.ndarray
    extensions: list[Extension]


def _covariate_baseline(
    fit_data: FitData, basis: MeshBasis, penalty: SpatialPenalty
) -> FixedEffects:
    """Regress each place's mean on the covariates, with a smooth surface as a nuisance term."""
    axes, survey = fit_data.axes, fit_data.survey
    places = np.flatnonzero(axes.inside)
    columns = {name: values[places] for name, values in axes.covariates.items()}
    encoder = CovariateEncoder.fit(columns, len(places))
    design, evaluation = encoder.encode(columns, len(places)), basis.evaluation[places]
    slopes = np.zeros((design.shape[1], len(axes.species)))
    for k, counts in enumerate(survey.by_place):
        weights = counts / max(1, counts.max()) * (1 if axes.weights is None else axes.weights)
        stiff = 10 * penalty.density * penalty.areas.mean() ** 2
        smoother = Majoriser(penalty, Splines(1), np.ones((1, 1)), (stiff, 0), basis.gram(weights))
        both = np.column_stack(
            [design, np.nan_to_num(survey.place_mean[k, places] - survey.mean[k])]
        )
        weighted = both * weights[places, None]
        surface = smoother.solve((evaluation.T @ weighted).T[:, None, None].copy())[:, 0, 0]
        products = weighted[:, :-1].T @ (both - evaluation @ surface.T)
        ridge = 1e-6 * weights.sum() * np.eye(design.shape[1])
        slopes[:, k] = np.linalg.solve(products[:, :-1] + ridge, products[:, -1])
    return FixedEffects(survey.mean, np.ones(len(axes.species)), encoder, slopes)


def reduce_to_mesh(fit_data: FitData, basis: MeshBasis, holdouts: Sequence[Holdout]) -> ReducedData:
    axes, footprint = fit_data.axes, basis.footprint()
    n_steps, n_species, _ = axes.shape
    penalty = basis.penalty(axes.weights)
    size = 8.0 * n_steps * n_species * (2 * basis.n_nodes + len(footprint.ends))
    on_workers = fit_data.cube.is_lazy and active_client() and size > GATHER_SHARE * memory_limit()
    if not on_workers:
        remedy = "Use a dask cluster, where they stay on the workers, or a coarser mesh."
        require_memory((3 + len(holdouts)) * size, "Holding the sums", remedy)
    baseline = FixedEffects(np.zeros(n_species), np.ones(n_species))
    if axes.covariates:
        baseline = _covariate_baseline(fit_data, basis, penalty)
    plan = _MeshPass(axes, footprint, basis.n_nodes, baseline, holdouts)
    (parts,) = fit_data.read(Job(_block_sums, (plan,), keep=bool(on_workers)))
    survey = fit_data.survey
    # Species share their scores, so each must count alike whatever its units.
    baseline = replace(baseline, centre=survey.mean, scale=survey.scale)
    stores = []
    for k in range(1 + len(holdouts)):
        if on_workers:
            stores.append(parts.map(_normalised, k, baseline))
        else:
            steps = np.unique(np.concatenate([sums[k].steps for _, sums in parts]))
            own = (_normalised(part, k, baseline) for part in parts)
            whole = mesh_sums.combine(own, steps, n_species, footprint.ends, basis.n_nodes)
            stores.append(Store([whole]))
    folds = [Fold(h, hidden, stores[0]) for h, hidden in zip(holdouts, stores[1:], strict=True)]
    extensions = [Extension(penalty, basis.evaluation.T @ own > 0) for own in survey.by_place]
    basis, unreached = basis.reached_by(survey.seen)
    return ReducedData(axes, basis, penalty, baseline, stores[0], folds, unreached, extensions)
