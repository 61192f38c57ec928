"""A user's script, which mypy checks and nothing runs. Each ignored line must be an error."""
# mypy: warn-unused-ignores

from typing import assert_type

import xarray as xr
from matplotlib.figure import Figure

import xstpca
from xstpca.accessor import DataArrayAccessor, DatasetAccessor

ds = xstpca.datasets.lake()
assert_type(ds, xr.Dataset)
assert_type(xstpca.open_archive("sst_*.nc"), xr.Dataset)
assert_type(xstpca.read_stations("pm25.csv"), xr.Dataset)

# xarray attaches accessors at run time, so to a type checker `ds.stpca` could be anything.
model: xstpca.Model[xr.DataArray] = ds.stpca.fit("sst")
assert_type(model.fill(), xr.DataArray)
assert_type(model.fill(return_std=True), tuple[xr.DataArray, xr.DataArray])
assert_type(model.predict(ds, return_std=True), tuple[xr.DataArray, xr.DataArray])
assert_type(model.predict_scores(ds), xr.DataArray)
assert_type(model.rotate(2).reconstruct(), xr.DataArray)
assert_type(model.sel(depth=10).trends(), xr.Dataset)
assert_type(model.quantile([0.05, 0.95]), xr.DataArray)
assert_type(model.sample(10), xr.DataArray)
assert_type(model.average("space", freq="MS"), xr.DataArray)
assert_type(model.average(["space", "time"], return_std=True), tuple[xr.DataArray, xr.DataArray])
assert_type(model.bootstrap(level=0.9), xr.Dataset)
assert_type(model.plot.components(), Figure)
assert_type(xstpca.load("model.nc").fill(ds), xr.DataArray | xr.Dataset)
any_model: xstpca.Model = model

# A notebook completes from the live object.
stpca = DatasetAccessor(ds)
assert_type(stpca.fit("sst", n_modes=3, period="year").fill(), xr.DataArray)
assert_type(stpca.fit(["no2", "o3"], **model.params).fill(), xr.Dataset)
assert_type(stpca.fill(["no2", "o3"], return_std=True), tuple[xr.Dataset, xr.Dataset])
assert_type(stpca.smooth(smoothing=(1.0, 0.1)), xr.DataArray)
assert_type(stpca.cross_validate(methods=["fpca", "dineof"], local=False), xr.Dataset)
assert_type(DataArrayAccessor(ds["sst"]).fill(method="ppca"), xr.DataArray)

stpca.fit("sst", n_mode=3)  # type: ignore[call-overload]
model.fill(return_sd=True)  # type: ignore[call-overload]
model.component()  # type: ignore[attr-defined]
xstpca.lode("model.nc")  # type: ignore[attr-defined]
