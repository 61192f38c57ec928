import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

from xstpca.layout.axes import Axes, Space
from xstpca.spatial.grid_errors import fit_errors
from xstpca.spatial.grid_field import GridField, conditional_mean, time_links
from xstpca.spatial.lattice import lattice_of, pixel_area


def laplacian(pairs, weights, size):
    links = sparse.coo_array((weights, tuple(np.transpose(pairs))), shape=(size, size))
    return sparse.csgraph.laplacian(links + links.T)


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("field", [GridField(), GridField(2.0, 3.0, 1.0, 0.3, 2.0)])
def test_multigrid_equals_a_direct_solve(field, periodic):
    rng = np.random.default_rng(0)
    water = rng.random((11, 13)) < 0.85
    space = Space((11, 13), 2.0 * np.arange(13)[None], np.arange(11.0)[:, None], periodic=periodic)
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
    within = rough + unit / field.reach**2 + field.bending * rough @ rough
    precision = sparse.kron(within, np.eye(6)) + sparse.kron(
        field.persistence * unit + field.texture * rough, in_time
    )
    system = field.smoothing * precision + sparse.diags_array(np.isfinite(values).ravel() * 1.0)
    expected = spsolve(system.tocsc(), np.nan_to_num(values).ravel())

    inside = water.ravel()
    lattice = lattice_of(
        space, Axes(space, None, ("v",)).whole(), inside, pixel_area(space, inside)
    )
    maps = np.full((6, inside.size), np.nan)
    maps[:, inside] = values.T
    found, converged = conditional_mean(
        field, lattice, time_links(days, 1.0), maps, 3.0 * inside, 1e-6
    )
    assert converged
    np.testing.assert_allclose(found[:, inside].T.ravel(), expected, atol=2e-4)


def test_error_model_recovers_a_known_growth():
    rng = np.random.default_rng(0)
    distance = rng.uniform(0, 6, 20_000)
    table = np.column_stack(
        [np.ones(20_000), (distance[:, None] - np.arange(6)).clip(0, 1), np.zeros((20_000, 5))]
    )
    std = 3 * np.exp(0.25 * distance)
    model = fit_errors(table, std * rng.standard_normal(20_000), np.arange(20_000) % 50, 1.0)
    np.testing.assert_allclose(model.std_of(table), std, rtol=0.08)
