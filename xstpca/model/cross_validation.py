"""Compare methods on the same held-out values."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr

from xstpca._runtime import progress_bar
from xstpca.blocks.expand import Tiles, Tiling, expand
from xstpca.blocks.graph import Graph
from xstpca.blocks.tiles import Box
from xstpca.layout.axes import Axes, Part
from xstpca.layout.clean import clean
from xstpca.layout.labels import Labels
from xstpca.layout.places import covariate_arrays
from xstpca.layout.scaling import TRANSFORMS
from xstpca.methods import registry as table
from xstpca.methods.fit_data import FitData
from xstpca.model.fitting import fit_state
from xstpca.model.request import COMMON_OPTIONS, Request
from xstpca.model.single import model_of
from xstpca.model.state import ModelState
from xstpca.validation import metrics
from xstpca.validation.holdout import Holdout

SCHEMES = ("gaps", "random", "sites", "sites-first-cycle")


@dataclass(frozen=True)
class _Fold:
    """Data to fit, and the truth to score: at the same places, or at the new ones of ``at``."""

    train: xr.Dataset
    truth: xr.Dataset
    at: xr.Dataset | None = None


def _hidden_tile(_: None, box: Box, axes: Axes, holdout: Holdout) -> np.ndarray:
    window = box.window(axes.space)
    return holdout.hidden(axes, window).reshape(1, window.n_steps, -1, *(*window.shape, 1)[:2])


def _unchanged(estimate: np.ndarray, *_: Any) -> np.ndarray:
    return estimate


def _hidden(
    fit_data: FitData, labels: Labels, holdout: Holdout, names: Sequence[str]
) -> xr.Dataset:
    graph = Graph("hidden", fit_data.cube.is_lazy)
    shared = graph.share(fit_data.axes), graph.share(holdout)
    tiles = Tiles(fit_data.cube, Tiling())
    (values,) = expand(
        graph,
        tiles,
        _hidden_tile,
        _unchanged,
        lambda _: shared,
        layers=1,
        dtype=np.dtype(bool),
        reads=False,
    )
    return _as_dataset(labels.data(values), names) > 0


def _as_dataset(result: xr.DataArray | xr.Dataset, names: Sequence[str]) -> xr.Dataset:
    return result if isinstance(result, xr.Dataset) else result.to_dataset(name=names[0])


def _hide(ds: xr.Dataset, hidden: Mapping[Any, xr.DataArray]) -> _Fold:
    kept = {name: ds[name].where(~own).assign_attrs(ds[name].attrs) for name, own in hidden.items()}
    return _Fold(ds.assign(kept), ds.assign({n: ds[n].where(own) for n, own in hidden.items()}))


def _site_folds(
    ds: xr.Dataset,
    fit_data: FitData,
    labels: Labels,
    names: Sequence[str],
    scheme: str,
    n_folds: int,
) -> Iterator[_Fold]:
    """A station's fold is its position modulo the number of folds."""
    (dim,) = labels.roles.space
    fold_of = xr.DataArray(np.arange(ds.sizes[dim]) % n_folds, dims=dim)
    later = (
        _after_first_cycle(ds, fit_data, labels, names) if scheme == "sites-first-cycle" else None
    )
    for fold in range(n_folds):
        if later is not None:
            yield _hide(ds, dict.fromkeys(names, later & (fold_of == fold)))
            continue
        test = ds.isel({dim: (fold_of == fold).values})
        at = test.drop_vars(names).drop_dims(labels.dims_of("time"), errors="ignore")
        yield _Fold(ds.isel({dim: (fold_of != fold).values}), test, at)


def _after_first_cycle(
    ds: xr.Dataset, fit_data: FitData, labels: Labels, names: Sequence[str]
) -> xr.DataArray:
    time = fit_data.axes.time
    if time is None or time.calendar is None:
        raise ValueError('scheme="sites-first-cycle" needs dates. Use scheme="sites".')
    period = "year" if time.span("year") > 1.5 else "day"
    cycle = labels.label(Part(time.cycles(period)[0], ("time",)))
    seen = ds[list(names)].notnull().to_dataarray("_variable")
    seen = seen.any([d for d in seen.dims if d not in (*labels.roles.space, labels.roles.time)])
    return cycle > cycle.where(seen).fillna(np.inf).min(labels.roles.time)


def _folds(
    request: Request, fit_data: FitData, labels: Labels, scheme: str, folds: Any
) -> list[_Fold]:
    names = request.reading.names
    ds = request.ds.assign(
        {name: clean(request.ds, name, request.reading.quality) for name in names}
    )
    by_site, space = scheme.startswith("sites"), fit_data.axes.space
    if by_site and space.is_dense:
        raise ValueError(f'scheme="{scheme}" needs stations, not a grid. Use scheme="gaps".')
    n_folds = space.size if by_site and folds == "loo" else folds
    limit = space.size if by_site else np.inf
    if not isinstance(n_folds, Integral) or not 2 <= int(n_folds) <= limit:
        most = f' and at most the {space.size} stations, or "loo"' if by_site else ""
        raise ValueError(f"folds must be an integer of at least 2{most}, not {folds!r}.")
    if by_site:
        return list(_site_folds(ds, fit_data, labels, names, scheme, int(n_folds)))
    holdouts = fit_data.folds(scheme, int(n_folds))
    return [_hide(ds, _hidden(fit_data, labels, own, names).data_vars) for own in holdouts]


def _on_scale(values: xr.Dataset, fit_data: FitData, labels: Labels) -> xr.DataArray:
    """Values after the pretransform, with the variables along one more dimension."""
    axes, dim = fit_data.axes, labels.roles.species
    stacked = values.to_dataarray("_variable").astype(float)
    species = xr.DataArray(np.arange(len(axes.species)), dims=dim or "_variable")
    transforms = fit_data.cube.scaling.transforms
    for name in set(filter(None, transforms)):
        chosen = species.isin([k for k, own in enumerate(transforms) if own == name])
        own = stacked.where(chosen, 1.0)
        stacked = stacked.where(~chosen, own.copy(data=TRANSFORMS[name].forward(own.data)))
    return stacked


def _score(
    state: ModelState, fold: _Fold, request: Request, fit_data: FitData, labels: Labels
) -> xr.Dataset:
    model = model_of(state)
    names = list(request.reading.names)
    if fold.at is None:
        estimate, std = model.fill(return_std=True)
    else:
        estimate, std = model.predict(fold.at, return_std=True)
    estimate, truth = _as_dataset(estimate, names), _truth(fold, request)
    if (total := request.reading.total) is not None and fold.at is None:
        estimate = estimate / fold.truth[total]
    error = _on_scale(estimate, fit_data, labels) - _on_scale(truth, fit_data, labels)
    std = _as_dataset(std, names).to_dataarray("_variable")
    sums = xr.Dataset({name: f(error, std).sum() for name, f in metrics.TERMS.items()}).compute()
    figures = metrics.conclude({name: float(sums[name]) for name in metrics.TERMS})
    return xr.Dataset(figures).merge(_score_modes(state, fold, request, fit_data, labels))


def _score_modes(
    state: ModelState, fold: _Fold, request: Request, fit_data: FitData, labels: Labels
) -> xr.Dataset:
    """Kriged scores against those that the held-out stations' own data give, and their values."""
    if fold.at is None or not state.modes.portable:
        return xr.Dataset()
    model = model_of(state)
    try:
        kriged = model.predict_scores(fold.at)
    except TypeError:  # this model's scores do not vary by place
        return xr.Dataset()
    names = list(request.reading.names)
    seen = fold.truth[names].notnull().to_dataarray("_variable")
    true = model.transform(fold.truth).where(seen.any(set(seen.dims) - set(kriged.dims)))
    true, kriged = (own.astype(float) for own in xr.align(true, kriged))
    others = [dim for dim in true.dims if dim != "mode"]
    figures = {"mse": (kriged - true) ** 2, "_mean": true, "_square": true**2}
    result = xr.Dataset({name: own.mean(others) for name, own in figures.items()})
    result["_count"] = true.count(others)
    covariates = {name: fold.at[name].variable for name in fit_data.axes.covariates}
    rebuilt = _as_dataset(model.inverse_transform(kriged.assign_coords(covariates)), names)
    error = _on_scale(rebuilt, fit_data, labels) - _on_scale(
        _truth(fold, request), fit_data, labels
    )
    result["reconstruction_mse"] = (error**2).mean()
    return result.reset_coords(drop=True).compute()


def _with_r2(result: xr.Dataset) -> xr.Dataset:
    """R² against the variance over all folds, since one station alone has none."""
    if "mse" not in result:
        return result
    weights = result["_count"].fillna(0)
    mean, square = (result[name].weighted(weights).mean("fold") for name in ("_mean", "_square"))
    variance = square - mean**2
    r2 = 1 - result["mse"] / variance.where(variance > 0)
    return result.drop_vars(["_mean", "_square", "_count"]).assign(r2=r2)


def _truth(fold: _Fold, request: Request) -> xr.Dataset:
    truth, total = fold.truth[list(request.reading.names)], request.reading.total
    return truth if total is None else truth / fold.truth[total]


def _stack(parts: Sequence[xr.Dataset], dim: str) -> xr.Dataset:
    """Figures that a part lacks, such as those of a further mode, become NaN."""
    return xr.concat(parts, dim, data_vars="all", join="outer")


def _candidates(
    methods: Any, options: Mapping[str, Any], axes: Axes
) -> dict[str, tuple[str, dict]]:
    """Each label's method and options. A method's own options go only to those that have them."""
    if not isinstance(methods, Mapping):
        methods = {name: {} for name in ([methods] if isinstance(methods, str) else methods)}
    candidates, used = {}, set(COMMON_OPTIONS)
    for label, own in methods.items():
        own = dict(own)
        method = own.pop("method", label)
        resolved = table.choose_method(axes, {**options, **own}) if method == "auto" else method
        known = {*COMMON_OPTIONS, *table.option_names(resolved)}
        used |= known
        candidates[label] = method, {k: v for k, v in options.items() if k in known} | own
    if unknown := [name for name in options if name not in used]:
        raise TypeError(f"No method in {list(methods)} has the option {', '.join(unknown)}.")
    return candidates


def cross_validate(request: Request, methods: Any, scheme: str, folds: Any) -> xr.Dataset:
    if scheme not in SCHEMES:
        raise ValueError(f"scheme must be one of {list(SCHEMES)}, not {scheme!r}.")
    fit_data, labels = request.fit_data()
    candidates = _candidates(methods, request.options, fit_data.cube.axes)
    # Hiding values must not shrink the domain, and each fold needs its own part of the rest.
    fixed: dict[str, Any] = {"mask": labels.label(Part(fit_data.axes.inside, ("place",)))}
    if fit_data.axes.covariates:
        given = covariate_arrays(request.ds, request.options["covariates"])
        arrays = {name: own for name, own in given.items() if not isinstance(own, str)}
        request = replace(request, ds=request.ds.assign(arrays))
        fixed["covariates"] = list(given)
    request = replace(request, ds=request.ds.assign(_domain=fixed["mask"]))
    fixed |= {"mask": "_domain", "progress": False}
    parts = _folds(request, fit_data, labels, scheme, folds)
    rows = []
    with progress_bar(
        fit_data.settings.progress, "validating", len(parts) * len(candidates)
    ) as bar:
        for method, options in candidates.values():
            row = []
            for fold in parts:
                state = fit_state(replace(request, ds=fold.train, options=options | fixed), method)
                row.append(_score(state, fold, request, fit_data, labels))
                bar.update()
            rows.append(_with_r2(_stack(row, "fold")))
    result = _stack(rows, "method")
    result = result.assign_coords(method=list(candidates), fold=np.arange(len(parts)))
    about = "Errors are on the scale of the pretransform. Coverage is that of 90% intervals."
    return result.assign_attrs(scheme=scheme, comment=about)
