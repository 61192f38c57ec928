"""``method="fpca"``: functional PCA of incomplete space-time data (Palummo et al. 2024)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral, Real
from typing import Any

import numpy as np

from xstpca._runtime import warn
from xstpca.basis.mesh import Mesh
from xstpca.layout.axes import PERIOD_DAYS, Axes
from xstpca.models import grid_remainder
from xstpca.models.fpca_basis import Clock, MeshBasis
from xstpca.models.fpca_modes import FpcaModes, adjusted_variance
from xstpca.models.fpca_path import Design, Path
from xstpca.models.fpca_reduce import reduce_to_mesh
from xstpca.models.fpca_tuning import RANKS, Choice, Tuner, first_choice
from xstpca.models.grid_remainder import Bench
from xstpca.models.modes import Family, Fitted
from xstpca.models.study import Study

_MOST_FOR_SHARE, _MOST_FOR_ELBOW = 60, 8


@dataclass(frozen=True)
class Options:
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


def _clocks(axes: Axes, options: Options, wanted: int) -> list[Clock]:
    """The units to try. "auto" adds years and days where there are enough of them."""
    time, given = axes.time, given_smoothing(options.smoothing)
    if options.sample_dim is not None:
        return [Clock.of(time, "sample")]
    if options.period != "auto":
        return [Clock.of(time, options.period)]
    cycles = [
        Clock.of(time, period)
        for period, days in PERIOD_DAYS.items()
        if time is not None
        and time.span(period) >= max(4, wanted + 2)
        and days >= 3.5 * time.spacing
    ]
    # A given smoothing has a meaning for one kind of unit only.
    if len(given) == 2 and cycles:
        return cycles[:1]
    return [Clock.of(time, None), *([] if given else cycles)]


def _ranks(design: Design, n_modes: int | float | str, shrink: bool) -> list[int]:
    most = design.most_modes
    if not isinstance(n_modes, int):
        # Shrinking needs one mode more than it keeps.
        return [rank for rank in RANKS if rank <= most - shrink] or [min(1, most)]
    if n_modes > most:
        unit = design.clock.period or "time step"
        raise ValueError(
            f"n_modes={n_modes} is too many: {design.units.count} {unit}s on this mesh allow at "
            f'most {most}. Ask for fewer, or n_modes="auto".'
        )
    return [n_modes]


def start_choice(design: Design, ranks: list[int], smoothing: Any) -> Choice:
    """A lone λ_D gets the λ_T that is as strong, measured in elements and knots."""
    given = given_smoothing(smoothing)
    if len(given) == 1:
        in_space, in_time = design.unit_smoothing
        given = given[0], given[0] / in_space * in_time * 1e-2
    return first_choice(design, ranks, (given[0], given[1]) if given else None)


def _tune(tuner: Tuner, starts: list[tuple[Choice, list[int]]], smoothing: bool) -> Choice:
    """Settle the first unit with its local field. Go on with another only if it starts close."""
    bench = tuner.bench
    (best, ranks), others = starts[0], starts[1:]
    if bench is not None:
        modes = tuner.modes(best)
        bench.tune(
            bench.residuals(lambda case: modes[case.fold]), list(grid_remainder.LADDERS)[:-1], 1
        )
    best = tuner.improve(best, ranks, smoothing, 2)
    for choice, ranks in others:
        choice = replace(choice, space=best.space)
        choice = replace(choice, loss=tuner.loss(choice))
        if choice.loss < best.loss * (1.1 if bench is None else 1.01):
            choice = tuner.improve(choice, ranks, smoothing, 1)
            # Single steps are the safer unit, since they need no full cycle of new data.
            best = choice if choice.loss < 0.995 * best.loss else best
    return best


def _fit_share(
    path: Path, choice: Choice, share: float, options: Options, quiet: bool
) -> FpcaModes:
    """The fewest modes that explain ``share`` of the variance."""
    most = min(choice.design.most_modes, _MOST_FOR_SHARE)
    rank, explained = min(1, most), 0.0
    while True:
        modes = path.presentable(path.fit(choice.smoothing, rank, options.tol, options.max_iter))
        explained = adjusted_variance(modes.unit_scores).sum() / max(modes.total_variance, 1e-300)
        if explained >= share or rank >= most:
            break
        rank = min(most, rank + 1 + rank // 12)
    if explained < share and not quiet:
        warn(
            f"{rank} modes explain {explained:.1%} of the variance, short of {share:.1%}; the rest "
            'is too rough for smooth modes. Ask for a lower share, or n_modes="auto".'
        )
    return modes


def _elbow(path: Path, choice: Choice, options: Options) -> int:
    """The modes before the knee: the point furthest below the chord of the log scree."""
    most = min(choice.design.most_modes - path.shrink, _MOST_FOR_ELBOW)
    if most < 3:
        return min(1, choice.design.most_modes)
    modes = path.presentable(path.fit(choice.smoothing, most, options.tol, options.max_iter))
    scree = np.log(adjusted_variance(modes.unit_scores) + 1e-12 * modes.total_variance + 1e-300)
    return max(1, int(np.argmax(np.linspace(scree[0], scree[-1], most) - scree)))


def _resample(
    path: Path, smoothing: tuple[float, float], options: Options, rng: np.random.Generator
) -> FpcaModes:
    """Fit again to units drawn with replacement, from their sums."""
    assert path.solution is not None
    design = path.design
    drawn = np.sort(rng.integers(design.units.count, size=design.units.count))
    again = path.resampled(drawn)
    return again.presentable(
        again.fit(smoothing, path.solution.rank, options.tol, options.max_iter)
    )


def fit(study: Study, options: Options) -> Fitted:
    settings, axes = study.settings, study.axes
    n_modes, free = settings.n_modes, not given_smoothing(options.smoothing)
    shrink = bool(options.shrink)
    if options.shrink == "auto":  # off where the paper's method is asked for, rank rule and all
        shrink = settings.local or n_modes == "auto"
    if options.detrend and axes.shape[0] < 3:
        raise ValueError(f"detrend needs at least three time steps, not {axes.shape[0]}.")
    clocks = _clocks(axes, options, n_modes if isinstance(n_modes, int) else 1)
    basis = MeshBasis.of(axes, options.mesh)
    on_bench = settings.local and axes.space.is_grid
    tuned = free or n_modes == "auto" or len(clocks) > 1
    holdouts = grid_remainder.tuning_folds(study) if tuned or on_bench else []
    reduced = reduce_to_mesh(study, basis, holdouts)
    starts = []
    for clock in clocks:
        design = Design(reduced, clock)
        ranks = _ranks(design, n_modes, shrink)
        starts.append((start_choice(design, ranks, options.smoothing), ranks))
    bench = Bench(study, holdouts) if on_bench else None
    tuner = Tuner(shrink, options.detrend, bench, settings.progress)
    with tuner.bar:
        choice = _tune(tuner, starts, free) if tuned else starts[0][0]
        # An iteration over single steps is cheap, so those are taken further.
        options = replace(
            options, tol=options.tol or (1e-3 if choice.design.shape[0] > 1 else 1e-5)
        )
        path = Path(choice.design, reduced.sums, shrink, options.detrend)
        if n_modes == "elbow":
            choice = replace(choice, rank=_elbow(path, choice, options))
        if isinstance(n_modes, float):
            modes = _fit_share(path, choice, n_modes, options, study.quiet)
        else:
            modes = path.presentable(
                path.fit(choice.smoothing, choice.rank, options.tol, options.max_iter)
            )
        choice, remainder = replace(choice, rank=len(modes.coefficients)), None
        if bench is not None:
            trial = tuner.modes(choice)
            remainder = grid_remainder.finish(
                bench, modes, lambda case: trial[case.fold], 1 if tuned else 2
            )
    clock, solution = choice.design.clock, path.solution
    assert solution is not None
    smoothing = given_smoothing(options.smoothing)
    smoothing = (
        smoothing if len(smoothing) == 2 else (*smoothing, *choice.smoothing[len(smoothing) :])
    )
    diagnostics = {
        "converged": bool(solution.converged),
        "n_iterations": max(0, len(solution.objective) - 1),
        "objective": ("iteration", np.array(solution.objective)),
        "mesh_nodes": basis.n_nodes,
        **tuner.diagnostics(float(np.mean(study.field.scaling.scale))),
    }
    resolved = replace(
        options,
        period=clock.period if clock.period in PERIOD_DAYS else None,
        smoothing=smoothing if clock.n_splines > 1 else smoothing[0],
        shrink=shrink,
    )
    resample = partial(_resample, path, choice.smoothing, options)
    return Fitted(modes, resolved, choice.rank, diagnostics, resample, remainder, reduced.unreached)


FPCA = Family(fit, Options)
