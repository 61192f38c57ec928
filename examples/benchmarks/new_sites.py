"""Errors at new sites and in outages, on real networks.

    python examples/benchmarks/new_sites.py [--data FOLDER] [--quick]

Stations with more than 20 values are dealt into five folds by their position in the file, and each
fold is predicted from the others. Beijing loses whole days of one species at one station.

Data: US EPA Chemical Speciation Network; EEA AirBase; Beijing Municipal Environmental Monitoring
Center (S. Chen).
"""

import argparse
import os
from pathlib import Path

import numpy as np
import xarray as xr

import xstpca  # noqa: F401

MODELS = {
    "no cycle effects": {"method": "fts", "local": False, "cycle_effects": False},
    "local=False": {"method": "fts", "local": False},
    "default": {"method": "fts"},
}


def networks(folder, quick):
    cube = xr.load_dataset(folder / "stations/csn_northeast_cube.nc")["concentration"]
    cube = cube.sel(time=slice("2003", "2004" if quick else "2010"))
    yield "nitrate", cube.sel(species="nitrate", drop=True)
    if not quick:
        yield "sulfate", cube.sel(species="sulfate", drop=True)
        german = xr.load_dataset(folder / "stations/germany_rural_pm10.nc")["pm10"]
        yield "German PM10", german.sel(time=slice("2001", None))


def new_sites(name, data, folds):
    data = data.isel(station=data.count("time") > 20)
    found = data.stpca.cross_validate(
        methods=MODELS, scheme="sites", folds=folds, pretransform="log1p"
    )
    share = found["count"] / found["count"].sum("fold")
    mse, coverage = ((own * share).sum("fold") for own in (found.rmse**2, found.coverage))
    for model in MODELS:
        figures = float(mse.loc[model]), float(coverage.loc[model])
        print(f"{name:12} {model:16} MSE of log1p {figures[0]:.4f}  90% cover {figures[1]:.1%}")


def outages(folder, quick):
    steps = slice(0, 2000 if quick else None)
    cube = xr.load_dataset(folder / "stations/beijing_hourly_cube.nc").isel(time=steps)
    mask = xr.load_dataset(folder / "holdouts/beijing_hourly_cube.nc").isel(time=steps)
    data, hidden = cube["concentration"], mask["outage"] == 1
    truth = np.log1p(data)
    for method in ("auto", "fts"):
        options = {"method": method, "pretransform": "log1p", "standardize": True}
        model = data.where(~hidden).stpca.fit(**options)
        filled, std = model.fill(return_std=True)
        error = (np.log1p(filled) - truth).where(hidden)
        rmse = float(np.sqrt(((error / truth.std(("station", "time"))) ** 2).mean()))
        coverage = float((abs(error) <= 1.645 * std).sum() / error.count())
        print(f"Beijing      {model.params['method']:16} RMSE {rmse:.4f}  90% cover {coverage:.1%}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "--data", type=Path, default=os.environ.get("XSTPCA_DATA", "../shared/data")
    )
    parser.add_argument("--quick", action="store_true", help="a small part of the data")
    arguments = parser.parse_args()
    if not (arguments.data / "stations").is_dir():
        parser.error(f"no station data in {arguments.data}; pass --data or set XSTPCA_DATA")
    for name, data in networks(arguments.data, arguments.quick):
        new_sites(name, data, 2 if arguments.quick else 5)
    outages(arguments.data, arguments.quick)


if __name__ == "__main__":
    main()
