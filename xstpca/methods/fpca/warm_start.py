"""Fits of one set of sums under changing rank and smoothing, each starting from the last."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from xstpca._runtime import in_parallel
from xstpca.basis.splines import Splines
from xstpca.blocks.store import Store
from xstpca.layout.axes import Axes, Time
from xstpca.methods.fpca.basis import UnitBasis, most_modes
from xstpca.methods.fpca.modes import FpcaModes, SeasonalHarmonics, adjusted_variance
from xstpca.methods.fpca.reduce import ReducedData
from xstpca.methods.fpca.roughness import Majoriser, time_bound
from xstpca.methods.fpca.scores import fit_dynamics
from xstpca.methods.fpca.smoother import smooth
from xstpca.methods.fpca.solver import FpcaProblem, FpcaSolution, empty_solution, inner
from xstpca.methods.fpca.sums import MeshSums, StatisticalUnits, at_steps

# The mean and the trend are fitted in turn. They are nearly orthogonal, so this settles at once.
_BACKFITTING_ROUNDS = 3
# A shorter record says too little about how scores follow one another. A judgement.
_FEWEST_STEPS_FOR_DYNAMICS = 4
# Where less than this share of a grid is seen, the modes get a ridge, which rises towards the limit
# below. With it, 2 to 16 modes of daily data under 88% cloud converge in about half of `max_iter`.
_AMPLE_COVERAGE = 0.4
_MOST_RIDGE = 0.04
# A mode that was shrunk to nothing counts as this share of its size, so that its ridge is finite.
_LEAST_SHRUNK_SHARE = 1e-6
# Guards against rounding, and against division by zero.
_RELATIVE_JITTER = 1e-12
_ABSOLUTE_JITTER = 1e-200
_LEAST_SINGULAR_VALUE = 1e-150
_TINY = 1e-300


def _minus(sums: MeshSums, time_basis: np.ndarray, field: np.ndarray) -> MeshSums:
    return sums.minus(np.tensordot(time_basis[sums.steps], sums.restrict(field), 1))


def _information(
    sums: MeshSums, modes: FpcaModes, axes: Axes, units: StatisticalUnits
) -> np.ndarray:
    return modes.information(sums, axes, units)


def _block_errors(sums: MeshSums, modes: FpcaModes, axes: Axes) -> np.ndarray:
    by_step = np.zeros((axes.shape[0], axes.shape[1], 2))
    if len(sums.steps):
        error = sums.residual(sums.restrict(modes.nodal_at(axes, sums.steps)))[1]
        by_step[sums.steps] = np.stack([sums.squares[..., 0], error], axis=-1)
    return by_step


def squared_errors(sums: Store, modes: FpcaModes, axes: Axes) -> np.ndarray:
    """The total weight and the squared error, shape (step, species, 2), on the scale of sums."""
    return np.asarray(sums.sum(_block_errors, modes, axes)).clip(0)


class UnitDesign:
    """One choice of unit on one mesh. It keeps the last factorisation, which folds share."""

    def __init__(self, reduced: ReducedData, unit_basis: UnitBasis) -> None:
        self.reduced = reduced
        self.unit_basis = unit_basis
        self.units = unit_basis.units(reduced.axes.time)
        self.time_bound = time_bound(self.units, unit_basis.splines.gram())
        self.shape = unit_basis.n_splines, len(reduced.axes.species), reduced.basis.n_nodes
        self.most_modes = most_modes(reduced.basis, reduced.axes, unit_basis)
        self._system: Majoriser | None = None

    @property
    def steps_per_unit(self) -> float:
        """The splines sum to one, so the bound on ΦᵀΦ sums to about the number of steps."""
        return self.time_bound.sum()

    @property
    def reference_smoothing(self) -> np.ndarray:
        """The (λ_D, λ_T) that smooth over about one element and one knot."""
        penalty = self.reduced.penalty
        # A squared second derivative goes with the inverse fourth power of a width.
        fourth_powers = np.array([penalty.width_to_the(4), self.unit_basis.n_splines**-4.0])
        return np.asarray(penalty.density * self.steps_per_unit * fourth_powers)

    @property
    def ridge(self) -> float:
        """What bounds the modes under heavy cloud, where the data and the shrinking do not.

        Steps that share few pixels hardly tie each other down, and shrinking spares large modes.
        So a mode could grow in the gaps without end, for ever smaller gains at the observed values.
        """
        if not self.reduced.axes.space.is_dense:
            return 0.0
        return _MOST_RIDGE * max(0.0, 1 - self.reduced.coverage / _AMPLE_COVERAGE)

    def system(self, smoothing: tuple[float, float]) -> Majoriser:
        if self._system is None or self._system.smoothing != smoothing:
            self._system = None  # let go of the old factors first
            self._system = Majoriser(
                self.reduced.penalty, self.unit_basis.splines, self.time_bound, smoothing
            )
        return self._system


@dataclass
class WarmStartFit:
    """With ``shrink`` the mean is refitted with the modes; otherwise it is smoothed first."""

    design: UnitDesign
    sums: Store
    shrink: bool
    detrend: bool = False
    solution: FpcaSolution | None = None

    def __post_init__(self) -> None:
        self._mean = np.zeros(self.design.shape)
        self._trend: np.ndarray | None = None
        self.mean_converged = True
        self._centred: tuple[tuple[float, float], Store] | None = None  # a smoothing, and its sums

    def _origin(self, time: Time | None) -> float:
        return 0.0 if time is None else float(time.days.mean())

    def _smooth_mean(
        self, sums: Store, system: Majoriser, tolerance: float
    ) -> tuple[np.ndarray, bool]:
        units = self.design.units
        return smooth(sums, units.time_basis, system, self.design.shape, units.count, tolerance)

    def _fit_trend(
        self, time: Time, system: Majoriser, tolerance: float
    ) -> tuple[np.ndarray, Store]:
        """The smooth slope (species, node) per day, and the sums less the trend."""
        design = self.design
        days_std = float(time.days.std()) or 1.0
        ramp = (time.days - self._origin(time))[:, None] / days_std
        slope_smoothing = system.smoothing[0] / design.steps_per_unit, 0.0
        in_space = Majoriser(design.reduced.penalty, Splines(1), np.ones((1, 1)), slope_smoothing)
        slope_shape = (1, *design.shape[1:])
        detrended = self.sums
        for _ in range(_BACKFITTING_ROUNDS):
            mean, _ = self._smooth_mean(detrended, system, tolerance)
            anomalies = self.sums.map(_minus, design.units.time_basis, mean)
            slope, _ = smooth(anomalies, ramp, in_space, slope_shape, time.size, tolerance)
            detrended = self.sums.map(_minus, ramp, slope)
        return slope[0] / days_std, detrended

    def _centre(self, system: Majoriser, tolerance: float) -> Store:
        """The sums less the trend and, unless it is refitted, the smooth mean."""
        if self._centred is not None and self._centred[0] == system.smoothing:
            return self._centred[1]
        sums = self.sums
        time = self.design.reduced.axes.time
        if self.detrend and time is not None:
            self._trend, sums = self._fit_trend(time, system, tolerance)
            self._detrended = sums
        if not self.shrink:
            self._mean, self.mean_converged = self._smooth_mean(sums, system, tolerance)
            sums = sums.map(_minus, self.design.units.time_basis, self._mean)
        self._centred = system.smoothing, sums
        return sums

    def fit(
        self, smoothing: tuple[float, float], rank: int, tolerance: float, max_iter: int
    ) -> FpcaModes:
        design = self.design
        system = design.system(smoothing)
        # ``tolerance`` is on a sum of squares, and the smoother's on a norm.
        centred = self._centre(system, tolerance**0.5)
        ridge = design.ridge if self.shrink else 0.0
        problem = FpcaProblem(centred, design.units, system, self.shrink, ridge)
        start = self.solution or empty_solution(design.units.count, design.shape)
        if rank or self.shrink:
            self.solution = problem.solve_by_rising_rank(start, rank, tolerance, max_iter)
        else:
            self.solution = empty_solution(design.units.count, design.shape)
        return self._modes(system, self.solution).with_score_std()

    def resampled(self, drawn: np.ndarray) -> WarmStartFit:
        """A fit of the units ``drawn``, which may repeat, starting from the last solution."""
        assert self.solution is not None
        design = copy.copy(self.design)
        axes = design.reduced.axes
        _, runs = design.units.runs(np.arange(axes.shape[0]))
        drawn_runs = [runs[k] for k in drawn]
        steps = np.concatenate([np.arange(run.start, run.stop) for run in drawn_runs])
        lengths = [run.stop - run.start for run in drawn_runs]
        unit_of_step = np.repeat(np.arange(len(drawn)), lengths)
        design.units = StatisticalUnits(unit_of_step, design.units.time_basis[steps])
        # The drawn units have no order in time, so they become the entries of a sample.
        _, phases = design.unit_basis.positions(axes.time)
        time = Time(np.arange(len(steps), dtype=float), sample=unit_of_step, within=phases[steps])
        design.unit_basis = replace(design.unit_basis, period="sample")
        design.reduced = replace(design.reduced, axes=replace(axes, time=time))
        last = self.solution
        start = replace(last, scores=last.scores[drawn], subspace=last.subspace[drawn])
        sums = self.sums if self._trend is None else self._detrended
        return WarmStartFit(design, sums.map(at_steps, steps), self.shrink, solution=start)

    def _modes(self, system: Majoriser, solution: FpcaSolution) -> FpcaModes:
        """The ``solution`` on its principal axes, scored as new data would be."""
        design = self.design
        reduced = design.reduced
        axes = reduced.axes
        mean = self._mean
        coefficients = solution.coefficients
        scores = solution.scores
        roughness = inner(coefficients, system.penalty(coefficients))
        if self.shrink:  # the first of the solution's terms is the mean
            extensions = enumerate(reduced.extensions)
            by_species = [extend(coefficients[:, :, k]) for k, extend in extensions]
            fields = np.stack(by_species, axis=2)
            mean = scores[0, 0] * fields[0]
            coefficients = fields[1:]
            scores = scores[:, 1:]
            roughness = roughness[1:, 1:]

        # The ridge that shrinks each mode's scores as far as the solver did.
        least_shrunk = _LEAST_SHRUNK_SHARE * solution.singular + _LEAST_SINGULAR_VALUE
        shrunk = np.maximum(np.linalg.norm(scores, axis=0), least_shrunk)
        ridge = np.diag(solution.singular / shrunk - 1).clip(0) * self.shrink
        complete_gram = inner(coefficients, system.complete_data_term(coefficients))
        to_principal = principal_axes(scores, complete_gram + roughness)
        modes = FpcaModes(
            reduced.basis,
            design.unit_basis,
            reduced.fixed_effects,
            nodal_mean=mean,
            coefficients=np.tensordot(to_principal.T, coefficients, 1),
            labels=np.zeros(0, int),
            unit_scores=scores,
            precision=to_principal.T @ (roughness + ridge) @ to_principal,
            trend=self._trend,
            origin=self._origin(axes.time),
        )
        info = self.sums.sum(_information, modes, axes, design.units)
        modes = modes.scored_from(axes, info)
        if not solution.threshold:
            return modes
        modes = replace(modes, complete_gram=to_principal.T @ complete_gram @ to_principal)
        time = axes.time
        is_series = design.unit_basis.period is None
        if is_series and time is not None and time.size >= _FEWEST_STEPS_FOR_DYNAMICS:
            modes = _with_dynamics(modes, info, time, noise=solution.threshold**2 / time.size)
        return modes.scored_from(axes, info)

    def normalised(self, modes: FpcaModes) -> FpcaModes:
        """The last fit with components of length one and positive peak, in order of variance."""
        axes = self.design.reduced.axes
        squares, peaks = _squares_and_peaks(modes)
        factor = np.copysign(np.where(squares > 0, squares, 1) ** -0.5, peaks)
        scores = modes.unit_scores / factor
        order = np.argsort(-(scores**2).sum(axis=0), kind="stable")
        factor = factor[order]
        dynamics = modes.dynamics
        if dynamics is not None:
            dynamics = replace(
                dynamics,
                seasonal=dynamics.seasonal[:, order] / factor,
                variance=dynamics.variance[order] / factor**2,
                correlation_time=dynamics.correlation_time[order],
            )

        def rescaled(products: np.ndarray) -> np.ndarray:
            return np.asarray(products[np.ix_(order, order)] * np.outer(factor, factor))

        modes = replace(
            modes,
            coefficients=modes.coefficients[order] * factor[:, None, None, None],
            unit_scores=scores[:, order],
            precision=rescaled(modes.precision),
            complete_gram=None if modes.complete_gram is None else rescaled(modes.complete_gram),
            dynamics=dynamics,
        ).with_score_std()
        mean_only = replace(modes, unit_scores=0 * modes.unit_scores)
        unexplained = self._variance(squared_errors(self.sums, modes, axes))
        about_mean = self._variance(squared_errors(self.sums, mean_only, axes))
        explained = adjusted_variance(modes.unit_scores).sum()
        # Gaps make the two estimates differ; the larger keeps the shares from exceeding one.
        return replace(modes, total_variance=max(about_mean, unexplained + explained))

    def _variance(self, errors_by_step: np.ndarray) -> float:
        """``squared_errors`` as the variance of a whole unit without gaps."""
        reduced = self.design.reduced
        n_units = self.design.units.count
        weight, error = errors_by_step.sum(axis=0).T
        per_value = error / np.maximum(weight, _TINY) * reduced.fixed_effects.scale**2
        n_cells = reduced.axes.inside.sum() * len(self.design.unit_basis.phases)
        return float(per_value.sum() * n_cells * n_units / max(1, n_units - 1))


def _squares_and_peaks(modes: FpcaModes) -> tuple[np.ndarray, np.ndarray]:
    """Each component's sum of squares, and its entry of largest magnitude."""

    def of_band(band: slice) -> np.ndarray:
        footprint = modes.basis.footprint(np.arange(band.start, band.stop))
        figures = np.zeros((2, len(modes.coefficients)))
        for k, coefficients in enumerate(modes.coefficients):
            maps = modes.maps(coefficients, footprint).ravel()
            figures[:, k] = maps @ maps, peak_of(maps)
        return figures

    squares, peaks = np.stack(in_parallel(of_band, modes.basis.space.bands()), axis=1)
    return squares.sum(axis=0), peak_of(peaks.T)


def peak_of(values: np.ndarray) -> np.ndarray:
    """The entry of largest magnitude along the last axis."""
    return np.take_along_axis(values, np.abs(values).argmax(axis=-1, keepdims=True), -1)[..., 0]


def _with_dynamics(modes: FpcaModes, info: np.ndarray, time: Time, noise: float) -> FpcaModes:
    """``modes`` with a model of how their ridge scores follow one another from step to step."""
    data_precision = np.einsum("lkk->lk", info[..., :-1])
    reliability = data_precision / (data_precision + np.diag(modes.precision) + _TINY)
    seasons = SeasonalHarmonics.of(time)
    dynamics = fit_dynamics(
        modes.unit_scores, reliability, time.days, seasons.design(time), time.spacing, noise
    )
    return replace(modes, dynamics=dynamics, seasons=seasons)


def principal_axes(scores: np.ndarray, metric: np.ndarray) -> np.ndarray:
    """The paper's basis: orthogonal scores, and components orthonormal under Ψ̃ᵀΨ̃ + P."""
    if not len(metric):
        return metric
    jitter = _RELATIVE_JITTER * np.trace(metric) + _ABSOLUTE_JITTER
    root = linalg.cholesky(metric + jitter * np.eye(len(metric)))
    _, _, right = np.linalg.svd(scores @ root.T, full_matrices=False)
    return np.asarray(linalg.solve_triangular(root, right.T))
