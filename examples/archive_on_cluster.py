"""Fill an archive of NetCDF files on a dask cluster.

    python examples/archive_on_cluster.py                       # a simulated archive
    python examples/archive_on_cluster.py 'sst/*.nc' --var sst --scheduler tcp://head:8786

Every worker must see the files, and the output folder, under the same paths as this script.
"""

import argparse
from pathlib import Path

import xarray as xr
from distributed import Client

import xstpca


def simulate(folder):
    """A lake, as one file for each year."""
    folder.mkdir(exist_ok=True)
    for year, part in xstpca.datasets.lake(n_years=4, size=24)[["lswt"]].groupby("time.year"):
        part.to_netcdf(folder / f"lake_{year}.nc")
    return folder / "lake_*.nc"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("pattern", nargs="?", help="NetCDF files (default: a simulated lake)")
    parser.add_argument("--var", help="the variable to fill")
    parser.add_argument("--scheduler", help="a running cluster (default: two local workers)")
    parser.add_argument("--output", type=Path, default=Path("output"), help="a folder for results")
    parser.add_argument("--overwrite", action="store_true", help="replace earlier results")
    args = parser.parse_args()
    args.output.mkdir(parents=True, exist_ok=True)

    ds = xstpca.open_archive(args.pattern or simulate(args.output / "archive"))
    local = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with Client(args.scheduler) if args.scheduler else Client(**local):
        model = ds.stpca.fit(args.var)  # the workers read the files and send back sums
        model.save(args.output / "archive_model.nc", overwrite=args.overwrite)
        print(model)

        filled, std = model.fill(return_std=True)  # nothing is computed yet
        # Written together, the two share their work. Zarr lets all workers write at once.
        result = xr.merge([filled, std], compat="override").unify_chunks()
        result = result.chunk({dim: max(sizes) for dim, sizes in result.chunksizes.items()})
        store = args.output / "archive_filled.zarr"
        result.to_zarr(store, mode="w" if args.overwrite else "w-", consolidated=False)
        print(f"Wrote {store}")


if __name__ == "__main__":  # worker processes import this file
    main()
