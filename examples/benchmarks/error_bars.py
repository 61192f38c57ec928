"""Do the error bars hold? Intervals, quantiles, draws, averages and trends, with default settings.

    python examples/benchmarks/error_bars.py [PART ...]

The parts are outages, clouds, sites, years, trends and speed; by default, all. Real data come from
XSTPCA_DATA. Each coverage stands beside the CRPS, which wide intervals make worse.
"""

import argparse
import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from holdouts import DATA, HOLDOUTS

from xstpca.validation.metrics import crps, measure

CLOUDS = {name: holdout for name, holdout in HOLDOUTS.items() if holdout.hidden == "cloud"}
# Name: file, variable, mask, and whether it is fitted on a log scale.
RECORDS = {
    "Lake Victoria": ("cubes/lake_victoria", "lswt", "lake", False),
    "Alboran": ("cubes/alboran_sst_daily", "sst", "sea_mask", False),
    "Oahu (log10)": ("cubes/oahu_chl_monthly", "chl", None, True),
    "Atacama": ("cubes/atacama_ndvi_8day", "ndvi", None, False),
    "Seine Bay (log10)": ("cubes/seine_bay_chl_monthly", "chl", None, True),
    "Heaton": ("cubes/heaton_lst", "lst", None, False),
    "German PM10": ("stations/germany_rural_pm10", "pm10", None, False),
    "AQI-36": ("stations/aqi36", "pm25", None, False),
    "New York ozone": ("stations/new_york_ozone", "ozone", None, False),
    "Beijing": ("stations/beijing_hourly_cube", "concentration", None, False),
    "Speciation network": ("stations/csn_northeast_cube", "concentration", None, False),
}


def table(title, *columns):
    print(f"\n{title}\n\n| {' | '.join(columns)} |\n{'|---' * len(columns)}|")


def row(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def outages_of(data, domain):
    """For each kind of long outage that the record has room for, masks to hide one at a time."""
    n_steps = data.sizes["time"]
    position = xr.DataArray(np.arange(n_steps) / n_steps, dims="time")
    is_long = n_steps > 100
    kinds = {}
    if n_steps > 1:
        # Four runs of a twentieth of the record; of a short record, its middle third.
        runs = (position - 0.1) % 0.25 < 0.05 if is_long else abs(position - 0.5) < 1 / 6
        kinds["Whole field"] = [runs]
    # The western third, for a third of the record. In a short one, that is little more than one
    # error, so each side takes a turn.
    x, y = ("lon", "lat") if "lon" in data.coords else ("x", "y")
    during = abs(position - 0.6) < 1 / 6 if n_steps > 1 else True
    kinds["Region"] = []
    for side in [data[x], -data[x], data[y], -data[y]][: 1 if is_long else 4]:
        side = side.broadcast_like(domain)
        kinds["Region"].append(during & (side <= float(side.where(domain).quantile(1 / 3))))
    if np.ptp(data.time.values) > np.timedelta64(360, "D"):
        kinds["Season"] = [data.time.dt.month.isin([6, 7, 8])]
    return kinds


def outages(names):
    kinds = "Whole field", "Region", "Season"
    table("90% intervals in long outages", "Data", *kinds)
    for name, (file, var, mask, is_log) in RECORDS.items():
        if names and not any(part in name for part in names):
            continue
        ds = xr.load_dataset(DATA / f"{file}.nc")
        data = ds[var]
        domain = ds[mask] > 0 if mask else data.notnull().any({"time", "species"} & set(data.dims))
        options = {"mask": domain, "pretransform": "log10" if is_log else None}
        scale = np.log10 if is_log else np.positive
        # Species count alike, each in its own standard deviations.
        unit = data.std(set(data.dims) - {"species"}) if "species" in data.dims else 1
        cells = dict.fromkeys(kinds, "")
        for kind, masks in outages_of(data, domain).items():
            pairs = []
            for hidden in masks:
                filled, std = data.where(~hidden).stpca.fill(return_std=True, **options)
                error = (scale(filled) - scale(data)).where(hidden & domain)
                pairs.append([array.values for array in xr.broadcast(error / unit, std / unit)])
            figures = measure(*np.swapaxes(pairs, 0, 1))
            cells[kind] = f"{figures['coverage']:.1%}, CRPS {figures['crps']:.3g}"
            if len(pairs) > 1:
                each = [measure(*pair)["coverage"] for pair in pairs]
                cells[kind] += f" (each side {min(each):.0%} to {max(each):.0%})"
        row(name, *cells.values())


def roughness(values, hidden):
    """The mean squared difference of neighbouring pixels that are both hidden."""
    values = values.where(hidden)
    squares = [values.diff(dim) ** 2 for dim in hidden.dims[1:]]
    return float(
        sum(square.sum() for square in squares) / sum(square.count() for square in squares)
    )


def clouds(names):
    table(
        "Under held-out clouds",
        "Data",
        "50% from `quantile`",
        "99%",
        "CRPS",
        "Roughness of draws over the truth's",
        "Each cloud's mean in the 90% of draws",
        "Its CRPS",
    )
    for name, holdout in CLOUDS.items():
        if names and not any(part in name for part in names):
            continue
        seen, truth, options = holdout.load()
        model = seen.stpca.fit(**options)
        hidden = truth.notnull()
        ends = model.quantile([0.25, 0.75, 0.005, 0.995])
        held = [((truth >= ends[k]) & (truth <= ends[k + 1])).sum() / hidden.sum() for k in (0, 2)]
        score = holdout.score(truth, *model.fill(return_std=True))["crps"]
        has_cloud = hidden.any(hidden.dims[1:]).values
        scale = np.log10 if holdout.pretransform else np.positive
        draws = scale(model.sample(100).isel(time=has_cloud))
        truth, hidden = scale(truth[has_cloud]), hidden[has_cloud]
        ratio = roughness(draws[:10], hidden) / roughness(truth, hidden)
        means = draws.where(hidden).mean(hidden.dims[1:])
        true_means = truth.mean(hidden.dims[1:])
        low, high = means.quantile([0.05, 0.95], "draw")
        mean_held = ((true_means >= low) & (true_means <= high)).mean()
        mean_score = crps(means.mean("draw") - true_means, means.std("draw")).mean()
        row(
            name,
            *(f"{float(share):.1%}" for share in held),
            f"{score:.4f}",
            f"{ratio:.2f}",
            f"{float(mean_held):.1%} of {has_cloud.sum()}",
            f"{float(mean_score):.4f}",
        )


def sites(_):
    table(
        "Annual means at held-out German PM10 sites",
        *("pretransform", "90% intervals hold", "CRPS, µg/m³", "Site-years"),
    )
    data = xr.load_dataset(DATA / "stations/germany_rural_pm10.nc").pm10
    data = data.isel(station=data.count("time") > 20)
    fold_of = np.arange(data.sizes["station"]) % 5
    for pretransform in (None, "log1p"):
        errors, stds = [], []
        for fold in range(5):
            test = data.isel(station=fold_of == fold)
            model = data.isel(station=fold_of != fold).stpca.fit(pretransform=pretransform)
            mean, std = model.average("time", at=test, freq="YS", return_std=True)
            by_year = test.resample(time="YS")
            error = mean - by_year.mean().where(by_year.count() >= 330)
            errors.append(error.values.ravel())
            stds.append(std.transpose(*error.dims).values.ravel())
        figures = measure(np.concatenate(errors), np.concatenate(stds))
        row(pretransform, f"{figures['coverage']:.1%}", f"{figures['crps']:.3f}", figures["count"])


def years(_):
    table(
        "Annual means at German PM10 stations that lose a quarter of their days",
        *("Outages of", "90% intervals hold", "CRPS, µg/m³", "Station-years"),
    )
    data = xr.load_dataset(DATA / "stations/germany_rural_pm10.nc").pm10
    by_year = data.resample(time="YS")
    truth = by_year.mean().where(by_year.count() > 355)
    n_steps, n_stations = data.sizes["time"], data.sizes["station"]
    rng = np.random.default_rng(0)
    for length in (7, 120):
        runs = (np.arange(n_steps)[:, None] + rng.integers(365, size=n_stations)) // length
        is_lost = rng.random((runs.max() + 1, n_stations))[runs, np.arange(n_stations)] < 0.25
        hidden = xr.DataArray(is_lost, {"time": data.time}, ("time", "station"))
        mean, std = data.where(~hidden).stpca.fit().average("time", freq="YS", return_std=True)
        error = (mean - truth).where(hidden.resample(time="YS").sum() > 30)
        figures = measure(error.values, std.transpose(*error.dims).values)
        coverage = f"{figures['coverage']:.1%}"
        row(f"{length} days", coverage, f"{figures['crps']:.3f}", figures["count"])


def simulated_network(seed, n_years, change, year_std):
    """Daily weather of a few days' memory, shared over some hundred km, and years that differ."""
    rng = np.random.default_rng(seed)
    time = pd.date_range("2010-01-01", f"{2009 + n_years}-12-31")
    lat, lon = rng.uniform(45, 48, 30), rng.uniform(5, 10, 30)
    root = np.linalg.cholesky(np.exp(-np.hypot(lat[:, None] - lat, 0.7 * (lon[:, None] - lon)) / 3))
    weather = rng.normal(size=(time.size, 30)) @ root.T
    for day in range(1, time.size):
        weather[day] = 0.6 * weather[day - 1] + 0.8 * weather[day]
    odd_years = year_std * (rng.normal(size=(n_years, 30)) @ root.T)[time.year - 2010]
    drift = change * np.arange(time.size)[:, None] / 365.25
    logs = (
        rng.normal(2, 0.2, 30)
        + 0.4 * weather
        + odd_years
        + drift
        + rng.normal(0, 0.1, weather.shape)
    )
    coords = {"time": time, "lat": ("station", lat), "lon": ("station", lon)}
    return xr.DataArray(np.exp(logs), coords, ("time", "station"))


def trends(_):
    table(
        "Stations beyond 2 standard errors in 30 simulated networks",
        *("Years", "Spread of the years", "No trend", "The paper's errors", "−5% a year"),
    )
    for n_years, year_std in ((3, 0.0), (8, 0.0), (8, 0.05)):
        shares = np.zeros((30, 3))
        for seed in range(30):
            models = [
                simulated_network(seed, n_years, change, year_std).stpca.fit(
                    method="fts", pretransform="log", local=False
                )
                for change in (0.0, -0.05)
            ]
            results = (
                models[0].trends(),
                models[0].trends(standard_errors="paper"),
                models[1].trends(),
            )
            shares[seed] = [(abs(ds.change) > 2 * ds.change_se).mean() for ds in results]
        row(n_years, year_std, *(f"{share:.1%}" for share in shares.mean(axis=0)))


def seconds(calls):
    """The least time of each, over rounds in which they take turns."""
    laps = np.zeros((15, len(calls)))
    for lap in laps:
        for k, call in enumerate(calls):
            start = time.perf_counter()
            call()
            lap[k] = time.perf_counter() - start
    return laps.min(axis=0)


def speed(names):
    table(
        "Time over that of one `fill()`",
        *("Data", "`fill(return_std=True)`", "`sample(1)`", "Each of `sample(10)`", "`average`"),
    )
    for name in names or ("Lake Victoria", "Alboran", "German PM10", "AQI-36"):
        file, var, mask, _ = RECORDS[name]
        model = xr.load_dataset(DATA / f"{file}.nc").stpca.fit(var, mask=mask)
        calls = (
            model.fill,
            partial(model.fill, return_std=True),
            partial(model.sample, 1),
            partial(model.sample, 10),
            partial(model.average, "space", return_std=True),
        )
        fill, *others = seconds(calls)
        ratios = np.divide(others, [1, 1, 10, 1]) / fill
        row(name, *(f"{ratio:.2f}" for ratio in ratios))


PARTS = {part.__name__: part for part in (outages, clouds, sites, years, trends, speed)}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--data", nargs="+", metavar="NAME", help="only these data sets")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"no part {unknown.pop()}; choose from {', '.join(PARTS)}")
    warnings.filterwarnings("ignore", ".*(season that the fitted data|is never observed in)")
    for name in arguments.parts or PARTS:
        PARTS[name](arguments.data)


if __name__ == "__main__":
    main()
