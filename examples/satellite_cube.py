"""Fill the clouds in a satellite record, and draw what was found.

python examples/satellite_cube.py                    # a simulated lake
python examples/satellite_cube.py lake_victoria.nc --var lswt --mask lake
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import xarray as xr

import xstpca


def arguments():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path", nargs="?", help="NetCDF files (default: a simulated lake)")
    parser.add_argument("--var", help="the variable to fill")
    parser.add_argument("--mask", help="a variable that is non-zero inside the domain")
    parser.add_argument("--output", type=Path, default=Path("output"), help="a folder for results")
    parser.add_argument("--overwrite", action="store_true", help="replace earlier results")
    args = parser.parse_args()
    args.name = Path(args.path).stem.strip("*?_") or "cube" if args.path else "lake"
    args.filled = args.output / f"{args.name}_filled.nc"
    if args.filled.exists() and not args.overwrite:
        parser.error(f"{args.filled} exists. Pass --overwrite, or another --output.")
    return args


def main():
    args = arguments()
    if args.path:
        ds = xstpca.open_archive(args.path)  # lazy: no value is read yet
        model = ds.stpca.fit(args.var, mask=args.mask)
    else:
        ds = xstpca.datasets.lake()
        model = ds.stpca.fit("lswt", mask="lake")
    print(model)

    args.output.mkdir(parents=True, exist_ok=True)
    filled, std = model.fill(return_std=True)
    xr.merge([filled, std], compat="override").to_netcdf(args.filled)
    print(f"Wrote {args.filled}")
    if not args.path:
        error = (filled - ds["truth"]).where(ds["lswt"].isnull())
        print(f"RMSE under the clouds, against the truth: {float((error**2).mean()) ** 0.5:.3f} K")

    for kind in ("fill", "components", "scores", "scree", "validation", "profile", "gaps"):
        path = args.output / (f"{args.name}.png" if kind == "fill" else f"{args.name}_{kind}.png")
        figure = getattr(model.plot, kind)()
        figure.savefig(path, dpi=120)
        plt.close(figure)
        print(f"Wrote {path}")


if __name__ == "__main__":
    main()
