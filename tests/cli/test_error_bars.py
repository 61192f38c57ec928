import numpy as np
import pytest
import xarray as xr

import xstpca


def test_bounds_and_draws(folder, command, lake):
    low = round(float(lake.lswt.median()), 1)
    assert command(f"fit in --var lswt --n-modes 2 --bounds {low},none -o model.nc")[0] == 0
    model = xstpca.load("model.nc")
    assert model.params["bounds"] == (low, None)
    assert command("fill in --model model.nc --draws 3 --random-state 4 -o out.nc")[0] == 0
    assert command("fill in --model model.nc --draws 3 --random-state 4 -o out --per-file")[0] == 0
    wanted = model.sample(3, lake, random_state=4)
    assert wanted.where(lake.lswt.isnull()).min() == np.float32(low)
    np.testing.assert_allclose(xr.load_dataset("out.nc").lswt_draws, wanted, rtol=1e-5)
    np.testing.assert_allclose(xr.load_dataset("out/01.nc").lswt_draws, wanted[:, 4:8], rtol=1e-5)
    status, _, error = command("fill in --model model.nc --draws 4 -o out --per-file")
    assert status == 1
    assert "not from a run with these inputs and options" in error


@pytest.mark.parametrize(
    ("text", "bounds"), [("-2,400", (-2, 400)), (",400", (None, 400)), ("none", None)]
)
def test_forms_of_bounds(folder, command, text, bounds):
    assert command(f"fit in --var lswt --n-modes 1 --no-local --bounds {text} -o model.nc")[0] == 0
    assert xstpca.load("model.nc").params["bounds"] == bounds


def test_the_remedy_for_a_log_is_a_flag_that_works(folder, command, lake):
    (lake.lswt - lake.lswt.quantile(0.3).item()).to_netcdf("anomaly.nc")
    status, _, error = command("fill anomaly.nc --pretransform log -o out.nc")
    assert status == 1
    assert "Use --pretransform asinh," in error
    assert command("fill anomaly.nc --pretransform asinh --n-modes 2 -o out.nc")[0] == 0
