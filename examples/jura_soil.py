"""Seven metals in Swiss Jura topsoil: categorical covariates, a validation set, and maps.

Data: Atteia, Dubois and Webster (1994).
"""

import argparse
import os
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import xstpca  # noqa: F401  (registers .stpca)

DEFAULT = Path(os.environ.get("XSTPCA_DATA", "../shared/data")) / "stations/jura_soil_metals.nc"
OPTIONS = {"covariates": ["landuse", "rock"], "pretransform": "log", "standardize": True}


def print_validation(training, validation):
    truth = np.log(validation.concentration)

    def print_row(label, estimate, coverage=""):
        rmse = np.sqrt(((estimate - truth) ** 2).mean("station"))
        print(f"| {label} | " + " | ".join(f"{own:.3f}" for own in rmse.values), f"| {coverage} |")

    print(f"RMSE of log concentration at the {validation.sizes['station']} validation sites\n")
    print(f"| | {' | '.join(truth.species.values)} | 90% coverage |\n" + "|---" * 9 + "|")
    print_row("training mean", np.log(training.concentration).mean("station"))
    for method, local in (("smc", False), ("proprpca-krige", False), ("smc", True)):
        model = training.stpca.fit("concentration", method=method, local=local, **OPTIONS)
        estimate, std = model.predict(validation, return_std=True)
        covered = float((abs(np.log(estimate) - truth) <= 1.645 * std).mean())
        print_row(f"{method}, local={local}", np.log(estimate), f"{covered:.0%}")
    return model


def draw(model, ds, path):
    names = ("lon", "lat", "landuse", "rock")
    grid = xr.Dataset({name: ds[f"grid_{name}"] for name in names})
    scores, (values, std) = model.predict_scores(grid), model.predict(grid, return_std=True)
    panels = {
        "Score of mode 1": (scores.sel(mode=1), "RdBu_r"),
        "Score of mode 2": (scores.sel(mode=2), "RdBu_r"),
        "Cadmium (mg/kg)": (values.sel(species="Cd"), "viridis"),
        "Standard deviation of log cadmium": (std.sel(species="Cd"), "magma"),
    }
    figure, axes = plt.subplots(2, 2, figsize=(10, 9), layout="constrained")
    for chart, (title, (field, colours)) in zip(axes.flat, panels.items(), strict=True):
        cells = chart.scatter(ds.grid_x, ds.grid_y, c=field, cmap=colours, marker="s", s=9)
        chart.set(title=title, aspect="equal", xlabel="km", ylabel="km")
        figure.colorbar(cells)
    figure.suptitle("Swiss Jura topsoil. Data: Atteia, Dubois and Webster (1994)")
    figure.savefig(path, dpi=90)
    plt.close(figure)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", nargs="?", type=Path, default=DEFAULT)
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the figure")
    arguments = parser.parse_args()
    ds = xr.load_dataset(arguments.path).drop_vars(["x", "y"])
    held_out = ds.is_validation.values == 1
    model = print_validation(ds.isel(station=~held_out), ds.isel(station=held_out))
    arguments.output.mkdir(parents=True, exist_ok=True)
    draw(model, ds, arguments.output / "jura_soil.png")


if __name__ == "__main__":
    main()
