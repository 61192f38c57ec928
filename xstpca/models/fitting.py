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
from xstpca.layout.detect import choose_variables
from xstpca.layout.field import Field
from xstpca.layout.labels import Labels
from xstpca.layout.new_data import Layout
from xstpca.layout.places import covariate_arrays
from xstpca.layout.read import Reading, as_dataset, read
from xstpca.models import methods
from xstpca.models.levels import LevelModel, fit_levels, split_levels
from xstpca.models.model import Model, State
from xstpca.models.modes import Fitted, FittedRemainder
from xstpca.models.remainders.trials import Trials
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
    quality: Mapping[str, float] | None = None
    total: str | None = None


def _names(cls: type) -> list[str]:
    return [field.name for field in dataclasses.fields(cls)]


COMMON_OPTIONS = [*_names(Settings), *_names(Input)]


def _take(cls: type, options: Mapping[str, Any]) -> Any:
    return cls(**{name: options[name] for name in _names(cls) if name in options})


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
        methods.check_method(method)
        given: Input = _take(Input, options)
        if given.quality is not None and not isinstance(given.quality, Mapping):
            raise TypeError('quality must give the least value to keep: {"quality_level": 4}.')
        if given.dims is not None and not isinstance(given.dims, Mapping):
            raise TypeError('dims must map roles to names, as in {"time": "day"}.')
        ds = as_dataset(data)
        quality, dims = dict(given.quality or {}), dict(given.dims or {})
        used = [given.mask, given.weights, given.total, *quality, *dims.values()]
        used += covariate_arrays(ds, given.covariates)
        own = str(next(iter(ds.data_vars))) if isinstance(data, xr.DataArray) else var
        names = choose_variables(ds, own, [name for name in used if isinstance(name, str)])
        reading = Reading(
            names,
            as_dataset=not (var is None or isinstance(var, str)),
            unnamed=isinstance(data, xr.DataArray) and data.name is None,
            dims=dims,
            sample_dim=options.get("sample_dim"),
            by_species=method != "auto" and methods.METHODS[method].by_species,
            quality=quality,
            total=given.total,
        )
        return cls(ds, reading, options)

    def levels(self) -> tuple[xr.DataArray, list[Request]] | None:
        """The first extra dimension, such as depth, and a request for each of its entries."""
        extra = self.reading.roles(self.ds).levels
        if not extra:
            return None
        parts = split_levels(self.ds, self.options, extra[0])
        return self.ds[extra[0]], [replace(self, ds=ds, options=own) for ds, own in parts]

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
        return Study(field, settings), labels


def fit(request: Request, method: str) -> Model | LevelModel:
    if (levels := request.levels()) is not None:
        coordinate, parts = levels
        models = fit_levels(coordinate, parts, partial(fit, method=method))
        dims = [str(dim) for dim in request.ds[request.reading.names[0]].dims]
        return LevelModel(coordinate.coords.to_dataset(), str(coordinate.dims[0]), models, dims)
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
    return kind(state, remainder, study.field, fitted.resample, study.settings.progress)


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
        return option if option is None or isinstance(option, str) else "DataArray"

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
        "dims": request.reading.dims or None,
        "quality": request.reading.quality or None,
        "total": given.total,
        "random_state": int(settings.random_state),
    }
