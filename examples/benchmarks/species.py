"""The multi-species solvers beside literal transcriptions, as ratios within one run.

    python examples/benchmarks/species.py [--quick] [--cubes METHOD ...]

The data have 15 species with 35% missing, and BLAS has one thread. Run it from a checkout, since
the transcriptions are in tests/reference. Memory is measured in processes of their own, on Linux
or macOS.
"""

import argparse
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import dask.array as da
import numpy as np
import xarray as xr
from scipy.linalg import cholesky
from threadpoolctl import threadpool_limits

from xstpca.basis.design import SpatialDesign
from xstpca.datasets import fifteen_pollutants
from xstpca.fields.covariance import Lags, correlation
from xstpca.fields.kriging import fit_kriging
from xstpca.methods.species.proprpca_krige import proprpca_krige
from xstpca.methods.species.proprpca_spline import proprpca_spline_zero_filled
from xstpca.methods.species.smc import smc
from xstpca.methods.species.sums import table_field, table_sums

sys.path.insert(0, str(Path(__file__).parents[2]))
from tests.reference import vu

TOLERANCE = 1e-7
CUBE_METHODS = ["smc", "proprpca-spline", "predpca"]


def timed(function, repeats=1):
    """The least time of some calls, and the result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return min(times), result


def report(what, figure, detail):
    print(f"| {what} | {figure} | {detail} |", flush=True)


def network(n):
    """Centred data like the papers' first scenario at any size; positions; covariates; basis."""
    rng = np.random.default_rng(0)
    position, covariates = rng.uniform(0, 100, (n, 2)), rng.normal(size=(n, 2))
    scores = rng.normal(size=(n, 3)) * [0.6, 1.5, 2.2]
    scores[:, :2] += covariates * [2.8, 2.3]
    scores[:, 0] += 2 * np.sin(position[:, 0] / 20) * np.cos(position[:, 1] / 30)
    data = np.repeat(scores, 5, axis=1) / np.sqrt(5) + rng.normal(size=(n, 15))
    data[rng.uniform(size=data.shape) < 0.35] = np.nan
    basis = SpatialDesign.fit(position, covariates, 10)[1]
    return data - np.nanmean(data, axis=0), position, covariates, basis


def with_intercept(columns):
    return np.column_stack([np.ones(len(columns)), columns])


def compare_smc(n):
    data, position, covariates, basis = network(n)
    summing, sums = timed(lambda: table_sums(data, basis), 3)
    penalty = smc(sums, 2, center=False).low_rank.penalty
    solving, fit = timed(lambda: smc(sums, None, penalty, center=False, tolerance=TOLERANCE), 3)
    slow, literal = timed(
        lambda: vu.complete_matrix(data, penalty, with_intercept(basis), TOLERANCE)
    )
    difference = np.abs(table_field(fit.low_rank.matrix(), basis) - literal).max()
    report(
        f"smc, {n:,} rows",
        f"{slow / (summing + solving):,.0f} times faster; {slow / solving:,.0f} without the sums",
        f"sums {summing:.3f} s, solve {solving:.4f} s, literal {slow:.2f} s; "
        f"largest difference {difference:.0e}",
    )
    score = np.where(np.isnan(data), literal, data) @ fit.low_rank.components[0]
    seconds, _ = timed(lambda: fit_kriging(position, score, with_intercept(covariates)))
    report(f"kriging of one score, {n:,} stations", f"{seconds:.1f} s", "not in the row above")


def compare_spline(n):
    data, _, _, basis = network(n)
    fast, fit = timed(lambda: proprpca_spline_zero_filled(data, basis, 2, center=False), 5)
    slow, (loadings, _) = timed(
        lambda: vu.proprpca_spline(data, with_intercept(basis), 2, TOLERANCE)
    )
    difference = np.abs(np.abs(fit.components) - np.abs(loadings)).max()
    report(
        f"proprpca-spline, {n:,} stations",
        f"{slow / fast:,.0f} times faster",
        f"{fast:.4f} s, literal {slow:.2f} s; largest difference {difference:.0e}",
    )


def count_choleskys(n):
    data, position, covariates, basis = network(n)
    matrix = correlation(Lags.among(position), "exponential", 50.0) + np.eye(n)
    unit, _ = timed(lambda: cholesky(matrix, lower=True, check_finite=False), 50)
    seconds, modes = timed(lambda: proprpca_krige(data, position, covariates, basis, 2), 3)
    report(
        f"proprpca-krige, two modes, {n} stations",
        f"{seconds / unit:,.0f} Cholesky factorisations",
        f"{seconds:.2f} s, {sum(len(mode.log_likelihood) for mode in modes)} iterations",
    )


def predict_on_grid(side):
    ds = fifteen_pollutants(missing=0.35).isel(station=slice(400))
    model = ds.stpca.fit("concentration", n_modes=2, covariates=["r1", "r2"])
    r1, r2 = np.random.default_rng(0).normal(size=(2, side, side))
    axis = np.linspace(0, 99, side)
    at = xr.Dataset({"r1": (("y", "x"), r1), "r2": (("y", "x"), r2)}, {"y": axis, "x": axis})
    model.predict_scores(at, return_std=True)
    model.predict(at, return_std=True)
    return "scores and 15 species, with standard deviations"


def fit_lazy_cube(n_stations, n_days, method):
    rng, reads = np.random.default_rng(0), []
    position = rng.uniform(0, 100, (2, n_stations))
    waves = np.cos(rng.normal(scale=0.03, size=(12, 2)) @ position + rng.uniform(0, 6, (12, 1)))
    loadings = np.repeat(np.eye(3), 5, axis=1)

    def block(days):
        reads.append(len(days))
        own = np.random.default_rng(days[0])
        values = np.float32(loadings.T @ own.normal(size=(len(days), 3, 12)) @ waves)
        values += own.standard_normal(values.shape, "float32")
        values[own.random(values.shape, "float32") < 0.35] = np.nan
        return values

    days = da.arange(n_days, chunks=200)
    chunks = (days.chunks[0], 15, n_stations)
    values = days.map_blocks(block, new_axis=[1, 2], chunks=chunks, meta=np.empty((0, 0, 0), "f4"))
    coords = {"x": ("station", position[0]), "y": ("station", position[1])}
    coords["time"] = xr.date_range("1930-01-01", periods=n_days)
    cube = xr.DataArray(values, coords, ("time", "species", "station"))
    cube.stpca.fit(method=method, standardize=True)
    return f"{cube.nbytes / 1e9:.2f} GB read {sum(reads) / n_days:g} times"


def with_peak_memory(function, *arguments):
    seconds, detail = timed(lambda: function(*arguments))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak /= 1e9 if sys.platform == "darwin" else 1e9 / 1024
    return f"{peak:.2f} GB at the peak", f"{seconds:.0f} s; {detail}"


def measure_memory(what, function, *arguments):
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as process:
        report(what, *process.submit(with_peak_memory, function, *arguments).result())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes, to try the script")
    parser.add_argument("--cubes", nargs="*", default=CUBE_METHODS, choices=CUBE_METHODS)
    arguments = parser.parse_args()
    quick = arguments.quick
    print("| case | figure | detail |\n|---|---|---|")
    side, cube = (50, (30, 400)) if quick else (1000, (1000, 34_000))
    # These come first because a child starts with its parent's peak.
    measure_memory(f"prediction at {side**2:,} points", predict_on_grid, side)
    for method in arguments.cubes:
        measure_memory(f"{method}, lazy station cube", fit_lazy_cube, *cube, method)
    with threadpool_limits(1):
        compare_smc(3000 if quick else 100_000)
        compare_spline(200 if quick else 1000)
        count_choleskys(100 if quick else 400)


if __name__ == "__main__":
    main()
