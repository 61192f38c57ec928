"""The cost of `method="fts"`, as ratios in one run.

    python examples/benchmarks/fts.py [--quick] [--lazy STATIONS]

A whole fit at the size of King et al. (2018), 326 stations by 13 years, is timed against one
evaluation of the dense likelihood of one mode's scores, and then with ten times the stations and
ten times the years. With --lazy it fits a lazy daily cube instead, and reports the peak memory.
"""

import argparse
import resource
import sys
import time

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from scipy.linalg import cho_factor, cho_solve
from scipy.spatial.distance import cdist
from threadpoolctl import threadpool_limits

import xstpca


def seconds(function, repeats=1):
    """The least CPU time of some calls."""
    found = []
    for _ in range(repeats):
        start = time.process_time()
        function()
        found.append(time.process_time() - start)
    return min(found)


def dense_likelihood(scores, position):
    """Equation 4 as it stands, with one row for each station and year."""
    n_stations, n_years = scores.shape
    station = np.repeat(np.arange(n_stations), n_years)
    t = np.tile(np.arange(1, n_years + 1) / n_years, n_stations)
    squared, pairs = cdist(position, position, "sqeuclidean"), np.ix_(station, station)
    # The floor keeps subnormal numbers out, which would slow the dense factorisation unfairly.
    intercept, slope = (np.exp(-np.minimum(squared / own**2, 100)) for own in (150, 450))
    matrix = 0.07 * intercept[pairs] + 0.03 * np.outer(t, t) * slope[pairs]
    matrix[np.diag_indices(len(t))] += 0.01
    factor = cho_factor(matrix, overwrite_a=True, check_finite=False)
    fit = scores.ravel() @ cho_solve(factor, scores.ravel(), check_finite=False)
    return -np.log(np.diag(factor[0])).sum() - (fit + len(t) * np.log(2 * np.pi)) / 2


def fit_seconds(n_stations, n_years):
    data = xstpca.datasets.king_network(n_stations, n_years, missing=0)["value"]
    return [seconds(lambda own=local: data.stpca.fit(local=own)) for local in (False, True)]


def against_dense(n_stations, n_years):
    xstpca.datasets.king_network(20, 3).stpca.fit("value")  # compiles the kernels
    network = xstpca.datasets.king_network(n_stations, n_years, missing=0)
    scores = network["signal"].groupby("time.year").mean().transpose("station", "year").values
    position = np.column_stack([network["x"], network["y"]])
    dense = seconds(lambda: dense_likelihood(scores - scores.mean(), position), 3)
    print(f"one dense likelihood, {n_stations} stations x {n_years} years: {dense:.2f} s")
    print(f"{'stations':>8} {'years':>6} {'local':>6} {'seconds':>8} {'dense':>7} {'growth':>7}")
    first = None
    for size in (n_stations, n_years), (10 * n_stations, n_years), (n_stations, 10 * n_years):
        found = fit_seconds(*size)
        first = first or found
        for local, own, base in zip((False, True), found, first, strict=True):
            ratios = f"{own / dense:7.1f} {own / base:7.1f}"
            print(f"{size[0]:8} {size[1]:6} {local!s:>6} {own:8.2f} {ratios}")


def lazy_cube(n_stations, n_years):
    """Daily float32 values, a third of them missing, made a few days at a time."""
    dates = pd.date_range("2003-01-01", f"{2002 + n_years}-12-31")
    x, y = np.random.default_rng(0).uniform(0, 3000, (2, n_stations))

    def block(days):
        rng, angle = np.random.default_rng(days[0]), 2 * np.pi * days[:, None] / 365.25
        values = np.cos(angle) * (1 + np.sin(y / 300) / 2) + np.sin(x / 400) * (1 - angle / 200)
        values += rng.normal(0, 0.3, values.shape)
        return np.where(rng.random(values.shape) < 1 / 3, np.nan, values).astype(np.float32)

    days = da.arange(len(dates), chunks=max(1, 3_000_000 // n_stations))
    values = days.map_blocks(
        block, new_axis=1, chunks=(*days.chunks, n_stations), meta=np.float32([[]])
    )
    coords = {"time": dates, "x": ("station", x), "y": ("station", y)}
    return xr.DataArray(values, coords, ("time", "station"), "value")


def out_of_core(n_stations, n_years):
    data, start = lazy_cube(n_stations, n_years), time.perf_counter()
    model = data.stpca.fit(method="fts")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    print(
        f"{data.nbytes / 1e9:.2f} GB, {n_stations} stations: {model.params['n_modes']} modes in "
        f"{time.perf_counter() - start:.0f} s, peak memory {peak / 1e9:.2f} GB"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="small sizes, to try the script")
    parser.add_argument("--lazy", type=int, metavar="STATIONS", help="100000 make 2.2 GB")
    arguments = parser.parse_args()
    if arguments.lazy:
        out_of_core(arguments.lazy, 3 if arguments.quick else 15)
        return
    with threadpool_limits(1):
        against_dense(*((30, 3) if arguments.quick else (326, 13)))


if __name__ == "__main__":
    main()
