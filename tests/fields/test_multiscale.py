import numpy as np
import pytest

from xstpca.fields.multiscale import Cells, MultiscaleField, Scales
from xstpca.geometry.space import on_sphere

DAYS = np.array([0.0, 1, 2, 5, 30])


def all_cells(n_places, n_species=1, n_steps=5):
    place, species, step = np.indices((n_places, n_species, n_steps), np.uint32).reshape(3, -1)
    starts = np.arange(n_places + 1, dtype=np.uint32) * np.uint32(n_species * n_steps)
    return Cells(starts, species, step, np.zeros(len(place), np.uint8))


def field_of(points, weights, between_species=((1.0,),)):
    geographic = points.shape[1] == 3
    scales = Scales.of(100.0 if geographic else 1.0, points, 1.0, 30.0, geographic)
    root = np.linalg.cholesky(between_species).astype(np.float32)
    amplitudes = np.sqrt(list(weights.values()), dtype=np.float32)[:, None, None]
    return MultiscaleField(
        scales,
        np.array(list(weights)),
        amplitudes.repeat(len(root), axis=1),
        np.stack([root] * len(weights)),
    )


PLANE = np.array([[0.0, 0], [1, 0], [0, 2], [4, 3], [20, 20]])
GLOBE = on_sphere(np.array([0.0, 1, 0, 4, 170]), np.array([0.0, 0, 2, 3, 80]))
REGION = on_sphere(np.array([179.0, 180, -179, 176, 170]), np.array([60.0, 60, 61, 63, 50]))


@pytest.mark.parametrize("points", [PLANE, GLOBE, REGION], ids=["plane", "globe", "region"])
def test_draws_have_the_correlation_of_their_components(points):
    weights = {(0, 0): 0.2, (1, 2): 0.3, (2, 0): 0.2, (2, 1): 0.2, (3, 3): 0.1}
    between_species = np.array([[1, -0.6], [-0.6, 1]])
    field = field_of(points, weights, between_species)
    scales = field.scales
    assert (scales.plane is not None) == (points is REGION)
    draws = np.array([field.draw(points, DAYS, all_cells(5, 2), [k]) for k in range(2500)])
    distances = np.linalg.norm(points[:, None] - points, axis=2).ravel() / scales.spacing
    in_space = scales.space_correlation(distances).T.reshape(-1, 5, 5)
    in_time = scales.time_correlation(np.abs(DAYS[:, None] - DAYS).ravel()).T.reshape(-1, 5, 5)
    wanted = sum(
        weight * np.kron(np.kron(in_space[k], between_species), in_time[j])
        for (k, j), weight in weights.items()
    )
    np.testing.assert_allclose(draws.T @ draws / len(draws), wanted, atol=0.1)
    assert np.mean(np.abs(draws) > 2.576) == pytest.approx(0.01, abs=0.002)


def test_a_cell_is_drawn_alike_in_any_company():
    field = field_of(PLANE, {(0, 0): 0.5, (1, 1): 0.3, (2, 0): 0.2})
    whole = field.draw(PLANE, DAYS, all_cells(5), [3]).reshape(5, 5)
    part = field.draw(PLANE[[3, 1]], DAYS[2:4], all_cells(2, n_steps=2), [3]).reshape(2, 2)
    np.testing.assert_allclose(part, whole[[3, 1], 2:4], rtol=1e-6)
    assert not np.allclose(field.draw(PLANE, DAYS, all_cells(5), [4]), whole.ravel(), atol=0.1)
