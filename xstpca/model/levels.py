"""Data with an extra dimension, such as depth: one model for each of its entries."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
import xarray as xr

from xstpca._runtime import each_warning_once
from xstpca.layout.labels import Data
from xstpca.layout.new_data import Layout
from xstpca.layout.read import Reading
from xstpca.layout.ugrid import with_layer_labels
from xstpca.model.average_groups import AverageRequest
from xstpca.model.by_level import at_level, joined_setting, stack_levels, with_all_variables
from xstpca.model.digits import FileDigits
from xstpca.model.model import Model
from xstpca.model.unmodelled import UnmodelledData


class LevelModel(Model[Data]):
    """Models fitted level by level, whose results are joined over the levels.

    Levels choose their own settings, so a result is NaN at modes that a level lacks. ``sel`` and
    ``isel`` give the model of one level, for its plots and the calls of its method.

    Examples
    --------
    >>> import xarray as xr
    >>> import xstpca
    >>> surface = xstpca.datasets.lake(n_years=1, size=10).lswt
    >>> sea = xr.concat([surface, surface - 1], "depth").assign_coords(depth=[0, 10])
    >>> model = sea.stpca.fit(n_modes=1, local=False)
    """

    def __init__(
        self,
        coords: xr.Dataset,
        dim: str,
        models: Sequence[Model[Any] | None],
        dims: Sequence[str],
        unmodelled: UnmodelledData | None = None,
    ) -> None:
        self._coords = coords
        self._dim = dim
        self._models = tuple(models)
        self._dims = tuple(dims)
        self._unmodelled = unmodelled
        if unmodelled is None and None in self._models:  # as format 1 stored it
            self._unmodelled = UnmodelledData(self._first_model._reading, xr.Dataset(), None)

    def isel(self, **position: int) -> Model[Any]:
        """The model at one position.

        Parameters
        ----------
        **position
            The dimension of the levels, and a position along it.

        Examples
        --------
        >>> top = model.isel(depth=0)
        """
        if list(position) != [self._dim]:
            raise ValueError(f"Select by {self._dim}= alone, not by {list(position)}.")
        model = self._models[position[self._dim]]
        if model is None:
            raise ValueError(f'That "{self._dim}" has no observed value, and so no model.')
        return model

    def sel(self, **label: Any) -> Model[Any]:
        """The model at one label.

        Parameters
        ----------
        **label
            The dimension of the levels, and one of its labels.

        Examples
        --------
        >>> figure = model.sel(depth=10).plot.components()
        """
        positions = xr.DataArray(range(len(self._models)), self._coords.coords, self._dim)
        return self.isel(**{self._dim: int(positions.sel(label))})

    def _joined(self, results: Sequence[Any], data: Data | None = None) -> Any:
        joined = stack_levels(results, self._coords, self._dim, self._dims)
        if self._unmodelled is None:
            return joined
        return self._unmodelled.with_all_species(joined, data)

    def _call_levels(self, call: str, *data: Any, **options: Any) -> Any:
        """The joined results of ``call`` on every level's model, with its level of ``data``."""

        def of_level(model: Model[Any], k: int) -> Any:
            level_data = [self._at_level(argument, k) for argument in data]
            return getattr(model, call)(*level_data, **options)

        return self._joined(self._by_level(of_level), *data)

    def _by_level(self, function: Callable[[Model[Any], int], Any]) -> list[Any]:
        with each_warning_once():
            return [model and function(model, k) for k, model in enumerate(self._models)]

    @property
    def _first_model(self) -> Model[Any]:
        return next(model for model in self._models if model is not None)

    @property
    def _layout(self) -> Layout:
        return self._first_model._layout

    @property
    def _reading(self) -> Reading:
        return self._unmodelled.reading if self._unmodelled else self._first_model._reading

    def _at_level(self, data: Data | None, k: int) -> Data | None:
        if data is None:
            return None
        if self._dim not in data.dims:
            if self._dim in data.coords and data[self._dim].ndim:
                raise ValueError(
                    f'Each point has its own "{self._dim}", but levels are fitted apart. Drop it '
                    f"for all levels, or use the model of one: model.sel({self._dim}=...)."
                )
            return data
        return self._modelled_species(self._level_of(data, k), self._models[k])

    def _level_of(self, data: Data, k: int) -> Any:
        data = with_layer_labels(data, self._dim)
        fitted = self._coords.indexes.get(self._dim)
        given = data.indexes.get(self._dim)
        is_same = fitted is None or given is None or fitted.equals(given)
        if data.sizes[self._dim] != len(self._models) or not is_same:
            raise ValueError(
                f"The data's \"{self._dim}\" differs from the model's. Select the same levels, or "
                f"use the model of one level: model.sel({self._dim}=...)."
            )
        return data.isel({self._dim: k}, drop=True)

    def _modelled_species(self, data: Data, model: Model | None) -> Data:
        if self._unmodelled is None or model is None or isinstance(model, LevelModel):
            return data
        for dim in set(self._unmodelled.species.indexes) & set(data.indexes):
            modelled = model._layout.labels.coords[dim]
            absent = self._unmodelled.species.indexes[dim].difference(modelled)
            data = data.drop_sel({dim: absent}, errors="ignore")
        return data

    def _require_levels(self, data: Data | None) -> Data | None:
        if data is not None and self._dim not in data.dims:
            raise ValueError(
                f'The data have no "{self._dim}". Use the model of their level: '
                f"model.sel({self._dim}=...)."
            )
        return data

    @property
    def params(self) -> dict[str, Any]:
        """Each setting, as a list over the levels where they differ in it."""
        by_level: list[Mapping[str, Any]] = [
            (model or self._first_model).params for model in self._models
        ]
        names = dict.fromkeys(name for params in by_level for name in params)
        return {
            name: joined_setting([params.get(name) for params in by_level], self._dim)
            for name in names
        }

    @property
    def diagnostics(self) -> xr.Dataset:
        """The single figures of each level. Its own model has the tables too."""

        def figures(ds: xr.Dataset) -> xr.Dataset:
            data_dims = set(self._dims) - {self._dim}
            return ds.drop_dims([dim for dim in ds.dims if dim not in data_dims])

        by_level = [model and figures(model.diagnostics) for model in self._models]
        stacked: xr.Dataset = stack_levels(by_level, self._coords, self._dim)
        return stacked

    @property
    def plot(self) -> NoReturn:
        raise ValueError(f"Plot one level at a time, as in model.isel({self._dim}=0).plot.")

    def _lack_of(self, call: str) -> str:
        if self.params["method"] != "fts":
            return super()._lack_of(call)
        return f"Each level has its own {call}. Select one first, as in model.isel({self._dim}=0)."

    def components(self) -> xr.DataArray:
        return self._call_levels("components")

    def scores(self) -> xr.DataArray:
        return self._call_levels("scores")

    def mean(self) -> xr.DataArray:
        return self._call_levels("mean")

    def explained_variance(self) -> xr.DataArray:
        return self._call_levels("explained_variance")

    def explained_variance_ratio(self) -> xr.DataArray:
        return self._call_levels("explained_variance_ratio")

    def _reconstruct(self, n_modes: int | None) -> Data:
        return self._call_levels("_reconstruct", n_modes=n_modes)

    def _fill(self, data: Data | None, return_std: bool) -> Any:
        result = self._call_levels("_fill", self._require_levels(data), return_std=return_std)
        return self._with_observations(result, data)

    def _fill_for_file(self, data: Data | None, digits: FileDigits) -> tuple[Any, Any, Any]:
        self._require_levels(data)
        results = self._by_level(
            lambda model, k: model._fill_for_file(self._at_level(data, k), digits)
        )
        values, std, flags = self._with_observations(self._joined(results, data), data)
        return values, std, flags

    def _steps_read(self, data: Data, dim: str, spans: Sequence[slice]) -> list[slice]:
        self._require_levels(data)

        def of_level(model: Model[Any], k: int) -> list[slice]:
            level = self._at_level(data, k)
            assert level is not None
            return model._steps_read(level, dim, spans)

        by_level = self._by_level(of_level)
        return [
            slice(min(span.start for span in read), max(span.stop for span in read))
            for read in zip(*filter(None, by_level), strict=True)
        ]

    def _with_observations(self, result: Any, data: Data | None) -> Any:
        """A fill, alone or first among its companions, with the values that no model has."""
        unmodelled = self._unmodelled
        if unmodelled is None or (data is None and unmodelled.observed is None):
            return result
        if not isinstance(result, tuple):
            return unmodelled.with_observations(result, data)
        filled = unmodelled.with_observations(result[0], data)
        if isinstance(filled, xr.Dataset):
            return filled, *(with_all_variables(other, filled) for other in result[1:])
        return filled, *result[1:]

    def _distribution(
        self, call: Callable[..., Any], data: Data | None, at: Data | None, first_dim: str | None
    ) -> Any:
        """The joined results of ``call(model, level, data, at)``."""
        self._require_levels(data)
        results = self._by_level(
            lambda model, k: call(model, k, self._at_level(data, k), self._at_level(at, k))
        )
        joined = self._joined(results, data)
        unmodelled = self._unmodelled
        if first_dim is None:
            if isinstance(joined, tuple):
                return tuple(map(self._in_input_order, joined))
            return self._in_input_order(joined)
        if at is None and unmodelled and (data is not None or unmodelled.observed is not None):
            joined = unmodelled.with_observations(joined, data)
        if first_dim not in joined.dims:  # a single quantile
            return joined
        return joined.transpose(first_dim, *(dim for dim in self._dims if at is None), ...)

    def _in_input_order(self, result: Data) -> Data:
        return result.transpose(*(dim for dim in self._dims if dim in result.dims), ...)

    def _quantile(self, probabilities: np.ndarray, data: Data | None, at: Data | None) -> Any:
        return self._distribution(
            lambda model, _, *level: model._quantile(probabilities, *level), data, at, "quantile"
        )

    def _sample(self, n: int, data: Data | None, at: Data | None, seed: tuple[int, ...]) -> Any:
        """Levels are fitted apart, so their draws are independent."""
        return self._distribution(
            lambda model, k, *level: model._sample(n, *level, (*seed, k + 1)), data, at, "draw"
        )

    def _average(
        self, request: AverageRequest, data: Data | None, at: Data | None, return_std: bool
    ) -> Any:
        def of_level(model: Model[Any], k: int, *level: Any) -> Any:
            level_request = replace(request, regions=at_level(request.regions, self._dim, k))
            return model._average(level_request, level[0], level[1], return_std)

        return self._distribution(of_level, data, at, None)

    def _outliers(self, data: Data | None) -> Any:
        return self._call_levels("_outliers", self._require_levels(data))

    def transform(self, data: Data) -> xr.DataArray:
        return self._call_levels("transform", self._require_levels(data))

    def inverse_transform(self, scores: xr.DataArray) -> Data:
        self._require_levels(scores)
        results = []
        for k, model in enumerate(self._models):
            level_scores = self._level_of(scores, k).dropna("mode", how="all")
            results.append(model and model.inverse_transform(level_scores))
        return self._joined(results)

    def _predict(self, at: Data, return_std: bool) -> Any:
        return self._call_levels("predict", at, return_std=return_std)

    def _predict_scores(self, at: Data, return_std: bool) -> Any:
        return self._call_levels("predict_scores", at, return_std=return_std)

    def rotate(self, n_modes: int | None = None) -> LevelModel:
        models = [model and model.rotate(n_modes) for model in self._models]
        return LevelModel(self._coords, self._dim, models, self._dims, self._unmodelled)

    def bootstrap(
        self,
        n_resamples: int = 200,
        *,
        level: float = 0.95,
        random_state: int = 0,
        data: Data | None = None,
    ) -> xr.Dataset:
        self._require_levels(data)
        options: dict[str, Any] = {"level": level, "random_state": random_state}
        results = [
            model and model.bootstrap(n_resamples, data=self._at_level(data, k), **options)
            for k, model in enumerate(self._models)
        ]
        return self._joined(results)

    def _content(self) -> dict[str, Any]:
        is_grid = self._layout.axes.space.is_dense
        return {
            "levels": [model and model._content() for model in self._models],
            "coords": self._coords,
            "dim": self._dim,
            "dims": self._dims,
            "unmodelled": self._unmodelled and self._unmodelled.for_file(is_grid),
        }

    def __repr__(self) -> str:
        return (
            f'<xstpca models for {len(self._models)} levels of "{self._dim}"; the first>\n'
            + repr(self._first_model)
        )
