"""One small data set and one quick call for every method."""

from functools import cache

from xstpca import datasets

_QUICK = {"n_modes": 2}


@cache
def _data(kind):
    if kind == "grid":
        return datasets.lake(3, 10)[["lswt"]]
    if kind == "series":
        return datasets.air_quality_network(n_stations=12, n_years=3).isel(
            time=slice(None, None, 3)
        )[["pm10"]]
    ds = datasets.pollutant_network(*((30,) if kind == "table" else (12, 25)))
    return ds[["concentration", "traffic", "land_use"]]


_COVARIATES = {"covariates": ["traffic", "land_use"]}
CASES = {
    "fpca": ("grid", {"method": "fpca"}),
    "fpca-years": (
        "grid",
        {"method": "fpca", "period": "year", "detrend": True, "local": False, "n_modes": 1},
    ),
    "fpca-stations": ("series", {"method": "fpca", "period": None}),
    "fts": ("series", {"method": "fts"}),
    "smc": ("table", {"method": "smc", **_COVARIATES}),
    "smc-cube": ("cube", {"method": "smc", "pretransform": "sqrt", "standardize": True}),
    "proprpca-spline": ("table", {"method": "proprpca-spline"}),
    "proprpca-krige": ("table", {"method": "proprpca-krige", "local": False}),
    "predpca": ("table", {"method": "predpca", **_COVARIATES}),
    "pca": ("table", {"method": "pca", **_COVARIATES}),
    "softimpute": ("cube", {"method": "softimpute"}),
    "dineof": ("grid", {"method": "dineof"}),
    "ppca": ("series", {"method": "ppca", "local": False}),
    "ippca": ("grid", {"method": "ippca", "local": False}),
}


def case(name):
    """The Dataset, the variable's name, and the options of `fit`."""
    kind, options = CASES[name]
    ds = _data(kind).copy(deep=True)
    return ds, next(iter(ds.data_vars)), _QUICK | options
