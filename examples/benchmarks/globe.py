"""Patterns, time and memory on daily files of the whole globe, as ratios within one run.

    python examples/benchmarks/globe.py FOLDER
    python examples/benchmarks/globe.py FOLDER --rows commands workers

The globes are generated in FOLDER once: 1 GB, and up to 8 GB more while a result is written. Each
has four patterns with random daily weights, weather that lasts about ten days, a fifth of land,
and clouds over half of the rest. Each measurement has a process of its own. Needs Linux.
"""

import argparse
import json
import resource
import shutil
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path

import netCDF4
import numpy as np
import xarray as xr

N_DAYS = 32
PATTERN_KM = (3300, 1700, 500, 220)
WEATHER_KM, CLOUD_KM, CONTINENT_KM, COAST_KM = 74, 370, 2500, 330
POLE_TO_POLE_KM = 20_000
# The rows of the grids with pixels of 18, 9 and 4.6 km.
COARSE, MEDIUM, FINE = 1080, 2160, 4320
CHECKED_DAY = N_DAYS // 2


def knots(rng, km, *leading):
    n_rows = round(POLE_TO_POLE_KM / km)
    return rng.standard_normal((*leading, n_rows, 2 * n_rows), "float32")


def bilinear(values, n_rows):
    """From the knots to a grid of ``n_rows``."""
    for axis, size in enumerate((n_rows, 2 * n_rows)):
        position = np.linspace(0, values.shape[axis] - 1, size, dtype="float32")
        before = position.astype(int).clip(max=values.shape[axis] - 2)
        share = np.expand_dims(position - np.float32(before), 1 - axis)
        values = (1 - share) * values.take(before, axis) + share * values.take(before + 1, axis)
    return values


@cache
def scene(n_rows):
    """The patterns and the land on the grid; each day's weights, and its weather and clouds."""
    rng = np.random.default_rng(16)
    patterns = np.stack([bilinear(knots(rng, km), n_rows) for km in PATTERN_KM])
    height = bilinear(knots(rng, CONTINENT_KM), n_rows)
    height += 0.3 * bilinear(knots(rng, COAST_KM), n_rows)
    weather = knots(rng, WEATHER_KM, N_DAYS)
    for day in range(1, N_DAYS):
        weather[day] = 0.9 * weather[day - 1] + (1 - 0.9**2) ** 0.5 * weather[day]
    weights = rng.standard_normal((N_DAYS, len(patterns)), "float32")
    land = height > np.quantile(height[::8, ::8], 0.8)
    return patterns, land, weights, weather, knots(rng, CLOUD_KM, N_DAYS)


def truth_and_clouds(n_rows, day):
    patterns, land, weights, weather, clouds = scene(n_rows)
    sst = 15 + np.tensordot(weights[day], patterns, 1) + 0.3 * bilinear(weather[day], n_rows)
    return np.where(land, np.nan, sst.round(2)), bilinear(clouds[day], n_rows) > 0


def write_day(folder, n_rows, day):
    sst, is_cloudy = truth_and_clouds(n_rows, day)
    centres = (np.arange(2 * n_rows) + 0.5) * 180 / n_rows
    axes = {"time": [day], "lat": 90 - centres[:n_rows], "lon": centres - 180}
    draft = folder / f"{day:02}.part"
    with netCDF4.Dataset(draft, "w") as file:
        for dim, labels in axes.items():
            file.createDimension(dim, len(labels))
            file.createVariable(dim, "f8", dim)[:] = labels
        file["time"].units = "days since 2020-01-01"
        storage = {"zlib": True, "complevel": 1, "chunksizes": (1, 540, 1080)}
        variable = file.createVariable("sst", "f4", tuple(axes), fill_value=np.nan, **storage)
        variable[0] = np.where(is_cloudy, np.nan, sst)
    draft.rename(draft.with_suffix(".nc"))


def globe(root, n_rows):
    """The files, generated where they are not there yet, and read once into the system's cache."""
    folder = root / f"globe-{n_rows}"
    folder.mkdir(parents=True, exist_ok=True)
    paths = [folder / f"{day:02}.nc" for day in range(N_DAYS)]
    with ProcessPoolExecutor() as pool:
        absent = [day for day, path in enumerate(paths) if not path.exists()]
        list(pool.map(partial(write_day, folder, n_rows), absent))
    for path in paths:
        path.read_bytes()
    return [str(path) for path in paths]


def mean(paths):
    xr.open_mfdataset(paths).sst.mean().compute()


def copy(paths, target):
    for path in paths:
        xr.load_dataset(path).to_netcdf(target)


def command(*words):
    from xstpca.cli import main

    if main([*words, "--overwrite"] if "--per-file" not in words else list(words)):
        sys.exit(1)


def spanned_shares(model, n_rows):
    """Of each true pattern's variance, at every third pixel; and the explained variance."""
    import xstpca

    model = xstpca.load(model)
    components = model.components()[:, ::3, ::3].values
    is_sea = np.isfinite(components[0])
    patterns = scene(n_rows)[0][:, ::3, ::3][:, is_sea].T.astype(float)
    _, left_over, *_ = np.linalg.lstsq(components[:, is_sea].T.astype(float), patterns)
    shares = 1 - left_over / (patterns**2).sum(axis=0)
    return {"shares": shares.tolist(), "explained": float(model.explained_variance_ratio().sum())}


def errors(output, n_rows):
    """Under one day's clouds."""
    truth, is_cloudy = truth_and_clouds(n_rows, CHECKED_DAY)
    day = xr.open_dataset(output, chunks={}).isel(time=CHECKED_DAY).load()
    is_filled = is_cloudy & np.isfinite(truth) & np.isfinite(day.sst.values)
    error = (day.sst.values - truth)[is_filled].astype(float)
    coverage = np.mean(abs(error) < 1.645 * day.sst_std.values[is_filled])
    return {"rmse": np.mean(error**2) ** 0.5, "coverage": coverage}


JOBS = {job.__name__: job for job in (mean, copy, command, spanned_shares, errors)}


def run_job(name, *arguments):
    """In this process. Its children are the workers of any cluster."""
    start = time.perf_counter()
    figures = JOBS[name](*arguments) or {}
    seconds = time.perf_counter() - start
    own, workers = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    own_cpu, workers_cpu = (usage.ru_utime + usage.ru_stime for usage in (own, workers))
    memory = {"GB": own.ru_maxrss * 1024 / 1e9, "worker GB": workers.ru_maxrss * 1024 / 1e9}
    return memory | {"seconds": seconds, "cpu": own_cpu, "workers' cpu": workers_cpu} | figures


def measure(name, *arguments):
    order = json.dumps([name, *arguments], default=str)
    child = [sys.executable, __file__, "--child"]
    reply = subprocess.run(child, input=order, text=True, stdout=subprocess.PIPE, check=True)
    return json.loads(reply.stdout.splitlines()[-1])


def ratio(ours, theirs):
    seconds = ours["seconds"], theirs["seconds"]
    return "{:.1f} s / {:.1f} s".format(*seconds), f"{seconds[0] / seconds[1]:.2f} ×"


def fit_and_fill(root, paths, output, *flags):
    model = root / "model.nc"
    fit = measure("command", "fit", *paths, "-o", model, *flags)
    return fit, measure("command", "fill", *paths, "--model", model, "-o", output, *flags)


def accuracy(root, output, n_rows):
    patterns = measure("spanned_shares", root / "model.nc", n_rows)
    shares = ", ".join(f"{share:.1%}" for share in patterns["shares"])
    yield "share of each pattern that the components span", "", shares
    yield "explained variance", "", f"{patterns['explained']:.1%}"
    fill = measure("errors", output, n_rows)
    yield "RMSE under the clouds; 90% coverage", "", f"{fill['rmse']:.4f}; {fill['coverage']:.1%}"


def commands(root):
    """At 9 km, on threads. Each reference is the mean of a run before and a run after."""
    paths = globe(root, MEDIUM)
    output = root / "filled.nc"

    def references():
        return measure("mean", paths)["seconds"], measure("copy", paths, root / "copy.nc")[
            "seconds"
        ]

    before = references()
    fit, fill = fit_and_fill(root, paths, output)
    of_mean, of_copy = ({"seconds": s} for s in np.mean([before, references()], axis=0))
    yield from accuracy(root, output, MEDIUM)
    yield "`xstpca fit` against xarray's mean", *ratio(fit, of_mean)
    yield "`xstpca fill --model` against loading and writing each file", *ratio(fill, of_copy)
    yield "peak memory of the fit, and of the fill", "", f"{fit['GB']:.2f} GB, {fill['GB']:.2f} GB"
    sizes = output.stat().st_size / 1e6, sum(Path(path).stat().st_size for path in paths) / 1e6
    yield (
        "output against input",
        "{:.0f} MB / {:.0f} MB".format(*sizes),
        f"{np.divide(*sizes):.1f} ×",
    )


def workers(root):
    """At 18 km. The times include starting the cluster."""
    paths = globe(root, COARSE)
    output = root / "filled.zarr"
    two, one = (fit_and_fill(root, paths, output, "--workers", str(n)) for n in (2, 1))
    yield "18 km, one worker against two: `fit`", *ratio(one[0], two[0])
    yield "the same: `fill` to Zarr", *ratio(one[1], two[1])


def growth(root):
    """At 18 km: all days but the last, and then that one."""
    paths = globe(root, COARSE)
    model = root / "model-of-growth.nc"
    measure("command", "fit", *paths, "-o", model)
    shutil.rmtree(root / "daily", ignore_errors=True)
    flags = "--model", model, "-o", root / "daily", "--per-file"
    first, next_day = (measure("command", "fill", *known, *flags) for known in (paths[:-1], paths))
    yield "18 km, `--per-file`: a 32nd day against the 31 before", *ratio(next_day, first)


def large(root):
    """At 4.6 km, on two workers of 2 GB. The client's process also holds the scheduler."""
    paths = globe(root, FINE)
    output = root / "filled.nc"
    runs = fit_and_fill(root, paths, output, "--workers", "2", "--memory-limit", "2GB")
    for name, run in zip(("fit", "fill"), runs, strict=True):
        memory = f"client {run['GB']:.2f} GB, a worker {run['worker GB']:.2f} GB"
        yield f"4.6 km, two workers of 2 GB: `{name}`", f"{run['seconds']:.0f} s", memory
        total = run["cpu"] + run["workers' cpu"]
        seconds = f"{run['cpu']:.0f} s / {total:.0f} s"
        yield "the client's share of its CPU time", seconds, f"{run['cpu'] / total:.1%}"
    yield from accuracy(root, output, FINE)


ROWS = {rows.__name__: rows for rows in (commands, workers, growth, large)}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="where the globes are, or will be generated")
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=ROWS)
    args = parser.parse_args()
    args.folder.mkdir(parents=True, exist_ok=True)
    measure("command", "demo", "-o", args.folder / "demo")  # compiles, which is done once
    print("| | Measured | Result |\n|---|---|---|")
    for name in args.rows:
        for row in ROWS[name](args.folder):
            print("|", " | ".join(row), "|", flush=True)


if __name__ == "__main__":
    if sys.argv[1:] == ["--child"]:
        print(json.dumps(run_job(*json.load(sys.stdin))))
    else:
        main()
