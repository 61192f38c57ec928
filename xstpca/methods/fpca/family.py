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
from xstpca.methods.fpca.basis import UnitBasis, most_modes
from xstpca.methods.fpca.mesh_basis import MeshBasis
from xstpca.methods.fpca.mesh_choice import check_vertical_scale, choose_mesh
from xstpca.methods.fpca.modes import FpcaModes, adjusted_variance
from xstpca.methods.fpca.reduce import reduce_to_mesh
from xstpca.methods.fpca.refined import RefinedResample, on_the_mesh, refined
from xstpca.methods.fpca.tuning import RANKS, TrialSettings, Tuner, first_settings
from xstpca.methods.fpca.warm_start import UnitDesign, WarmStartFit
from xstpca.methods.local.grid_fit import tune_and_calibrate
from xstpca.methods.local.grid_validator import GridValidator, tuning_folds
from xstpca.methods.modes import Diagnostics, Family, Fitted

# The most modes that are fitted to reach a share of the variance. A judgement, to bound the time.
_MOST_FOR_SHARE = 60
# On the way there, the rank rises by one more at a time for each so many modes, to save fits.
_MODES_PER_STRIDE = 12
# The elbow is sought among this many variances. A knee needs at least three points.
_MOST_FOR_ELBOW = 8
_FEWEST_FOR_ELBOW = 3
# Variances below this share of the total are rounding errors, and level off in the scree plot.
_SCREE_FLOOR = 1e-12
# period="auto" tries years or days given so many, of about four steps or more. Both judgements.
_FEWEST_CYCLES = 4
_FEWEST_STEPS_PER_CYCLE = 3.5
# The strength of λ_T beside a lone λ_D, each measured by its reference. Mild, by judgement.
_TIME_TO_SPACE_SMOOTHING = 1e-2
# An iteration over single steps is cheap, so those are taken further. With cycles, going as far
# takes several times as long and gains about 2% of the error.
_TOLERANCE_FOR_STEPS = 1e-5
_TOLERANCE_FOR_CYCLES = 2e-3
_TINY = 1e-300  # guards against a variance of zero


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
    vertical_scale: float | str | None = "auto"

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
        check_vertical_scale(self.vertical_scale)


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


def _unit_bases(axes: Axes, options: FpcaOptions, fewest_modes: int) -> list[UnitBasis]:
    """The kinds of unit to try. "auto" adds years and days where there are enough of them."""
    time = axes.time
    if options.sample_dim is not None:
        return [UnitBasis.of(time, "sample")]
    if options.period != "auto":
        return [UnitBasis.of(time, options.period)]
    fewest_cycles = max(_FEWEST_CYCLES, fewest_modes + 2)  # one for the mean, one for shrinking
    cycles = [
        UnitBasis.of(time, period)
        for period, days in PERIOD_DAYS.items()
        if time is not None
        and time.span(period) >= fewest_cycles
        and days >= _FEWEST_STEPS_PER_CYCLE * time.spacing
    ]
    # A given smoothing has a meaning for one kind of unit only.
    given = given_smoothing(options.smoothing)
    if len(given) == 2 and cycles:
        return cycles[:1]
    single_steps = UnitBasis.of(time, None)
    return [single_steps] if given else [single_steps, *cycles]


def _ranks(
    basis: MeshBasis, axes: Axes, unit_basis: UnitBasis, n_modes: Any, shrink: bool
) -> list[int]:
    """The ranks to try with one kind of unit."""
    most = most_modes(basis, axes, unit_basis)
    if not isinstance(n_modes, int):
        # Shrinking needs one mode more than it keeps.
        return [rank for rank in RANKS if rank <= most - shrink] or [min(1, most)]
    if n_modes == 0 < most:
        raise ValueError("n_modes must be at least 1 where there are several units, not 0.")
    if n_modes > most:
        n_units = unit_basis.units(axes.time).count
        unit_name = unit_basis.period or "time step"
        raise ValueError(
            f"n_modes={n_modes} is too many: {n_units} {unit_name}s on this mesh "
            f'allow at most {most}. Ask for fewer, or n_modes="auto".'
        )
    return [n_modes]


def starting_settings(design: UnitDesign, ranks: list[int], smoothing: Any) -> TrialSettings:
    """Where the search starts, given the option ``smoothing``. A lone λ_D gets a mild λ_T."""
    given = given_smoothing(smoothing)
    if len(given) == 1:
        in_space, in_time = design.reference_smoothing
        time_smoothing = given[0] / in_space * in_time * _TIME_TO_SPACE_SMOOTHING
        given = given[0], time_smoothing
    return first_settings(design, ranks, (given[0], given[1]) if given else None)


@dataclass(frozen=True)
class _FinalFit:
    """Fits of all the data, at the chosen unit and smoothing."""

    warm_fit: WarmStartFit
    smoothing: tuple[float, float]
    tol: float
    max_iter: int

    def modes(self, rank: int) -> FpcaModes:
        return self.warm_fit.normalised(
            self.warm_fit.fit(self.smoothing, rank, self.tol, self.max_iter)
        )

    def for_share(self, share: float, quiet: bool) -> FpcaModes:
        """The fewest modes that explain ``share`` of the variance."""
        most = min(self.warm_fit.design.most_modes, _MOST_FOR_SHARE)
        rank = min(1, most)
        while True:
            modes = self.modes(rank)
            explained = adjusted_variance(modes.unit_scores).sum() / (modes.total_variance + _TINY)
            if explained >= share or rank >= most:
                break
            rank = min(most, rank + 1 + rank // _MODES_PER_STRIDE)
        if explained < share and not quiet:
            warn(
                f"{rank} modes explain {explained:.1%} of the variance, short of {share:.1%}; the "
                'rest is too rough for smooth modes. Ask for a lower share, or n_modes="auto".'
            )
        return modes

    def elbow(self) -> int:
        """The modes before the knee: the point furthest below the chord of the log scree."""
        most = min(self.warm_fit.design.most_modes - self.warm_fit.shrink, _MOST_FOR_ELBOW)
        if most < _FEWEST_FOR_ELBOW:
            return min(1, self.warm_fit.design.most_modes)
        modes = self.modes(most)
        variances = adjusted_variance(modes.unit_scores)
        scree = np.log(variances + _SCREE_FLOOR * modes.total_variance + _TINY)
        chord = np.linspace(scree[0], scree[-1], most)
        return max(1, int(np.argmax(chord - scree)))

    def __call__(self, rng: np.random.Generator) -> FpcaModes:
        """Fit again to units drawn with replacement, from their sums."""
        assert self.warm_fit.solution is not None
        n_units = self.warm_fit.design.units.count
        drawn = np.sort(rng.integers(n_units, size=n_units))
        bootstrap_fit = replace(self, warm_fit=self.warm_fit.resampled(drawn))
        return bootstrap_fit.modes(self.warm_fit.solution.rank)

    def diagnostics(self) -> Diagnostics:
        solution = self.warm_fit.solution
        assert solution is not None
        return {
            "converged": bool(solution.converged and self.warm_fit.mean_converged),
            "n_iterations": max(0, len(solution.objective) - 1),
            "objective": ("iteration", np.array(solution.objective)),
            "mesh_nodes": self.warm_fit.design.shape[2],
        }

    def resolved(self, options: FpcaOptions) -> FpcaOptions:
        """``options`` as they were used. A given smoothing comes back exactly as it was given."""
        unit_basis = self.warm_fit.design.unit_basis
        given = given_smoothing(options.smoothing)
        smoothing = (*given, *self.smoothing[len(given) :])
        return replace(
            options,
            period=unit_basis.period if unit_basis.period in PERIOD_DAYS else None,
            smoothing=smoothing if unit_basis.n_splines > 1 else smoothing[0],
            shrink=self.warm_fit.shrink,
            tol=self.tol,
            vertical_scale=self.warm_fit.design.reduced.basis.vertical_scale,
        )


def _search(fit_data: FitData, options: FpcaOptions) -> tuple[TrialSettings, Tuner]:
    """Read the data, and choose whatever was left open."""
    settings = fit_data.settings
    axes = fit_data.axes
    n_modes = settings.n_modes
    shrink = bool(options.shrink)
    if options.shrink == "auto":  # off where the paper's method is asked for, rank rule and all
        shrink = settings.local or n_modes == "auto"
    if options.detrend and axes.shape[0] < 3:
        raise ValueError(f"detrend needs at least three time steps, not {axes.shape[0]}.")
    unit_bases = _unit_bases(axes, options, n_modes if isinstance(n_modes, int) else 1)
    tune_smoothing = not given_smoothing(options.smoothing)
    basis, stretches = choose_mesh(fit_data, options.mesh, options.vertical_scale, tune_smoothing)
    ranks_by_unit = [_ranks(basis, axes, unit_basis, n_modes, shrink) for unit_basis in unit_bases]

    needs_search = tune_smoothing or n_modes == "auto" or len(unit_bases) > 1
    has_grid_field = settings.local and axes.space.is_dense
    holdouts = tuning_folds(fit_data) if needs_search or has_grid_field else []
    reduced = reduce_to_mesh(fit_data, basis, holdouts)
    starts = [
        (starting_settings(UnitDesign(reduced, unit_basis), ranks, options.smoothing), ranks)
        for unit_basis, ranks in zip(unit_bases, ranks_by_unit, strict=True)
    ]
    validator = GridValidator(fit_data, holdouts) if has_grid_field else None
    tuner = Tuner(shrink, options.detrend, validator, settings.progress, stretches)
    with tuner.bar:
        chosen = tuner.choose(starts, tune_smoothing) if needs_search else starts[0][0]
    return chosen, tuner


def fit(fit_data: FitData, options: FpcaOptions) -> Fitted:
    chosen, tuner = _search(fit_data, options)
    design = chosen.design
    default_tol = _TOLERANCE_FOR_CYCLES if design.unit_basis.n_splines > 1 else _TOLERANCE_FOR_STEPS
    warm_fit = tuner.new_fit(design, design.reduced.sums)
    final = _FinalFit(warm_fit, chosen.smoothing, options.tol or default_tol, options.max_iter)
    n_modes = fit_data.settings.n_modes
    if isinstance(n_modes, float):
        modes = final.for_share(n_modes, fit_data.quiet)
    else:
        modes = final.modes(final.elbow() if n_modes == "elbow" else chosen.rank)
    rank = len(modes.coefficients)

    remainder = None
    if tuner.validator is not None:
        fold_modes = tuner.fold_modes(replace(chosen, rank=rank))
        rounds = 1 if tuner.tried else 2  # a search has given the local field one round already
        block_modes = tuner.validator.by_block(fold_modes)
        refines = design.reduced.basis.is_default_mesh
        remainder = tune_and_calibrate(tuner.validator, modes, block_modes, rounds, refines)
    scale = float(np.mean(fit_data.cube.scaling.scale))
    diagnostics = final.diagnostics() | tuner.diagnostics(scale)
    design.reduced.folds.clear()  # the model keeps the sums for bootstrap, but not the folds'
    unreached = design.reduced.unreached
    fitted = Fitted(modes, final.resolved(options), rank, diagnostics, final, remainder, unreached)
    detail = None if remainder is None else remainder.detail
    if detail is None or not detail.mean_square.any():
        return fitted
    axes = replace(fit_data.axes, domain=fit_data.axes.inside & ~unreached)
    with_detail = refined(modes, axes, detail)
    resample = RefinedResample(final, with_detail, axes, detail)
    return replace(fitted, modes=with_detail, resample=resample)


FPCA = Family(fit, FpcaOptions, baseline=on_the_mesh)
