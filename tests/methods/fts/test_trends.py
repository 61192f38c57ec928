"""The intercept and slope fields, against the dense model."""

import numpy as np
import pytest

from tests.reference import fts as reference
from xstpca.fields.covariance import Lags
from xstpca.methods.fts import trend_fit, trend_kriging
from xstpca.methods.fts.cycle_effects import common_effects
from xstpca.methods.fts.trend_fit import FORMS, fit_fields
from xstpca.methods.fts.trend_kriging import krige_fields
from xstpca.methods.fts.trend_likelihood import StationLines, deviance, deviance_with_derivatives

FULL = np.array([1.0, 0.2, 0.3, 0.6, 0.4, 0.1, 0.15])


def draw(n, cycles, form, parameters, seed=0):
    rng = np.random.default_rng(seed)
    position, t = rng.uniform(size=(n, 2)), np.arange(1, cycles + 1) / cycles
    a, b = (
        np.linalg.cholesky(own + 1e-9 * np.eye(n)) @ rng.normal(size=n)
        for own in reference.field_covariances(position, form, parameters)
    )
    scores = a + t[:, None] * b + parameters[6] ** 0.5 * rng.normal(size=(cycles, n))
    lost = rng.uniform(size=scores.shape) < 0.3
    lost[:, 0], lost[1] = True, False  # the first station is seen once
    return np.where(lost, np.nan, scores), t, position


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("absent", [[], [2, 5], [3, 4], [3, 4, 5]])
def test_fast_likelihood_equals_the_dense_one(form, absent):
    scores, t, position = draw(15, 5, form, FULL)
    parameters = np.where(np.isin(np.arange(7), absent), 0, FULL)
    problem = StationLines.through(scores, t), Lags.among(position), form
    value, gradient, _ = deviance_with_derivatives(*problem, parameters)
    assert value == pytest.approx(reference.dense_deviance(scores, t, position, form, parameters))
    nudges = np.exp(1e-6 * np.eye(7))
    slopes = [
        deviance(*problem, parameters * h) - deviance(*problem, parameters / h) for h in nudges
    ]
    np.testing.assert_allclose(gradient, np.array(slopes) / 2e-6, atol=1e-5)


def test_kriging_equals_the_dense_formula():
    scores, t, position = draw(12, 5, "matern", FULL)
    everywhere = np.vstack([position, [[0.3, 0.3], [2, 2]]])
    own = np.r_[np.arange(12), -1, -1]
    found = krige_fields(StationLines.through(scores, t), position, "matern", FULL, everywhere, own)
    cycle, station = np.nonzero(np.isfinite(scores))
    inverse = np.linalg.inv(reference.score_covariance(station, t[cycle], position, "matern", FULL))
    a, b = reference.field_covariances(everywhere, "matern", FULL)
    with_a, with_b, y = a[:, station], b[:, station] * t[cycle], scores[cycle, station]
    expected = [
        with_a @ inverse @ y,
        with_b @ inverse @ y,
        np.diag(a - with_a @ inverse @ with_a.T),
        np.diag(b - with_b @ inverse @ with_b.T),
        np.diag(-with_a @ inverse @ with_b.T),
    ]
    np.testing.assert_allclose(found, expected, atol=1e-10)


@pytest.mark.parametrize(
    ("form", "parameters", "slope", "nugget"),
    [
        ("gaussian", [1, 0.2, 0, 1, 0.4, 0, 0.05], "spatial", False),
        ("gaussian", [1, 0.3, 0.4, 0, 0, 0.8, 0.05], "independent", True),
        ("exponential", [1, 0.3, 0, 0, 0, 0, 0.05], "none", False),
    ],
)
def test_aic_finds_the_model_and_errors_cover_the_truth(form, parameters, slope, nugget):
    parameters = np.array(parameters, float)
    scores, t, position = draw(110, 8, form, parameters)
    fit = fit_fields(StationLines.through(scores, t), position)
    assert (fit.slope, fit.nugget, fit.converged) == (slope, nugget, True)
    assert nugget or fit.form == form
    present = parameters > 0
    assert np.all(np.abs(fit.parameters - parameters)[present] < 3 * fit.errors[present])
    assert fit.errors[6] < 0.1 * parameters[6]
    dense = reference.dense_deviance(scores, t, position, fit.form, fit.parameters)
    assert np.nanmin(fit.aic) == pytest.approx(dense + 2 * present.sum())


def test_large_networks_work_in_groups_and_tiles(monkeypatch):
    truth = np.array([1, 0.15, 0.1, 0, 0, 0, 0.1])
    scores, t, position = draw(300, 4, "exponential", truth)
    lines, points = StationLines.through(scores, t), np.random.default_rng(1).uniform(size=(200, 2))
    exact = krige_fields(lines, position, "exponential", truth, points, np.full(200, -1))
    for module in (trend_fit, trend_kriging):
        monkeypatch.setattr(module, "EXACT_UP_TO", 100)
    tiled = krige_fields(lines, position, "exponential", truth, points, np.full(200, -1))
    assert 0 < np.max(np.abs(tiled[0] - exact[0]) / np.sqrt(exact[2])) < 0.2
    np.testing.assert_allclose(tiled[2], exact[2], rtol=0.02)
    fit = fit_fields(lines, position, ("exponential",), (True,))
    assert fit.parameters[0] / fit.parameters[1] == pytest.approx(1 / 0.15, rel=0.35)
    assert fit.parameters[6] == pytest.approx(0.1, rel=0.2)


def test_common_effects_are_found_only_where_they_are():
    scores, t, _ = draw(60, 9, "exponential", FULL)
    assert common_effects(scores, t)[2] == 0
    shared = np.random.default_rng(2).normal(size=9)
    shared -= np.polyval(np.polyfit(t, shared, 1), t)
    effects, doubt, variance = common_effects(scores + shared[:, None], t)
    np.testing.assert_allclose(effects, shared, atol=0.2)
    assert doubt.max() < 0.01 < variance


def test_weak_cycle_effects_are_kept_only_if_asked_for():
    rng, t = np.random.default_rng(0), np.linspace(-1, 1, 8)
    noise = rng.normal(size=(8, 50))
    shared = 0.14 * np.array([1, -1, -1, 1, 1, -1, -1, 1])
    scores = noise - noise.mean(axis=1, keepdims=True) + shared[:, None]
    assert not common_effects(scores, t)[0].any()
    assert (np.sign(common_effects(scores, t, by_aic=False)[0]) == np.sign(shared)).all()
