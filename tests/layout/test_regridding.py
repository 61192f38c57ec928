import dask.array as da
import numpy as np
import pytest

from xstpca.geometry.grid import Grid
from xstpca.layout.axes import Time
from xstpca.layout.regridding import Brackets, Regridder, without_gaps


def regridded(grid, values, xy):
    regridder = Regridder.of(grid, np.array(xy, float))
    found = regridder.interpolate(values[None, None], (len(xy), 1)).compute().ravel()
    return found, regridder.covered


def test_a_global_grid_is_interpolated_across_its_seam():
    lon, lat = np.arange(0, 360, 10.0)[None], np.array([[-10.0], [10.0]])
    grid = Grid((2, 36), lon, lat, geographic=True, periodic=True)
    found, covered = regridded(grid, lon + lat, [(-5, 0), (185, 5), (-175, 5), (0, 40)])
    np.testing.assert_allclose(found, [175, 190, 190, 10])
    assert covered.tolist() == [True, True, True, False]


def test_a_regional_grid_may_span_the_date_line():
    lon, lat = np.array([[170.0, 180.0, -170.0]]), np.array([[0.0], [10.0]])
    grid = Grid((2, 3), lon, lat, geographic=True)
    found, covered = regridded(grid, np.arange(3.0) + 0 * lat, [(-175, 5), (168, 5), (100, 5)])
    np.testing.assert_allclose(found, [1.5, 0, 0])
    assert covered.tolist() == [True, True, False]


def test_a_curved_grid_gives_its_nodes_exactly_and_between_them_nearly():
    rows, columns = np.mgrid[:8, :8].astype(float)
    x, y = columns + 0.3 * rows, rows - 0.3 * columns
    found, covered = regridded(Grid((8, 8), x, y), x + y, [(x[3, 4], y[3, 4]), (4.2, 2.4), (30, 0)])
    assert found[0] == pytest.approx(x[3, 4] + y[3, 4])
    assert found[1] == pytest.approx(6.6, abs=0.25)
    assert covered.tolist() == [True, True, False]


def test_daily_values_hold_for_their_day_and_coarser_ones_are_interpolated():
    def at(own, wanted):
        steps = Brackets.of_times(*(Time(np.array(d), None, "standard") for d in (own, wanted)))
        return steps.interpolate(np.array(own)[:, None, None, None]).ravel()

    np.testing.assert_array_equal(at([0.5, 1.5, 2.5], [1.0, 2.0]), [1.5, 2.5])
    np.testing.assert_allclose(at([0.0, 0.25, 0.5], [0.1, 0.2, 0.3]), [0.1, 0.2, 0.3])


def test_gaps_are_bridged_in_time_and_then_taken_from_nearby():
    truth = np.arange(12.0)[:, None, None, None] + np.array([[0.0, 10.0, 30.0]] * 2)
    values = truth.copy()
    values[4:6, 0, 0, 0] = np.nan
    values[..., 2] = np.nan
    closed = without_gaps(da.from_array(values, 2)).compute()
    np.testing.assert_allclose(closed[..., :2], truth[..., :2])
    np.testing.assert_allclose(closed[..., 2], truth[..., 1])
