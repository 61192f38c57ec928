"""The command `demo`: the whole job on a simulated lake, scored against its truth."""

from __future__ import annotations

import importlib.util
from argparse import Namespace
from pathlib import Path

import numpy as np
import xarray as xr

import xstpca
from xstpca.cli.output import check_writable, write
from xstpca.cli.result import filled_dataset
from xstpca.io.atomic import atomic_path
from xstpca.model.model import Model
from xstpca.validation.metrics import Z90

_FILES = ("lake.nc", "model.nc", "filled.nc")
_PICTURES = ("fill", "components", "scores")


def demo(args: Namespace) -> None:
    folder = _folder(args)
    folder.mkdir(parents=True, exist_ok=True)
    lake_path, model_path, filled_path = (folder / name for name in _FILES)
    for name in (*_FILES, *(f"{picture}.png" for picture in _PICTURES)):
        check_writable(folder / name, args.overwrite)
    write({lake_path: xstpca.datasets.lake()}, zarr=False, overwrite=args.overwrite, progress=False)
    print(f"Simulated a lake with islands and clouds: {lake_path}\n", flush=True)

    ds = xstpca.open_archive(lake_path)
    model = ds.stpca.fit("lswt", mask="lake")
    model.save(model_path, overwrite=args.overwrite)
    print(f"{model!r}\n", flush=True)
    filled = filled_dataset(model, ds, args.command_line).compute()
    write({filled_path: filled}, zarr=False, overwrite=args.overwrite, progress=None)
    print(_score(ds.compute(), filled))

    print(f"\nModel:    {model_path}\nFilled:   {filled_path}")
    if importlib.util.find_spec("matplotlib") is None:
        print('For pictures, install matplotlib: pip install "xstpca[plot]"')
    else:
        pictures = _draw(model, folder, args.overwrite)
        print(f"Pictures: {', '.join(map(str, pictures))}")


def _folder(args: Namespace) -> Path:
    """The folder given, or else the first free one of xstpca-demo, xstpca-demo-2 and so on."""
    if args.output:
        return Path(args.output).expanduser()
    folder = Path("xstpca-demo")
    number = 1
    while folder.exists() and not args.overwrite:
        number += 1
        folder = Path(f"xstpca-demo-{number}")
    return folder


def _score(ds: xr.Dataset, filled: xr.Dataset) -> str:
    is_gap = filled["lswt_filled"] == 1
    error = (filled["lswt"] - ds["truth"]).where(is_gap)
    climatology = ds["lswt"].groupby("time.month").mean().sel(month=ds["time.month"])
    climatology = climatology.fillna(ds["lswt"].mean("time"))
    climatology_error = (climatology - ds["truth"]).where(is_gap)
    # The intervals are for a new observation, so the truth is given the sensor's noise.
    noise_std = float((ds["lswt"] - ds["truth"]).std())
    noisy_error = error + np.random.default_rng(0).normal(0, noise_std, error.shape)
    coverage = (abs(noisy_error) <= Z90 * filled["lswt_std"]).sum() / is_gap.sum()
    return (
        f"Filled {int(is_gap.sum()):,} values under clouds. Against the truth:\n"
        f"  RMSE                               {_rmse(error):.3f} K\n"
        f"  RMSE of each pixel's monthly mean  {_rmse(climatology_error):.3f} K\n"
        f"  new readings inside 90% intervals  {float(coverage):.0%}"
    )


def _rmse(error: xr.DataArray) -> float:
    return float((error**2).mean()) ** 0.5


def _draw(model: Model, folder: Path, overwrite: bool) -> list[Path]:
    import matplotlib.pyplot as plt

    paths = [folder / f"{name}.png" for name in _PICTURES]
    for path in paths:
        figure = getattr(model.plot, path.stem)()
        with atomic_path(path, overwrite) as draft:
            figure.savefig(draft, format="png", dpi=120)
        plt.close(figure)
    return paths
