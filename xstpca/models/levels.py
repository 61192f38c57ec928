"""Data with an extra dimension, such as depth: one model for each of its entries."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xstpca.layout.clean import clean
from xstpca.layout.read import as_dataset
from xstpca.models.model import Data, Model


def split_levels(
    ds: xr.Dataset, options: Mapping[str, Any], dim: str
) -> list[tuple[xr.Dataset, dict[str, Any]]]:
    """The data and the options at each entry of ``dim``."""

    def at(value: Any, k: int) -> Any:
        labelled = isinstance(value, xr.DataArray | xr.Dataset)
        return value.isel({dim: k}, drop=True, missing_dims="ignore") if labelled else value

    return [
        (at(ds, k), {name: at(value, k) for name, value in options.items()})
        for k in range(ds.sizes[dim])
    ]


def fit_levels(coordinate: xr.DataArray, parts: Sequence[Any], fit: Callable) -> tuple[Any, ...]:
    """A model for each part; None for a level without data, such as one below the sea floor."""
    models, empty = [], None
    for label, part in zip(coordinate.values, parts, strict=True):
        try:
            models.append(fit(part))
        except ValueError as error:
            if "has no observed value" not in str(error):
                raise ValueError(f"At {coordinate.name}={label}: {error}") from error
            models.append(None)
            empty = error
    if empty is not None and all(model is None for model in models):
        raise empty
    return tuple(models)


def stack_levels(results: Sequence[Any], coords: xr.Dataset, dim: str, like: Any = None) -> Any:
    """Join the results of all levels, in the dimension order of ``like`` if that fits them.

    A result of None becomes NaN.
    """
    first = next(result for result in results if result is not None)
    if isinstance(first, tuple):
        split = [[own and own[k] for own in results] for k in range(len(first))]
        return tuple(stack_levels(own, coords, dim, like) for own in split)
    if any(result is None for result in results):
        results = [_blank(first) if result is None else result for result in results]
    joined = xr.concat(results, dim, join="outer", coords="minimal", compat="override")
    joined = joined.assign_coords(coords.coords)
    return joined.transpose(*like) if like and set(like) == set(joined.dims) else joined


def _blank(result: Data) -> Data:
    if isinstance(result, xr.Dataset):
        return result.map(_blank, keep_attrs=True)
    return xr.full_like(result, np.nan, result.dtype if result.dtype.kind == "f" else float)


class LevelModel:
    """Models fitted level by level. It has the calls of a model, with results joined over levels.

    Levels choose their own settings, so a result is NaN at modes that a level lacks. ``sel`` and
    ``isel`` give the model of one level, for its plots and the calls of its method.
    """

    def __init__(
        self, coords: xr.Dataset, dim: str, models: Sequence[Any], dims: Sequence[str]
    ) -> None:
        self._coords, self._dim, self._models, self._dims = coords, dim, tuple(models), tuple(dims)

    def isel(self, **position: int) -> Model:
        """The model at one position, as in ``model.isel(depth=0)``."""
        if list(position) != [self._dim]:
            raise ValueError(f"Select by {self._dim}= alone, not by {list(position)}.")
        model: Model | None = self._models[position[self._dim]]
        if model is None:
            raise ValueError(f'That "{self._dim}" has no observed value, and so no model.')
        return model

    def sel(self, **label: Any) -> Model:
        """The model at one label, as in ``model.sel(depth=10)``."""
        positions = xr.DataArray(range(len(self._models)), self._coords.coords, self._dim)
        return self.isel(**{self._dim: int(positions.sel(label))})

    def _each(self, call: str, *data: Any, **options: Any) -> Any:
        results = [
            model and getattr(model, call)(*(self._at_level(own, k) for own in data), **options)
            for k, model in enumerate(self._models)
        ]
        if call == "fill" and data[0] is not None:
            self._keep_observed(results, data[0])
        return stack_levels(results, self._coords, self._dim, self._dims)

    def _keep_observed(self, results: list[Any], data: Data) -> None:
        """At a level without a model, new data come back as they are."""
        reading = self._layout.reading
        ds = as_dataset(data, reading.names[0])
        first = next(result for result in results if result is not None)
        for k in [k for k, result in enumerate(results) if result is None]:
            level = ds.isel({self._dim: k}, drop=True)
            own = {name: clean(level, name, reading.quality).data for name in reading.names}
            like = first[0] if isinstance(first, tuple) else first
            values = like.copy(data=own if reading.as_dataset else own[reading.names[0]])
            results[k] = (values, None) if isinstance(first, tuple) else values

    @property
    def _first(self) -> Any:
        return next(model for model in self._models if model is not None)

    @property
    def _layout(self) -> Any:
        return self._first._layout

    def _at_level(self, data: Data | None, k: int) -> Data | None:
        if data is None or self._dim not in data.dims:
            return data
        own = self._coords.indexes.get(self._dim)
        same = own is None or self._dim not in data.indexes or own.equals(data.indexes[self._dim])
        if data.sizes[self._dim] != len(self._models) or not same:
            raise ValueError(
                f"The data's \"{self._dim}\" differs from the model's. Select the same levels, or "
                f"use the model of one level: model.sel({self._dim}=...)."
            )
        return data.isel({self._dim: k}, drop=True)

    def _by_level(self, data: Data | None) -> Data | None:
        if data is not None and self._dim not in data.dims:
            raise ValueError(
                f'The data have no "{self._dim}". Use the model of their level: '
                f"model.sel({self._dim}=...)."
            )
        return data

    @property
    def params(self) -> dict[str, Any]:
        """Each setting, as a list over the levels where they differ in it."""
        each = [(model or self._first).params for model in self._models]
        lists = {name: [own.get(name) for own in each] for name in each[0]}
        return {k: v[0] if all(own == v[0] for own in v) else v for k, v in lists.items()}

    @property
    def diagnostics(self) -> xr.Dataset:
        """The single figures of each level. Its own model has the tables too."""

        def figures(ds: xr.Dataset) -> xr.Dataset:
            return ds.drop_dims([dim for dim in ds.dims if dim not in self._dims])

        single = [model and figures(model.diagnostics) for model in self._models]
        stacked: xr.Dataset = stack_levels(single, self._coords, self._dim)
        return stacked

    @property
    def plot(self) -> Any:
        raise ValueError(f"Plot one level at a time, as in model.isel({self._dim}=0).plot.")

    def components(self) -> Any:
        return self._each("components")

    def scores(self) -> Any:
        return self._each("scores")

    def mean(self) -> Any:
        return self._each("mean")

    def explained_variance(self) -> Any:
        return self._each("explained_variance")

    def explained_variance_ratio(self) -> Any:
        return self._each("explained_variance_ratio")

    def reconstruct(self, n_modes: int | None = None) -> Any:
        return self._each("reconstruct", n_modes=n_modes)

    def fill(self, data: Data | None = None, *, return_std: bool = False) -> Any:
        return self._each("fill", self._by_level(data), return_std=return_std)

    def transform(self, data: Data) -> Any:
        return self._each("transform", self._by_level(data))

    def inverse_transform(self, scores: xr.DataArray) -> Any:
        self._by_level(scores)
        results = []
        for k, model in enumerate(self._models):
            own = scores.isel({self._dim: k}, drop=True).dropna("mode", how="all")
            results.append(model and model.inverse_transform(own))
        return stack_levels(results, self._coords, self._dim, self._dims)

    def predict(self, at: Data, *, return_std: bool = False) -> Any:
        return self._each("predict", at, return_std=return_std)

    def predict_scores(self, at: Data, *, return_std: bool = False) -> Any:
        return self._each("predict_scores", at, return_std=return_std)

    def rotate(self, n_modes: int | None = None) -> LevelModel:
        models = [model and model.rotate(n_modes) for model in self._models]
        return LevelModel(self._coords, self._dim, models, self._dims)

    def bootstrap(self, n_resamples: int = 200, *, data: Data | None = None, **options: Any) -> Any:
        self._by_level(data)
        results = [
            model and model.bootstrap(n_resamples, data=self._at_level(data, k), **options)
            for k, model in enumerate(self._models)
        ]
        return stack_levels(results, self._coords, self._dim)

    def save(self, path: str | os.PathLike, overwrite: bool = False) -> None:
        from xstpca.models.saving import save

        save(self, path, overwrite)

    def __repr__(self) -> str:
        return (
            f'<xstpca models for {len(self._models)} levels of "{self._dim}"; the first>\n'
            + repr(self._first)
        )
