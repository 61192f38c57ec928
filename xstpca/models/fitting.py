"""From a Dataset and the options of ``fit`` to a model."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xstpca._runtime import single_blas_thread, warn
from xstpca.layout.clues import is_a
from xstpca.layout.detect import choose_variables
from xstpca.layout.directions import warn_of_direction
from xstpca.layout.field import Field, NoObservationsError
from xstpca.layout.labels import Labels
from xstpca.layout.new_data import Layout
from xstpca.layout.places import Attached, covariate_arrays
from xstpca.layout.quality import Quality, checked_quality
from xstpca.layout.read import Reading, as_dataset, read
from xstpca.models import methods
from xstpca.models.levels import LevelModel, PerLevel, Unmodelled, at_level
from xstpca.models.model import Model, State
from xstpca.models.modes import Fitted, FittedRemainder
from xstpca.models.remainders.trials import Trials
from xstpca.models.rotation import rotate
from xstpca.models.study import Settings, Study


@dataclass(frozen=True)
class Input:
    """The options of ``fit`` that say how to read the data."""

    covariates: Any = None
    mask: Any = None
    weights: Any = None
    pretransform: Any = None
    standardize: bool = False
    dims: Mapping[str, str] | None = None
    quality: Quality | None = None
    total: str | None = None


def _names(cls: type) -> list[str]:
    return [field.name for field in dataclasses.fields(cls)]


COMMON_OPTIONS = [*_names(Settings), *_names(Input)]


def _take(cls: type, options: Mapping[str, Any]) -> Any:
    return cls(**{name: options[name] for name in _names(cls) if name in options})


def _each_method(method: Any) -> list[Any]:
    if isinstance(method, PerLevel):
        return [name for entry in method for name in _each_method(entry)]
    return [method]


@dataclass(frozen=True)
class Request:
    """A data set, the variables meant, and the options given."""

    ds: xr.Dataset
    reading: Reading
    options: Mapping[str, Any]

    @classmethod
    def of(
        cls,
        data: xr.Dataset | xr.DataArray,
        var: str | Sequence[str] | None,
        options: Mapping[str, Any],
        method: str = "auto",
    ) -> Request:
        named = _each_method(method)
        for name in named:
            methods.check_method(name)
        given: Input = _take(Input, options)
        if given.dims is not None and not isinstance(given.dims, Mapping):
            raise TypeError('dims must map roles to names, as in {"time": "day"}.')
        ds = as_dataset(data)
        quality = checked_quality(given.quality)
        dims = dict(given.dims or {})
        covariates = covariate_arrays(ds, given.covariates)
        used = [given.mask, given.weights, given.total, *quality, *dims.values()]
        used += covariates
        own = str(next(iter(ds.data_vars))) if isinstance(data, xr.DataArray) else var
        names = choose_variables(ds, own, [name for name in used if isinstance(name, str)])
        reading = Reading(
            names,
            as_dataset=not (var is None or isinstance(var, str)),
            unnamed=isinstance(data, xr.DataArray) and data.name is None,
            dims=dims,
            sample_dim=options.get("sample_dim"),
            by_species=any(name != "auto" and methods.METHODS[name].by_species for name in named),
            quality=quality,
            total=given.total,
            external=tuple(
                name for name, value in covariates.items() if not isinstance(value, str)
            ),
            from_radians=True,
        )
        return cls(reading.with_fixed_positions(ds), reading, options)

    def levels(self) -> tuple[xr.DataArray, list[Request]] | None:
        """The first extra dimension, such as depth, and a request for each of its entries."""
        extra = self.reading.roles(self.ds).levels
        if not extra:
            return None
        dim = extra[0]
        parts = []
        for k in range(self.ds.sizes[dim]):
            options = {name: at_level(value, dim, k) for name, value in self.options.items()}
            parts.append(replace(self, ds=at_level(self.ds, dim, k), options=options))
        return self.ds[dim], parts

    def without_species(self, names: Sequence[str]) -> Request:
        options = dict(self.options)
        if isinstance(transforms := options.get("pretransform"), Mapping):
            options["pretransform"] = {k: v for k, v in transforms.items() if k not in names}
        dim = self.reading.roles(self.ds).species
        if dim is None:
            kept = tuple(name for name in self.reading.names if name not in names)
            return Request(self.ds, replace(self.reading, names=kept), options)
        if dim not in self.ds.indexes:
            raise ValueError(f'"{dim}" has no labels to tell the others by. Give it a coordinate.')
        ds = self.ds.isel({dim: [str(label) not in names for label in self.ds[dim].values]})
        reading = replace(self.reading, dims=self.reading.dims | {"species": dim})
        return Request(ds, reading, options)

    def read(self) -> tuple[Field, Labels]:
        given: Input = _take(Input, self.options)
        return read(
            self.ds,
            self.reading,
            mask=given.mask,
            weights=given.weights,
            covariates=given.covariates,
            pretransform=given.pretransform,
        )

    def study(self) -> tuple[Study, Labels]:
        settings = _take(Settings, self.options)
        field, labels = self.read()
        self._warn_of_misreading(labels, field.axes.species)
        study = Study(field, settings)
        study.require_room_for_maps()
        return study, labels

    def _warn_of_misreading(self, labels: Labels, species: Sequence[str]) -> None:
        roles = labels.roles
        for name in self.reading.names:
            warn_of_direction(name, self.ds[name].attrs)
        for name in species if roles.species else ():
            warn_of_direction(name, {})
        if roles.time is None and len(roles.space) == 1 and "station" not in self.reading.dims:
            (dim,) = roles.space
            along = [name for name, v in self.ds.variables.items() if v.dims == roles.space]
            clocks = [name for name in along if is_a(self.ds, "time", name)]
            if clocks and len(set(self.ds[clocks[0]].values.tolist())) > 1:
                warn(
                    f'Each entry of "{dim}" has its own "{clocks[0]}", as on a trajectory. '
                    "They are fitted as stations seen at one time. To use the times, put the "
                    f'data on (station, time); to do without, pass dims={{"station": "{dim}"}}.'
                )


def _fit_levels(
    request: Request, method: Any, coordinate: xr.DataArray, parts: Sequence[Request]
) -> LevelModel:
    dim = str(coordinate.dims[0])
    models: list[Model | LevelModel | None] = []
    shortfalls = []
    for k, (label, part) in enumerate(zip(coordinate.values, parts, strict=True)):
        where = f"At {dim}={label}"
        level_method = at_level(method, dim, k)
        if isinstance(method, PerLevel) and isinstance(level_method, str):
            part = replace(part, options=_options_of(level_method, part.options))
        try:
            models.append(fit(part, level_method))
        except NoObservationsError as error:
            shortfalls.append(error)
            models.append(_fit_the_rest(part, level_method, error.names, where))
        except ValueError as error:
            raise ValueError(f"{where}: {error}") from error
    if all(model is None for model in models):
        raise shortfalls[0]
    dims = [str(name) for name in request.ds[request.reading.names[0]].dims]
    unmodelled = _unmodelled(request) if shortfalls else None
    return LevelModel(coordinate.coords.to_dataset(), dim, models, dims, unmodelled)


def _options_of(method: str, options: Mapping[str, Any]) -> dict[str, Any]:
    """Where levels differ in their method, ``params`` has the options of them all."""
    known = {*COMMON_OPTIONS, *methods.option_names(method)}
    return {name: value for name, value in options.items() if name in known or value is not None}


def _fit_the_rest(
    request: Request, method: str, empty: Sequence[str], where: str
) -> Model | LevelModel | None:
    """A model of the species that a level has; None if it has none, as below the sea floor."""
    if not empty:
        return None
    try:
        return fit(request.without_species(empty), method)
    except ValueError as error:
        warn(f"{where} there is no {', '.join(empty)}, and the rest stays unfilled: {error}")
        return None


def _unmodelled(request: Request) -> Unmodelled:
    reading, ds = request.reading, request.ds
    species = xr.Dataset(coords={"species": list(reading.names)} if reading.as_dataset else None)
    if (dim := reading.roles(ds).species) is not None:
        along = {name: v for name, v in ds.coords.variables.items() if v.dims == (dim,)}
        species = xr.Dataset(coords=along)
    unmodelled = Unmodelled(reading, species, None)
    return replace(unmodelled, observed=unmodelled.cleaned(ds))


def fit(request: Request, method: str) -> Model | LevelModel:
    if (levels := request.levels()) is not None:
        return _fit_levels(request, method, *levels)
    study, labels = request.study()
    own = {k: v for k, v in request.options.items() if k not in COMMON_OPTIONS}
    chosen = methods.choose_method(study.field.axes, own) if method == "auto" else method
    family = methods.family_of(chosen)
    if unknown := [name for name in own if name not in _names(family.options)]:
        raise TypeError(
            f'method="{chosen}" has no option {", ".join(unknown)}. Its own options are: '
            f"{', '.join(_names(family.options)) or 'none'}. "
            f"All methods take: {', '.join(COMMON_OPTIONS)}."
        )
    options = family.options(**own)
    if study.settings.n_modes == "elbow" and chosen != "fpca":
        raise ValueError(f'n_modes="elbow" is a rule of fpca. Use "auto" with "{chosen}".')
    if study.settings.n_modes == 0 and chosen != "fpca":
        raise ValueError(f'n_modes must be at least 1 with "{chosen}", not 0.')
    if study.settings.local_field is not None and not study.field.axes.space.is_grid:
        raise ValueError("local_field holds the settings of a grid. Leave it out for stations.")
    if request.options.get("standardize"):
        study.standardize()
    with single_blas_thread():
        fitted = family.fit(study, options)
    fitted = _report(study, fitted, chosen)
    layout = Layout(request.reading, study.axes, labels, study.field.scaling)
    state = State(
        chosen, layout, fitted.modes, _params(request, study, fitted, chosen), fitted.diagnostics
    )
    remainder: Any = fitted.remainder or partial(_fit_remainder, Trials(study, family, fitted))
    if callable(remainder):
        if study.settings.local:
            remainder = remainder()
        else:
            # Only error bars need it, so it waits for them; the sample spares it another read.
            _ = study.sample
    kind = family.model or Model
    model: Model = kind(state, remainder, study.field, fitted.resample, study.settings.progress)
    rotated_modes = study.settings.rotated_modes
    return model if rotated_modes is None else rotate(model, rotated_modes)


def _fit_remainder(trials: Trials) -> FittedRemainder:
    with single_blas_thread():
        if trials.study.axes.space.is_grid:
            from xstpca.models.remainders.grid_fit import fit_grid_remainder

            return fit_grid_remainder(trials)
        if (own := trials.family.station_remainder) is not None:
            return own(trials.study, trials.fitted.modes)
        from xstpca.models.remainders.stations import fit_station_remainder

        return fit_station_remainder(trials)


def _report(study: Study, fitted: Fitted, method: str) -> Fitted:
    """Warn of a fit that fell short, and take places that cannot be filled out of the domain."""
    if not np.all(fitted.diagnostics["converged"]):
        remedy = "Raise max_iter, or ask" if hasattr(fitted.options, "max_iter") else "Ask"
        warn(f'The "{method}" fit did not converge. {remedy} for fewer modes.', RuntimeWarning)
    axes = study.axes
    lost = (
        np.zeros_like(axes.inside) if fitted.unreached is None else fitted.unreached & axes.inside
    )
    if lost.any():
        warn(
            f"{lost.sum()} places in the domain are cut off from every observation and stay NaN. "
            "Take them out of the mask, or join them to the rest."
        )
        study.field = replace(study.field, axes=replace(axes, domain=axes.inside & ~lost))
    observed = study.survey.by_step.sum() / (np.prod(axes.shape[:2]) * axes.inside.sum())
    extra = {"missing_fraction": float(1 - observed), "unfilled_places": int(lost.sum())}
    return replace(fitted, diagnostics=fitted.diagnostics | extra)


def _params(request: Request, study: Study, fitted: Fitted, method: str) -> dict[str, Any]:
    given: Input = _take(Input, request.options)
    settings = study.settings

    def described(option: Any) -> str | None:
        is_array = isinstance(Attached.resolve(option), xr.DataArray)
        return "DataArray" if is_array else option

    return {
        "method": method,
        "n_modes": int(fitted.n_modes),
        **{name: getattr(fitted.options, name) for name in _names(type(fitted.options))},
        "local": bool(settings.local),
        "validation": settings.validation,
        "covariates": list(study.axes.covariates) or None,
        "mask": described(given.mask),
        "weights": described(given.weights),
        "pretransform": given.pretransform,
        "standardize": bool(given.standardize),
        "dims": dict(given.dims or {}) or None,
        "quality": request.reading.quality or None,
        "total": given.total,
        "random_state": int(settings.random_state),
    }
