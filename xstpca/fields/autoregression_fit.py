"""Fit an `Autoregression` by stochastic EM, shrunk towards a model that knows only distance.

In that model, the *prior*, a series follows its own past and that of its species' mean, and the
innovations of two stations correlate by how far apart they are. A short record stays near it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls
from scipy.spatial.distance import cdist

from xstpca.fields.autoregression import (
    LAG_WINDOWS,
    ROUGH_TOLERANCE,
    Autoregression,
    Record,
    with_lags,
)
from xstpca.geometry.networks import extent

# Rounds of EM from the prior, and from an earlier fit. Held-out errors hardly fall after them.
_ROUNDS = 4
_ROUNDS_FROM_START = 2
# The prior counts as so many steps for each series of the group, in the coefficients of each lag
# window. Cross-validation then scales them all by one of the multiples.
_PRIOR_STEPS_OF_LAGS = np.array([20.0, 60.0, 200.0, 200.0])
_RIDGE_MULTIPLES = np.array([0.03, 0.1, 0.3, 1.0, 3.0, 10.0])
# Drawn gaps and heavy tails make a record worth less than its length. So a parameter costs this
# many degrees of freedom, and chance moves the correlations this many times as much. Judgements.
_PARAMETER_COST = 1.5
_CHANCE_FACTOR = 2.0
# A series' own persistence and variance lean on its species' as if by so many steps.
_PRIOR_STEPS_OF_SERIES = 100.0
_PRIOR_STEPS_OF_VARIANCE = 20.0
# Added to the mean squared innovation of a step, so that a calm one does not count without limit.
_CALM_VARIANCE = 0.5
# The ranges of the prior's correlation, in extents of the group. The last is a constant.
_RANGES = np.array([0.03, 0.1, 0.3, 1.0, np.inf])
# The least share of an innovation that is its own, which keeps copies of a series invertible.
_LEAST_NUGGET = 0.01
# Of a series' variance. It guards against one that its past predicts exactly.
_LEAST_VARIANCE = 1e-6


@dataclass(frozen=True)
class SeriesLayout:
    """The ``species`` (series,) of each series, and its station's ``points`` (series, axis).

    Stations without positions have None.
    """

    species: np.ndarray
    points: np.ndarray | None


def fit_autoregression(
    record: Record,
    layout: SeriesLayout,
    rng: np.random.Generator,
    start: Autoregression | None = None,
) -> Autoregression:
    """The series have mean zero and about unit variance. ``start`` is a fit to most of them."""
    series = record.rough
    # The rough fill is too smooth to learn from, so the prior goes by pairs of observed steps.
    ends_a_pair = ~record.gaps & ~np.roll(record.gaps, 1, axis=0)
    model = start or _maximise(with_lags(series), layout, ends_a_pair, prior_only=True)
    everywhere = np.ones(series.shape)
    for _ in range(_ROUNDS if start is None else _ROUNDS_FROM_START):
        series = model.solve(record, series, everywhere, rng, ROUGH_TOLERANCE)
        # Stormy steps count for less, or a few episodes would decide every coefficient.
        volatility = _CALM_VARIANCE + np.mean(model.innovations(series) ** 2, axis=1)
        step_scale = np.sqrt(1 / volatility / np.mean(1 / volatility))
        equations = with_lags(series) * step_scale[:, None, None]
        model = _maximise(equations, layout, everywhere, prior_only=False)
    return model


def _maximise(
    equations: np.ndarray, layout: SeriesLayout, counted: np.ndarray, prior_only: bool
) -> Autoregression:
    """The model of complete series `with_lags`, from the cells that are ``counted``."""
    series = equations[1:, 0].astype(float)
    regressors = equations[1:, 1:].astype(float)
    counted = counted[1:].astype(float)
    design = regressors.reshape(len(series), -1)
    coefficients = _prior_coefficients(series, regressors, layout.species, counted)
    innovations = series - design @ coefficients
    if not prior_only:
        n_series = series.shape[1]
        # In units of each regressor's own innovations, so that species of any persistence compare.
        variance = np.mean(innovations**2, axis=0) + _LEAST_VARIANCE
        ridge = np.outer(n_series * _PRIOR_STEPS_OF_LAGS, variance).ravel()
        coefficients += _ridge_regression(design, innovations, ridge)
        innovations = series - design @ coefficients
    covariance = _covariance(innovations * counted, counted, layout, prior_only)
    eigenvalues, vectors = np.linalg.eigh(covariance)
    return Autoregression(coefficients, vectors / np.sqrt(eigenvalues) @ vectors.T)


def _ridge_regression(design: np.ndarray, responses: np.ndarray, ridge: np.ndarray) -> np.ndarray:
    """With the multiple of ``ridge`` that generalised cross-validation favours."""
    root_ridge = np.sqrt(ridge)
    scaled = design / root_ridge
    eigenvalues, vectors = np.linalg.eigh(scaled.T @ scaled)
    products = vectors.T @ (scaled.T @ responses)
    inverses = 1 / (eigenvalues + _RIDGE_MULTIPLES[:, None])
    explained = (2 * inverses - eigenvalues * inverses**2) @ products**2
    squares = np.sum(responses**2, axis=0) - explained + _LEAST_VARIANCE
    freedom = np.maximum(len(design) - _PARAMETER_COST * inverses @ eigenvalues, 1)
    best = np.argmin(np.log(squares).mean(axis=1) - 2 * np.log(freedom))
    return np.asarray(vectors @ (inverses[best][:, None] * products) / root_ridge[:, None])


def _prior_coefficients(
    series: np.ndarray, regressors: np.ndarray, species: np.ndarray, counted: np.ndarray
) -> np.ndarray:
    """Each series on its own lags and on those of its species' mean."""
    n_windows = len(LAG_WINDOWS)
    n_series = series.shape[1]
    coefficients = np.zeros((n_windows, n_series, n_series))
    for kind in np.unique(species):
        members = np.flatnonzero(species == kind)
        own_lags = regressors[:, :, members].transpose(2, 1, 0)
        mean_lags = np.broadcast_to(own_lags.mean(axis=0), own_lags.shape)
        design = np.concatenate([own_lags, mean_lags], axis=1)
        weighted = design * counted[:, members].T[:, None]
        grams = weighted @ design.mT
        products = weighted @ series[:, members].T[..., None]
        # The pooled equations stand in for the steps that a series lacks.
        pooled_share = _PRIOR_STEPS_OF_SERIES / max(counted[:, members].sum(), 1)
        grams += pooled_share * grams.sum(axis=0) + _LEAST_VARIANCE * np.eye(2 * n_windows)
        products += pooled_share * products.sum(axis=0)
        on_own, on_mean = np.split(np.linalg.solve(grams, products)[..., 0].T, 2)
        coefficients[:, members[:, None], members] = on_mean[:, None] / len(members)
        coefficients[:, members, members] += on_own
    return coefficients.reshape(-1, n_series)


def _covariance(
    innovations: np.ndarray, counted: np.ndarray, layout: SeriesLayout, prior_only: bool
) -> np.ndarray:
    n_steps, n_series = innovations.shape
    n_pairs = counted.T @ counted
    products = innovations.T @ innovations
    squares = np.diag(products)
    counts = np.diag(n_pairs)
    is_same_species = layout.species[:, None] == layout.species
    species_variance = is_same_species @ squares / np.maximum(is_same_species @ counts, 1)
    variance = squares + _PRIOR_STEPS_OF_VARIANCE * species_variance
    std = np.sqrt(variance / (counts + _PRIOR_STEPS_OF_VARIANCE) + _LEAST_VARIANCE)
    own_std = np.sqrt(squares / np.maximum(counts, 1) + _LEAST_VARIANCE)
    sample_correlation = products / np.maximum(n_pairs, 1) / np.outer(own_std, own_std)
    correlation = _prior_correlation(sample_correlation, n_pairs, layout)
    if not prior_only:
        share = _share_of_sample(sample_correlation, correlation, n_steps)
        correlation += share * (sample_correlation - correlation)
    correlation += _LEAST_NUGGET * (np.eye(n_series) - correlation)
    return np.asarray(correlation * np.outer(std, std))


def _share_of_sample(sample: np.ndarray, prior: np.ndarray, n_steps: int) -> float:
    """How much of the sample correlation's distance from the prior is more than chance."""
    n_series = len(prior)
    whitened = np.linalg.solve(prior + _LEAST_NUGGET * np.eye(n_series), sample - prior)
    by_chance = _CHANCE_FACTOR * n_series * (n_series + 1) / n_steps
    distance = float(np.sum(whitened * whitened.T))
    return distance / (distance + by_chance)


def _prior_correlation(
    sample_correlation: np.ndarray, n_pairs: np.ndarray, layout: SeriesLayout
) -> np.ndarray:
    """Within each species, the sum of exponentials in distance that best fits the sample's."""
    correlation = np.zeros(sample_correlation.shape)
    for kind in np.unique(layout.species):
        (members,) = np.nonzero(layout.species == kind)
        if len(members) < 2:
            continue
        terms = np.ones((1, len(members), len(members)))
        if layout.points is not None:
            points = layout.points[members]
            terms = np.exp(-cdist(points, points) / (extent(points) * _RANGES[:, None, None]))
        block = np.ix_(members, members)
        first, second = np.triu_indices(len(members), 1)
        root_pairs = np.sqrt(n_pairs[block][first, second])
        design = terms[:, first, second] * root_pairs
        weights, _ = nnls(design.T, sample_correlation[block][first, second] * root_pairs)
        correlation[block] = np.tensordot(weights / max(weights.sum(), 1), terms, 1)
    np.fill_diagonal(correlation, 1)
    return correlation
