import numpy as np
import pytest
import xarray as xr

import xstpca
from tests.cubes import gap_error, grid, small_lake


def test_matches_fdapde(data_dir):
    ds = xr.load_dataset(data_dir / "fdapde" / "smoothing_square.nc")
    mesh = xstpca.Mesh(np.column_stack([ds.x, ds.y]), ds.triangles.values)
    result = ds.stpca.smooth("observed", smoothing=ds.attrs["smoothing"], mesh=mesh)
    np.testing.assert_allclose(result, ds.expected, atol=1e-6, rtol=0)


@pytest.mark.parametrize("size", [30, 120])
def test_nothing_leaks_across_the_gap_of_a_c(size):
    y, x = np.mgrid[:size, :size] / size
    water = (abs(y - 0.5) > 0.04) | (x < 0.2)
    # One arm is unseen right beside the gap, where the other arm is the nearest data.
    hidden = (y > 0.5) & (y < 0.7) & (x > 0.5)
    warm_arm = grid(np.where(water & ~hidden, (y < 0.5) & (x > 0.5), np.nan))
    smoothing = 1e-5 * size**4
    inside = warm_arm.stpca.smooth(smoothing=smoothing, mask=grid(water))
    boxed = warm_arm.stpca.smooth(smoothing=smoothing, mask=grid(np.ones_like(water)))
    assert abs(inside).where(hidden).max() < 1e-3
    assert abs(boxed).where(hidden).max() > 0.3
    assert inside.where(~water).isnull().all()


def test_smooths_in_space_and_time_lazily():
    ds = small_lake(1, 14)
    ds["lswt"][5] = np.nan
    result = ds.stpca.smooth("lswt", mask="lake")
    assert result.dims == ds.lswt.dims
    assert gap_error(result, ds) < 0.35 * ds.truth.std()
    lazy = ds.chunk(time=5, lon=6).stpca.smooth("lswt", mask="lake", smoothing=result.smoothing)
    assert lazy.chunks is not None
    np.testing.assert_allclose(lazy, result, rtol=1e-8)
