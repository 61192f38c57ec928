"""What the benchmarks on real cubes share: the data, with their fixed hold-outs hidden."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr

import xstpca  # noqa: F401
from xstpca.validation.metrics import measure

DATA = Path(os.environ.get("XSTPCA_DATA", "../shared/data"))


@dataclass(frozen=True)
class Holdout:
    file: str
    var: str
    hidden: str
    mask: str | None = None
    pretransform: str | None = None

    def load(self):
        """The data to fit, the hidden truth, and the options `mask` and `pretransform`."""
        if not DATA.is_dir():
            raise SystemExit(f"No data at {DATA}. Set XSTPCA_DATA.")
        ds = xr.load_dataset(DATA / "cubes" / f"{self.file}.nc")
        # Hiding must not take a pixel out of the domain, or its errors would go unscored.
        mask = ds[self.mask] > 0 if self.mask else ds[self.var].notnull().any("time")
        hidden = (xr.load_dataset(DATA / "holdouts" / f"{self.file}.nc")[self.hidden] > 0) & mask
        options = {"mask": mask, "pretransform": self.pretransform}
        return ds[self.var].where(~hidden), ds[self.var].where(hidden), options

    def score(self, truth, filled, std=None):
        """Errors on the scale of the pretransform, at every hidden value."""
        scale = np.log10 if self.pretransform else np.asarray
        error = scale(filled.transpose(*truth.dims).values.astype(float)) - scale(truth.values)
        figures = measure(error, np.ones(1) if std is None else std.values)
        return figures | {"unfilled": int(truth.count()) - figures["count"]}


HOLDOUTS = {
    "Lake Victoria, random": Holdout("lake_victoria", "lswt", "random", "lake"),
    "Lake Victoria, cloud": Holdout("lake_victoria", "lswt", "cloud", "lake"),
    "Alboran, cloud": Holdout("alboran_sst_daily", "sst", "cloud", "sea_mask"),
    "Oahu (log10), cloud": Holdout("oahu_chl_monthly", "chl", "cloud", pretransform="log10"),
    "Atacama, cloud": Holdout("atacama_ndvi_8day", "ndvi", "cloud"),
}
