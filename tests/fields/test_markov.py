import numpy as np
import pytest
from scipy import sparse
from scipy.ndimage import gaussian_filter
from scipy.sparse.linalg import spsolve

from xstpca.fields import markov
from xstpca.fields.gaussian import LatticeSupport, Observations
from xstpca.fields.markov import MarkovField, time_links
from xstpca.geometry.grid import Grid

FIELDS = [MarkovField(), MarkovField(2.0, 3.0, 1.0, 0.3, 2.0)]


def laplacian(pairs, weights, size):
    links = sparse.coo_array((weights, tuple(np.transpose(pairs))), shape=(size, size))
    return sparse.csgraph.laplacian(links + links.T)


def support_of(grid, inside, days):
    lattice = grid.lattice(np.arange(grid.size), grid.shape, inside, grid.typical_area(inside))
    return LatticeSupport(lattice, time_links(days, 1.0))


def lake(field, periodic, noise):
    """Observations among islands, the same as (pixel, time), and the posterior precision."""
    rng = np.random.default_rng(0)
    water = rng.random((11, 13)) < 0.85
    grid = Grid((11, 13), 2.0 * np.arange(13)[None], np.arange(11.0)[:, None], periodic=periodic)
    days = np.array([0, 1, 2, 5, 6, 6.5])
    values = rng.standard_normal((water.sum(), 6))
    values[rng.random(values.shape) < 0.5] = values[:, 2] = np.nan

    number, pairs, weights = np.cumsum(water).reshape(water.shape) - 1, [], []
    for row, column in np.argwhere(water):
        east = (column + 1) % 13 if periodic else column + 1
        for other, weight in (((row, east), 0.5), ((row + 1, column), 2.0)):
            if other[0] < 11 and other[1] < 13 and water[other]:
                pairs.append((number[row, column], number[other]))
                weights.append(weight)
    rough, unit = laplacian(pairs, weights, len(values)), sparse.eye_array(len(values))
    in_time = laplacian([(k, k + 1) for k in range(5)], 1 / np.diff(days), 6)
    within = rough + unit / field.range**2 + field.bending * rough @ rough
    precision = sparse.kron(within, np.eye(6)) + sparse.kron(
        field.persistence * unit + field.texture * rough, in_time
    )
    system = field.smoothing * precision + sparse.diags_array(np.isfinite(values).ravel() * 1.0)

    inside = water.ravel()
    maps = np.full((6, 1, inside.size), np.nan)
    maps[:, 0, inside] = values.T
    return Observations(maps, support_of(grid, inside, days), noise * inside), values, system


def as_cells(maps, observations):
    return maps[:, 0, observations.support.lattice.inside].T.ravel()


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("field", FIELDS)
def test_multigrid_equals_a_direct_solve(field, periodic, monkeypatch):
    monkeypatch.setattr(markov, "_TOLERANCE", 1e-6)
    observations, values, system = lake(field, periodic, noise=3.0)
    expected = spsolve(system.tocsc(), np.nan_to_num(values).ravel())
    kriged = field.condition(observations)
    assert kriged.converged
    np.testing.assert_allclose(as_cells(kriged.mean, observations), expected, atol=2e-4)


@pytest.mark.parametrize("field", FIELDS)
def test_draws_have_the_posterior_mean_and_covariance(field):
    observations, values, system = lake(field, periodic=True, noise=0.5)
    gaps = np.isnan(values).ravel()
    inverse = np.linalg.inv(system.toarray())
    mean = (inverse @ np.nan_to_num(values).ravel())[gaps]
    covariance = 0.5**2 * (inverse[gaps][:, gaps] + np.eye(gaps.sum()))
    rng = np.random.default_rng(1)
    draws = np.array([as_cells(field.sample(observations, rng), observations) for _ in range(100)])
    white = np.linalg.solve(np.linalg.cholesky(covariance), (draws[:, gaps] - mean).T)
    assert white.mean() == pytest.approx(0, abs=0.02)
    assert white.var() == pytest.approx(1, abs=0.03)
    np.testing.assert_array_equal(draws[0, ~gaps], values.ravel()[~gaps])


def test_fit_ties_the_steps_only_where_the_data_persist():
    rng = np.random.default_rng(0)
    grid = Grid((16, 16), np.arange(16.0)[None], np.arange(16.0)[:, None])
    support = support_of(grid, np.ones(grid.size, bool), np.arange(12.0))
    weather = rng.standard_normal((12, 1, grid.size))
    still = Observations(weather[0] + 0.1 * weather, support)
    assert MarkovField.fit(still).steps_of_memory() > 2
    smooth = gaussian_filter(weather.reshape(12, 16, 16), (0, 1.5, 1.5)).reshape(weather.shape)
    assert MarkovField.fit(Observations(smooth, support)).steps_of_memory() < 1
