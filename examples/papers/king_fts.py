"""Tables 2 to 4 of King et al. (2018), on 85 monitors in the north-eastern United States.

    python examples/papers/king_fts.py [--data FOLDER] [--species nitrate] [--quick]

ST-FDA is the paper's model. It is compared with the paper's rivals, kNN and separable space-time
kriging (STK), and with this package's defaults: at new sites, and at sites seen for one year.

Data: US EPA Chemical Speciation Network.
"""

import argparse
import os
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from king_rivals import nearest_neighbours, space_time_kriging

import xstpca  # noqa: F401

PAPER = {"local": False, "correlation": "gaussian", "station_nugget": False, "cycle_effects": False}
MODELS = {"ST-FDA": PAPER, "fts, local=False": {"local": False}, "fts": {}}
SETTINGS = {"new site": "sites", "one year seen": "sites-first-cycle"}
SEASONS = ["JFM", "AMJ", "JAS", "OND"]


def by_season(values):
    """The mean and the number of values (cycle, season, station)."""
    time = values["time"].dt
    groups = values.assign_coords(cycle=time.year, season=time.quarter).groupby(["cycle", "season"])
    return [own.assign_coords(season=SEASONS) for own in (groups.mean(), groups.count())]


def one_fold(logs, test, scheme):
    """Each method's daily predictions, the truth, and ST-FDA's seasonal means in its errors."""
    year = logs["time"].dt.year
    first = year.where(logs.notnull()).min("time") if scheme == "sites-first-cycle" else 0
    hidden = xr.DataArray(test, dims="station") & (year > first)
    train, truth = logs.where(~hidden), logs.where(hidden).isel(station=test)
    daily = {"kNN": nearest_neighbours(train, test), "STK": space_time_kriging(train, test)}
    if scheme == "sites":
        train = train.isel(station=~test)
    models = {name: train.stpca.fit(method="fts", **options) for name, options in MODELS.items()}
    for name, model in models.items():
        daily[name] = model.predict(truth) if scheme == "sites" else model.fill().isel(station=test)
    seasons = models["ST-FDA"].seasonal_mean(truth)
    observed, count = by_season(truth)
    # The average of a season's few samples has noise of its own.
    noise = models["ST-FDA"].diagnostics["noise_variance"] / count.where(count >= 20)
    standardised = (seasons["average"] - observed) / np.sqrt(seasons["average_se"] ** 2 + noise)
    return xr.Dataset({**daily, "truth": truth, "standardised": standardised})


def tables(logs, scheme, folds):
    """Daily errors, the errors of seasonal means, and the coverage of their intervals."""
    fold = np.arange(logs.sizes["station"]) % folds
    found = xr.concat(
        [one_fold(logs, fold == k, scheme) for k in range(folds)], "station", join="outer"
    )
    daily, seasonal, truth = {}, {}, found["truth"]
    for name in (*MODELS, "kNN", "STK"):
        errors = {"log": found[name] - truth, "original": np.expm1(found[name]) - np.expm1(truth)}
        daily[name] = {}
        for scale, error in errors.items():
            daily[name][f"{scale} MSE"] = float((error**2).mean())
            daily[name][f"{scale} MAD"] = float(abs(error).mean())
        error, count = by_season(errors["log"])
        seasonal[name] = (error.where(count >= 20) ** 2).mean(("cycle", "station")).to_pandas()
    z = found["standardised"]
    coverage = (
        (abs(z) <= 1.645).sum(("cycle", "station")) / z.count(("cycle", "station"))
    ).to_pandas()
    return pd.DataFrame(daily).T, pd.DataFrame(seasonal).T, coverage


def daily_coverage(logs, scheme, folds):
    methods = {name: {"method": "fts", **options} for name, options in MODELS.items()}
    found = logs.stpca.cross_validate(methods=methods, scheme=scheme, folds=folds)
    return found[["rmse", "mae", "coverage"]].mean("fold").to_pandas()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "--data", type=Path, default=os.environ.get("XSTPCA_DATA", "../shared/data")
    )
    parser.add_argument("--species", default="nitrate", choices=["nitrate", "sulfate"])
    parser.add_argument("--quick", action="store_true", help="two years and two folds")
    arguments = parser.parse_args()
    path = arguments.data / "stations/csn_northeast_cube.nc"
    if not path.exists():
        parser.error(f"{path} does not exist; pass --data or set XSTPCA_DATA")
    data = xr.load_dataset(path)["concentration"].sel(species=arguments.species, drop=True)
    data = data.sel(time=slice("2003", "2004" if arguments.quick else "2010"))
    logs = np.log1p(data.isel(station=data.count("time") > 20).astype(float).transpose("time", ...))
    folds = 2 if arguments.quick else 5
    results = [
        (*tables(logs, scheme, folds), daily_coverage(logs, scheme, folds))
        for scheme in SETTINGS.values()
    ]
    titles = (
        "Table 2: daily predictions",
        "Table 3: MSE of seasonal means on the log scale, where a season has 20 samples",
        "Table 4: coverage of ST-FDA's 90% intervals for seasonal means",
        "cross_validate: daily errors on the log scale, and the coverage of 90% intervals",
    )
    for title, parts in zip(titles, zip(*results, strict=True), strict=True):
        print(f"{title}\n{pd.concat(parts, axis=1, keys=list(SETTINGS)).round(3).to_string()}\n")


if __name__ == "__main__":
    main()
