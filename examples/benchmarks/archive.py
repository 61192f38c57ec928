"""Time and memory on an archive of daily files, as ratios within one run.

    python examples/benchmarks/archive.py FOLDER                 # 1,000 x 1,000 x 1,000 days
    python examples/benchmarks/archive.py FOLDER --rows fixed fill
    python examples/benchmarks/archive.py FOLDER --size 60 --days 100

The archives are generated in FOLDER once (about 7 GB at full size, and 6 GB more while a result
is written). Each measurement has a process of its own, and times leave out opening the files.
The mean and the copy read through `xarray.open_mfdataset`. Needs Linux or macOS.
"""

import argparse
import json
import resource
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from functools import cache, partial
from pathlib import Path

import netCDF4
import numpy as np
import xarray as xr
from scipy import ndimage

FIXED = {"n_modes": 10, "smoothing": 1.0, "period": None, "local": False}
N_SPECIES, STEPS_IN_FILE = 24, 200


def smooth_noise(rng, size, width):
    """A periodic field of unit variance, so that it can drift without a seam."""
    spectrum = ndimage.fourier_gaussian(np.fft.rfft2(rng.normal(size=(size, size))), width, size)
    field = np.fft.irfft2(spectrum, (size, size))
    return np.float32((field - field.mean()) / field.std())


@cache
def scenery(size):
    """What all days share: patterns and their weights, eddies, two cloud decks and the land."""
    rng = np.random.default_rng(0)
    patterns = np.stack([smooth_noise(rng, size, size / (8 + 2 * k)) for k in range(12)])
    weights = ndimage.gaussian_filter1d(rng.normal(size=(20_000, 12)), 8, axis=0)
    weights *= 0.8 ** np.arange(12) / weights.std(axis=0)
    eddies, low, high = (smooth_noise(rng, size, size / n) for n in (100, 25, 120))
    east = np.linspace(0, 1, size)
    land = east + 0.05 * smooth_noise(rng, size, size / 30) > 0.88
    return patterns, np.float32(weights), eddies, low, high, land


def write_day(path, day, size, gaps):
    patterns, weights, eddies, low, high, land = scenery(size)

    def drifted(field, north, east):
        return np.roll(field, (int(north * size * day), int(east * size * day)), (0, 1))

    north = np.linspace(0, 1, size, dtype="float32")[:, None]
    sst = np.tensordot(weights[day], patterns, 1) + 0.25 * drifted(eddies, 0.001, 0.002)
    sst += 293 - 6 * north + (2 + north) * np.float32(np.cos(2 * np.pi * day / 365.25))
    sst += 0.1 * np.random.default_rng(day).standard_normal(sst.shape, "float32")
    if gaps:
        sst[land | (drifted(low, 0.031, 0.083) + 0.4 * drifted(high, -0.047, 0.11) > 0)] = np.nan
    axes = {"lat": 30 + 10 * north[:, 0], "lon": -30 + 12 * north[:, 0]}
    write_file(path, "sst", sst[None], {"time": [day], **axes}, {})


def write_stations(path, number, size):
    """Six-hourly values of all species, with outages."""
    rng = np.random.default_rng(0)
    lat, lon = rng.uniform(35, 45, size), rng.uniform(-100, -80, size)
    maps = np.float32([np.sin(lat / 2), np.cos(lon / 3), np.sin(lat / 3 + lon / 4)])
    loadings = np.float32(rng.normal(size=(3, N_SPECIES)))
    days = (number * STEPS_IN_FILE + np.arange(STEPS_IN_FILE)) / 4
    rng = np.random.default_rng([1, number])
    weights = 1 + np.cos(2 * np.pi * days[:, None] / 365.25 + [0, 1, 2])
    weights += 0.3 * rng.normal(size=weights.shape)
    values = 10 + np.einsum("tk,ks,kp->tsp", np.float32(weights), loadings, maps, optimize=True)
    values += 0.3 * rng.standard_normal(values.shape, "float32")
    values[np.repeat(rng.random((STEPS_IN_FILE // 8, N_SPECIES, size)) < 0.3, 8, axis=0)] = np.nan
    axes = {"time": days, "species": np.arange(N_SPECIES), "station": np.arange(size)}
    write_file(path, "concentration", values, axes, {"lat": lat, "lon": lon})


def write_file(path, name, values, axes, positions):
    draft = path.with_suffix(".part")
    with netCDF4.Dataset(draft, "w") as file:
        for dim, labels in axes.items():
            file.createDimension(dim, len(labels))
            file.createVariable(dim, "f8", dim)[:] = labels
        for position, degrees in positions.items():
            file.createVariable(position, "f8", "station")[:] = degrees
        file["time"].units = "days since 2015-01-01"
        options = {"zlib": True, "complevel": 1, "fill_value": np.nan, "chunksizes": values.shape}
        file.createVariable(name, "f4", tuple(axes), **options)[:] = values
    draft.rename(path)


def archive(args, kind):
    """The files of one archive, generated where they are not there yet."""
    folder = args.folder / f"{kind}-{args.size}"
    folder.mkdir(parents=True, exist_ok=True)
    count, write = args.days, partial(write_day, size=args.size, gaps=kind == "cloudy")
    if kind == "stations":
        count, write = (
            max(1, 22 * args.days // STEPS_IN_FILE),
            partial(write_stations, size=args.size),
        )
    paths = [folder / f"{k:05}.nc" for k in range(count)]
    if absent := [k for k, path in enumerate(paths) if not path.exists()]:
        print(f"Generating {len(absent)} files in {folder}", file=sys.stderr)
        with ProcessPoolExecutor() as pool:
            list(pool.map(write, [paths[k] for k in absent], absent, chunksize=8))
    return paths


def run_job(job, paths, workers, output):
    """Do one job in this process, and return its times and this process's peak memory."""
    from distributed import Client

    import xstpca
    from xstpca.cli.output import write
    from xstpca.cli.result import filled_dataset

    figures = {}
    is_reference = job in ("mean", "copy")
    ds = xr.open_mfdataset(paths) if is_reference else xstpca.open_archive(paths)
    local = {"threads_per_worker": 1, "memory_limit": "1.5GB", "dashboard_address": "127.0.0.1:0"}
    if job == "xeofs":
        from xeofs.single import EOF
    with Client(n_workers=workers, **local) if workers else nullcontext():
        start = time.perf_counter()
        if job in ("mean", "own mean"):
            ds.sst.mean().compute()
        elif job == "copy":
            storage = {"zlib": True, "complevel": 1, "chunksizes": (1, *ds.sst.shape[1:])}
            ds.to_netcdf(output, encoding={"sst": storage})
        elif job == "xeofs":
            EOF(n_modes=10, compute=False, check_nans=False).fit(ds.sst, "time").compute()
        elif job in ("smc", "fts"):
            model = ds.stpca.fit(method=job)
            figures["fit"] = time.perf_counter() - start
            model.fill().mean().compute()
        else:
            model = ds.stpca.fit(**(FIXED if job == "fixed" else {}))
            figures["fit"] = time.perf_counter() - start
        if job == "fill":  # what `xstpca fill` writes: values, std and flag
            result = filled_dataset(model, ds, ["fill"])
            write({Path(output): result}, zarr=False, overwrite=True, progress=False)
        figures["seconds"] = time.perf_counter() - start
    Path(output).unlink(missing_ok=True)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return figures | {"GB": peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)}


class Bench:
    """The rows of the table. A measurement that several need is made once."""

    def __init__(self, args):
        self.args, self.done = args, {}

    def measure(self, job, kind="cloudy", days=None, workers=0):
        key = job, kind, days, workers
        if key not in self.done:
            paths = [str(path) for path in archive(self.args, kind)[:days]]
            for path in paths:  # both sides of a ratio find the files in the system's cache
                Path(path).read_bytes()
            order = json.dumps([job, paths, workers, str(self.args.folder / "result.nc")])
            child = [sys.executable, __file__, "--child"]
            reply = subprocess.run(
                child, input=order, text=True, stdout=subprocess.PIPE, check=True
            )
            self.done[key] = json.loads(reply.stdout.splitlines()[-1])
            print(key, self.done[key], file=sys.stderr)
        return self.done[key]

    def fixed(self):
        times = self.measure("fixed")["seconds"], self.measure("mean")["seconds"]
        yield "`fit`, fixed settings, `local=False`, against the mean", *ratio(*times)

    def fit(self):
        times = self.measure("fill" if "fill" in self.args.rows else "fit"), self.measure("mean")
        yield "default `fit` against the mean", *ratio(times[0]["fit"], times[1]["seconds"])
        seconds = times[0]["fit"], self.measure("own mean")["seconds"]
        yield "the same, with the mean read by `open_archive`", *ratio(*seconds)

    def fill(self):
        times = self.measure("fill")["seconds"], self.measure("copy")["seconds"]
        yield "default fit and `fill` to NetCDF against a copy", *ratio(*times)

    def memory(self):
        yield "peak memory of that, threaded", "", f"{self.measure('fill')['GB']:.2f} GB"

    def scaling(self):
        short, full = self.measure("fill", days=self.args.days // 10), self.measure("fill")
        yield "ten times the days: time", *ratio(full["seconds"], short["seconds"])
        yield "ten times the days: memory", *ratio(full["GB"], short["GB"], "GB")

    def workers(self):
        two, one = (self.measure("fixed", workers=n)["seconds"] for n in (2, 1))
        yield "one worker against two: `fit`, fixed settings", *ratio(one, two)

    def cluster(self):
        two, one = (self.measure("fill", workers=n) for n in (2, 1))
        yield "fit and `fill` on two workers of 1.5 GB", f"{two['seconds']:.1f} s", "finishes"
        yield "one worker against two: default `fit`", *ratio(one["fit"], two["fit"])
        yield "the same, with `fill`", *ratio(one["seconds"], two["seconds"])

    def xeofs(self):
        times = (self.measure(job, "complete")["seconds"] for job in ("fixed", "xeofs"))
        yield "`fit` against xeofs, no gaps, ten modes", *ratio(*times)

    def stations(self):
        for method in ("smc", "fts"):
            own = self.measure(method, "stations")
            times = f"fit {own['fit']:.1f} s, with `fill` {own['seconds']:.1f} s"
            yield f"`{method}` on a lazy station cube", times, f"{own['GB']:.2f} GB"


ROWS = ("fixed", "fit", "fill", "memory", "scaling", "workers", "cluster", "xeofs", "stations")


def ratio(ours, theirs, unit="s"):
    return f"{ours:.2f} {unit} / {theirs:.2f} {unit}", f"{ours / theirs:.2f} ×"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="where the archives are, or will be generated")
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=ROWS)
    parser.add_argument("--size", type=int, default=1000, help="pixels a side; also stations")
    parser.add_argument("--days", type=int, default=1000, help="stations get 22 times the steps")
    args = parser.parse_args()
    bench = Bench(args)
    bench.measure("fit", days=12)  # compiles the kernels, which happens once after installing
    print("| | Measured | Result |\n|---|---|---|")
    for name in args.rows:
        try:
            for row in getattr(bench, name)():
                print("|", " | ".join(row), "|", flush=True)
        except subprocess.CalledProcessError as error:
            print(f"| {name} | | failed with status {error.returncode} |", flush=True)


if __name__ == "__main__":
    if sys.argv[1:] == ["--child"]:
        print(json.dumps(run_job(*json.load(sys.stdin))))
    else:
        main()
