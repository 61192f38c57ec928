"""Accuracy on surfaces, volumes, a model's mesh and satellite bins; and the cost of a large mesh.

    python examples/benchmarks/on_meshes.py FOLDER
    python examples/benchmarks/on_meshes.py FOLDER --rows real simulated

The large mesh and a grid of the same size are generated in FOLDER once: 0.9 GB. Needs Linux.
"""

import argparse
import json
import resource
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import netCDF4
import numpy as np
import xarray as xr
from holdouts import DATA, Holdout
from scipy.ndimage import map_coordinates

import xstpca

sys.path.append(str(Path(__file__).parents[2]))
from tests import meshes  # the simulations

SIDE = 1000
N_STEPS = 100
N_REPLICATES = 5
REAL = {
    "San Diego Bay, patches": Holdout("san_diego_bay", "depth", "patches"),
    "Newfoundland (log10), cloud": Holdout("newfoundland_chl_bins", "chl", "cloud", None, "log10"),
}


def real(_):
    yield "Data, hold-out", "RMSE", "`expected_rmse`", "90% coverage", "Unfilled"
    for name, holdout in REAL.items():
        ds = xr.load_dataset(DATA / "meshes" / f"{holdout.file}.nc")
        hidden = xr.load_dataset(DATA / "holdouts" / f"{holdout.file}.nc")[holdout.hidden] > 0
        values = ds[holdout.var]
        seen = ds.assign({holdout.var: values.where(~hidden)})
        options = {"mask": values.notnull().any("time"), "pretransform": holdout.pretransform}
        model = seen.stpca.fit(holdout.var, **options)
        found = holdout.score(values.where(hidden), *model.fill(return_std=True))
        promised = model.diagnostics["expected_rmse"].item()
        errors = f"{found['rmse']:.4f}", f"{promised:.4f}", f"{found['coverage']:.1%}"
        yield name, *errors, str(found["unfilled"])


def _against_dineof(mesh, positions, noise, n_modes, local, seed):
    data, signal = meshes.observed_at(mesh.nodes, positions, 50, noise=noise, seed=seed)
    ours = data.stpca.fit(method="fpca", mesh=mesh, n_modes=n_modes, local=local)
    dineof = data.stpca.fit(method="dineof", n_modes=n_modes, local=False)
    return [meshes.rmse(model.reconstruct(), signal) for model in (ours, dineof)]


def _against_levels(seed):
    data, truth, _ = meshes.sea(seed=seed)
    gaps = (data.isnull() & truth.notnull()).values
    fills = data.stpca.fill(dims={"z": "depth"}), data.stpca.fill()
    gaps &= fills[1].notnull().values
    return [meshes.rmse(filled, truth, gaps) for filled in fills]


def simulated(_):
    file = xr.load_dataset(DATA / "fdapde" / "ball_mesh.nc")
    ball = xstpca.Mesh(file.nodes.values, file.tetrahedra.values)
    unit = (ball.nodes - ball.nodes.min(axis=0)) / np.ptp(ball.nodes, axis=0)
    domains = {"a folded sheet": meshes.fold(), "a ball": (ball, unit)}
    fits = {
        "default `fpca`": ("auto", True),
        "the paper's fpca, three modes": (3, False),
    }
    trials = {
        (f"{name}, noise {noise}", f"{fit}; `dineof`"): partial(
            _against_dineof, *at, noise, *options
        )
        for name, at in domains.items()
        for noise in (0.3, 1.0)
        for fit, options in fits.items()
    }
    trials["a sea in seven levels", "together; level by level"] = _against_levels
    yield "Domain", "Ours; the rival", "RMSE", "The rival's", "Ratio"
    for names, trial in trials.items():
        ours, theirs = np.mean([trial(seed) for seed in range(N_REPLICATES)], axis=0)
        yield *names, f"{ours:.4f}", f"{theirs:.4f}", f"{ours / theirs:.3f}"


def _field(rng, n_knots, unit):
    knots = rng.standard_normal((n_knots + 1, n_knots + 1), "float32")
    return map_coordinates(knots, n_knots * unit.T[::-1], order=1, mode="nearest")


def _steps(unit):
    """Three patterns, weather and half cloud, at positions in the unit square: truth and gaps."""
    rng = np.random.default_rng(17)
    patterns = np.stack([_field(rng, n_knots, unit) for n_knots in (3, 7, 20)])
    for _ in range(N_STEPS):
        truth = 15 + rng.standard_normal(3, "float32") @ patterns + 0.3 * _field(rng, 100, unit)
        yield truth, _field(rng, 25, unit) > 0


def _positions(kind):
    """The nodes are those of the grid, moved by up to a third of a pixel, and in no order."""
    unit, _, triangles = meshes.sheet(SIDE, SIDE)
    if kind == "grid":
        return unit, None
    rng = np.random.default_rng(0)
    order = rng.permutation(len(unit))
    moved = unit + rng.uniform(-1, 1, unit.shape) / (3 * SIDE)
    return moved[order], np.argsort(order).astype("int32")[triangles]


def _write(path, kind):
    unit, triangles = _positions(kind)
    metres = 1e5 * unit
    ds = xr.Dataset(coords={"y": metres[::SIDE, 1], "x": metres[:SIDE, 0]})
    if kind == "mesh":
        ds = meshes.ugrid()[0][["mesh"]].assign(
            east=("node", metres[:, 0]),
            north=("node", metres[:, 1]),
            corners=(("face", "corner"), triangles, {"start_index": 0}),
        )
    draft = path.with_suffix(".part")
    ds.assign_coords(time=xr.date_range("2020-01-01", periods=N_STEPS)).to_netcdf(draft)
    with netCDF4.Dataset(draft, "a") as file:
        dims = ("time", "node") if kind == "mesh" else ("time", "y", "x")
        variable = file.createVariable("v", "f4", dims, fill_value=np.nan)
        for step, (truth, is_cloudy) in enumerate(_steps(unit)):
            variable[step] = np.where(is_cloudy, np.nan, truth).reshape(variable.shape[1:])
    draft.rename(path)


def _fit_and_fill(path):
    """In a process of its own, for the peak of its memory."""
    start = time.perf_counter()
    model = xr.open_dataset(path, chunks={"time": 1}).stpca.fit("v")
    fitted = time.perf_counter()
    filled, std = model.fill(return_std=True)
    xr.Dataset({"v": filled, "std": std}).to_netcdf(Path(path).with_name("filled.nc"))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    print(json.dumps([fitted - start, time.perf_counter() - fitted, peak]))


def large(folder):
    yield "A million places", "Fit", "Fill", "Against the grid", "Peak memory", "RMSE", "Coverage"
    totals = {}
    for kind in ("grid", "mesh"):
        path = folder / f"{kind}.nc"
        if not path.exists():
            subprocess.run([sys.executable, __file__, "--write", path, kind], check=True)
        child = [sys.executable, __file__, "--fit-and-fill", path]
        fit, fill, peak = json.loads(subprocess.check_output(child))
        totals[kind] = fit + fill
        truth, is_cloudy = next(_steps(_positions(kind)[0]))
        with xr.open_dataset(folder / "filled.nc") as output:
            error = (output.v[0].values.ravel() - truth)[is_cloudy]
            coverage = np.mean(abs(error) < 1.645 * output["std"][0].values.ravel()[is_cloudy])
        cost = f"{fit:.1f} s", f"{fill:.1f} s", f"{totals[kind] / totals['grid']:.2f} ×"
        yield kind, *cost, f"{peak:.2f} GB", f"{meshes.rmse(error, 0):.4f}", f"{coverage:.1%}"


ROWS = {rows.__name__: rows for rows in (large, real, simulated)}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="where the large data are, or will be generated")
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=ROWS)
    args = parser.parse_args()
    args.folder.mkdir(parents=True, exist_ok=True)
    for name in args.rows:
        for k, row in enumerate(ROWS[name](args.folder)):
            print("|", " | ".join(row), "|", flush=True)
            if k == 0:
                print("|---" * len(row) + "|")
        print()


if __name__ == "__main__":
    if sys.argv[1:2] == ["--write"]:
        _write(Path(sys.argv[2]), sys.argv[3])
    elif sys.argv[1:2] == ["--fit-and-fill"]:
        _fit_and_fill(sys.argv[2])
    else:
        main()
