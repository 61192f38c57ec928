"""Data with an extra dimension, such as depth: one model for each of its entries."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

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


def stack_levels(results: Sequence[Any], coords: xr.Dataset, dim: str, like: Any = None) -> Any:
    """Join the results of all levels, in the dimension order of ``like`` if that fits them."""
    if isinstance(results[0], tuple):
        return tuple(stack_levels(own, coords, dim, like) for own in zip(*results, strict=True))
    joined = xr.concat(results, dim, join="outer", coords="minimal", compat="override")
    joined = joined.assign_coords(coords.coords)
    return joined.transpose(*like) if like and set(like) == set(joined.dims) else joined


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
        model: Model = self._models[position[self._dim]]
        return model

    def sel(self, **label: Any) -> Model:
        """The model at one label, as in ``model.sel(depth=10)``."""
        positions = xr.DataArray(range(len(self._models)), self._coords.coords, self._dim)
        return self.isel(**{self._dim: int(positions.sel(label))})

    def _each(self, call: str, *data: Any, **options: Any) -> Any:
        results = [
            getattr(model, call)(*(self._at_level(own, k) for own in data), **options)
            for k, model in enumerate(self._models)
        ]
        return stack_levels(results, self._coords, self._dim, self._dims)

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
        each = [model.params for model in self._models]
        lists = {name: [own.get(name) for own in each] for name in each[0]}
        return {k: v[0] if all(own == v[0] for own in v) else v for k, v in lists.items()}

    @property
    def diagnostics(self) -> xr.Dataset:
        """The single figures of each level. Its own model has the tables too."""
        each = [model.diagnostics for model in self._models]
        single = [ds.drop_dims([d for d in ds.dims if d not in self._dims]) for ds in each]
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
            results.append(model.inverse_transform(own))
        return stack_levels(results, self._coords, self._dim, self._dims)

    def predict(self, at: Data, *, return_std: bool = False) -> Any:
        return self._each("predict", at, return_std=return_std)

    def predict_scores(self, at: Data, *, return_std: bool = False) -> Any:
        return self._each("predict_scores", at, return_std=return_std)

    def save(self, path: str | os.PathLike, overwrite: bool = False) -> None:
        from xstpca.models.saving import save

        save(self, path, overwrite)

    def __repr__(self) -> str:
        return (
            f'<xstpca models for {len(self._models)} levels of "{self._dim}"; the first>\n'
            + repr(self._models[0])
        )
