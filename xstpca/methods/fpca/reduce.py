"""The one pass that turns the data into sums on a mesh, for all values and for each fold's."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from xstpca._machine import memory_limit, require_memory
from xstpca.basis.design import CovariateEncoder
from xstpca.basis.splines import Splines
from xstpca.blocks.reduce import Job
from xstpca.blocks.schedulers import active_client
from xstpca.blocks.store import Store
from xstpca.layout.axes import Axes
from xstpca.layout.cube import Block
from xstpca.methods.fit_data import FitData
from xstpca.methods.fpca import sums as mesh_sums
from xstpca.methods.fpca.mesh_basis import MeshBasis
from xstpca.methods.fpca.modes import FixedEffects
from xstpca.methods.fpca.place_effects import fit_place_effects, has_rough_pattern
from xstpca.methods.fpca.roughness import HarmonicExtension, Majoriser, SpatialPenalty
from xstpca.methods.fpca.sums import MeshSums
from xstpca.validation.holdout import Holdout

# Sums that would take more than this share of the client's memory stay on a cluster's workers.
GATHER_SHARE = 0.1
# The memory to ask for, in copies of the sums, besides one for each fold. An estimate.
_WORKING_COPIES = 3
# The surface beside the covariates is this much stiffer than one smoothed over an element, so
# that it leaves them the detail. A judgement.
_SURFACE_STIFFNESS = 10
# Keeps the slopes finite where the surface can stand in for a covariate.
_SLOPE_RIDGE = 1e-6


@dataclass(frozen=True)
class _MeshPass:
    axes: Axes
    basis: MeshBasis
    fixed_effects: FixedEffects
    holdouts: Sequence[Holdout]


def _block_sums(block: Block, plan: _MeshPass) -> tuple[np.ndarray, list[MeshSums]]:
    """The sums of all values, then of each fold's, about a shift that spares them rounding."""
    axes = plan.axes
    window = block.window
    values = block.values
    if plan.fixed_effects.vary_by_place:
        values = values - plan.fixed_effects.level(axes, window.places)
    shift = np.nan_to_num(np.fmax.reduce(values, axis=(0, 2)))
    weights = np.ones(len(window.places)) if axes.weights is None else axes.weights[window.places]
    steps = np.arange(window.steps.start, window.steps.stop)
    footprint = plan.basis.footprint(window.places)

    def sums_of(by_step: np.ndarray, step_numbers: np.ndarray) -> MeshSums:
        return mesh_sums.accumulate(by_step, step_numbers, weights, footprint, shift)

    sums = [sums_of(values, steps)]
    for holdout in plan.holdouts:
        hidden = holdout.hidden(axes, window)
        rows = hidden.any(axis=(1, 2))
        sums.append(sums_of(np.where(hidden[rows], values[rows], np.nan), steps[rows]))
    return shift, sums


def _standardised(
    block_sums: tuple[np.ndarray, list[MeshSums]], k: int, fixed_effects: FixedEffects
) -> MeshSums:
    """The kth of a block's sums, about the centre instead of the shift, and scaled."""
    shift, sums = block_sums
    # With effects by place, the centre went when they were taken off.
    centre = 0 if fixed_effects.vary_by_place else fixed_effects.centre
    return mesh_sums.scaled(sums[k].minus((centre - shift)[:, None]), fixed_effects.scale)


def _weight_by_node(sums: MeshSums, n_nodes: int) -> np.ndarray:
    """Shape (species, node). It is positive at the nodes that a species' values touch."""
    weight = np.zeros((sums.diagonal.shape[1], n_nodes))
    weight[:, sums.nodes] = sums.diagonal.sum(axis=0)
    return weight


@dataclass(frozen=True)
class FoldSums:
    """The sums of the values that one fold hides, and of those that it keeps.

    ``fixed_effects`` are those that the kept values give.
    """

    holdout: Holdout
    hidden: Store
    total: Store
    fixed_effects: FixedEffects

    @cached_property
    def kept(self) -> Store:
        return self.total.map(mesh_sums.without, beside=self.hidden)


@dataclass(frozen=True)
class ReducedData:
    """All that the solvers need. ``unreached`` marks places cut off from every observation.

    ``has_data`` (species, node) marks the nodes that some value touches.
    ``coverage`` is the share of the domain's cells that are observed. The ``penalty`` is that of
    the ``whole_basis``, which still has any pieces without data.
    """

    axes: Axes
    basis: MeshBasis
    penalty: SpatialPenalty
    fixed_effects: FixedEffects
    sums: Store
    folds: list[FoldSums]
    unreached: np.ndarray
    has_data: np.ndarray
    coverage: float
    whole_basis: MeshBasis

    @cached_property
    def extensions(self) -> list[HarmonicExtension]:
        """They carry each species' fields to the other nodes."""
        return [HarmonicExtension(self.penalty, of_species) for of_species in self.has_data]

    def stretched(self, vertical_scale: float) -> ReducedData:
        penalty = self.whole_basis.stretched(vertical_scale).penalty(self.penalty.gram)
        return replace(self, basis=self.basis.stretched(vertical_scale), penalty=penalty)


def _covariate_effects(
    fit_data: FitData, basis: MeshBasis, penalty: SpatialPenalty
) -> FixedEffects:
    """Regress each place's mean on the covariates, with a smooth surface as a nuisance term."""
    axes = fit_data.axes
    survey = fit_data.survey
    places = np.flatnonzero(axes.inside)
    columns = {name: values[places] for name, values in axes.covariates.items()}
    encoder = CovariateEncoder.fit(columns, len(places))
    design = encoder.encode(columns, len(places))
    evaluation = basis.evaluation(places)
    smoothing = (_SURFACE_STIFFNESS * penalty.density * penalty.width_to_the(4), 0)
    slopes = np.zeros((design.shape[1], len(axes.species)))
    by_place = survey.at()
    for k, counts in enumerate(by_place.counts):
        weights = counts / max(1, counts.max()) * (1 if axes.weights is None else axes.weights)
        smoother = Majoriser(penalty, Splines(1), np.ones((1, 1)), smoothing, basis.gram(weights))
        # The response is the last column, so that one solve smooths it and the covariates.
        augmented = np.column_stack(
            [design, np.nan_to_num(by_place.means[k, places] - survey.mean[k])]
        )
        weighted = augmented * weights[places, None]
        loads = (evaluation.T @ weighted).T[:, None, None].copy()
        surfaces = smoother.solve(loads)[:, 0, 0]
        products = weighted[:, :-1].T @ (augmented - evaluation @ surfaces.T)
        ridge = _SLOPE_RIDGE * weights.sum() * np.eye(design.shape[1])
        slopes[:, k] = np.linalg.solve(products[:, :-1] + ridge, products[:, -1])
    return FixedEffects(survey.mean, np.ones(len(axes.species)), encoder, slopes)


def _with_place_effects(
    effects: np.ndarray, centre: np.ndarray, basis: MeshBasis, penalty: SpatialPenalty
) -> FixedEffects:
    """Places without data take their ``effects`` from a surface, smoothed over an element."""
    effects = effects - centre[:, None]
    places = np.flatnonzero(basis.domain)
    evaluation = basis.evaluation(places)
    smoothing = (penalty.density * penalty.width_to_the(4), 0)
    surfaces = []
    for of_species in effects:
        is_known = np.isfinite(of_species)
        gram = basis.gram(is_known.astype(float))
        smoother = Majoriser(penalty, Splines(1), np.ones((1, 1)), smoothing, gram)
        loads = evaluation.T @ np.nan_to_num(of_species[places])
        surfaces.append(smoother.solve(loads[None, None, None])[0, 0, 0])
        of_species[places] = np.where(
            is_known[places], of_species[places], evaluation @ surfaces[-1]
        )
    scale = np.ones(len(centre))
    return FixedEffects(centre, scale, None, None, np.nan_to_num(effects), np.stack(surfaces))


def _for_fold(overall: FixedEffects, place_effects: np.ndarray | None) -> FixedEffects:
    if place_effects is None or overall.place_effects is None:
        return overall
    centred = place_effects - overall.centre[:, None]
    return replace(
        overall, place_effects=np.where(np.isnan(centred), overall.place_effects, centred)
    )


def reduce_to_mesh(fit_data: FitData, basis: MeshBasis, holdouts: Sequence[Holdout]) -> ReducedData:
    axes = fit_data.axes
    n_steps, n_species, _ = axes.shape
    ends = basis.topology.ends
    penalty = basis.penalty(basis.gram(axes.weights))
    n_bytes = 8.0 * n_steps * n_species * (2 * basis.n_nodes + len(ends))
    on_cluster = fit_data.cube.is_lazy and active_client()
    on_workers = bool(on_cluster and n_bytes > GATHER_SHARE * memory_limit())
    if not on_workers:
        remedy = "Use a dask cluster, where they stay on the workers, or a coarser mesh."
        require_memory((_WORKING_COPIES + len(holdouts)) * n_bytes, "Holding the sums", remedy)

    fixed_effects = FixedEffects(np.zeros(n_species), np.ones(n_species))
    effects_by_fold: Sequence[np.ndarray | None] = [None for _ in holdouts]
    if axes.covariates:
        fixed_effects = _covariate_effects(fit_data, basis, penalty)
    elif fit_data.settings.local and axes.space.is_dense and has_rough_pattern(fit_data):
        overall, effects_by_fold = fit_place_effects(fit_data, holdouts)
        fixed_effects = _with_place_effects(overall, fit_data.survey.mean, basis, penalty)
    plan = _MeshPass(axes, basis, fixed_effects, holdouts)
    (by_block,) = fit_data.read(Job(_block_sums, (plan,), keep=on_workers))
    survey = fit_data.survey
    # Species share their scores, so each must count alike whatever it is measured in.
    fixed_effects = replace(fixed_effects, centre=survey.mean, scale=survey.scale)

    stores = []
    for k in range(1 + len(holdouts)):
        if on_workers:
            stores.append(by_block.map(_standardised, k, fixed_effects))
        else:
            steps = np.unique(np.concatenate([sums[k].steps for _, sums in by_block]))
            blocks = (_standardised(block_sums, k, fixed_effects) for block_sums in by_block)
            combined = mesh_sums.combine(blocks, steps, n_species, ends, basis.n_nodes)
            stores.append(Store([combined]))
    total, *hidden_by_fold = stores
    folds = [
        FoldSums(holdout, hidden, total, _for_fold(fixed_effects, effects))
        for holdout, hidden, effects in zip(holdouts, hidden_by_fold, effects_by_fold, strict=True)
    ]
    has_data = total.sum(_weight_by_node, basis.n_nodes) > 0
    kept_basis, unreached = basis.without_empty_pieces(has_data.any(axis=0))
    coverage = float(survey.by_step.mean() / axes.inside.sum())
    return ReducedData(
        axes, kept_basis, penalty, fixed_effects, total, folds, unreached, has_data, coverage, basis
    )
