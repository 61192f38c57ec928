"""The plain low-rank methods on four satellite cubes, scored on fixed hold-out masks.

    python examples/lowrank_holdouts.py [DATA_FOLDER]

The folder holds cubes/ and holdouts/. By default it is $XSTPCA_DATA, or ../shared/data.
"""

import argparse
import os
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import xstpca  # noqa: F401  (registers .stpca)

# File, variable, domain, hold-out mask, and the RMSE of the Fortran DINEOF on it.
CASES = [
    ("lake_victoria", "lswt", "lake", "random", 0.354),
    ("lake_victoria", "lswt", "lake", "cloud", 0.341),
    ("alboran_sst_daily", "sst", "sea_mask", "cloud", 0.624),
    ("oahu_chl_monthly", "chl", None, "cloud", 0.150),
    ("atacama_ndvi_8day", "ndvi", None, "cloud", 0.0222),
]
FITS = {
    "dineof": {"method": "dineof"},
    "dineof, random folds": {"method": "dineof", "validation": "random"},
    **{method: {"method": method} for method in ("ippca", "ppca", "softimpute")},
}


def errors(folder: Path, file: str, name: str, domain: str | None, holdout: str) -> dict:
    ds = xr.load_dataset(folder / "cubes" / f"{file}.nc")
    hidden = xr.load_dataset(folder / "holdouts" / f"{file}.nc")[holdout] == 1
    truth = np.log10(ds[name]) if name == "chl" else ds[name]
    ds[name] = truth.where(~hidden)
    fills = {
        label: ds.stpca.fill(name, mask=domain, local=False, **options)
        for label, options in FITS.items()
    }
    return {
        label: float(np.sqrt(((filled - truth).where(hidden) ** 2).mean()))
        for label, filled in fills.items()
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    default = os.environ.get("XSTPCA_DATA", "../shared/data")
    parser.add_argument("folder", nargs="?", type=Path, default=Path(default))
    folder = parser.parse_args().folder
    if not (folder / "holdouts").is_dir():
        parser.error(f"{folder} has no holdouts/. Pass the data folder, or set XSTPCA_DATA.")
    rows = {
        (case[0], case[3]): {"Fortran DINEOF": fortran, **errors(folder, *case)}
        for *case, fortran in CASES
    }
    print(pd.DataFrame(rows).T.to_string(float_format="{:.4f}".format))


if __name__ == "__main__":
    main()
