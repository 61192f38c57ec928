"""Seasonal shapes, trends by place and filled records of a station network.

    python examples/station_trends.py [FILE] [--var NAME] [--output output]

Without a file it uses a simulated network. A file holds one variable by station and time, with the
stations' positions. The analysis is of log(1 + value).
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import xstpca


def draw_shapes(model, axes):
    model.mean().plot(ax=axes[0], color="black")
    axes[0].set(title="Mean cycle", ylabel="log(1 + value)")
    ratio = model.explained_variance_ratio()
    for mode in ratio["mode"].values[:3]:
        label = f"mode {mode}: {float(ratio.sel(mode=mode)):.0%}"
        model.components().sel(mode=mode).plot(ax=axes[1], label=label)
    axes[1].set(title="Seasonal shapes", ylabel="")
    axes[1].legend()


def draw_trends(model, ax):
    trends = model.trends()
    x, y = (trends[name] for name in (("lon", "lat") if "lon" in trends.coords else ("x", "y")))
    percent, clear = (
        100 * np.expm1(trends["change"]),
        abs(trends["change"]) > 2 * trends["change_se"],
    )
    limit, edges = float(abs(percent).max()), np.where(clear, "black", "lightgrey")
    dots = ax.scatter(x, y, 60, percent, cmap="RdBu_r", vmin=-limit, vmax=limit, edgecolors=edges)
    ax.figure.colorbar(dots, label=f"% per {model.params['period']}")
    ax.set(title="Trend (black rim: over two standard errors)", xlabel=x.name, ylabel=y.name)


def draw_station(model, data, axes):
    """The station whose record is closest to two thirds complete."""
    (dim,) = (name for name in data.dims if name != "time")
    station = {dim: int(abs(data.notnull().mean("time") - 2 / 3).argmin(dim))}
    observed = data.isel(station)
    model.fill().isel(station).where(observed.isnull()).plot(ax=axes[0], lw=0.5, label="filled")
    observed.plot(ax=axes[0], lw=0.5, color="grey", label="observed")
    model.reconstruct().isel(station).plot(ax=axes[0], color="black", label="mean and modes")
    axes[0].set(title=f"Station {observed[dim].item()}", xlabel="")
    axes[0].legend(ncols=3)
    seasons = model.seasonal_mean().isel(station)
    for name in seasons["season"].values[[0, 2]]:
        own = seasons.sel(season=name)
        axes[1].errorbar(
            own["cycle"], own["average"], 1.645 * own["average_se"], label=name, capsize=3
        )
    axes[1].set(title="Its seasonal means, with 90% intervals", ylabel="log(1 + value)")
    axes[1].legend()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", nargs="?", type=Path)
    parser.add_argument("--var", help="the variable, if the file has several")
    parser.add_argument("--output", type=Path, default=Path("output"))
    arguments = parser.parse_args()
    if arguments.file is None:
        data = xstpca.datasets.air_quality_network()["pm10"]
    else:
        ds = xr.load_dataset(arguments.file)
        names = [name for name in ds.data_vars if ds[name].ndim == 2]
        if arguments.var not in names and (arguments.var or len(names) != 1):
            parser.error(f"--var must name one of the variables by station and time: {names}")
        data = ds[arguments.var or names[0]]
    model = data.stpca.fit(method="fts", pretransform="log1p")
    columns = ["correlation", "slope_model", "station_nugget", "intercept_range", "aic"]
    print(model, model.covariance()[columns].to_pandas(), sep="\n\n")

    layout = [["mean", "shapes", "trends"], ["record", "record", "seasons"]]
    figure, axes = plt.subplot_mosaic(layout, figsize=(14, 8), layout="constrained")
    draw_shapes(model, [axes["mean"], axes["shapes"]])
    draw_trends(model, axes["trends"])
    draw_station(model, data, [axes["record"], axes["seasons"]])
    arguments.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.output / "station_trends.png", dpi=110)
    print(f"\nWrote {arguments.output / 'station_trends.png'}")


if __name__ == "__main__":
    main()
