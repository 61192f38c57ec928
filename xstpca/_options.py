"""The options of ``fit`` as types, for editors and type checkers. ``fit`` says what they mean."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypedDict

import xarray as xr

from xstpca.layout.mesh import Mesh

Auto = Literal["auto"]
# A name in the data set, or an array over the places.
ByPlace = str | xr.DataArray | None
Covariates = str | Sequence[str | xr.DataArray] | xr.DataArray | xr.Dataset | None
Errors = str | xr.DataArray | Mapping[str, str | xr.DataArray] | None
Pretransform = str | Mapping[str, str | None] | None
Quality = Mapping[str, float | Mapping[str, Any]] | None
Limits = tuple[float | None, float | None] | Auto | None
Bounds = Limits | Mapping[str, Limits]
Smoothing = float | tuple[float, float] | Auto
VerticalScale = float | Auto | None


class MethodOptions(TypedDict, total=False):
    # fpca
    period: str | None
    sample_dim: str | None
    smoothing: Smoothing
    mesh: Mesh | None
    vertical_scale: VerticalScale
    detrend: bool
    shrink: bool | Auto
    tol: float | None
    max_iter: int
    # fts
    correlation: str
    station_nugget: bool | Auto
    cycle_effects: bool | Auto
    species_modes: Sequence[int] | None
    # smc and its relatives
    n_splines: int | Auto
    covariance: str
    order: str
    screen_covariates: bool
    covariate_components: int | None
    penalty: float | str
    deflation: str
    # pca and its relatives
    impute_modes: int | Auto
    place_modes: int | Auto
    time_filter: float | Auto


class Options(MethodOptions, total=False):
    n_modes: int | float | str
    mask: ByPlace
    covariates: Covariates
    weights: ByPlace
    pretransform: Pretransform
    standardize: bool | Auto
    total: str | None
    quality: Quality
    errors: Errors
    robust: bool | Auto
    bounds: Bounds
    local: bool
    validation: str
    dims: Mapping[str, str] | None
    random_state: int
    progress: bool | None
    local_field: Mapping[str, Any] | None
    rotated_modes: int | None


class FitOptions(Options, total=False):
    method: str
