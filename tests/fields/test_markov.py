from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage, sparse
from scipy.ndimage import gaussian_filter
from scipy.sparse.linalg import spsolve

from tests.streaks import streaks
from xstpca.fields import markov, multigrid
from xstpca.fields.gaussian import LatticeSupport, Observations
from xstpca.fields.markov import MarkovField, time_links
from xstpca.fields.markov_direction import direction_of
from xstpca.geometry.grid import Grid
from xstpca.geometry.lattice import Anisotropy

FIELDS = [MarkovField(), MarkovField(2.0, 3.0, 1.0, 0.3, 2.0)]
OBLIQUE = [
    MarkovField(anisotropy=2.0, angle=30.0),
    MarkovField(2.0, 3.0, 1.0, 0.3, 2.0, anisotropy=3.0, angle=110.0),
]


def laplacian(pairs, weights, size):
    links = sparse.coo_array((weights, tuple(np.transpose(pairs))), shape=(size, size))
    return sparse.csgraph.laplacian(links + links.T)


def support_of(grid, inside, days):
    lattice = grid.lattice(np.arange(grid.size), grid.shape, inside, grid.typical_area(inside))
    return LatticeSupport(lattice, time_links(days, 1.0))


def links_of(water, field, periodic):
    """The pairs of linked pixels, which are twice as wide as high, and the links' weights."""
    turn = np.radians(field.angle)
    axes = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
    (xx, xy), (_, yy) = axes @ np.diag([field.anisotropy, 1 / field.anisotropy]) @ axes.T
    east, north = xx / 2, yy * 2
    diagonal = min(abs(xy), east, north)
    number = np.where(water, np.cumsum(water).reshape(water.shape) - 1, -1)
    beyond = number[:, :1] if periodic else np.full((len(water), 1), -1)
    number = np.pad(np.hstack([number, beyond]), ((0, 1), (0, 0)), constant_values=-1)
    links = []
    for row, column in np.argwhere(water):
        a, b, c, d = number[row : row + 2, column : column + 2].ravel()
        links += [((a, b), east), ((a, c), north)]
        if min(b, c, d) >= 0:
            links += [(side, -diagonal / 2) for side in ((a, b), (a, c), (b, d), (c, d))]
            links.append(((a, d) if xy > 0 else (b, c), diagonal))
    return zip(*[(pair, weight) for pair, weight in links if min(pair) >= 0], strict=True)


def lake(field, periodic, noise):
    """Observations among islands, the same as (pixel, time), and the posterior precision."""
    rng = np.random.default_rng(0)
    water = rng.random((11, 13)) < 0.85
    grid = Grid((11, 13), 2.0 * np.arange(13)[None], np.arange(11.0)[:, None], periodic=periodic)
    days = np.array([0, 1, 2, 5, 6, 6.5])
    values = rng.standard_normal((water.sum(), 6))
    values[rng.random(values.shape) < 0.5] = values[:, 2] = np.nan

    pairs, weights = links_of(water, field, periodic)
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
@pytest.mark.parametrize("field", FIELDS + OBLIQUE)
def test_multigrid_equals_a_direct_solve(field, periodic, monkeypatch):
    monkeypatch.setattr(markov, "_TOLERANCE", 1e-6)
    observations, values, system = lake(field, periodic, noise=3.0)
    expected = spsolve(system.tocsc(), np.nan_to_num(values).ravel())
    kriged = field.condition(observations)
    assert kriged.converged
    np.testing.assert_allclose(as_cells(kriged.mean, observations), expected, atol=2e-4)


def with_own_errors(observations, values, system):
    """Half of the values get an error; the others keep none. Also each cell's weight."""
    rng = np.random.default_rng(2)
    variance = (3 * rng.standard_normal(observations.values.shape)).clip(0) ** 2
    nugget = observations.noise.max() ** 2
    is_seen = np.isfinite(values).ravel()
    weights = is_seen * nugget / (nugget + as_cells(variance, observations))
    system = system + sparse.diags_array(weights - is_seen)
    return replace(observations, error_variance=variance), weights, system


@pytest.mark.parametrize("field", [FIELDS[0], OBLIQUE[1]])
def test_own_errors_add_to_the_nugget(field):
    observations, values, system = lake(field, periodic=False, noise=2.0)
    observations, weights, system = with_own_errors(observations, values, system)
    expected = np.linalg.solve(system.toarray(), weights * np.nan_to_num(values).ravel())
    kriged = replace(field, tolerance_share=1e-4).condition(observations)
    assert kriged.converged
    np.testing.assert_allclose(as_cells(kriged.mean, observations), expected, atol=2e-4)


@pytest.mark.parametrize(
    ("field", "has_errors"), [(FIELDS[0], False), (FIELDS[1], False), (OBLIQUE[0], True)]
)
def test_draws_have_the_posterior_mean_and_covariance(field, has_errors):
    observations, values, system = lake(field, periodic=True, noise=0.5)
    gaps = np.isnan(values).ravel()
    weights = 1.0
    if has_errors:
        observations, weights, system = with_own_errors(observations, values, system)
    inverse = np.linalg.inv(system.toarray())
    mean = (inverse @ (weights * np.nan_to_num(values).ravel()))[gaps]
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


def flat_support(n_rows, n_columns, width=1.0):
    x = width * np.arange(n_columns)[None]
    grid = Grid((n_rows, n_columns), x, np.arange(float(n_rows))[:, None])
    return support_of(grid, np.ones(grid.size, bool), np.zeros(1))


@pytest.mark.parametrize("angle", [0, 35, 90, 140])
def test_links_give_the_anisotropic_laplacian_of_a_quadratic(angle):
    level = flat_support(5, 5).lattice.levels(Anisotropy(2.0, angle))[0]
    y, x = np.divmod(np.arange(25), 5)
    turned = (x + 1j * y) * np.exp(-1j * np.radians(angle))
    centre = 12
    for distance, curvature in ((turned.real, 2.0), (turned.imag, 0.5)):
        parabola = distance**2 / 2
        rises = parabola[level.neighbours[:, centre]] - parabola[centre]
        assert level.links[:, centre] @ rises == pytest.approx(curvature, rel=1e-5)


@pytest.mark.parametrize("width", [1, 2])
@pytest.mark.parametrize("angle", [10, 45, 90, 150])
def test_the_variogram_gives_the_direction(angle, width):
    values = streaks((4, 60, 60), angle, ratio=2.5)[:, :, ::width].reshape(4, -1)
    values[:, ::7] = np.nan
    lattice = flat_support(60, 60 // width, width).lattice
    assert direction_of([(values, lattice)]) == pytest.approx(angle, abs=7)


def test_no_direction_is_found_in_isotropic_constant_or_narrow_maps():
    isotropic = streaks((4, 60, 60), 0, ratio=1)
    assert direction_of([(isotropic[:, :, ::2], flat_support(60, 30, width=2).lattice)]) is None
    assert direction_of([(0 * isotropic, flat_support(60, 60).lattice)]) is None
    assert direction_of([(isotropic[:, :2], flat_support(2, 60).lattice)]) is None


@pytest.mark.parametrize("field", [MarkovField(0.5, 40.0), MarkovField(0.015, 40.0, bending=5.0)])
def test_the_solver_converges_as_soon_at_a_pole(field, monkeypatch):
    monkeypatch.setattr(multigrid, "_MAX_ITERATIONS", 16)
    grid = Grid((80, 80), np.arange(80)[None] / 4, 70.1 + np.arange(80)[:, None] / 4, True)
    rng = np.random.default_rng(0)
    values, clouds = ndimage.gaussian_filter(rng.standard_normal((2, 4, 80, 80)), (0, 0, 4, 4))
    maps = np.where(clouds > 0, np.nan, values).reshape(4, 1, -1)
    support = support_of(grid, np.ones(grid.size, bool), np.arange(4.0))
    assert field.condition(Observations(maps, support)).converged
