import numpy as np
import pytest

from xstpca.fields.variogram import StationPairs
from xstpca.geometry.space import on_sphere


def test_semivariance_by_hand():
    points = np.array([[0.0, 0], [1, 0], [0, 3], [50, 50]])
    pairs = StationPairs.among(points, n_directions=2, n_lags=2, max_lag=4)
    semivariance, count = pairs.semivariance(np.array([[0, 2, 5, 9], [0, 4, np.nan, 9]]))
    np.testing.assert_array_equal(count, [[0, 2], [2, 0]])
    np.testing.assert_allclose(semivariance, [[np.nan, (25 + 9) / 4], [(4 + 16) / 4, np.nan]])
    np.testing.assert_array_equal(pairs.directions, [0, 90])


@pytest.mark.parametrize(
    ("east", "north", "direction"), [(0, 1, 0), (2, 1, 45), (2, 0, 90), (2, -1, 135)]
)
def test_directions_on_the_sphere_across_the_date_line(east, north, direction):
    points = on_sphere(np.array([179.5, 179.5 + east - 360]), np.array([60.0, 60 + north]))
    pairs = StationPairs.among(points, n_directions=4, n_lags=1, max_lag=500)
    assert pairs.directions[pairs.cell[0]] == direction
