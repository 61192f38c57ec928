"""Save one model of each kind in the current format, with the answers that it gave.

    python -m tests.saved.record

Run it when the format version rises, or a method is added. A file that exists never changes.
"""

from pathlib import Path
from unittest.mock import patch

import numpy as np
import xarray as xr

from tests import meshes
from tests.cases import CASES, case
from xstpca.geometry import tiled_maps
from xstpca.io.model_file import FORMAT_VERSION

FOLDER = Path(__file__).parent
_ON_MESHES = ("faces", "surface", "sea", "rough-floor")
KINDS = (*CASES, "rotated", "levels", "side-data", "refined", *_ON_MESHES)


def _on_mesh(kind):
    """As `case`."""
    options = {"n_modes": 2, "smoothing": 1.0}
    if kind == "surface":
        mesh, flat = meshes.fold(16, 5)
        data, _ = meshes.observed_at(mesh.nodes, flat, n_steps=10)
        return data.to_dataset(), "v", options | {"mesh": mesh}
    if kind == "sea":
        data, _, _ = meshes.sea(size=5, n_steps=8)
        return data.to_dataset(), "temp", options | {"dims": {"z": "depth"}}
    ds, _ = meshes.ugrid("face" if kind == "faces" else "node", quads=True, n=8, n_steps=12)
    if kind == "rough-floor":
        ds["h"] += 5 * np.random.default_rng(0).normal(size=ds.h.shape[1])
    return ds, "h", options


def _new_places(model, ds):
    """A few, beside those of the data."""
    if "n_node" in ds.dims:
        return xr.Dataset(coords={"x": ("site", [120.0, 610]), "y": ("site", [480.0, 90])})
    if "node" in ds.dims:
        return model.mean().isel(node=slice(3)).coords.to_dataset()
    first = {dim: slice(3) for dim in ("station", "lat") if dim in ds.dims}
    at = ds.isel(first).drop_dims("time", errors="ignore")
    return at.assign_coords(lon=at.lon + 0.01)


def fitted(kind):
    """A model, and the data that it was fitted on."""
    base = kind if kind in CASES else "fpca"
    ds, var, options = _on_mesh(kind) if kind in _ON_MESHES else case(base)
    if kind == "levels":
        ds = xr.concat([ds, ds - 1], xr.DataArray([0.0, 5.0], dims="depth", name="depth"))
    if kind == "side-data":
        ds["sigma"] = 0.1 + 0 * ds[var]
        coarse = ds[var].fillna(ds[var].mean()).coarsen(lat=2, lon=2).mean()
        options |= {"errors": "sigma", "covariates": coarse.rename("coarse")}
    if kind == "refined":
        ds[var] = ds[var] + np.random.default_rng(0).normal(size=ds[var].shape[1:])
        options = {"n_modes": 2, "smoothing": 1e6}
    model = ds.stpca.fit(var, **options)
    return model.rotate() if kind == "rotated" else model, ds


def answers(model, ds):
    """What every kind of model can be asked."""
    filled, std = model.fill(ds, return_std=True)
    predicted, predicted_std = model.predict(_new_places(model, ds), return_std=True)
    return {
        "components": model.components(),
        "scores": model.scores(),
        "mean": model.mean(),
        "ratio": model.explained_variance_ratio(),
        "reconstruction": model.reconstruct(1),
        "transformed": model.transform(ds),
        "filled": filled,
        "std": std,
        "predicted": predicted,
        "predicted_std": predicted_std,
    }


def sample(array):
    """About 40 values from all over a result, to keep the files small."""
    values = array.values.ravel()
    return values[:: 1 + values.size // 40].astype(float)


if __name__ == "__main__":
    folder = FOLDER / f"v{FORMAT_VERSION}"
    folder.mkdir(exist_ok=True)
    for kind in KINDS:
        if (folder / f"{kind}.nc").exists():
            continue
        model, ds = fitted(kind)
        most_held_bytes = 0 if kind == "refined" else tiled_maps.MOST_HELD_BYTES  # for tiles
        with patch.object(tiled_maps, "MOST_HELD_BYTES", most_held_bytes):
            model.save(folder / f"{kind}.nc")
        given = {f"answer_{k}": (f"n_{k}", sample(v)) for k, v in answers(model, ds).items()}
        compressed = {name: {"zlib": True} for name in ds.data_vars if ds[name].dtype.kind == "f"}
        ds.assign(given).to_netcdf(folder / f"{kind}.data.nc", encoding=compressed)
