"""``.stpca`` on a Dataset and on a DataArray.

The work is imported when it is first asked for, so that ``import xstpca`` stays quick.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import xarray as xr

if TYPE_CHECKING:
    from xstpca.basis.mesh import Mesh

Var = str | Sequence[str] | None
Methods = str | Sequence[str] | Mapping[str, Mapping[str, Any]]


@xr.register_dataset_accessor("stpca")
class DatasetAccessor:
    """Principal components and gap filling. ``var`` is a name, or a list with one per species.

    It may be left out where only one variable can be meant. No call changes the data.
    """

    def __init__(self, data: xr.Dataset | xr.DataArray) -> None:
        self._data = data

    def _request(self, var: Var, options: Mapping[str, Any], method: str = "auto") -> Any:
        from xstpca.models.fitting import Request

        return Request.of(self._data, var, options, method)

    def fit(self, var: Var = None, *, method: str = "auto", **options: Any) -> Any:
        """Fit principal components to data with gaps.

        Parameters
        ----------
        method
            "auto" takes "fpca" for grids, "fts" for stations by time, and "smc" for stations by
            species. Also "proprpca-spline", "proprpca-krige", "predpca", "pca", "softimpute",
            "dineof", "ppca" and "ippca".
        n_modes : int, float or "auto"
            A count, a share of variance such as 0.95, or chosen from the data.
        mask : str or DataArray
            Non-zero inside the domain. By default, every place observed at least once.
        covariates : list of str, or Dataset
            Numeric or categorical, one value for each place.
        weights : str, DataArray or "coslat"
            The weight of each place's squared errors.
        pretransform : "log", "log10", "log1p", "sqrt", or a dict of them by species
            Fit on that scale. Filled and predicted values come back in the input's units.
        standardize : bool, default False
            Scale each species to unit variance.
        total : str
            Analyse the species as shares of this variable.
        quality : dict
            What to keep of each flag. A number means "at least": ``{"quality_level": 4}``. Or
            conditions, by value or flag meaning: ``{"qual_sst": {"max": 1}}``,
            ``{"qc": {"keep": [0, 1]}}``, ``{"l2_flags": {"clear": ["CLDICE"]}}``; also "min".
        local : bool, default True
            Also model what the modes leave over, from nearby observations. False gives the
            published method alone.
        validation : "gaps" or "random"
            What is held out to choose settings: patches like the real gaps, or single values.
        dims : dict
            Overrides detection: names for "time", "station", "species", "x" and "y".
        random_state : int, default 0
        progress : bool, optional
            By default a bar appears when work is long and someone is watching. The setting also
            holds for the model's calls.
        local_field, rotated_modes
            As in ``model.params``, so that ``fit(**model.params)`` repeats a fit: the settings of
            a grid's local field, which are then not tuned, and the number of modes to rotate.

        Other Parameters
        ----------------
        fpca
            ``period``: one unit for each "year" or "day", for each step (None), or "auto".
            ``sample_dim``: a dimension whose entries are the units.
            ``smoothing``: λ_D, (λ_D, λ_T) or "auto". ``mesh``: an ``xstpca.Mesh``.
            ``detrend``: take out a linear trend. ``shrink``: damp weak modes.
            ``tol``, ``max_iter``. ``n_modes`` may also be "elbow".
        fts
            ``period``: "year", "day" or "auto". ``correlation``: the form of the fields in space.
            ``station_nugget``, ``cycle_effects``: True, False, or "auto" to choose by AIC.
            ``species_modes``: a number of modes for each species.
        smc, predpca, proprpca-spline, proprpca-krige
            ``n_splines``: the size of the thin-plate basis. ``covariance``: that of the kriging.
            ``order``: "found" or "variance". ``screen_covariates``: drop near-constant and
            outlying ones. ``covariate_components``: keep this many of their components.
            For smc, ``penalty``: "auto", "validation" or a number. For proprpca, ``deflation``.
        pca, softimpute, dineof, ppca, ippca
            ``sample_dim``, ``tol``, ``max_iter``. For pca, ``impute_modes``: the rank that gaps
            are first filled at. For softimpute, ``penalty``. For dineof, ``time_filter``: from 0
            to 0.25, or "auto". With several species, ``place_modes``: the number of modes by
            place that fill gaps in all species at once, or "auto".

        Returns
        -------
        Model
            See ``xstpca.Model``. With a dimension such as depth, it holds one for each level.
        """
        from xstpca.models.fitting import fit

        return fit(self._request(var, options, method), method)

    def fill(self, var: Var = None, *, return_std: bool = False, **fit_options: Any) -> Any:
        """The data with their gaps filled: ``fit(...).fill(return_std=return_std)``."""
        return self.fit(var, **fit_options).fill(return_std=return_std)

    def smooth(
        self,
        var: Var = None,
        *,
        smoothing: float | tuple[float, float] | str = "auto",
        mesh: Mesh | None = None,
        mask: str | xr.DataArray | None = None,
        dims: Mapping[str, str] | None = None,
    ) -> Any:
        """The penalised smoother alone, in space, or in space and time. Nothing is centred.

        Parameters
        ----------
        smoothing
            λ_D, or (λ_D, λ_T), in the coordinates' units (km for latitude and longitude), with the
            whole record counted as a time of 1. "auto" chooses them on held-out values.
        mesh, mask, dims
            As for ``fit``.
        """
        from xstpca.models.fpca.smooth import smooth

        return smooth(self._request(var, {"mask": mask, "dims": dims}), smoothing, mesh)

    def cross_validate(
        self,
        var: Var = None,
        *,
        methods: Methods = "auto",
        scheme: str = "gaps",
        folds: int | str = 5,
        **fit_options: Any,
    ) -> xr.Dataset:
        """Hide values, fit without them, and score the estimates. All methods get the same folds.

        Parameters
        ----------
        methods
            Names, or a mapping from labels to options of ``fit``, as in
            ``{"paper": {"method": "fpca", "local": False}, "default": {"method": "fpca"}}``.
        scheme
            "gaps" hides patches shaped like the real gaps, "random" single values, "sites" whole
            stations, and "sites-first-cycle" whole stations but for their first year.
        folds
            Their number, or "loo" to leave out one station at a time.

        Returns
        -------
        Dataset
            ``rmse``, ``mae``, ``crps``, the ``coverage`` of 90% intervals and the ``count`` of
            values, by ``method`` and ``fold``, on the scale of ``pretransform``. Where scores are
            predicted, also their ``r2`` and ``mse`` by ``mode``.
        """
        from xstpca.models.cross_validation import cross_validate

        first = methods if isinstance(methods, str) else next(iter(methods), "auto")
        request = self._request(var, fit_options, "auto" if isinstance(methods, Mapping) else first)
        return cross_validate(request, methods, scheme, folds)

    def gaps(
        self,
        var: Var = None,
        *,
        mask: str | xr.DataArray | None = None,
        dims: Mapping[str, str] | None = None,
        quality: Mapping[str, float | Mapping[str, Any]] | None = None,
    ) -> xr.Dataset:
        """The fraction of values missing: ``overall``, ``by_place``, ``by_time``, ``by_species``.

        All but ``by_place`` count only the ``domain``: the mask, or the places ever observed.
        """
        from xstpca.models.gaps import gaps

        return gaps(self._request(var, {"mask": mask, "dims": dims, "quality": quality}))


@xr.register_dataarray_accessor("stpca")
class DataArrayAccessor:
    """Principal components and gap filling: the calls of ``Dataset.stpca``, without ``var``."""

    def __init__(self, data: xr.DataArray) -> None:
        self._calls = DatasetAccessor(data)

    def fit(self, *, method: str = "auto", **options: Any) -> Any:
        return self._calls.fit(None, method=method, **options)

    def fill(self, *, return_std: bool = False, **fit_options: Any) -> Any:
        return self._calls.fill(None, return_std=return_std, **fit_options)

    def smooth(self, **options: Any) -> Any:
        return self._calls.smooth(None, **options)

    def cross_validate(self, **options: Any) -> xr.Dataset:
        return self._calls.cross_validate(None, **options)

    def gaps(self, **options: Any) -> xr.Dataset:
        return self._calls.gaps(None, **options)

    fit.__doc__ = DatasetAccessor.fit.__doc__
    fill.__doc__ = DatasetAccessor.fill.__doc__
    smooth.__doc__ = DatasetAccessor.smooth.__doc__
    cross_validate.__doc__ = DatasetAccessor.cross_validate.__doc__
    gaps.__doc__ = DatasetAccessor.gaps.__doc__
