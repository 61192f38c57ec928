"""The default fit on station networks, beside published results and same-day kriging.

    python examples/benchmarks/stations.py [aqi36] [ozone] [years] [outliers]

Data: Yi, Zheng, Zhang and Li (2016); US EPA, and Sahu and Bakar; EEA AirBase; US EPA Chemical
Speciation Network; ARC-Lake (MacCallum and Merchant); Copernicus Marine and GHER.
"""

import argparse
import time
import warnings

import numpy as np
import xarray as xr
from holdouts import DATA, HOLDOUTS
from scipy import ndimage
from scipy.optimize import curve_fit
from scipy.spatial.distance import cdist

from xstpca.geometry.space import on_sphere

N_FOLDS = 5
FEWEST_VALUES = 21
FEWEST_STATIONS = 15


def load(name):
    return xr.load_dataset(DATA / f"{name}.nc")


def rmse(errors):
    return float(np.sqrt((errors**2).mean()))


def aqi36_hidden():
    pm25 = load("stations/aqi36")["pm25"]
    masks = load("holdouts/aqi36")
    return pm25.where(masks["hidden"] == 0), pm25.where(masks["scored"] == 1)


def aqi36():
    visible, truth = aqi36_hidden()
    visible[:200].stpca.fill()  # so that nothing is compiled while the clock runs
    is_scored = visible.time.dt.month.isin(truth.dropna("time", how="all").time.dt.month)
    unplaced = visible.drop_vars(["lat", "lon"])
    settings = {
        "all visible values": lambda: visible.stpca.fill(return_std=True),
        "the eight unscored months": lambda: (
            visible.where(~is_scored).stpca.fit().fill(visible, return_std=True)
        ),
        "all visible values, no positions": lambda: unplaced.stpca.fill(return_std=True),
    }
    print("| Fitted on | MAE | MSE | 90% coverage | Seconds |\n|---|---|---|---|---|")
    for name, fill in settings.items():
        start = time.perf_counter()
        filled, std = fill()
        seconds = time.perf_counter() - start
        errors = filled - truth
        coverage = float((abs(errors) <= 1.645 * std).sum() / errors.count())
        mae = float(abs(errors).mean())
        print(f"| {name} | {mae:.2f} | {rmse(errors) ** 2:.1f} | {coverage:.1%} | {seconds:.1f} |")


def ozone():
    ds = load("stations/new_york_ozone")
    is_held_out = (ds["validation"] == 1).values
    train = ds.isel(station=~is_held_out)
    test = ds.isel(station=is_held_out)
    print("| Covariates | RMSE | 90% coverage |\n|---|---|---|")
    for covariates in (None, ["max_temperature", "wind_speed", "humidity"]):
        model = train.stpca.fit("ozone", covariates=covariates)
        predicted, std = model.predict(test.drop_vars("ozone"), return_std=True)
        errors = predicted - test["ozone"]
        coverage = float((abs(errors) <= 1.645 * std).sum() / errors.count())
        print(f"| {', '.join(covariates or ['none'])} | {rmse(errors):.3f} | {coverage:.1%} |")


def same_day_kriging(train, test):
    """Ordinary kriging of each day, with one exponential variogram for all days."""
    values = train.values
    seen = np.isfinite(values)
    stations, sites = (on_sphere(data.lon.values, data.lat.values) for data in (train, test))
    distances = cdist(stations, stations)
    filled = np.nan_to_num(values)
    n_pairs = seen.T.astype(float) @ seen
    squares = (filled**2).T @ seen
    semivariances = (squares + squares.T - 2 * filled.T @ filled) / (2 * n_pairs.clip(1))
    pairs = (n_pairs > 5) & (distances > 0)

    def variogram(lag, nugget, sill, length):
        return (lag > 0) * nugget + sill * (1 - np.exp(-lag / length))

    limits = [1e-4, 1e-4, 10], [np.inf, np.inf, 5000]
    parameters, _ = curve_fit(
        variogram,
        distances[pairs],
        semivariances[pairs],
        [0.02, 0.2, 300],
        sigma=n_pairs[pairs] ** -0.5,
        bounds=limits,
    )
    # Two monitors on one spot differ by the nugget too.
    between = variogram(distances + 1e-9 * (1 - np.eye(len(stations))), *parameters)
    to_sites = variogram(cdist(stations, sites) + 1e-9, *parameters)
    estimates = np.full(test.shape, np.nanmean(values))
    for day in np.flatnonzero(seen.any(axis=1)):
        used = seen[day]
        system = np.pad(between[np.ix_(used, used)], (0, 1), constant_values=1.0)
        system[-1, -1] = 0
        weights = np.linalg.solve(system, np.vstack([to_sites[used], np.ones(len(sites))]))
        estimates[day] = values[day, used] @ weights[:-1]
    return test.copy(data=estimates)


def at_new_sites(data):
    """The mean squared errors of log(1 + value): the default's, and same-day kriging's."""
    data = data.isel(station=data.count("time") >= FEWEST_VALUES).transpose("time", "station")
    logs = np.log1p(data.astype(float))
    squares = np.zeros(2)
    for fold in range(N_FOLDS):
        is_test = np.arange(data.sizes["station"]) % N_FOLDS == fold
        model = data[:, ~is_test].stpca.fit(pretransform="log1p")
        default = np.log1p(model.predict(data[:, is_test]))
        kriged = same_day_kriging(logs[:, ~is_test], logs[:, is_test])
        squares += [float(((found - logs[:, is_test]) ** 2).sum()) for found in (default, kriged)]
    return squares / int(logs.count())


def years():
    german = load("stations/germany_rural_pm10")["pm10"]
    speciation = load("stations/csn_northeast_cube")["concentration"]
    networks = {"German PM10": german} | {
        name.capitalize(): speciation.sel(species=name, drop=True)
        for name in ("nitrate", "sulfate")
    }
    print("| Data | Default | Same-day kriging | Years won |\n|---|---|---|---|")
    for name, data in networks.items():
        by_year = np.array(
            [
                at_new_sites(year.dropna("time", how="all"))
                for _, year in data.groupby("time.year")
                if (year.count("time") >= FEWEST_VALUES).sum() >= FEWEST_STATIONS
            ]
        )
        default, kriging = by_year.mean(axis=0)
        won = f"{np.sum(by_year[:, 0] <= by_year[:, 1])} of {len(by_year)}"
        print(f"| {name}, single years | {default:.4f} | {kriging:.4f} | {won} |", flush=True)
    default, kriging = at_new_sites(german.sel(time=slice("2001", None)))
    print(f"| German PM10, from 2001 | {default:.4f} | {kriging:.4f} | |")


def with_spikes(data, rng):
    """A hundredth of the values move by 5 to 20 standard deviations, up or down."""
    shifts = rng.uniform(5, 20, data.shape) * rng.choice([-1, 1], data.shape) * float(data.std())
    return data + shifts * (rng.random(data.shape) < 0.01)


def with_cold_edges(data, mask, rng):
    """Half of the pixels that touch a gap are 1.5 to 4 K too cold."""
    gaps = (data.isnull() & mask).transpose(*data.dims).values
    is_edge = ndimage.binary_dilation(gaps, np.ones((1, 3, 3))) & (rng.random(data.shape) < 0.5)
    return data - is_edge * rng.uniform(1.5, 4, data.shape)


def outliers():
    rng = np.random.default_rng(0)
    german = load("stations/germany_rural_pm10")["pm10"].sel(time=slice("2005", "2007"))
    is_hidden = rng.random(german.shape) < 0.1
    cases = {
        "AQI-36": (*aqi36_hidden(), {}),
        "German PM10, 2005 to 2007": (german.where(~is_hidden), german.where(is_hidden), {}),
        **{name: HOLDOUTS[name].load() for name in ("Lake Victoria, cloud", "Alboran, cloud")},
    }
    print("| Data | Spoilt by | Spoilt | Left out | RMSE | Over the clean fit's | `robust=False` |")
    print("|---|---|---|---|---|---|---|")
    for name, (clean, truth, options) in cases.items():
        versions = {"nothing": clean, "spikes": with_spikes(clean, rng)}
        if "mask" in options:
            versions["cold edges"] = with_cold_edges(clean, options["mask"], rng)
        errors = {}
        for kind, data in versions.items():
            model = data.stpca.fit(**options)
            errors[kind] = rmse(model.fill() - truth)
            plain = rmse(data.stpca.fill(robust=False, **options) - truth)
            n_spoilt = int((abs(data - clean) > 0).sum())
            print(
                f"| {name} | {kind} | {n_spoilt:,} | {int(model.diagnostics['n_outliers']):,} "
                f"| {errors[kind]:.4g} | {errors[kind] / errors['nothing']:.3f} | {plain:.4g} |",
                flush=True,
            )


if __name__ == "__main__":
    tables = {table.__name__: table for table in (aqi36, ozone, years, outliers)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tables", nargs="*", help=f"of {', '.join(tables)}; by default all")
    if not DATA.is_dir():
        parser.error(f"no data at {DATA}; set XSTPCA_DATA")
    warnings.filterwarnings("ignore", ".*(outliers? w|no data)")
    for table in parser.parse_args().tables or tables:
        tables[table]()
        print()
