"""Fill whole days of one species at one station, in four years of hourly Beijing data.

Data: Beijing Municipal Environmental Monitoring Center; S. Chen (2017).
"""

import argparse
import os
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import xstpca  # noqa: F401  (registers .stpca)

DEFAULT = Path(os.environ.get("XSTPCA_DATA", "../shared/data"))


def draw(truth, hidden, filled, std, path):
    """Three weeks at the first station, with 90% bands in the outages."""
    where = {"station": 0, "time": slice(24 * 300, 24 * 321)}
    figure, axes = plt.subplots(truth.sizes["species"], sharex=True, figsize=(11, 10))
    for chart, species in zip(axes, truth.species.values, strict=True):
        real, gap, guess, error = (
            own.isel(where).sel(species=species) for own in (truth, hidden, filled, std)
        )
        low, high = (np.expm1(np.log1p(guess) + z * error).where(gap) for z in (-1.645, 1.645))
        chart.plot(real.time, real, color="k", linewidth=0.7, label="measured")
        chart.plot(real.time, guess.where(gap), color="C3", label="filled")
        chart.fill_between(real.time, low, high, color="C3", alpha=0.25)
        chart.set_ylabel(f"{species} (µg/m³)")
    axes[0].legend()
    credit = "Beijing Municipal Environmental Monitoring Center; S. Chen"
    axes[0].set_title(f"{truth.station.values[0]}. Data: {credit}")
    figure.savefig(path, dpi=90, bbox_inches="tight")
    plt.close(figure)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", type=Path, default=DEFAULT, help="the data folder")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the figure")
    arguments = parser.parse_args()
    truth = xr.load_dataset(arguments.data / "stations/beijing_hourly_cube.nc").concentration
    outage = xr.load_dataset(arguments.data / "holdouts/beijing_hourly_cube.nc").outage
    hidden = (outage == 1) & truth.notnull()
    spread = np.log1p(truth).std(["station", "time"])

    print("Errors of log1p values, standardised by species\n")
    print("| method | local | modes | RMSE | 90% coverage |\n|---|---|---|---|---|")
    runs = [("smc", False), ("predpca", True), ("proprpca-spline", True), ("smc", True)]
    for method, local in runs:
        model = truth.where(~hidden).stpca.fit(
            method=method, pretransform="log1p", standardize=True, local=local
        )
        filled, std = model.fill(return_std=True)
        error = (np.log1p(filled) - np.log1p(truth)).where(hidden)
        rmse = float(((error / spread) ** 2).mean()) ** 0.5
        covered = float((abs(error) <= 1.645 * std).sum() / hidden.sum())
        print(f"| {method} | {local} | {model.params['n_modes']} | {rmse:.3f} | {covered:.0%} |")
    arguments.output.mkdir(parents=True, exist_ok=True)
    draw(truth, hidden, filled, std, arguments.output / "beijing_outages.png")


if __name__ == "__main__":
    main()
