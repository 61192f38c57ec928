"""``.stpca`` on a Dataset and on a DataArray.

The work is imported when it is first asked for, so that ``import xstpca`` stays quick.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, Unpack, overload

import xarray as xr

if TYPE_CHECKING:
    from xstpca._options import (
        Bounds,
        ByPlace,
        Covariates,
        Errors,
        FitOptions,
        MethodOptions,
        Options,
        Pretransform,
        Quality,
        Smoothing,
        VerticalScale,
    )
    from xstpca.layout.mesh import Mesh
    from xstpca.model.model import Model
    from xstpca.model.request import Request

Var = str | Sequence[str] | None
# To a type checker a name is a sequence of names too, so overloads need these.
Names = list[str] | tuple[str, ...]
Methods = str | Sequence[str] | Mapping[str, Mapping[str, Any]]


def _fit(data: xr.Dataset | xr.DataArray, var: Var, arguments: Mapping[str, Any]) -> Model[Any]:
    """``arguments`` are those of a call of ``fit``, by name."""
    from xstpca.model.fitting import fit
    from xstpca.model.request import COMMON_OPTIONS, Request

    options = {name: arguments[name] for name in COMMON_OPTIONS} | arguments["method_options"]
    return fit(Request.of(data, var, options, arguments["method"]), arguments["method"])


@xr.register_dataset_accessor("stpca")
class DatasetAccessor:
    """Principal components and gap filling. ``var`` is a name, or a list with one per species.

    It may be left out where only one variable can be meant. No call changes the data.

    Examples
    --------
    >>> import xstpca
    >>> lake = xstpca.datasets.lake(n_years=2, size=12)
    >>> lake.lswt.dims
    ('time', 'lat', 'lon')
    """

    def __init__(self, data: xr.Dataset | xr.DataArray) -> None:
        self._data = data

    def _request(self, var: Var, options: Mapping[str, Any], method: str = "auto") -> Request:
        from xstpca.model.request import Request

        return Request.of(self._data, var, options, method)

    @overload
    def fit(self, var: str | None = None, **options: Unpack[FitOptions]) -> Model[xr.DataArray]: ...
    @overload
    def fit(self, var: Names, **options: Unpack[FitOptions]) -> Model[xr.Dataset]: ...
    def fit(
        self,
        var: Var = None,
        *,
        method: str = "auto",
        n_modes: int | float | str = "auto",
        mask: ByPlace = None,
        covariates: Covariates = None,
        weights: ByPlace = None,
        pretransform: Pretransform = None,
        standardize: bool | str = "auto",
        total: str | None = None,
        quality: Quality = None,
        errors: Errors = None,
        robust: bool | str = "auto",
        bounds: Bounds = "auto",
        local: bool = True,
        validation: str = "gaps",
        dims: Mapping[str, str] | None = None,
        random_state: int = 0,
        progress: bool | None = None,
        local_field: Mapping[str, Any] | None = None,
        rotated_modes: int | None = None,
        **method_options: Unpack[MethodOptions],
    ) -> Model[Any]:
        """Fit principal components to data with gaps.

        Parameters
        ----------
        var : str or list of str
            A name, or a list with one for each species. It may be left out where only one variable
            can be meant. The calls of a DataArray have no such argument.
        method
            "auto" takes "fpca" for grids and meshes, "fts" for stations over two cycles or more
            and "fpca" over fewer, "smc" for stations by species, and "ppca" without positions. Also
            "proprpca-spline", "proprpca-krige", "predpca", "pca", "softimpute", "dineof", "ippca".
        n_modes : int, float or "auto"
            A count, a share of variance such as 0.95, or chosen from the data. "fpca" also takes
            "elbow", the rule of its paper.
        mask : str or DataArray
            Non-zero inside the domain. By default, every place observed at least once.
        covariates : list of str, DataArray or Dataset
            Numeric or categorical, one value for each place; or numeric, and varying in time. A
            numeric one may lie on a grid and on times of its own, and is then interpolated.
        weights : str, DataArray or "coslat"
            The weight of each place's squared errors.
        pretransform : "log", "log10", "log1p", "sqrt", "asinh", or a dict of them by species
            Fit on that scale. Filled and predicted values come back in the input's units.
        standardize : bool or "auto"
            Scale each species to unit variance. "auto" does so if the method is "auto" too, and the
            species' ``units`` differ.
        total : str
            Analyse the species as shares of this variable.
        quality : dict
            What to keep of each flag. A number means "at least": ``{"quality_level": 4}``. Or
            conditions, by value or flag meaning: ``{"qual_sst": {"max": 1}}``,
            ``{"qc": {"keep": [0, 1]}}``, ``{"l2_flags": {"clear": ["CLDICE"]}}``; also "min".
        errors : str or DataArray, or a dict of them by variable
            The standard deviation of each observation's own error, in the input's units.
        robust : bool or "auto"
            Leave gross outliers and spoilt cloud edges out of the fit and of the estimates. They
            still come back as observed. "auto" does so unless ``local`` is False.
        bounds : "auto", (low, high), None, or a dict of them by species
            Limits of filled and predicted values; an open end is None. "auto" takes a declared
            valid range, and zero or a whole where the data crowd against it.
        local : bool
            Also model what the modes leave over, from nearby observations. On a grid, "fpca"
            then refines its components pixel by pixel. False gives the published method alone.
        validation : "gaps" or "random"
            What is held out to choose settings: patches like the real gaps, or single values.
        dims : dict
            Overrides detection: names for "time", "station", "species", "x" and "y". With "z",
            such as ``{"z": "depth"}``, the levels are fitted together as one volume.
        random_state : int
            The seed of the hold-outs, and of all else that is drawn.
        progress : bool, optional
            By default a bar appears when work is long and someone is watching. The setting also
            holds for the model's calls.
        local_field, rotated_modes
            As in ``model.params``, so that ``fit(**model.params)`` repeats a fit: the settings of
            a grid's local field, which are then not tuned, and the number of modes to rotate.

        Other Parameters
        ----------------
        period : "auto", "year", "day" or None
            For fpca and fts: the cycle that is one unit. None gives fpca a unit for each step.
        sample_dim : str
            For fpca, and pca and its relatives: a dimension whose entries are the units.
        smoothing : float, pair of float, or "auto"
            For fpca: λ_D or (λ_D, λ_T), the weights of roughness in space and in time.
        mesh : xstpca.Mesh
            For fpca: the triangles or tetrahedra. By default they are made from the domain.
        vertical_scale : float or "auto"
            For fpca in a volume: the horizontal distance that one unit of z counts as.
        detrend : bool, default False
            For fpca: take out a linear trend whose slope is a smooth map.
        shrink : bool or "auto"
            For fpca: damp weak modes in the gaps, and refit the mean with the modes. "auto" does so
            unless ``local`` is False and ``n_modes`` is not "auto".
        tol, max_iter
            For fpca, and pca and its relatives: when to stop iterating. Each has its own defaults.
        correlation : "auto", "exponential", "matern" or "gaussian"
            For fts: the form of the intercept and slope fields. "auto" chooses by AIC.
        station_nugget, cycle_effects : bool or "auto"
            For fts: whether there is a part that no neighbour shares, and one that each cycle adds
            to all stations. "auto" chooses by AIC.
        species_modes : list of int
            For fts: a number of modes for each species.
        n_splines : int or "auto"
            For smc, predpca, proprpca-spline and proprpca-krige: the size of the thin-plate basis.
        covariance : "exponential", "matern", "matern52" or "gaussian"
            For the same: that of the kriging of scores. By default the first.
        order : "found" or "variance"
            For the same: that of the modes. By default the first.
        screen_covariates : bool, default False
            For the same: drop covariates that are nearly constant, or have many outliers.
        covariate_components : int
            For the same: keep this many principal components of the covariates.
        penalty : float or "auto"
            For smc and softimpute: the weight of the nuclear norm. "auto" is the least that leaves
            ``n_modes``. For smc, "validation" takes the one with the least held-out error.
        deflation : "model" or "zero"
            For proprpca: what stands in the gaps when a mode is removed. The paper takes zero.
        impute_modes : int or "auto"
            For pca: the rank at which SoftImpute first fills any gaps.
        time_filter : float or "auto"
            For dineof: the strength of its filter along time, from 0 to 0.25.
        place_modes : int or "auto"
            For pca, softimpute, dineof, ppca and ippca with several species: the number of modes by
            place, which fill the gaps that all species share.

        Returns
        -------
        Model
            See ``xstpca.Model``. With a dimension such as depth, it holds one for each level.

        Examples
        --------
        >>> model = lake.stpca.fit("lswt", mask="lake", n_modes=2)
        >>> model.params["method"]
        'fpca'
        >>> eofs = lake.truth.stpca.fit(method="pca", n_modes=3, weights="coslat", local=False)
        """
        return _fit(self._data, var, locals())

    @overload
    def fill(
        self,
        var: str | None = None,
        *,
        return_std: Literal[False] = False,
        **fit_options: Unpack[FitOptions],
    ) -> xr.DataArray: ...
    @overload
    def fill(
        self,
        var: str | None = None,
        *,
        return_std: Literal[True],
        **fit_options: Unpack[FitOptions],
    ) -> tuple[xr.DataArray, xr.DataArray]: ...
    @overload
    def fill(
        self, var: str | None = None, *, return_std: bool, **fit_options: Unpack[FitOptions]
    ) -> xr.DataArray | tuple[xr.DataArray, xr.DataArray]: ...
    @overload
    def fill(
        self, var: Names, *, return_std: Literal[False] = False, **fit_options: Unpack[FitOptions]
    ) -> xr.Dataset: ...
    @overload
    def fill(
        self, var: Names, *, return_std: Literal[True], **fit_options: Unpack[FitOptions]
    ) -> tuple[xr.Dataset, xr.Dataset]: ...
    @overload
    def fill(
        self, var: Names, *, return_std: bool, **fit_options: Unpack[FitOptions]
    ) -> xr.Dataset | tuple[xr.Dataset, xr.Dataset]: ...
    def fill(
        self, var: Any = None, *, return_std: bool = False, **fit_options: Unpack[FitOptions]
    ) -> Any:
        """The data with their gaps filled: ``fit(...).fill(return_std=return_std)``.

        Parameters
        ----------
        var, **fit_options
            As for ``fit``.
        return_std
            Return ``(values, std)``, as for ``Model.fill``.

        Examples
        --------
        >>> filled, std = lake.stpca.fill("lswt", return_std=True, n_modes=2)
        >>> bool(filled.notnull().equals(lake.truth.notnull()))
        True
        """
        return self.fit(var, **fit_options).fill(return_std=return_std)

    @overload
    def smooth(
        self,
        var: str | None = None,
        *,
        smoothing: Smoothing = "auto",
        mesh: Mesh | None = None,
        mask: ByPlace = None,
        dims: Mapping[str, str] | None = None,
        vertical_scale: VerticalScale = "auto",
    ) -> xr.DataArray: ...
    @overload
    def smooth(
        self,
        var: Names,
        *,
        smoothing: Smoothing = "auto",
        mesh: Mesh | None = None,
        mask: ByPlace = None,
        dims: Mapping[str, str] | None = None,
        vertical_scale: VerticalScale = "auto",
    ) -> xr.Dataset: ...
    def smooth(
        self,
        var: Var = None,
        *,
        smoothing: Smoothing = "auto",
        mesh: Mesh | None = None,
        mask: ByPlace = None,
        dims: Mapping[str, str] | None = None,
        vertical_scale: VerticalScale = "auto",
    ) -> xr.DataArray | xr.Dataset:
        """The penalised smoother alone, in space, or in space and time. Nothing is centred.

        Parameters
        ----------
        smoothing
            λ_D, or (λ_D, λ_T), in the coordinates' units (km for latitude and longitude), with the
            whole record counted as a time of 1. "auto" chooses them on held-out values.
        var, mesh, mask, dims, vertical_scale
            As for ``fit``.

        Examples
        --------
        >>> smoothed = lake.isel(time=0).stpca.smooth("lswt", mask="lake")
        >>> smoothed.dims
        ('lat', 'lon')
        """
        from xstpca.layout.ugrid import with_topology
        from xstpca.model.smooth import smooth

        request = self._request(var, {"mask": mask, "dims": dims, "mesh": mesh})
        return with_topology(smooth(request, smoothing, vertical_scale), request.topology())

    def cross_validate(
        self,
        var: Var = None,
        *,
        methods: Methods = "auto",
        scheme: str = "gaps",
        folds: int | str = 5,
        by: str | Sequence[str] = (),
        **fit_options: Unpack[Options],
    ) -> xr.Dataset:
        """Hide values, fit without them, and score the estimates. All methods get the same folds.

        Parameters
        ----------
        methods
            Names, or a mapping from labels to options of ``fit``, as in
            ``{"paper": {"method": "fpca", "local": False}, "default": {"method": "fpca"}}``.
        scheme
            "gaps" hides patches shaped like the real gaps, "random" single values, "sites" whole
            stations, and "sites-first-cycle" whole stations but for their first year, or their
            first day in a record of up to 1.5 years.
        folds
            Their number, or "loo" to leave out one station at a time.
        by
            "species", "distance" from the nearest observation, or both: also give each figure that
            way, as ``rmse_by_species`` and so on.
        var, **fit_options
            As for ``fit``, for all methods.

        Returns
        -------
        Dataset
            ``rmse``, ``mae``, ``crps``, the ``coverage`` of 90% intervals and the ``count`` of
            values, by ``method`` and ``fold``, on the scale of ``pretransform``. Where scores are
            predicted, also their ``r2`` and ``mse`` by ``mode``.

        Examples
        --------
        >>> methods = ["fpca", "dineof"]
        >>> table = lake.stpca.cross_validate("lswt", methods=methods, folds=2, n_modes=2)
        >>> table.rmse.dims
        ('method', 'fold')
        """
        from xstpca.model.cross_validation import cross_validate

        first = methods if isinstance(methods, str) else next(iter(methods), "auto")
        request = self._request(var, fit_options, "auto" if isinstance(methods, Mapping) else first)
        return cross_validate(request, methods, scheme, folds, by)

    def gaps(
        self,
        var: Var = None,
        *,
        mask: ByPlace = None,
        dims: Mapping[str, str] | None = None,
        quality: Quality = None,
    ) -> xr.Dataset:
        """The fraction of values missing: ``overall``, ``by_place``, ``by_time``, ``by_species``.

        All but ``by_place`` count only the ``domain``: the mask, or the places ever observed.

        Parameters
        ----------
        var, mask, dims, quality
            As for ``fit``.

        Examples
        --------
        >>> round(lake.stpca.gaps("lswt", mask="lake").overall.item(), 2)
        0.45
        """
        from xstpca.model.gaps import gaps

        return gaps(self._request(var, {"mask": mask, "dims": dims, "quality": quality}))


@xr.register_dataarray_accessor("stpca")
class DataArrayAccessor:
    """Principal components and gap filling: the calls of ``Dataset.stpca``, without ``var``."""

    def __init__(self, data: xr.DataArray) -> None:
        self._data = data
        self._calls = DatasetAccessor(data)

    def fit(
        self,
        *,
        method: str = "auto",
        n_modes: int | float | str = "auto",
        mask: ByPlace = None,
        covariates: Covariates = None,
        weights: ByPlace = None,
        pretransform: Pretransform = None,
        standardize: bool | str = "auto",
        total: str | None = None,
        quality: Quality = None,
        errors: Errors = None,
        robust: bool | str = "auto",
        bounds: Bounds = "auto",
        local: bool = True,
        validation: str = "gaps",
        dims: Mapping[str, str] | None = None,
        random_state: int = 0,
        progress: bool | None = None,
        local_field: Mapping[str, Any] | None = None,
        rotated_modes: int | None = None,
        **method_options: Unpack[MethodOptions],
    ) -> Model[xr.DataArray]:
        return _fit(self._data, None, locals())

    @overload
    def fill(
        self, *, return_std: Literal[False] = False, **fit_options: Unpack[FitOptions]
    ) -> xr.DataArray: ...
    @overload
    def fill(
        self, *, return_std: Literal[True], **fit_options: Unpack[FitOptions]
    ) -> tuple[xr.DataArray, xr.DataArray]: ...
    @overload
    def fill(
        self, *, return_std: bool, **fit_options: Unpack[FitOptions]
    ) -> xr.DataArray | tuple[xr.DataArray, xr.DataArray]: ...
    def fill(
        self, *, return_std: bool = False, **fit_options: Unpack[FitOptions]
    ) -> xr.DataArray | tuple[xr.DataArray, xr.DataArray]:
        return self._calls.fill(None, return_std=return_std, **fit_options)

    def smooth(
        self,
        *,
        smoothing: Smoothing = "auto",
        mesh: Mesh | None = None,
        mask: ByPlace = None,
        dims: Mapping[str, str] | None = None,
        vertical_scale: VerticalScale = "auto",
    ) -> xr.DataArray:
        return self._calls.smooth(
            None,
            smoothing=smoothing,
            mesh=mesh,
            mask=mask,
            dims=dims,
            vertical_scale=vertical_scale,
        )

    def cross_validate(
        self,
        *,
        methods: Methods = "auto",
        scheme: str = "gaps",
        folds: int | str = 5,
        by: str | Sequence[str] = (),
        **fit_options: Unpack[Options],
    ) -> xr.Dataset:
        return self._calls.cross_validate(
            None, methods=methods, scheme=scheme, folds=folds, by=by, **fit_options
        )

    def gaps(
        self,
        *,
        mask: ByPlace = None,
        dims: Mapping[str, str] | None = None,
        quality: Quality = None,
    ) -> xr.Dataset:
        return self._calls.gaps(None, mask=mask, dims=dims, quality=quality)

    fit.__doc__ = DatasetAccessor.fit.__doc__
    fill.__doc__ = DatasetAccessor.fill.__doc__
    smooth.__doc__ = DatasetAccessor.smooth.__doc__
    cross_validate.__doc__ = DatasetAccessor.cross_validate.__doc__
    gaps.__doc__ = DatasetAccessor.gaps.__doc__
