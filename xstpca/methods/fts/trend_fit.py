"""Maximum likelihood for the intercept and slope fields of one mode, and the choice by AIC."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from xstpca._stored import stored
from xstpca.fields.covariance import Lags
from xstpca.geometry.networks import compact_groups, extent, spread_evenly, typical_spacing
from xstpca.methods.fts.trend_likelihood import NOISE, Lines, deviance, deviance_with_derivatives

FORMS = ("exponential", "matern", "gaussian")
#: The paper's nested models: correlated slopes, independent slopes, no slopes.
SLOPES = ("spatial", "independent", "none")
#: Up to this many stations the likelihood is exact; beyond, it is a product over groups.
EXACT_UP_TO = 400

_GROUP_SIZE, _GROUPS = 160, 8
_RANGES = np.array([False, True, False, False, True, False, False])
_HELD = np.arange(len(_RANGES)) == 1  # the intercepts' range, in its profile
_WITH_PRIOR = np.isin(np.arange(len(_RANGES)), (0, 2))
_PROFILE_STEP = 0.6
_LONGEST_STEP = 2.0  # in the logarithm of a parameter


class Structure(NamedTuple):
    """One candidate covariance model."""

    form: str
    slope: str
    nugget: bool

    @property
    def free(self) -> np.ndarray:
        """Which of the parameters the model has."""
        spatial = self.slope == "spatial"
        own_slope = self.slope == "independent" or (spatial and self.nugget)
        return np.array([True, True, self.nugget, spatial, spatial, own_slope, True])


@stored("fts_field_fit")
class FieldFit:
    """The chosen model, its estimates and standard errors, and the AIC of each model tried.

    `aic` is (form, slope, nugget) in the order of `FORMS`, `SLOPES` and (without, with), and NaN
    for a model that was not tried. `kriging_form` and `kriging_parameters` are the same model where
    the data single it out, and a more cautious one where they do not.
    """

    form: str
    slope: str
    nugget: bool
    parameters: np.ndarray
    errors: np.ndarray
    kriging_form: str
    kriging_parameters: np.ndarray
    aic: np.ndarray
    converged: bool


@dataclass(frozen=True)
class _Optimum:
    logs: np.ndarray
    deviance: float
    converged: bool


class _TrendLikelihood:
    """The likelihood, with scores of unit size in a network of unit extent."""

    def __init__(self, lines: Lines, coordinates: np.ndarray) -> None:
        squares = np.sum(lines.rotated**2) + lines.rest.sum()
        size = float(np.sqrt(squares / lines.count.sum())) or 1.0
        scaled = replace(lines, rotated=lines.rotated / size, rest=lines.rest / size**2)
        length = extent(coordinates)
        self.units = np.where(_RANGES, length, size**2)
        self.spacing = min(typical_spacing(coordinates) / length, 0.5)
        self.lower = np.log(np.where(_RANGES, self.spacing / 20, 1e-7))
        self.upper = np.log(np.where(_RANGES, 10.0, 1e3))
        self.groups = [
            (scaled.take(group), Lags.among(coordinates[group] / length))
            for group in _likelihood_groups(coordinates)
        ]
        self.constant = 2 * np.log(size) * sum(lines.count.sum() for lines, _ in self.groups)

    def value(self, structure: Structure, logs: np.ndarray) -> float:
        parameters = np.exp(logs) * structure.free
        return sum(deviance(*group, structure.form, parameters) for group in self.groups)

    def derivatives(
        self, structure: Structure, logs: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        free = structure.free
        parts = [
            deviance_with_derivatives(*group, structure.form, np.exp(logs) * free)
            for group in self.groups
        ]
        value, gradient, curvature = (np.sum(part, axis=0) for part in zip(*parts, strict=True))
        return float(value), gradient[free], curvature[np.ix_(free, free)]

    def starts(self) -> list[np.ndarray]:
        """Starting points from short ranges to long."""
        rest = sum(lines.rest.sum() for lines, _ in self.groups)
        freedom = sum(np.maximum(lines.count - 2, 0).sum() for lines, _ in self.groups)
        noise = float(np.clip(rest / freedom, 1e-4, 0.9)) if freedom else 0.3
        sill = 1 - noise
        return [
            np.log([0.6 * sill, length, 0.15 * sill, 0.3 * sill, length, 0.05 * sill, noise])
            for length in np.geomspace(self.spacing, 0.7, 4)
        ]


def fit_fields(
    lines: Lines,
    coordinates: np.ndarray,
    forms: tuple[str, ...] = FORMS,
    nuggets: tuple[bool, ...] = (True, False),
) -> FieldFit:
    """Fit the model to the `lines` through the scores of stations at `coordinates`.

    The correlation form is chosen with the fullest model, and then the nested models of that form
    are compared. Every station must have a score.
    """
    problem = _TrendLikelihood(lines, coordinates)
    # One cycle at each station says nothing about slopes, nor about a nugget beside the noise.
    repeated = lines.count.max() > 1
    slopes = SLOPES if repeated else SLOPES[-1:]
    nuggets = nuggets if repeated else (False,)
    fits: dict[Structure, _Optimum] = {}

    def aic(structure: Structure) -> float:
        return fits[structure].deviance + problem.constant + 2 * int(structure.free.sum())

    for form in forms:
        structure = Structure(form, slopes[0], nuggets[0])
        starts = problem.starts() + [_revived(fit.logs) for fit in fits.values()]
        start = min(starts, key=lambda logs: problem.value(structure, logs))
        fits[structure] = _minimise(problem, structure, start)
    fullest = min(fits, key=lambda structure: round(aic(structure), 6))
    # The likelihood can have a second peak, so try again from the range least like the answer.
    far = max(problem.starts(), key=lambda logs: abs(logs[1] - fits[fullest].logs[1]))
    again = _minimise(problem, fullest, far)
    if again.deviance < fits[fullest].deviance - 0.1:
        fits[fullest] = again
    for slope in slopes:
        for nugget in nuggets:
            structure = Structure(fullest.form, slope, nugget)
            if structure not in fits:
                fits[structure] = _minimise(problem, structure, _revived(fits[fullest].logs))
    best = min(fits, key=lambda structure: round(aic(structure), 6))
    fits[best] = _minimise(problem, best, fits[best].logs, enough=1e-3)
    parameters = np.exp(fits[best].logs) * best.free * problem.units
    # Rough forms and full models were tried first. Others extrapolate more boldly, so for
    # kriging they have to win clearly.
    cautious = next(tried for tried in fits if aic(tried) <= aic(best) + 2)
    table = np.full((len(FORMS), len(SLOPES), 2), np.nan)
    for tried in fits:
        table[FORMS.index(tried.form), SLOPES.index(tried.slope), int(tried.nugget)] = aic(tried)
    return FieldFit(
        *best,
        parameters=parameters,
        errors=parameters * _log_errors(problem, best, fits[best].logs),
        kriging_form=cautious.form,
        kriging_parameters=_averaged(problem, cautious, fits[cautious]) * problem.units,
        aic=table,
        converged=fits[best].converged,
    )


def _likelihood_groups(coordinates: np.ndarray) -> list[np.ndarray]:
    """All stations, or some groups of neighbours and one scattered group for the long ranges."""
    if len(coordinates) <= EXACT_UP_TO:
        return [np.arange(len(coordinates))]
    scattered = spread_evenly(len(coordinates), _GROUP_SIZE)
    others = np.setdiff1d(np.arange(len(coordinates)), scattered)
    groups = compact_groups(coordinates[others], _GROUP_SIZE)
    return [scattered] + [others[groups[i]] for i in spread_evenly(len(groups), _GROUPS)]


def _revived(logs: np.ndarray) -> np.ndarray:
    """A warm start. A variance near zero has no slope in its logarithm, so it is lifted."""
    return np.where(_RANGES, logs, np.maximum(logs, logs[NOISE] + np.log(0.05)))


def _averaged(problem: _TrendLikelihood, structure: Structure, best: _Optimum) -> np.ndarray:
    """An approximate posterior mean: the profile of the intercepts' range, weighted by its height.

    Among a few dozen stations the likelihood is flat, and its peak follows the accident of a few
    close pairs. With many stations the peak is sharp, and this returns it.
    """
    profile = [_minimise(problem, structure, _revived(best.logs), profile=True)]
    for direction, end in ((-1, problem.spacing / 2), (1, 4.0)):
        last = profile[0]
        while last.deviance < profile[0].deviance + 8:
            start = last.logs + direction * _PROFILE_STEP * _HELD
            if direction * (start[1] - np.log(end)) > 0:
                break
            last = _minimise(problem, structure, start, profile=True)
            profile.append(last)
    deviances = np.array([own.deviance for own in profile])
    weights = np.exp((deviances.min() - deviances) / 2)
    return weights @ np.exp([own.logs for own in profile]) / weights.sum() * structure.free


def _minimise(
    problem: _TrendLikelihood,
    structure: Structure,
    start: np.ndarray,
    profile: bool = False,
    enough: float = 0.05,
) -> _Optimum:
    """Newton steps on the average information, within the bounds and a shrinking trust box.

    They stop when less than `enough` deviance is left to gain. For a `profile` the intercepts'
    range is held, and their standard deviations get flat priors.
    """
    free, logs, box = structure.free, np.clip(start, problem.lower, problem.upper), _LONGEST_STEP
    lower = np.where(_HELD & profile, logs - 1e-9, problem.lower)
    upper = np.where(_HELD & profile, logs + 1e-9, problem.upper)
    prior = (_WITH_PRIOR & free & profile).astype(float)

    def objective(logs: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        value, gradient, curvature = problem.derivatives(structure, logs)
        return value - prior @ logs, gradient - prior[free], curvature + np.diag(prior[free])

    value, gradient, curvature = objective(logs)
    for _ in range(80):
        root = np.linalg.cholesky(curvature + np.diag(1e-8 * np.diag(curvature) + 1e-7))
        bounds = (
            np.maximum((lower - logs)[free], -box),
            np.minimum((upper - logs)[free], box),
        )
        step = lsq_linear(root.T, -np.linalg.solve(root, gradient), bounds, method="bvls").x
        promised = -gradient @ step - step @ curvature @ step / 2
        if promised < enough:
            return _Optimum(logs, value, True)
        trial = logs.copy()
        trial[free] += step
        found = objective(trial)
        if value - found[0] < promised / 4:
            box = np.abs(step).max() / 3
        elif value - found[0] > promised / 2:
            box = min(2 * box, _LONGEST_STEP)
        if found[0] < value:
            logs, (value, gradient, curvature) = trial, found
    return _Optimum(logs, value, False)


def _log_errors(problem: _TrendLikelihood, structure: Structure, logs: np.ndarray) -> np.ndarray:
    """Standard errors of the logarithms, from differences of the gradient.

    NaN for a parameter that is absent, at a bound, or without any effect on the likelihood.
    """
    free = np.flatnonzero(structure.free)
    _, gradient, average = problem.derivatives(structure, logs)
    inside = (logs > problem.lower + 1e-6) & (logs < problem.upper - 1e-6)
    known = np.flatnonzero(inside[free] & (np.diag(average) > 1e-4))
    errors = np.full(len(logs), np.nan)
    if len(known) == 0:
        return errors
    nudged = logs + 1e-4 * np.eye(len(logs))[free[known]]
    hessian = np.array([(problem.derivatives(structure, at)[1] - gradient)[known] for at in nudged])
    hessian = (hessian + hessian.T) / 2e-4
    if np.linalg.eigvalsh(hessian)[0] <= 0:
        hessian = average[np.ix_(known, known)] + 1e-9 * np.eye(len(known))
    errors[free[known]] = np.sqrt(2 * np.diag(np.linalg.inv(hessian)))
    return errors
