"""``method="fpca"``: functional PCA of incomplete space-time data (Palummo et al. 2024)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from xstpca._runtime import warn
from xstpca.layout.axes import PERIOD_DAYS, Axes
from xstpca.layout.mesh import Mesh
from xstpca.methods.fit_data import FitData
from xstpca.methods.fpca.basis import MeshBasis, UnitBasis, most_modes
from xstpca.methods.fpca.modes import FpcaModes, adjusted_variance
from xstpca.methods.fpca.reduce import reduce_to_mesh
from xstpca.methods.fpca.tuning import RANKS, Candidate, Tuner, first_choice
from xstpca.methods.fpca.warm_start import UnitDesign, WarmStartFit
from xstpca.methods.local.grid_fit import finish
from xstpca.methods.local.grid_validator import GridValidator, tuning_folds
from xstpca.methods.modes import Diagnostics, Family, Fitted

_MOST_FOR_SHARE, _MOST_FOR_ELBOW = 60, 8


@dataclass(frozen=True)
class FpcaOptions:
    period: str | None = "auto"
    sample_dim: str | None = None
    smoothing: Any = "auto"
    mesh: Mesh | None = None
    detrend: bool = False
    shrink: bool | str = "auto"
    tol: float | None = None
    max_iter: int = 300

    def __post_init__(self) -> None:
        if self.period not in ("auto", None, *PERIOD_DAYS):
            raise ValueError(f'period must be "auto", "year", "day" or None, not {self.period!r}.')
        if self.sample_dim is not None and self.period in PERIOD_DAYS:
            raise ValueError("period and sample_dim both say what a unit is. Pass one of them.")
        if self.sample_dim is not None and self.detrend:
            raise ValueError("detrend needs one long record, so it cannot go with sample_dim.")
        if self.shrink not in ("auto", True, False):
            raise ValueError(f'shrink must be "auto", True or False, not {self.shrink!r}.')
        if not isinstance(self.max_iter, Integral) or self.max_iter < 1:
            raise ValueError(f"max_iter must be a positive integer, not {self.max_iter!r}.")
        if self.tol is not None and not (isinstance(self.tol, Real) and self.tol > 0):
            raise ValueError(f"tol must be a positive number, not {self.tol!r}.")
        given_smoothing(self.smoothing)


def given_smoothing(smoothing: Any) -> tuple[float, ...]:
    """Nothing for "auto"; otherwise λ_D, and λ_T if it is given."""
    if isinstance(smoothing, str) and smoothing == "auto":
        return ()
    values = np.ravel(smoothing)
    if (
        values.dtype.kind not in "iuf"
        or values.size not in (1, 2)
        or not (np.isfinite(values) & (values > 0)).all()
    ):
        raise ValueError(
            'smoothing must be "auto", a positive number λ_D, or a pair (λ_D, λ_T), '
            f"not {smoothing!r}."
        )
    return tuple(map(float, values))


def _clocks(axes: Axes, options: FpcaOptions, wanted: int) -> list[UnitBasis]:
    """The units to try. "auto" adds years and days where there are enough of them."""
    time, given = axes.time, given_smoothing(options.smoothing)
    if options.sample_dim is not None:
        return [UnitBasis.of(time, "sample")]
    if options.period != "auto":
        return [UnitBasis.of(time, options.period)]
    cycles = [
        UnitBasis.of(time, period)
        for period, days in PERIOD_DAYS.items()
        if time is not None
        and time.span(period) >= max(4, wanted + 2)
        and days >= 3.5 * time.spacing
    ]
    # A given smoothing has a meaning for one kind of unit only.
    if len(given) == 2 and cycles:
        return cycles[:1]
    return [UnitBasis.of(time, None), *([] if given else cycles)]


def _ranks(basis: MeshBasis, axes: Axes, clock: UnitBasis, n_modes: Any, shrink: bool) -> list[int]:
    most = most_modes(basis, axes, clock)
    if not isinstance(n_modes, int):
        # Shrinking needs one mode more than it keeps.
        return [rank for rank in RANKS if rank <= most - shrink] or [min(1, most)]
    if n_modes == 0 < most:
        raise ValueError("n_modes must be at least 1 where there are several units, not 0.")
    if n_modes > most:
        unit = clock.period or "time step"
        raise ValueError(
            f"n_modes={n_modes} is too many: {clock.units(axes.time).count} {unit}s on this mesh "
            f'allow at most {most}. Ask for fewer, or n_modes="auto".'
        )
    return [n_modes]


def start_choice(design: UnitDesign, ranks: list[int], smoothing: Any) -> Candidate:
    """A lone λ_D gets the λ_T that is as strong, measured in elements and knots."""
    given = given_smoothing(smoothing)
    if len(given) == 1:
        in_space, in_time = design.unit_smoothing
        given = given[0], given[0] / in_space * in_time * 1e-2
    return first_choice(design, ranks, (given[0], given[1]) if given else None)


@dataclass(frozen=True)
class _FinalFit:
    """Fits of all the data, at the chosen unit and smoothing."""

    path: WarmStartFit
    smoothing: tuple[float, float]
    tol: float
    max_iter: int

    def modes(self, rank: int) -> FpcaModes:
        return self.path.presentable(self.path.fit(self.smoothing, rank, self.tol, self.max_iter))

    def for_share(self, share: float, quiet: bool) -> FpcaModes:
        """The fewest modes that explain ``share`` of the variance."""
        most = min(self.path.design.most_modes, _MOST_FOR_SHARE)
        rank = min(1, most)
        while True:
            modes = self.modes(rank)
            explained = adjusted_variance(modes.unit_scores).sum() / (modes.total_variance + 1e-300)
            if explained >= share or rank >= most:
                break
            rank = min(most, rank + 1 + rank // 12)
        if explained < share and not quiet:
            warn(
                f"{rank} modes explain {explained:.1%} of the variance, short of {share:.1%}; the "
                'rest is too rough for smooth modes. Ask for a lower share, or n_modes="auto".'
            )
        return modes

    def elbow(self) -> int:
        """The modes before the knee: the point furthest below the chord of the log scree."""
        most = min(self.path.design.most_modes - self.path.shrink, _MOST_FOR_ELBOW)
        if most < 3:
            return min(1, self.path.design.most_modes)
        modes = self.modes(most)
        scree = np.log(adjusted_variance(modes.unit_scores) + 1e-12 * modes.total_variance + 1e-300)
        return max(1, int(np.argmax(np.linspace(scree[0], scree[-1], most) - scree)))

    def __call__(self, rng: np.random.Generator) -> FpcaModes:
        """Fit again to units drawn with replacement, from their sums."""
        assert self.path.solution is not None
        count = self.path.design.units.count
        again = self.path.resampled(np.sort(rng.integers(count, size=count)))
        return replace(self, path=again).modes(self.path.solution.rank)

    def diagnostics(self) -> Diagnostics:
        solution = self.path.solution
        assert solution is not None
        return {
            "converged": bool(solution.converged and self.path.mean_converged),
            "n_iterations": max(0, len(solution.objective) - 1),
            "objective": ("iteration", np.array(solution.objective)),
            "mesh_nodes": self.path.design.shape[2],
        }

    def resolved(self, options: FpcaOptions) -> FpcaOptions:
        """``options`` as they were used. A given smoothing comes back exactly as it was given."""
        clock, given = self.path.design.clock, given_smoothing(options.smoothing)
        smoothing = (*given, *self.smoothing[len(given) :])
        return replace(
            options,
            period=clock.period if clock.period in PERIOD_DAYS else None,
            smoothing=smoothing if clock.n_splines > 1 else smoothing[0],
            shrink=self.path.shrink,
            tol=self.tol,
        )


def _search(fit_data: FitData, options: FpcaOptions) -> tuple[Candidate, Tuner]:
    """Read the data, and choose whatever was left open."""
    settings, axes = fit_data.settings, fit_data.axes
    n_modes, free = settings.n_modes, not given_smoothing(options.smoothing)
    shrink = bool(options.shrink)
    if options.shrink == "auto":  # off where the paper's method is asked for, rank rule and all
        shrink = settings.local or n_modes == "auto"
    if options.detrend and axes.shape[0] < 3:
        raise ValueError(f"detrend needs at least three time steps, not {axes.shape[0]}.")
    clocks = _clocks(axes, options, n_modes if isinstance(n_modes, int) else 1)
    basis = MeshBasis.of(axes, options.mesh)
    ranks = [_ranks(basis, axes, clock, n_modes, shrink) for clock in clocks]
    on_bench = settings.local and axes.space.is_dense
    tuned = free or n_modes == "auto" or len(clocks) > 1
    holdouts = tuning_folds(fit_data) if tuned or on_bench else []
    reduced = reduce_to_mesh(fit_data, basis, holdouts)
    starts = [
        (start_choice(UnitDesign(reduced, clock), own, options.smoothing), own)
        for clock, own in zip(clocks, ranks, strict=True)
    ]
    validator = GridValidator(fit_data, holdouts) if on_bench else None
    tuner = Tuner(shrink, options.detrend, validator, settings.progress)
    with tuner.bar:
        return tuner.choose(starts, free) if tuned else starts[0][0], tuner


def fit(fit_data: FitData, options: FpcaOptions) -> Fitted:
    choice, tuner = _search(fit_data, options)
    design, n_modes = choice.design, fit_data.settings.n_modes
    # An iteration over single steps is cheap, so those are taken further.
    tol = options.tol or (2e-3 if design.clock.n_splines > 1 else 1e-5)
    path = tuner.new_path(design, design.reduced.sums)
    final = _FinalFit(path, choice.smoothing, tol, options.max_iter)
    if isinstance(n_modes, float):
        modes = final.for_share(n_modes, fit_data.quiet)
    else:
        modes = final.modes(final.elbow() if n_modes == "elbow" else choice.rank)
    rank, remainder = len(modes.coefficients), None
    if tuner.validator is not None:
        trial = tuner.modes(replace(choice, rank=rank))
        rounds = 1 if tuner.tried else 2
        remainder = finish(tuner.validator, modes, lambda case: trial[case.fold], rounds)
    scale = float(np.mean(fit_data.cube.scaling.scale))
    diagnostics = final.diagnostics() | tuner.diagnostics(scale)
    design.reduced.folds.clear()  # the model keeps the sums for bootstrap, but not the folds'
    unreached = design.reduced.unreached
    return Fitted(modes, final.resolved(options), rank, diagnostics, final, remainder, unreached)


FPCA = Family(fit, FpcaOptions)
