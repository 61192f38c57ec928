"""The command `demo`: the whole job on a simulated lake, scored against its truth."""

from __future__ import annotations

import importlib.util
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import xstpca
from xstpca.cli.output import check_writable, write
from xstpca.cli.result import filled_dataset
from xstpca.io.atomic import atomic_path
from xstpca.validation.metrics import Z90

_FILES = ("lake.nc", "model.nc", "filled.nc")
_PICTURES = ("fill", "components", "scores")


def demo(args: Namespace) -> None:
    folder = _folder(args)
    folder.mkdir(parents=True, exist_ok=True)
    source, saved, output = (folder / name for name in _FILES)
    for name in (*_FILES, *(f"{picture}.png" for picture in _PICTURES)):
        check_writable(folder / name, args.overwrite)
    write({source: xstpca.datasets.lake()}, zarr=False, overwrite=args.overwrite, progress=False)
    print(f"Simulated a lake with islands and clouds: {source}\n", flush=True)

    ds = xstpca.open_archive(source)
    model = ds.stpca.fit("lswt", mask="lake")
    model.save(saved, overwrite=args.overwrite)
    print(f"{model!r}\n", flush=True)
    result = filled_dataset(model, ds, args.words).compute()
    write({output: result}, zarr=False, overwrite=args.overwrite, progress=None)
    print(_score(ds.compute(), result))

    print(f"\nModel:    {saved}\nFilled:   {output}")
    if importlib.util.find_spec("matplotlib") is None:
        print('For pictures, install matplotlib: pip install "xstpca[plot]"')
    else:
        print(f"Pictures: {', '.join(map(str, _draw(model, folder, args.overwrite)))}")


def _folder(args: Namespace) -> Path:
    """The folder given, or else the first free one of xstpca-demo, xstpca-demo-2 and so on."""
    if args.output:
        return Path(args.output).expanduser()
    folder, number = Path("xstpca-demo"), 1
    while folder.exists() and not args.overwrite:
        number += 1
        folder = Path(f"xstpca-demo-{number}")
    return folder


def _score(ds: xr.Dataset, result: xr.Dataset) -> str:
    hidden = result["lswt_filled"] == 1
    error = (result["lswt"] - ds["truth"]).where(hidden)
    monthly = ds["lswt"].groupby("time.month").mean().sel(month=ds["time.month"])
    naive = (monthly.fillna(ds["lswt"].mean("time")) - ds["truth"]).where(hidden)
    # The intervals are for a new observation, so the truth is given the sensor's noise.
    noise = float((ds["lswt"] - ds["truth"]).std())
    observed = error + np.random.default_rng(0).normal(0, noise, error.shape)
    covered = (abs(observed) <= Z90 * result["lswt_std"]).sum() / hidden.sum()
    return (
        f"Filled {int(hidden.sum()):,} values under clouds. Against the truth:\n"
        f"  RMSE                               {float((error**2).mean()) ** 0.5:.3f} K\n"
        f"  RMSE of each pixel's monthly mean  {float((naive**2).mean()) ** 0.5:.3f} K\n"
        f"  new readings inside 90% intervals  {float(covered):.0%}"
    )


def _draw(model: Any, folder: Path, overwrite: bool) -> list[Path]:
    import matplotlib.pyplot as plt

    paths = [folder / f"{name}.png" for name in _PICTURES]
    for path in paths:
        figure = getattr(model.plot, path.stem)()
        with atomic_path(path, overwrite) as draft:
            figure.savefig(draft, format="png", dpi=120)
        plt.close(figure)
    return paths
