"""Compare methods on the same held-out values."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr

from xstpca._runtime import each_warning_once, progress_bar
from xstpca.blocks.expand import Tiles, Tiling, expand, unchanged
from xstpca.blocks.graph import Graph
from xstpca.blocks.tiles import Box
from xstpca.layout.axes import Axes, Part
from xstpca.layout.clean import clean
from xstpca.layout.labels import Labels
from xstpca.layout.places import TextWithArray, covariate_arrays
from xstpca.layout.scaling import TRANSFORMS
from xstpca.methods import registry
from xstpca.methods.fit_data import FitData
from xstpca.model import error_tables
from xstpca.model.fitting import fit_state
from xstpca.model.request import COMMON_OPTIONS, Request
from xstpca.model.single import model_of
from xstpca.model.state import ModelState
from xstpca.validation import metrics
from xstpca.validation.holdout import Holdout

SCHEMES = ("gaps", "random", "sites", "sites-first-cycle")
# The cycle is the year in records of more years than this, and the day in others. A judgement.
_MIN_YEARS_FOR_ANNUAL_CYCLE = 1.5


@dataclass(frozen=True)
class _TrainTestSplit:
    """Data to fit, and the truth to score: at the same places, or at the new ones of ``at``."""

    train: xr.Dataset
    truth: xr.Dataset
    at: xr.Dataset | None = None


def _hidden_tile(_: None, box: Box, axes: Axes, holdout: Holdout) -> np.ndarray:
    window = box.window(axes.space)
    n_rows, n_columns = (*window.shape, 1)[:2]  # stations lie in one column
    return holdout.hidden(axes, window).reshape(1, window.n_steps, -1, n_rows, n_columns)


def _hidden_mask(
    fit_data: FitData, labels: Labels, holdout: Holdout, names: Sequence[str]
) -> xr.Dataset:
    graph = Graph("hidden", fit_data.cube.is_lazy)
    shared = graph.share(fit_data.axes), graph.share(holdout)
    tiles = Tiles(fit_data.cube, Tiling())
    (values,) = expand(
        graph,
        tiles,
        _hidden_tile,
        unchanged,
        lambda _: shared,
        n_outputs=1,
        dtype=np.dtype(bool),
        reads=False,
    )
    return _as_dataset(labels.data(values), names) > 0


def _as_dataset(data: xr.DataArray | xr.Dataset, names: Sequence[str]) -> xr.Dataset:
    return data[list(names)] if isinstance(data, xr.Dataset) else data.to_dataset(name=names[0])


def _hide(ds: xr.Dataset, hidden: Mapping[Any, xr.DataArray]) -> _TrainTestSplit:
    train = {
        name: ds[name].where(~is_hidden).assign_attrs(ds[name].attrs)
        for name, is_hidden in hidden.items()
    }
    truth = {name: ds[name].where(is_hidden) for name, is_hidden in hidden.items()}
    return _TrainTestSplit(ds.assign(train), ds.assign(truth))


def _site_folds(
    ds: xr.Dataset,
    fit_data: FitData,
    labels: Labels,
    names: Sequence[str],
    scheme: str,
    n_folds: int,
) -> Iterator[_TrainTestSplit]:
    """A station's fold is its position modulo the number of folds."""
    (dim,) = labels.roles.space
    fold_of = xr.DataArray(np.arange(ds.sizes[dim]) % n_folds, dims=dim)
    after_first_cycle = None
    if scheme == "sites-first-cycle":
        after_first_cycle = _after_first_cycle(ds, fit_data, labels, names)
    for fold in range(n_folds):
        if after_first_cycle is not None:
            yield _hide(ds, dict.fromkeys(names, after_first_cycle & (fold_of == fold)))
            continue
        test = ds.isel({dim: (fold_of == fold).values})
        at = test.drop_vars(names)
        if not fit_data.side_data.varying:
            at = at.drop_dims(labels.dims_of("time"), errors="ignore")
        yield _TrainTestSplit(ds.isel({dim: (fold_of != fold).values}), test, at)


def _after_first_cycle(
    ds: xr.Dataset, fit_data: FitData, labels: Labels, names: Sequence[str]
) -> xr.DataArray:
    time = fit_data.axes.time
    if time is None or time.calendar is None:
        raise ValueError('scheme="sites-first-cycle" needs dates. Use scheme="sites".')
    period = "year" if time.span("year") > _MIN_YEARS_FOR_ANNUAL_CYCLE else "day"
    cycle = labels.label(Part(time.cycles(period)[0], ("time",)))
    is_observed = ds[list(names)].notnull().to_dataarray("_variable")
    place_and_time = (*labels.roles.space, labels.roles.time)
    is_observed = is_observed.any([dim for dim in is_observed.dims if dim not in place_and_time])
    first_cycle = cycle.where(is_observed).fillna(np.inf).min(labels.roles.time)
    return cycle > first_cycle


def _folds(
    request: Request, fit_data: FitData, labels: Labels, scheme: str, folds: Any
) -> list[_TrainTestSplit]:
    names = request.reading.names
    ds = request.ds.assign(
        {name: clean(request.ds, name, request.reading.quality) for name in names}
    )
    by_site = scheme.startswith("sites")
    space = fit_data.axes.space
    if by_site and space.is_dense:
        raise ValueError(
            f'scheme="{scheme}" needs stations, not a grid or a volume. Use scheme="gaps".'
        )
    n_folds = space.size if by_site and folds == "loo" else folds
    limit = space.size if by_site else np.inf
    if not isinstance(n_folds, Integral) or not 2 <= int(n_folds) <= limit:
        limit_text = f' and at most the {space.size} stations, or "loo"' if by_site else ""
        raise ValueError(f"folds must be an integer of at least 2{limit_text}, not {folds!r}.")
    if by_site:
        return list(_site_folds(ds, fit_data, labels, names, scheme, int(n_folds)))
    holdouts = fit_data.folds(scheme, int(n_folds))
    return [
        _hide(ds, _hidden_mask(fit_data, labels, holdout, names).data_vars) for holdout in holdouts
    ]


def _pretransformed(values: xr.Dataset, fit_data: FitData, labels: Labels) -> xr.DataArray:
    """Values after the pretransform, with the variables along one more dimension."""
    stacked = values.to_dataarray("_variable").astype(float)
    species_dim = labels.roles.species or "_variable"
    species = xr.DataArray(np.arange(len(fit_data.axes.species)), dims=species_dim)
    transforms = fit_data.cube.scaling.transforms
    for name in set(filter(None, transforms)):
        chosen = species.isin([k for k, transform in enumerate(transforms) if transform == name])
        valid = stacked.where(chosen, 1.0)  # every pretransform can take 1
        stacked = stacked.where(~chosen, valid.copy(data=TRANSFORMS[name].forward(valid.data)))
    return stacked


def _errors(
    estimate: xr.Dataset, truth: xr.Dataset, fit_data: FitData, labels: Labels
) -> xr.DataArray:
    return _pretransformed(estimate, fit_data, labels) - _pretransformed(truth, fit_data, labels)


def _score(
    state: ModelState,
    fold: _TrainTestSplit,
    request: Request,
    fit_data: FitData,
    labels: Labels,
    by: Sequence[str],
) -> xr.Dataset:
    model = model_of(state)
    names = list(request.reading.names)
    if fold.at is None:
        estimate, std = model.fill(return_std=True)
    else:
        estimate, std = model.predict(fold.at, return_std=True)
    estimate = _as_dataset(estimate, names)
    truth = _truth(fold, request)
    total = request.reading.total
    if total is not None and fold.at is None:
        estimate = estimate / fold.truth[total]
    error = _errors(estimate, truth, fit_data, labels)
    std = _as_dataset(std, names).to_dataarray("_variable")
    terms = xr.Dataset({name: term(error, std) for name, term in metrics.TERMS.items()})
    sums = {"": terms.sum()}
    if "species" in by:
        sums["species"] = error_tables.sums_by_species(terms, labels)
    if "distance" in by:
        axes = fit_data.axes
        spacing = axes.space.spacing(axes.inside)
        if fold.at is None:
            by_variable = _as_dataset(error_tables.distances_in_gaps(state, spacing), names)
            classes = by_variable.to_dataarray("_variable")
        else:
            classes = error_tables.distances_of_sites(state, fold.at, spacing)
        sums["distance"] = error_tables.sums_by_distance(terms, classes, axes)
    return error_tables.figures_of(sums)


def _score_modes(
    state: ModelState, fold: _TrainTestSplit, request: Request, fit_data: FitData, labels: Labels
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
    is_observed = fold.truth[names].notnull().to_dataarray("_variable")
    has_score = is_observed.any(set(is_observed.dims) - set(kriged.dims))
    true_scores = model.transform(fold.truth).where(has_score)
    true_scores, kriged = (scores.astype(float) for scores in xr.align(true_scores, kriged))
    averaged_dims = [dim for dim in true_scores.dims if dim != "mode"]
    terms = {"mse": (kriged - true_scores) ** 2, "_mean": true_scores, "_square": true_scores**2}
    figures = xr.Dataset({name: term.mean(averaged_dims) for name, term in terms.items()})
    figures["_count"] = true_scores.count(averaged_dims)
    covariates = {
        name: fold.at[name].variable for name in fit_data.axes.covariates if name in fold.at
    }
    rebuilt = _as_dataset(model.inverse_transform(kriged.assign_coords(covariates)), names)
    error = _errors(rebuilt, _truth(fold, request), fit_data, labels)
    figures["reconstruction_mse"] = (error**2).mean()
    return figures.reset_coords(drop=True).compute()


def _with_r2(figures: xr.Dataset) -> xr.Dataset:
    """R² against the variance over all folds, since one station alone has none."""
    if "mse" not in figures:
        return figures
    weights = figures["_count"].fillna(0)
    mean, mean_square = (
        figures[name].weighted(weights).mean("fold") for name in ("_mean", "_square")
    )
    variance = mean_square - mean**2
    r2 = 1 - figures["mse"] / variance.where(variance > 0)
    return figures.drop_vars(["_mean", "_square", "_count"]).assign(r2=r2)


def _truth(fold: _TrainTestSplit, request: Request) -> xr.Dataset:
    truth = fold.truth[list(request.reading.names)]
    total = request.reading.total
    return truth if total is None else truth / fold.truth[total]


def _stack(figures: Sequence[xr.Dataset], dim: str) -> xr.Dataset:
    """Figures that a fold or method lacks, such as those of a further mode, become NaN."""
    return xr.concat(figures, dim, data_vars="all", join="outer")


def _candidates(
    methods: Any, options: Mapping[str, Any], axes: Axes
) -> dict[str, tuple[str, dict]]:
    """Each label's method and options. A method's own options go only to those that have them."""
    if not isinstance(methods, Mapping):
        methods = {name: {} for name in ([methods] if isinstance(methods, str) else methods)}
    candidates = {}
    used = set(COMMON_OPTIONS)
    for label, overrides in methods.items():
        overrides = dict(overrides)
        method = overrides.pop("method", label)
        resolved = method
        if method == "auto":
            resolved = registry.choose_method(axes, {**options, **overrides})
        accepted = {*COMMON_OPTIONS, *registry.option_names(resolved)}
        used |= accepted
        shared = {name: value for name, value in options.items() if name in accepted}
        candidates[label] = method, shared | overrides
    if unknown := [name for name in options if name not in used]:
        raise TypeError(f"No method in {list(methods)} has the option {', '.join(unknown)}.")
    return candidates


def _is_alike(array: xr.DataArray, ds: xr.Dataset) -> bool:
    """Whether it can join ``ds`` as it is, and has no grid or times of its own."""
    return all(
        ds.sizes.get(dim) == size
        and (dim not in array.indexes or array.indexes[dim].equals(ds.indexes.get(dim)))
        for dim, size in array.sizes.items()
    )


def cross_validate(request: Request, methods: Any, scheme: str, folds: Any, by: Any) -> xr.Dataset:
    if scheme not in SCHEMES:
        raise ValueError(f"scheme must be one of {list(SCHEMES)}, not {scheme!r}.")
    by = error_tables.checked_breakdowns(by)
    roles = request.reading.roles(request.ds)
    if scheme.startswith("sites") and len(roles.space) == 1:  # however dense they are
        dims = request.reading.dims | {"station": roles.space[0]}
        request = replace(request, reading=replace(request.reading, dims=dims))
    fit_data, labels = request.fit_data(methods if isinstance(methods, str) else "auto")
    candidates = _candidates(methods, request.options, fit_data.cube.axes)
    # The domain and the covariates become variables, so that a fold of stations takes its share of
    # them. The domain is fixed, since hiding values must not shrink it.
    domain = labels.label(Part(fit_data.axes.inside, ("place",)))
    fixed: dict[str, Any] = {"mask": "_domain", "progress": False}
    given = covariate_arrays(request.ds, request.options.get("covariates"))
    if given:
        arrays = {name: array for name, array in given.items() if not isinstance(array, str)}
        alike = {name: array for name, array in arrays.items() if _is_alike(array, request.ds)}
        request = replace(request, ds=request.ds.assign(alike))
        fixed["covariates"] = [
            TextWithArray.of(name, arrays[name]) if name in arrays.keys() - alike.keys() else name
            for name in given
        ]
    with_coords = request.ds.set_coords([name for name in domain.coords if name in request.ds])
    request = replace(request, ds=with_coords.assign(_domain=domain))
    splits = _folds(request, fit_data, labels, scheme, folds)
    n_fits = len(splits) * len(candidates)
    by_method = []
    bar = progress_bar(fit_data.settings.progress, "validating", n_fits)
    with bar, each_warning_once():
        for method, options in candidates.values():
            by_fold = []
            for fold in splits:
                state = fit_state(replace(request, ds=fold.train, options=options | fixed), method)
                scored = state, fold, request, fit_data, labels
                by_fold.append(_score(*scored, by).merge(_score_modes(*scored)))
                bar.update()
            by_method.append(_with_r2(_stack(by_fold, "fold")))
    figures = _stack(by_method, "method")
    figures = figures.assign_coords(method=list(candidates), fold=np.arange(len(splits)))
    if "distance" in by:
        figures = figures.isel(distance=figures["count_by_distance"].any(["method", "fold"]).values)
    comment = "Errors are on the scale of the pretransform. Coverage is that of 90% intervals."
    return figures.assign_attrs(scheme=scheme, comment=comment)
