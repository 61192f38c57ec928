"""Maximum likelihood for the intercept and slope fields of one mode, and the choice by AIC.

The search works on `logs`, the logarithms of all `PARAMETERS`, for scores of mean square one in a
network of extent one. Variances and ranges among the constants are in those terms.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from xstpca._stored import stored
from xstpca.fields.covariance import Lags
from xstpca.geometry.networks import compact_groups, extent, spread_evenly, typical_spacing
from xstpca.methods.fts.trend_likelihood import (
    NOISE,
    PARAMETERS,
    StationLines,
    deviance,
    deviance_with_derivatives,
)

#: Correlation forms, from rough to smooth.
FORMS = ("exponential", "matern", "gaussian")
#: The paper's nested models: correlated slopes, independent slopes, no slopes.
SLOPES = ("spatial", "independent", "none")
#: Up to this many stations the likelihood is exact; beyond, it is a product over groups.
EXACT_UP_TO = 400

# The cost of a group grows with the cube of its size; these fix it for any large network.
_GROUP_SIZE = 160
_COMPACT_GROUPS = 8

_IS_RANGE = np.isin(PARAMETERS, ("intercept_range", "slope_range"))
_INTERCEPT_RANGE = PARAMETERS.index("intercept_range")
_HELD_IN_PROFILE = np.arange(len(PARAMETERS)) == _INTERCEPT_RANGE
_PRIOR_IN_PROFILE = np.isin(PARAMETERS, ("intercept_variance", "intercept_nugget"))

# Bounds, so wide that a field at one of them is as good as absent, uncorrelated or constant.
_LEAST_VARIANCE = 1e-7
_MOST_VARIANCE = 1e3
_SHORTEST_RANGES_PER_SPACING = 20
_LONGEST_RANGE = 10.0
# Keeps the shortest starting range, the stations' spacing, below the longest in a tiny network.
_WIDEST_SPACING = 0.5

# Starting values, all judgements. The noise starts from the residuals, if the lines leave any.
_N_STARTS = 4
_LONGEST_START_RANGE = 0.7
_START_NOISE_LIMITS = (1e-4, 0.9)
_START_NOISE = 0.3
# Of what the noise leaves: the variance and the nugget of a, and the same of b.
_START_SHARES = (0.6, 0.15, 0.3, 0.05)
# As a share of the noise. A variance near zero has no slope in its logarithm, so it is lifted.
_LEAST_WARM_VARIANCE = 0.05

# The deviance left to gain at which a search stops: small beside the AIC's 2 for a parameter, and
# smaller still for the estimates that are reported.
_TOLERANCE = 0.05
_FINAL_TOLERANCE = 1e-3
# A second peak must gain more deviance than stopping early can explain.
_SECOND_PEAK_GAIN = 0.1
# AICs that agree to so many decimals are a tie, so that rounding does not pick the model.
_AIC_DECIMALS = 6
# By the usual rule, the data do not tell apart models this close in AIC.
_AIC_MARGIN = 2

# Limits of Newton's method, both judgements. The step is in the logarithm of a parameter.
_MAX_STEPS = 80
_LONGEST_STEP = 2.0
# The usual trust-region rule: shares of the predicted gain below which the region shrinks, and
# above which it grows.
_POOR_GAIN = 0.25
_GOOD_GAIN = 0.5
_SHRINK_BY = 3
# These keep the curvature definite when a parameter has no effect.
_RELATIVE_RIDGE = 1e-8
_ABSOLUTE_RIDGE = 1e-7
_INFORMATION_RIDGE = 1e-9

# The grid of the profile, a judgement: steps in the logarithm of the range, from half the
# stations' spacing to several times the network.
_PROFILE_STEP = 0.6
_LONGEST_PROFILE_RANGE = 4.0
# This much above the first point, a point's weight is e⁻⁴ of that one's, and the profile ends.
_PROFILE_DEVIANCE = 8
# `lsq_linear` needs a lower bound strictly below the upper, even for a parameter that is held.
_HELD_SLACK = 1e-9

# For standard errors: the step of the finite differences, and guards against rounding in telling
# whether a parameter is at a bound or has no effect.
_DIFFERENCE_STEP = 1e-4
_BOUND_MARGIN = 1e-6
_LEAST_INFORMATION = 1e-4


class CandidateModel(NamedTuple):
    """One covariance model of the fields: one of `FORMS`, one of `SLOPES`, and nuggets or none."""

    form: str
    slope: str
    nugget: bool

    @property
    def free(self) -> np.ndarray:
        """Which of the `PARAMETERS` the model has."""
        spatial = self.slope == "spatial"
        slope_nugget = self.slope == "independent" or (spatial and self.nugget)
        return np.array([True, True, self.nugget, spatial, spatial, slope_nugget, True])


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
    """The likelihood, with scores of mean square one in a network of extent one.

    `scales` turn parameters back into the data's units, and `deviance_offset` the deviance.
    """

    def __init__(self, lines: StationLines, coordinates: np.ndarray) -> None:
        squares = np.sum(lines.rotated**2) + lines.residual_squares.sum()
        score_rms = float(np.sqrt(squares / lines.count.sum())) or 1.0
        scaled = replace(
            lines,
            rotated=lines.rotated / score_rms,
            residual_squares=lines.residual_squares / score_rms**2,
        )
        network_extent = extent(coordinates)
        self.scales = np.where(_IS_RANGE, network_extent, score_rms**2)
        self.spacing = min(typical_spacing(coordinates) / network_extent, _WIDEST_SPACING)
        shortest_range = self.spacing / _SHORTEST_RANGES_PER_SPACING
        self.lower = np.log(np.where(_IS_RANGE, shortest_range, _LEAST_VARIANCE))
        self.upper = np.log(np.where(_IS_RANGE, _LONGEST_RANGE, _MOST_VARIANCE))
        self.groups = [
            (scaled.take(group), Lags.among(coordinates[group] / network_extent))
            for group in _likelihood_groups(coordinates)
        ]
        n_scores = sum(group_lines.count.sum() for group_lines, _ in self.groups)
        self.deviance_offset = 2 * np.log(score_rms) * n_scores

    def value(self, model: CandidateModel, logs: np.ndarray) -> float:
        """The deviance."""
        parameters = np.exp(logs) * model.free
        return sum(deviance(lines, lags, model.form, parameters) for lines, lags in self.groups)

    def derivatives(
        self, model: CandidateModel, logs: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """The deviance, and its gradient and curvature in the model's free parameters."""
        free = model.free
        parameters = np.exp(logs) * free
        by_group = [
            deviance_with_derivatives(lines, lags, model.form, parameters)
            for lines, lags in self.groups
        ]
        totals = [np.sum(terms, axis=0) for terms in zip(*by_group, strict=True)]
        value, gradient, curvature = totals
        return float(value), gradient[free], curvature[np.ix_(free, free)]

    def starts(self) -> list[np.ndarray]:
        """Starting points from short ranges to long."""
        squares = sum(lines.residual_squares.sum() for lines, _ in self.groups)
        freedom = sum(np.maximum(lines.count - 2, 0).sum() for lines, _ in self.groups)
        noise = float(np.clip(squares / freedom, *_START_NOISE_LIMITS)) if freedom else _START_NOISE
        a_variance, a_nugget, b_variance, b_nugget = np.multiply(_START_SHARES, 1 - noise)
        return [
            np.log([a_variance, field_range, a_nugget, b_variance, field_range, b_nugget, noise])
            for field_range in np.geomspace(self.spacing, _LONGEST_START_RANGE, _N_STARTS)
        ]


def fit_fields(
    lines: StationLines,
    coordinates: np.ndarray,
    forms: tuple[str, ...] = FORMS,
    nuggets: tuple[bool, ...] = (True, False),
) -> FieldFit:
    """Fit the model to the `lines` through the scores of stations at `coordinates`.

    The correlation form is chosen with the fullest model, and then the nested models of that form
    are compared. Every station must have a score.
    """
    likelihood = _TrendLikelihood(lines, coordinates)
    # One cycle at each station says nothing about slopes, nor about a nugget beside the noise.
    is_repeated = lines.count.max() > 1
    slopes = SLOPES if is_repeated else ("none",)
    nuggets = nuggets if is_repeated else (False,)
    fits: dict[CandidateModel, _Optimum] = {}

    def aic(model: CandidateModel) -> float:
        return fits[model].deviance + likelihood.deviance_offset + 2 * int(model.free.sum())

    def best_so_far() -> CandidateModel:
        return min(fits, key=lambda model: round(aic(model), _AIC_DECIMALS))

    for form in forms:
        model = CandidateModel(form, slopes[0], nuggets[0])
        starts = likelihood.starts() + [_warm_start(fit.logs) for fit in fits.values()]
        start = min(starts, key=lambda logs: likelihood.value(model, logs))
        fits[model] = _minimise(likelihood, model, start)
    fullest = best_so_far()

    # The likelihood can have a second peak, so try again from the range least like the answer.
    log_range = fits[fullest].logs[_INTERCEPT_RANGE]
    far_start = max(likelihood.starts(), key=lambda logs: abs(logs[_INTERCEPT_RANGE] - log_range))
    second_peak = _minimise(likelihood, fullest, far_start)
    if second_peak.deviance < fits[fullest].deviance - _SECOND_PEAK_GAIN:
        fits[fullest] = second_peak

    for slope in slopes:
        for nugget in nuggets:
            model = CandidateModel(fullest.form, slope, nugget)
            if model not in fits:
                fits[model] = _minimise(likelihood, model, _warm_start(fits[fullest].logs))
    best = best_so_far()
    fits[best] = _minimise(likelihood, best, fits[best].logs, tolerance=_FINAL_TOLERANCE)
    parameters = np.exp(fits[best].logs) * best.free * likelihood.scales

    # Rough forms and full models were tried first. Others extrapolate more boldly, so for
    # kriging they have to win clearly.
    cautious = next(tried for tried in fits if aic(tried) <= aic(best) + _AIC_MARGIN)
    table = np.full((len(FORMS), len(SLOPES), 2), np.nan)
    for tried in fits:
        table[FORMS.index(tried.form), SLOPES.index(tried.slope), int(tried.nugget)] = aic(tried)
    errors = parameters * _log_errors(likelihood, best, fits[best].logs)
    averaged = _averaged_over_range(likelihood, cautious, fits[cautious])
    return FieldFit(
        *best,
        parameters=parameters,
        errors=errors,
        kriging_form=cautious.form,
        kriging_parameters=averaged * likelihood.scales,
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
    return [scattered] + [others[groups[i]] for i in spread_evenly(len(groups), _COMPACT_GROUPS)]


def _warm_start(logs: np.ndarray) -> np.ndarray:
    """Another fit's `logs`, with its vanishing variances lifted."""
    floor = logs[NOISE] + np.log(_LEAST_WARM_VARIANCE)
    return np.where(_IS_RANGE, logs, np.maximum(logs, floor))


def _averaged_over_range(
    likelihood: _TrendLikelihood, model: CandidateModel, peak: _Optimum
) -> np.ndarray:
    """An approximate posterior mean: the profile of the intercepts' range, weighted by its height.

    Among a few dozen stations the likelihood is flat, and its peak follows the accident of a few
    close pairs. With many stations the peak is sharp, and this returns it.
    """
    first = _minimise(likelihood, model, _warm_start(peak.logs), profile=True)
    profile = [first]
    for direction, range_limit in ((-1, likelihood.spacing / 2), (1, _LONGEST_PROFILE_RANGE)):
        last = first
        while last.deviance < first.deviance + _PROFILE_DEVIANCE:
            start = last.logs + direction * _PROFILE_STEP * _HELD_IN_PROFILE
            if direction * (start[_INTERCEPT_RANGE] - np.log(range_limit)) > 0:
                break
            last = _minimise(likelihood, model, start, profile=True)
            profile.append(last)
    deviances = np.array([optimum.deviance for optimum in profile])
    weights = np.exp((deviances.min() - deviances) / 2)
    parameters = np.exp([optimum.logs for optimum in profile])
    return weights @ parameters / weights.sum() * model.free


def _minimise(
    likelihood: _TrendLikelihood,
    model: CandidateModel,
    start: np.ndarray,
    profile: bool = False,
    tolerance: float = _TOLERANCE,
) -> _Optimum:
    """Newton steps on the average information, within the bounds and a box-shaped trust region.

    They stop when less than `tolerance` of deviance is left to gain. For a `profile` the
    intercepts' range is held, and their standard deviations get flat priors.
    """
    free = model.free
    logs = np.clip(start, likelihood.lower, likelihood.upper)
    is_held = _HELD_IN_PROFILE & profile
    lower = np.where(is_held, logs - _HELD_SLACK, likelihood.lower)
    upper = np.where(is_held, logs + _HELD_SLACK, likelihood.upper)
    prior = (_PRIOR_IN_PROFILE & free & profile).astype(float)

    def objective(logs: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        value, gradient, curvature = likelihood.derivatives(model, logs)
        return value - prior @ logs, gradient - prior[free], curvature + np.diag(prior[free])

    trust_radius = _LONGEST_STEP
    value, gradient, curvature = objective(logs)
    for _ in range(_MAX_STEPS):
        ridge = _RELATIVE_RIDGE * np.diag(curvature) + _ABSOLUTE_RIDGE
        factor = np.linalg.cholesky(curvature + np.diag(ridge))
        bounds = (
            np.maximum((lower - logs)[free], -trust_radius),
            np.minimum((upper - logs)[free], trust_radius),
        )
        step = lsq_linear(factor.T, -np.linalg.solve(factor, gradient), bounds, method="bvls").x
        predicted_gain = -gradient @ step - step @ curvature @ step / 2
        if predicted_gain < tolerance:
            return _Optimum(logs, value, converged=True)
        trial = logs.copy()
        trial[free] += step
        trial_value, trial_gradient, trial_curvature = objective(trial)
        gain = value - trial_value
        if gain < _POOR_GAIN * predicted_gain:
            trust_radius = np.abs(step).max() / _SHRINK_BY
        elif gain > _GOOD_GAIN * predicted_gain:
            trust_radius = min(2 * trust_radius, _LONGEST_STEP)
        if trial_value < value:
            logs = trial
            value, gradient, curvature = trial_value, trial_gradient, trial_curvature
    return _Optimum(logs, value, converged=False)


def _log_errors(
    likelihood: _TrendLikelihood, model: CandidateModel, logs: np.ndarray
) -> np.ndarray:
    """Standard errors of the logarithms, from differences of the gradient.

    NaN for a parameter that is absent, at a bound, or without any effect on the likelihood.
    """
    free = np.flatnonzero(model.free)
    _, gradient, information = likelihood.derivatives(model, logs)
    inside = (logs > likelihood.lower + _BOUND_MARGIN) & (logs < likelihood.upper - _BOUND_MARGIN)
    estimable = np.flatnonzero(inside[free] & (np.diag(information) > _LEAST_INFORMATION))
    errors = np.full(len(logs), np.nan)
    if len(estimable) == 0:
        return errors
    nudged = logs + _DIFFERENCE_STEP * np.eye(len(logs))[free[estimable]]
    differences = np.array(
        [(likelihood.derivatives(model, at)[1] - gradient)[estimable] for at in nudged]
    )
    hessian = (differences + differences.T) / (2 * _DIFFERENCE_STEP)
    if np.linalg.eigvalsh(hessian)[0] <= 0:
        ridge = _INFORMATION_RIDGE * np.eye(len(estimable))
        hessian = information[np.ix_(estimable, estimable)] + ridge
    errors[free[estimable]] = np.sqrt(2 * np.diag(np.linalg.inv(hessian)))
    return errors
