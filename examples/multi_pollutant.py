"""Pollutant profiles, maps of their scores, and a leave-one-site-out table.

Without a path this runs on a simulated network. A file needs `concentration` (station, species),
the total mass `pm25`, and `lat` and `lon`, as the US EPA speciation means in
stations/csn_northeast_means.nc have.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import xstpca

METHODS = ["pca", "predpca", "proprpca-spline", "proprpca-krige", "smc"]
# The papers' preparation: logarithms of each species' share of the total mass.
OPTIONS = {"n_modes": 3, "total": "pm25", "pretransform": "log", "local": False}


def load(path):
    """The network, its covariates, and a line of credit."""
    if path is None:
        ds = xstpca.datasets.pollutant_network(60, missing=0)
        return ds, ["traffic", "land_use"], "Simulated data"
    ds = xr.load_dataset(path)
    unusable = int((ds.concentration <= 0).sum())
    print(f"{unusable} zero or negative values have no logarithm, and are treated as gaps.")
    ds["concentration"] = ds.concentration.where(ds.concentration > 0)
    return ds, None, "Data: " + ds.attrs.get("references", path.name).split(",")[0]


def grid_near(ds, size=90):
    """A grid over the network, and whether each cell is within a degree of a station."""
    grid = xr.Dataset(
        coords={
            name: np.linspace(float(ds[name].min()) - 0.5, float(ds[name].max()) + 0.5, size)
            for name in ("lat", "lon")
        }
    )
    gap = np.hypot(grid.lat - ds.lat.variable, grid.lon - ds.lon.variable)
    return grid, gap.min("station") < 1


def draw(ds, credit, path):
    """Maps need covariates in every cell, so this model uses positions alone."""
    model = ds.stpca.fit("concentration", method="smc", **OPTIONS)
    grid, near = grid_near(ds)
    maps, scores = model.predict_scores(grid).where(near), model.scores()
    figure, axes = plt.subplots(3, 2, figsize=(12, 10), layout="constrained")
    for (bars, chart), mode in zip(axes, scores["mode"].values, strict=True):
        share = float(model.explained_variance_ratio().sel(mode=mode))
        bars.bar(ds.species.values, model.components().sel(mode=mode))
        bars.set(title=f"Mode {mode}: {share:.0%} of the variance", ylabel="loading")
        bars.tick_params(axis="x", rotation=90, labelsize=8)
        limit = float(abs(scores.sel(mode=mode)).max())
        style = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
        maps.sel(mode=mode).plot(ax=chart, x="lon", y="lat", **style)
        chart.scatter(ds.lon, ds.lat, c=scores.sel(mode=mode), edgecolors="k", **style)
        chart.set_title("Scores at the stations, and kriged")
    figure.suptitle(f"Log shares of total mass, by spatial matrix completion. {credit}")
    figure.savefig(path, dpi=90)
    plt.close(figure)


def leave_one_site_out(ds, covariates, method, hidden):
    """R² and MSE by mode. The training stations lose the `hidden` cells; the test station none."""
    gappy = ds.assign(concentration=ds.concentration.where(~hidden))
    kriged, true = [], []
    for station in range(ds.sizes["station"]):
        training, test = gappy.drop_isel(station=station), ds.isel(station=[station])
        model = training.stpca.fit("concentration", method=method, covariates=covariates, **OPTIONS)
        kriged.append(model.predict_scores(test).values[0])
        true.append(model.transform(test).values[0])
    mse = np.mean(np.subtract(kriged, true) ** 2, axis=0)
    return 1 - mse / np.var(true, axis=0), mse


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", nargs="?", type=Path, help="a NetCDF file of station means")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the figure")
    parser.add_argument("--methods", nargs="+", default=METHODS, choices=METHODS)
    arguments = parser.parse_args()
    ds, covariates, credit = load(arguments.path)
    arguments.output.mkdir(parents=True, exist_ok=True)
    draw(ds, credit, arguments.output / "multi_pollutant.png")

    draws = np.random.default_rng(0).uniform(size=ds.concentration.shape)
    hidden = ds.concentration.copy(data=draws < 0.3)
    print(f"{credit}. Leave one site out, 30% of the training values hidden: R² (MSE)\n")
    print("| method | mode 1 | mode 2 | mode 3 |\n|---|---|---|---|")
    for method in arguments.methods:
        figures = zip(*leave_one_site_out(ds, covariates, method, hidden), strict=True)
        cells = " | ".join(f"{r2:.2f} ({mse:.2f})" for r2, mse in figures)
        print(f"| {method} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
