"""The default `fill` on real cubes with fixed hold-outs, and pictures of what it filled.

python examples/benchmarks/gap_filling.py [--output FOLDER]
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from holdouts import DATA, HOLDOUTS, Holdout
from map_kriging import kriged

# Measured with the Fortran DINEOF, the better of its time filter on and off.
DINEOF = dict(zip(HOLDOUTS, (0.354, 0.341, 0.624, 0.150, 0.0222), strict=True))


def seine_under_borrowed_clouds():
    """A nearly complete cube, under the clouds of Lake Victoria's open water."""
    full = xr.load_dataset(DATA / "cubes" / "seine_bay_chl_monthly.nc").chl
    clouds = xr.load_dataset(DATA / "cubes" / "lake_victoria.nc").lswt.isnull().values
    clouds = np.resize(clouds[:, 22:40, 2:50], full.shape)
    options = {"mask": full.notnull().any("time"), "pretransform": "log10"}
    return full.where(~clouds), full.where(clouds), options


def newfoundland_on_a_grid():
    """Equal-area bins in their own rows, and in columns so narrow that no two share a pixel."""
    bins = xr.load_dataset(DATA / "meshes" / "newfoundland_chl_bins.nc")
    hidden = xr.load_dataset(DATA / "holdouts" / "newfoundland_chl_bins.nc").cloud.values > 0
    lat, rows = np.unique(bins.lat, return_inverse=True)
    lon = bins.lon.values
    width = np.diff(lon)[np.diff(rows) == 0].min()
    columns = ((lon - lon.min()) // width).astype(int)
    centres = lon.min() + width * (np.arange(columns.max() + 1) + 0.5)

    def on_grid(values):
        maps = np.full((bins.time.size, lat.size, centres.size), np.nan, np.float32)
        maps[:, rows, columns] = values
        return xr.DataArray(maps, {"time": bins.time, "lat": lat, "lon": centres}, name="chl")

    options = {"mask": on_grid(1).notnull().any("time"), "pretransform": "log10"}
    return on_grid(bins.chl.where(~hidden)), on_grid(bins.chl.where(hidden)), options


def kriging_rmse(seen, truth, options):
    """The better of kriging the values, and kriging their anomalies."""
    scale = np.log10 if options["pretransform"] else np.asarray
    maps, wanted = (scale(own.values.astype(float)) for own in (seen.where(options["mask"]), truth))
    kinds = (False, True) if len(maps) > 1 else (False,)
    errors = [kriged(maps, np.isfinite(wanted), of_anomalies) - wanted for of_anomalies in kinds]
    return min(np.sqrt(np.nanmean(error**2)) for error in errors)


def draw(path, seen, truth, filled, std, log):
    """The two steps with the most hidden values, among those that kept some."""
    hidden, kept = (own.count(own.dims[1:]).values for own in (truth, seen))
    steps = np.argsort(-hidden * (kept > 0.2 * kept.max()))[:2]
    maps = {"given": seen, "truth": seen.fillna(truth), "filled": filled}
    figure, rows = plt.subplots(
        len(steps), 4, figsize=(17, 3.75 * len(steps)), layout="constrained", squeeze=False
    )
    for row, step in zip(rows, steps, strict=True):
        shown = {name: np.log10(own[step]) if log else own[step] for name, own in maps.items()}
        low, high = np.nanpercentile(shown["truth"], [1, 99])
        for ax, (name, own) in zip(row, shown.items(), strict=False):
            own.plot(ax=ax, vmin=low, vmax=high, center=False, add_labels=False)
            ax.set_title(name)
        std[step].plot(ax=row[3], cmap="magma_r", add_labels=False)
        row[3].set_title("standard deviation")
    figure.savefig(path, dpi=90)
    plt.close(figure)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--output", type=Path, default=Path("output"), help="for the pictures")
    folder = parser.parse_args().output
    folder.mkdir(parents=True, exist_ok=True)
    cases = {name: (own, own.load()) for name, own in HOLDOUTS.items()}
    seine = Holdout("seine_bay", "chl", "borrowed", pretransform="log10")
    cases["Seine Bay (log10), borrowed"] = seine, seine_under_borrowed_clouds()
    heaton = Holdout("heaton_lst", "lst", "cloud")
    cases["Heaton, cloud"] = heaton, heaton.load()
    newfoundland = Holdout("newfoundland_chl_bins", "chl", "cloud", pretransform="log10")
    cases["Newfoundland (log10), cloud"] = newfoundland, newfoundland_on_a_grid()
    print("| Data, hold-out | DINEOF | Kriging | xstpca | CRPS | 90% coverage | Unfilled |")
    print("|---" * 7 + "|")
    for name, (holdout, (seen, truth, options)) in cases.items():
        filled, std = seen.stpca.fill(return_std=True, **options)
        found = holdout.score(truth, filled, std)
        print(
            f"| {name} | {DINEOF.get(name, '')} | {kriging_rmse(seen, truth, options):.4f} "
            f"| {found['rmse']:.4f} | {found['crps']:.4f} "
            f"| {found['coverage']:.1%} | {found['unfilled']} |",
            flush=True,
        )
        path = folder / f"{holdout.file}_{holdout.hidden}.png"
        draw(path, seen, truth, filled, std, holdout.pretransform)
    seen, truth, options = cases["Heaton, cloud"][1]
    for seed in (1, 2):
        found = heaton.score(truth, *seen.stpca.fill(return_std=True, random_state=seed, **options))
        print(f"\nHeaton with random_state={seed}: RMSE {found['rmse']:.4f}")


if __name__ == "__main__":
    main()
