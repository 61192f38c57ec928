"""The sums, the mean, the covariance and the scores, against the literal algorithm."""

from functools import reduce
from itertools import pairwise

import numpy as np
import pytest
from scipy.linalg import block_diag

from tests.reference import fts as reference
from xstpca.basis.cyclic import closing, cycle_basis, cycle_gram
from xstpca.methods.fts.covariance import fit_covariance
from xstpca.methods.fts.mean import fit_mean
from xstpca.methods.fts.scores import Scorer
from xstpca.methods.fts.sums import CurveSums, StepTiming, gram_bands, merge, moments_of, sum_block

CYCLES, STATIONS, STEPS = 3, 13, 60


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    position = np.sort(rng.uniform(0, CYCLES, STEPS))
    timing = StepTiming(position.astype(int), position % 1)
    design, wave = rng.normal(size=(STATIONS, 2)), np.sin(2 * np.pi * position)[:, None]
    level, swing = rng.normal(size=(2, CYCLES, STATIONS))[:, timing.cycle]
    values = 5 + wave + design @ [1, -2] + level + swing * wave + 0.3 * rng.normal(size=level.shape)
    values[rng.uniform(size=values.shape) < 0.3] = np.nan
    values[timing.cycle == 1, 0] = np.nan
    values[np.flatnonzero(timing.cycle == 2)[2:], 1] = np.nan
    return values, timing, design


def record_of(data, steps=(0, STEPS), stations=(0, STATIONS)):
    values, timing, design = data
    parts = []
    for start, stop in pairwise(steps):
        for first, last in pairwise(stations):
            block = values[start:stop, None, first:last]
            own = StepTiming(
                np.unique(timing.cycle[start:stop], return_inverse=True)[1],
                timing.phase[start:stop],
            )
            pieces = sum_block(block, own)
            pieces.moments[0] = moments_of(block, design[first:last], np.ones(last - first))
            parts.append(pieces.moved(start, int(timing.cycle[start]), first))
    return CurveSums.assemble(reduce(merge, parts), timing, (1, CYCLES, STATIONS, 14))


def curves_of(data, mean):
    values, timing, design = data
    centred = values - timing.splines() @ mean.of_stations(design).T
    for cycle, station in np.ndindex(CYCLES, STATIONS):
        steps = (timing.cycle == cycle) & np.isfinite(values[:, station])
        yield timing.phase[steps], centred[steps, station]


def test_sums_do_not_depend_on_blocks(data):
    whole, cut = record_of(data), record_of(data, (0, 1, 7, 33, STEPS), (0, 3, 4, 11, STATIONS))
    np.testing.assert_array_equal(whole.observed_bits, cut.observed_bits)
    for first, second in zip((whole.cross, *whole.moments), (cut.cross, *cut.moments), strict=True):
        np.testing.assert_allclose(first, second, atol=1e-10)


def test_mean_maximises_the_restricted_likelihood(data):
    values, timing, design = data
    mean = fit_mean(timing, record_of(data).moments.of(0))
    step, station = np.nonzero(np.isfinite(values))
    rows = np.hstack([timing.splines()[step] @ closing(11), design[station]])
    penalty = block_diag(closing(11).T @ cycle_gram(11, 2) @ closing(11), np.zeros((2, 2)))
    lower, best, higher = (
        reference.restricted_deviance(rows, penalty, values[step, station], mean.smoothing * f, 3)
        for f in (0.98, 1, 1.02)
    )
    assert best[0] < min(lower[0], higher[0])
    np.testing.assert_allclose(np.r_[mean.coefficients[:11], mean.effects], best[1], atol=1e-7)


def test_covariance_is_smoothed_without_its_diagonal(data):
    record, design = record_of(data), data[2]
    mean = fit_mean(record.timing, record.moments.of(0))
    found = fit_covariance(record, 0, mean, design, np.ones(STATIONS), np.arange(STATIONS), 100)
    grid = cycle_basis(np.arange(100) / 100, 11)
    surface = reference.covariance_surface(curves_of(data, mean), found.smoothing)
    values, vectors = np.linalg.eigh(grid @ surface @ grid.T / 100)
    np.testing.assert_allclose(found.values[:3], values[::-1][:3], rtol=1e-6)
    overlap = np.sum(grid @ found.functions[:, :2] / 10 * vectors[:, ::-1][:, :2], axis=0)
    np.testing.assert_allclose(np.abs(overlap), 1, rtol=1e-8)


def test_scores_are_conditional_expectations(data):
    record, design = record_of(data), data[2]
    mean = fit_mean(record.timing, record.moments.of(0))
    functions = np.random.default_rng(1).normal(size=(14, 3))
    scorer, scores = (
        Scorer(functions, np.array([2.0, 0.5, 0.1]), 0.2),
        np.empty((CYCLES, STATIONS, 3)),
    )
    scorer.score(record, 0, mean.of_stations(design), scores)
    bands = gram_bands(
        record.timing, record.observed_bits[:, 0], slice(0, CYCLES), np.arange(STATIONS)
    )
    covariance, sizes = scorer.covariance(bands).reshape(-1, 3, 3), []
    for k, (phases, values) in enumerate(curves_of(data, mean)):
        sizes.append(len(values))
        if not len(values):
            assert np.isnan(scores.reshape(-1, 3)[k]).all()
            continue
        shapes = cycle_basis(phases, 11) @ functions
        expected = reference.conditional_scores(shapes, values, scorer.variances, 0.2)
        np.testing.assert_allclose(scores.reshape(-1, 3)[k], expected[0], atol=1e-9)
        np.testing.assert_allclose(covariance[k], expected[1], atol=1e-10)
    assert sorted(sizes)[0] == 0
    assert sorted(sizes)[1] <= 2
