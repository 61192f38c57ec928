"""From a Dataset and the options of ``fit`` to a model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xstpca._runtime import single_blas_thread, warn
from xstpca.layout.cube import NoObservationsError
from xstpca.layout.new_data import Layout
from xstpca.layout.places import TextWithArray, covariate_arrays
from xstpca.layout.side_data import error_arrays
from xstpca.methods import registry
from xstpca.methods.fit_data import FitData
from xstpca.methods.local.errors import with_error_model
from xstpca.methods.local.grid_fit import fit_grid_remainder
from xstpca.methods.local.network_fit import with_network
from xstpca.methods.local.refits import Refits
from xstpca.methods.local.station_fit import fit_station_remainder
from xstpca.methods.modes import Family, Fitted, FittedRemainder
from xstpca.model import preparation
from xstpca.model.by_level import PerLevel, at_level
from xstpca.model.levels import LevelModel
from xstpca.model.limits import as_array, as_option, limits_by_species
from xstpca.model.model import Model
from xstpca.model.request import COMMON_OPTIONS, ReadingOptions, Request, from_options
from xstpca.model.rotation import rotate
from xstpca.model.single import model_of
from xstpca.model.state import DeferredRemainder, ModelState
from xstpca.model.unmodelled import UnmodelledData
from xstpca.uncertainty.bounds import Limits, by_species
from xstpca.uncertainty.climatology import Climatology


def _fit_levels(
    request: Request, method: Any, coordinate: xr.DataArray, level_requests: Sequence[Request]
) -> LevelModel:
    dim = str(coordinate.dims[0])
    models: list[Model[Any] | None] = []
    empty_errors = []
    for k, (label, level_request) in enumerate(zip(coordinate.values, level_requests, strict=True)):
        where = f"At {dim}={label}"
        level_method = at_level(method, dim, k)
        if isinstance(method, PerLevel) and isinstance(level_method, str):
            level_request = replace(
                level_request, options=_options_of(level_method, level_request.options)
            )
        try:
            models.append(fit(level_request, level_method))
        except NoObservationsError as error:
            empty_errors.append(error)
            models.append(_fit_observed_species(level_request, level_method, error.names, where))
        except ValueError as error:
            raise ValueError(f"{where}: {error}") from error
    if all(model is None for model in models):
        raise empty_errors[0]
    dims = [str(name) for name in request.ds[request.reading.names[0]].dims]
    unmodelled = _unmodelled(request) if empty_errors else None
    return LevelModel(coordinate.coords.to_dataset(), dim, models, dims, unmodelled)


def _options_of(method: str, options: Mapping[str, Any]) -> dict[str, Any]:
    """Where levels differ in their method, ``params`` has the options of them all."""
    accepted = {*COMMON_OPTIONS, *registry.option_names(method)}
    return {name: value for name, value in options.items() if name in accepted or value is not None}


def _fit_observed_species(
    request: Request, method: str, absent: Sequence[str], where: str
) -> Model[Any] | None:
    """A model of the species that a level has; None if it has none, as below the sea floor."""
    if not absent:
        return None
    try:
        return fit(request.without_species(absent), method)
    except ValueError as error:
        warn(f"{where} there is no {', '.join(absent)}, and the rest stays unfilled: {error}")
        return None


def _unmodelled(request: Request) -> UnmodelledData:
    reading = request.reading
    ds = request.ds
    species = xr.Dataset(coords={"species": list(reading.names)} if reading.as_dataset else None)
    dim = reading.roles(ds).species
    if dim is not None:
        along = {
            name: variable
            for name, variable in ds.coords.variables.items()
            if variable.dims == (dim,)
        }
        species = xr.Dataset(coords=along)
    unmodelled = UnmodelledData(reading, species, None)
    return replace(unmodelled, observed=unmodelled.cleaned(ds))


def fit(request: Request, method: str) -> Model[Any]:
    if (levels := request.levels()) is not None:
        return _fit_levels(request, method, *levels)
    return model_of(fit_state(request, method))


def fit_state(request: Request, method: str) -> ModelState:
    """Fit data without levels: first the modes, then what they leave over."""
    fit_data, labels = request.fit_data(method)
    settings = fit_data.settings
    given = {name: value for name, value in request.options.items() if name not in COMMON_OPTIONS}
    is_automatic = method == "auto"
    if is_automatic:
        method = registry.choose_method(fit_data.cube.axes, given)
    family = registry.family_of(method)
    options = _checked_options(method, given, fit_data)
    standardize = request.options.get("standardize", "auto")
    if standardize == "auto":
        transforms = fit_data.cube.scaling.transforms
        standardize = is_automatic and preparation.have_different_units(labels, transforms)
    with single_blas_thread():
        fitted, prepared = _prepare_and_fit(request, fit_data, family, options, bool(standardize))
    if request.options.get("mask") is None:
        preparation.warn_of_empty_stations(fit_data, labels)
    if not fit_data.has_sentinels:  # their warning has the better advice
        preparation.warn_of_outliers(prepared.screening, fit_data.axes.species)
    fitted = _report_shortfalls(fit_data, fitted, method, prepared.n_observed)
    scaling = fit_data.cube.scaling
    scaling = replace(
        scaling, bounds=as_array(prepared.limits), extremes=prepared.extremes / scaling.scale
    )
    fit_data.cube = replace(fit_data.cube, scaling=scaling)
    # The passes of the fit are screened only where that matters, and those of the model always.
    scaling = replace(scaling, screen=prepared.screening.screen)
    climatology = Climatology.fit(fit_data.axes, fit_data.survey, fit_data.sample)
    state = ModelState(
        method=method,
        layout=Layout(
            request.reading, fit_data.axes, labels, scaling, fit_data.side_data, request.topology()
        ),
        modes=fitted.modes,
        params=_params(request, fit_data, fitted, method)
        | {
            "bounds": as_option(prepared.limits, fit_data.axes.species),
            "standardize": bool(standardize),
        },
        diagnostics=fitted.diagnostics | preparation.diagnostics(prepared.screening, fit_data),
        remainder=_remainder(Refits(fit_data, family, fitted), climatology),
        cube=replace(fit_data.cube, scaling=scaling),
        climatology=climatology,
        resample=fitted.resample,
        progress=settings.progress,
    )
    return state if settings.rotated_modes is None else rotate(state, settings.rotated_modes)


@dataclass(frozen=True)
class _Prepared:
    """What the data showed as they came: ``extremes`` (2, species) are after the pretransform."""

    screening: preparation.Screening
    limits: list[Limits | None]
    extremes: np.ndarray
    n_observed: int


def _prepare(request: Request, fit_data: FitData) -> _Prepared:
    preparation.settle_errors(fit_data)
    n_observed = int(fit_data.survey.by_step.sum())
    screening = preparation.screen_outliers(fit_data)
    limits = limits_by_species(request, fit_data)
    prepared = _Prepared(screening, limits, fit_data.survey.extremes, n_observed)
    preparation.regress_on_covariates(fit_data)
    return prepared


def _prepare_and_fit(
    request: Request, fit_data: FitData, family: Family, options: Any, standardize: bool
) -> tuple[Fitted, _Prepared]:
    """Preparing first takes a pass of its own. Without it, outliers may call for a second fit."""
    cube = fit_data.cube
    has_side_data = cube.covariates is not None or cube.errors is not None
    is_at_hand = fit_data.is_small and not cube.is_lazy
    if (is_at_hand and fit_data.settings.is_robust) or has_side_data or standardize:
        prepared = _prepare(request, fit_data)
        if standardize:
            fit_data.standardize()
        return family.fit(fit_data, options), prepared
    fitted = family.fit(fit_data, options)
    prepared = _prepare(request, fit_data)
    is_screened = fit_data.cube.scaling.screen is not None
    return family.fit(fit_data, options) if is_screened else fitted, prepared


def _checked_options(method: str, given: Mapping[str, Any], fit_data: FitData) -> Any:
    """The method's own options, as its dataclass."""
    names = registry.option_names(method)
    if unknown := [name for name in given if name not in names]:
        raise TypeError(
            f'method="{method}" has no option {", ".join(unknown)}. Its own options are: '
            f"{', '.join(names) or 'none'}. All methods take: {', '.join(COMMON_OPTIONS)}."
        )
    options = registry.family_of(method).options(**given)
    settings = fit_data.settings
    if settings.n_modes == "elbow" and method != "fpca":
        raise ValueError(f'n_modes="elbow" is a rule of fpca. Use "auto" with "{method}".')
    if settings.n_modes == 0 and method != "fpca":
        raise ValueError(f'n_modes must be at least 1 with "{method}", not 0.')
    by_species(settings.bounds, fit_data.cube.axes.species)  # refuses names that are not there
    if settings.local_field is not None and not fit_data.cube.axes.space.is_dense:
        raise ValueError("local_field holds the settings of a grid. Leave it out for stations.")
    return options


def _remainder(refits: Refits, climatology: Climatology) -> DeferredRemainder:
    fit = partial(_fit_remainder, refits, climatology)
    return DeferredRemainder(fit() if refits.fit_data.settings.local else fit)


def _fit_remainder(refits: Refits, climatology: Climatology) -> FittedRemainder:
    fit_data = refits.fit_data
    family = refits.family
    with single_blas_thread():
        if refits.fitted.remainder is not None:
            fitted = refits.fitted.remainder
        elif fit_data.axes.space.is_dense:
            fitted = fit_grid_remainder(refits)
        elif family.station_remainder is not None:
            fitted = family.station_remainder(fit_data, refits.fitted.modes)
        else:
            fitted = fit_station_remainder(refits, climatology)
        if fit_data.settings.local and not fit_data.axes.space.is_dense:
            fitted = with_network(fitted, fit_data)
        modes = family.filling_modes(refits.fitted.modes, fit_data.settings.local)
        modes = fitted.remainder.filling_modes(modes)
        return with_error_model(fitted, fit_data, modes, climatology)


def _report_shortfalls(fit_data: FitData, fitted: Fitted, method: str, n_observed: int) -> Fitted:
    """Warn of a fit that fell short, and take places that cannot be filled out of the domain."""
    if not np.all(fitted.diagnostics["converged"]):
        remedy = "Raise max_iter, or ask" if hasattr(fitted.options, "max_iter") else "Ask"
        warn(f'The "{method}" fit did not converge. {remedy} for fewer modes.', RuntimeWarning)
    axes = fit_data.axes
    is_cut_off = np.zeros_like(axes.inside)
    if fitted.unreached is not None:
        is_cut_off = fitted.unreached & axes.inside
    n_cut_off = int(is_cut_off.sum())
    if n_cut_off:
        warn(
            f"{n_cut_off} places in the domain are cut off from every observation and stay NaN. "
            "Take them out of the mask, or join them to the rest."
        )
        fit_data.cube = replace(fit_data.cube, axes=replace(axes, domain=axes.inside & ~is_cut_off))
    n_cells = np.prod(axes.shape[:2]) * axes.inside.sum()
    observed_share = n_observed / n_cells
    extra = {"missing_fraction": float(1 - observed_share), "unfilled_places": n_cut_off}
    return replace(fitted, diagnostics=fitted.diagnostics | extra)


def _params(request: Request, fit_data: FitData, fitted: Fitted, method: str) -> dict[str, Any]:
    given: ReadingOptions = from_options(ReadingOptions, request.options)
    settings = fit_data.settings
    errors = error_arrays(given.errors, request.reading.names)

    def described(option: Any) -> str | None:
        is_array = isinstance(TextWithArray.resolve(option), xr.DataArray)
        return "DataArray" if is_array else option

    return {
        "method": method,
        "n_modes": int(fitted.n_modes),
        **{name: getattr(fitted.options, name) for name in registry.option_names(method)},
        "local": bool(settings.local),
        "validation": settings.validation,
        "covariates": list(covariate_arrays(request.ds, given.covariates)) or None,
        "mask": described(given.mask),
        "weights": described(given.weights),
        "pretransform": given.pretransform,
        "errors": {name: described(option) for name, option in errors.items()} or None,
        "robust": settings.is_robust,
        "dims": dict(given.dims or {}) or None,
        "quality": request.reading.quality or None,
        "total": given.total,
        "random_state": int(settings.random_state),
    }
