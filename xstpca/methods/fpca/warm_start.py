"""Fits of one set of sums under changing rank and smoothing, each starting from the last."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from xstpca.basis.splines import Splines
from xstpca.blocks.reduce import Store
from xstpca.layout.axes import Axes, Time
from xstpca.methods.fpca import scores as fpca_scores
from xstpca.methods.fpca import solver as fpca
from xstpca.methods.fpca.basis import UnitBasis, most_modes
from xstpca.methods.fpca.modes import FpcaModes, Seasons, adjusted_variance
from xstpca.methods.fpca.reduce import ReducedData
from xstpca.methods.fpca.roughness import Majoriser, time_bound
from xstpca.methods.fpca.smoother import smooth
from xstpca.methods.fpca.solver import FpcaProblem, FpcaSolution, inner
from xstpca.methods.fpca.sums import MeshSums, Units, at_steps


def _minus(sums: MeshSums, basis: np.ndarray, field: np.ndarray) -> MeshSums:
    return sums.minus(np.tensordot(basis[sums.steps], sums.own(field), 1))


def _information(sums: MeshSums, modes: FpcaModes, axes: Axes, units: Units) -> np.ndarray:
    return modes.information(sums, axes, units)


def _errors(sums: MeshSums, modes: FpcaModes, axes: Axes) -> np.ndarray:
    found = np.zeros((axes.shape[0], axes.shape[1], 2))
    if len(sums.steps):
        error = sums.residual(sums.own(modes.nodal_at(axes, sums.steps)))[1]
        found[sums.steps] = np.stack([sums.squares[..., 0], error], axis=-1)
    return found


def errors(sums: Store, modes: FpcaModes, axes: Axes) -> np.ndarray:
    """The total weight and the squared error, shape (step, species, 2), after the baseline."""
    return np.asarray(sums.sum(_errors, modes, axes)).clip(0)


class UnitDesign:
    """One choice of unit on one mesh. It keeps the last factorisation, which folds share."""

    def __init__(self, reduced: ReducedData, clock: UnitBasis) -> None:
        self.reduced, self.clock = reduced, clock
        self.units = clock.units(reduced.axes.time)
        self.bound = time_bound(self.units, clock.splines.gram())
        self.shape = clock.n_splines, len(reduced.axes.species), reduced.basis.n_nodes
        self.most_modes = most_modes(reduced.basis, reduced.axes, clock)
        self._system: Majoriser | None = None

    @property
    def unit_smoothing(self) -> np.ndarray:
        """The (λ_D, λ_T) that smooth over about one element and one knot."""
        penalty = self.reduced.penalty
        # The splines sum to one, so the bound sums to the number of steps in a unit.
        widths = np.array([penalty.areas.mean() ** 2, self.clock.n_splines**-4.0])
        return np.asarray(penalty.density * self.bound.sum() * widths)

    def system(self, smoothing: tuple[float, float]) -> Majoriser:
        if self._system is None or self._system.smoothing != smoothing:
            self._system = None  # let go of the old factors first
            self._system = Majoriser(
                self.reduced.penalty, self.clock.splines, self.bound, smoothing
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
        self._centred: tuple[tuple[float, float], Store] | None = None

    def _origin(self, time: Time | None) -> float:
        return 0.0 if time is None else float(time.days.mean())

    def _centre(self, system: Majoriser, tolerance: float) -> Store:
        """The sums less the trend and, unless it is refitted, the smooth mean."""
        design, sums, time = self.design, self.sums, self.design.reduced.axes.time
        if self._centred is not None and self._centred[0] == system.smoothing:
            return self._centred[1]
        basis, count = design.units.basis, design.units.count
        if self.detrend and time is not None:
            spread = float(time.days.std()) or 1.0
            ramp = (time.days - self._origin(time))[:, None] / spread
            in_space = system.smoothing[0] / design.bound.sum(), 0.0
            flat = Majoriser(design.reduced.penalty, Splines(1), np.ones((1, 1)), in_space)
            for _ in range(3):  # mean and trend are nearly orthogonal, so this settles at once
                mean = smooth(sums, basis, system, design.shape, count, tolerance)[0]
                anomalies = self.sums.map(_minus, basis, mean)
                slope = smooth(anomalies, ramp, flat, (1, *design.shape[1:]), time.size, tolerance)[
                    0
                ]
                sums = self.sums.map(_minus, ramp, slope)
            self._trend, self._detrended = slope[0] / spread, sums
        if not self.shrink:
            self._mean, self.mean_converged = smooth(
                sums, basis, system, design.shape, count, tolerance
            )
            sums = sums.map(_minus, basis, self._mean)
        self._centred = system.smoothing, sums
        return sums

    def fit(
        self, smoothing: tuple[float, float], rank: int, tolerance: float, max_iter: int
    ) -> FpcaModes:
        design = self.design
        system = design.system(smoothing)
        problem = FpcaProblem(
            self._centre(system, tolerance**0.5), design.units, system, self.shrink
        )
        begin = self.solution or fpca.start(design.units.count, design.shape)
        if rank or self.shrink:
            self.solution = problem.ascend(begin, rank, tolerance, max_iter)
        else:
            self.solution = fpca.start(design.units.count, design.shape)
        return self._modes(system, self.solution).sized()

    def resampled(self, drawn: np.ndarray) -> WarmStartFit:
        """A path over the units ``drawn``, which may repeat, starting from the last solution."""
        assert self.solution is not None
        design, axes = copy.copy(self.design), self.design.reduced.axes
        runs = design.units.runs(np.arange(axes.shape[0]))[1]
        steps = np.concatenate([np.arange(runs[k].start, runs[k].stop) for k in drawn])
        unit = np.repeat(np.arange(len(drawn)), [runs[k].stop - runs[k].start for k in drawn])
        design.units = Units(unit, design.units.basis[steps])
        # The drawn units have no order in time, so they become the entries of a sample.
        phase = design.clock.positions(axes.time)[1][steps]
        time = Time(np.arange(len(steps), dtype=float), sample=unit, within=phase)
        design.clock = replace(design.clock, period="sample")
        design.reduced = replace(design.reduced, axes=replace(axes, time=time))
        begin = replace(
            self.solution, scores=self.solution.scores[drawn], basis=self.solution.basis[drawn]
        )
        sums = self.sums if self._trend is None else self._detrended
        return WarmStartFit(design, sums.map(at_steps, steps), self.shrink, solution=begin)

    def _modes(self, system: Majoriser, solution: FpcaSolution) -> FpcaModes:
        design, reduced, axes = self.design, self.design.reduced, self.design.reduced.axes
        mean, coefficients, scores = self._mean, solution.coefficients, solution.scores
        rough = inner(coefficients, system.penalty(coefficients))
        if self.shrink:
            by_species = [own(coefficients[:, :, k]) for k, own in enumerate(reduced.extensions)]
            fields = np.stack(by_species, axis=2)
            mean, coefficients = scores[0, 0] * fields[0], fields[1:]
            scores, rough = scores[:, 1:], rough[1:, 1:]
        shrunk = np.linalg.norm(scores, axis=0)
        ridge = np.diag(
            solution.singular / np.maximum(shrunk, 1e-6 * solution.singular + 1e-150) - 1
        )
        complete = inner(coefficients, system.complete(coefficients))
        turn = _principal_axes(scores, complete + rough)
        modes = FpcaModes(
            reduced.basis,
            design.clock,
            reduced.baseline,
            mean,
            np.tensordot(turn.T, coefficients, 1),
            np.zeros(0, int),
            scores,
            turn.T @ (rough + ridge.clip(0) * self.shrink) @ turn,
            trend=self._trend,
            origin=self._origin(axes.time),
        )
        info = self.sums.sum(_information, modes, axes, design.units)
        modes = modes.informed(axes, info)
        if not solution.threshold:
            return modes
        modes, time = replace(modes, complete=turn.T @ complete @ turn), axes.time
        if design.clock.period is not None or time is None or time.size < 4:
            return modes.informed(axes, info)
        gram = np.einsum("lkk->lk", info[..., :-1])
        seasons = Seasons.of(time)
        dynamics = fpca_scores.fit_dynamics(
            modes.unit_scores,
            gram / (gram + np.diag(modes.precision) + 1e-300),
            time.days,
            seasons.design(time),
            time.spacing,
            solution.threshold**2 / time.size,
        )
        return replace(modes, dynamics=dynamics, seasons=seasons).informed(axes, info)

    def presentable(self, modes: FpcaModes) -> FpcaModes:
        """The last fit with components of unit length and positive peak, in order of variance."""
        axes = self.design.reduced.axes
        factor = np.ones(len(modes.coefficients))
        for k, coefficients in enumerate(modes.coefficients):
            maps = modes.maps(coefficients).ravel()
            if maps.any():
                factor[k] = np.copysign(1 / np.linalg.norm(maps), maps[np.abs(maps).argmax()])
        scores = modes.unit_scores / factor
        order = np.argsort(-(scores**2).sum(axis=0), kind="stable")
        factor, dynamics = factor[order], modes.dynamics
        if dynamics is not None:
            dynamics = replace(
                dynamics,
                seasonal=dynamics.seasonal[:, order] / factor,
                variance=dynamics.variance[order] / factor**2,
                memory=dynamics.memory[order],
            )

        def turned(products: np.ndarray) -> np.ndarray:
            return np.asarray(products[np.ix_(order, order)] * np.outer(factor, factor))

        modes = replace(
            modes,
            coefficients=modes.coefficients[order] * factor[:, None, None, None],
            unit_scores=scores[:, order],
            precision=turned(modes.precision),
            complete=None if modes.complete is None else turned(modes.complete),
            dynamics=dynamics,
        ).sized()
        bare = replace(modes, unit_scores=0 * modes.unit_scores)
        left, whole = (self._variance(errors(self.sums, own, axes)) for own in (modes, bare))
        # Gaps make the two estimates differ; the larger keeps the shares from exceeding one.
        return replace(
            modes, total_variance=max(whole, left + adjusted_variance(modes.unit_scores).sum())
        )

    def _variance(self, found: np.ndarray) -> float:
        """Squared errors by step and species as the variance of a whole unit without gaps."""
        design, count = self.design, self.design.units.count
        weight, error = found.sum(axis=0).T
        per_value = error / np.maximum(weight, 1e-300) * design.reduced.baseline.scale**2
        cells = design.reduced.axes.inside.sum() * len(design.clock.phases)
        return float(per_value.sum() * cells * count / max(1, count - 1))


def _principal_axes(scores: np.ndarray, metric: np.ndarray) -> np.ndarray:
    """The paper's basis: orthogonal scores, and components orthonormal under Ψ̃ᵀΨ̃ + P."""
    if not len(metric):
        return metric
    metric = metric + (1e-12 * np.trace(metric) + 1e-200) * np.eye(len(metric))
    root = linalg.cholesky(metric)
    right = np.linalg.svd(scores @ root.T, full_matrices=False)[2]
    return np.asarray(linalg.solve_triangular(root, right.T))
