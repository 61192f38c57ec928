"""The calls that every fitted model has: of one level in `single`, of several in `levels`."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Generic, Literal, NoReturn, TypeVar, overload

import numpy as np
import xarray as xr

from xstpca.io.points import At, as_places, has_periods
from xstpca.layout.labels import Data
from xstpca.layout.new_data import Layout
from xstpca.layout.read import Reading
from xstpca.layout.ugrid import with_topology
from xstpca.model.average_groups import AverageRequest
from xstpca.model.batches import average_in_batches, predict_in_batches, record_for_batches
from xstpca.model.digits import FileDigits
from xstpca.model.distribution import check_draws, checked_probabilities

Over = str | Sequence[str]
_CALLS_OF_FTS = ("trends", "covariance", "seasonal_mean", "semivariogram")

# The type of results that are shaped like the input. Python 3.11 has no default for it.
if TYPE_CHECKING:
    import typing_extensions

    from xstpca.methods.fts.seasons import Seasons
    from xstpca.plot.model import ModelPlots

    Result = typing_extensions.TypeVar("Result", bound=Data, covariant=True, default=Data)
else:
    Result = TypeVar("Result", bound=Data, covariant=True)


class Model(ABC, Generic[Result]):
    """A fitted model, from ``ds.stpca.fit`` or ``xstpca.load``.

    Results carry the input's dimensions and coordinates, and are lazy where it was. Those shaped
    like the input are a Dataset if ``var`` was a list: the types are ``Model[xr.DataArray]`` and
    ``Model[xr.Dataset]``. Components, scores and the mean are on the scale of ``pretransform``;
    all else is in the input's units.

    Examples
    --------
    >>> import pandas as pd
    >>> import xstpca
    >>> lake = xstpca.datasets.lake(n_years=2, size=12)
    >>> model = lake.stpca.fit("lswt", n_modes=2)
    """

    @property
    @abstractmethod
    def params(self) -> dict[str, Any]:
        """The settings used, with those chosen from the data. ``fit(**params)`` repeats the fit.

        Examples
        --------
        >>> model.params["n_modes"]
        2
        """

    @property
    @abstractmethod
    def diagnostics(self) -> xr.Dataset:
        """Convergence, the settings tried, and the error to expect in gaps.

        Examples
        --------
        >>> bool(model.diagnostics["expected_rmse"] < 0.5)  # in kelvin
        True
        """

    @property
    @abstractmethod
    def plot(self) -> ModelPlots:
        """Figures of the model, such as ``model.plot.components()``. Needs matplotlib.

        Examples
        --------
        >>> figure = model.plot.scree()
        """

    @abstractmethod
    def components(self) -> xr.DataArray:
        """The patterns, by ``mode``: of unit length, with the largest entry positive.

        Those of a grid are lazy if its data are, and after ``load`` if it is large.

        Examples
        --------
        >>> model.components().dims
        ('mode', 'lat', 'lon')
        """

    @abstractmethod
    def scores(self) -> xr.DataArray:
        """The weight of each ``mode`` in each unit. Scores carry the scale.

        Examples
        --------
        >>> model.scores().dims
        ('time', 'mode')
        """

    @abstractmethod
    def mean(self) -> xr.DataArray:
        """What the modes are added to. It is as lazy as the ``components``.

        Examples
        --------
        >>> anomalies = model.fill() - model.mean()
        """

    @abstractmethod
    def explained_variance(self) -> xr.DataArray:
        """The variance of each ``mode``, less what it shares with the modes before it.

        Examples
        --------
        >>> first = model.explained_variance().sel(mode=1)
        """

    @abstractmethod
    def explained_variance_ratio(self) -> xr.DataArray:
        """``explained_variance`` as a share of the total.

        Examples
        --------
        >>> explained = model.explained_variance_ratio().sum()
        """

    def reconstruct(self, n_modes: int | None = None) -> Result:
        """The mean plus the first ``n_modes`` modes, at every place and time of the input.

        Parameters
        ----------
        n_modes
            By default, all.

        Examples
        --------
        >>> residuals = lake.lswt - model.reconstruct(1)
        """
        return self._on_mesh(self._reconstruct(n_modes))

    @overload
    def fill(self, data: Data | None = None, *, return_std: Literal[False] = False) -> Result: ...
    @overload
    def fill(
        self, data: Data | None = None, *, return_std: Literal[True]
    ) -> tuple[Result, Result]: ...
    @overload
    def fill(
        self, data: Data | None = None, *, return_std: bool
    ) -> Result | tuple[Result, Result]: ...
    def fill(
        self, data: Data | None = None, *, return_std: bool = False
    ) -> Result | tuple[Result, Result]:
        """The data with gaps inside the domain filled, and observed values exactly as they were.

        Parameters
        ----------
        data
            New data, at any times. By default the fitted data; a loaded model of a grid has none.
            Gaps borrow from the steps around them, so include those.
        return_std
            Return ``(values, std)``. ``std`` is the standard deviation of a new observation about
            the estimate, on the scale of ``pretransform``.

        Examples
        --------
        >>> filled, std = model.fill(return_std=True)
        >>> one_year = model.fill(lake.sel(time="2011"))
        """
        return self._on_mesh(self._fill(data, return_std))

    def quantile(
        self, q: float | Sequence[float], data: Data | None = None, *, at: At | None = None
    ) -> Result:
        """Quantiles of each value, along ``quantile``, in the input's units.

        They have the skew and the tails of held-out errors, and keep within ``bounds``. Those of an
        observed value are that value.

        Parameters
        ----------
        q
            Probabilities between 0 and 1, such as ``[0.05, 0.95]`` for a 90% prediction interval.
        data, at
            As for ``fill`` and ``predict``. With both, ``at`` is predicted from ``data``.

        Examples
        --------
        >>> low, high = model.quantile([0.05, 0.95])
        """
        _check_data(data)
        result = self._quantile(checked_probabilities(q), data, as_places(at, self._layout))
        return self._on_mesh(result) if at is None else result

    def sample(
        self, n: int, data: Data | None = None, *, at: At | None = None, random_state: int = 0
    ) -> Result:
        """``n`` equally likely complete data sets, along ``draw``, in the input's units.

        They keep the observations. Their errors move together in space, in time and between species
        as held-out errors do, so any statistic's spread over the draws is its uncertainty.

        Parameters
        ----------
        n
            The number of draws.
        data, at
            As for ``quantile``.
        random_state
            The same seed gives the same draws, whatever the chunks and whatever ``n``.

        Examples
        --------
        >>> warmest = model.sample(20).max(["time", "lat", "lon"])
        >>> warmest.sizes["draw"]
        20
        """
        check_draws(n, random_state)
        _check_data(data)
        result = self._sample(int(n), data, as_places(at, self._layout), (int(random_state),))
        return self._on_mesh(result) if at is None else result

    @overload
    def average(
        self,
        over: Over,
        data: Data | None = None,
        *,
        at: At | None = None,
        freq: str | None = None,
        regions: xr.DataArray | str | None = None,
        return_std: Literal[False] = False,
    ) -> Result: ...
    @overload
    def average(
        self,
        over: Over,
        data: Data | None = None,
        *,
        at: At | None = None,
        freq: str | None = None,
        regions: xr.DataArray | str | None = None,
        return_std: Literal[True],
    ) -> tuple[Result, Result]: ...
    @overload
    def average(
        self,
        over: Over,
        data: Data | None = None,
        *,
        at: At | None = None,
        freq: str | None = None,
        regions: xr.DataArray | str | None = None,
        return_std: bool,
    ) -> Result | tuple[Result, Result]: ...
    def average(
        self,
        over: Over,
        data: Data | None = None,
        *,
        at: At | None = None,
        freq: str | None = None,
        regions: xr.DataArray | str | None = None,
        return_std: bool = False,
    ) -> Result | tuple[Result, Result]:
        """The arithmetic mean of the filled data, or of the values at ``at``, in the input's units.

        Under a ``pretransform`` a gap counts with its expected value, not with the median that
        ``fill`` gives.

        Parameters
        ----------
        over
            "space", "time", or a list of both. Pixels and cells count by area or volume, and
            stations and steps equally.
        data, at
            As for ``quantile``. If ``at`` has ``start`` and ``end``, each point gets the mean of
            its own period, ends included.
        freq
            A rule of xarray's ``resample``, such as "MS" or "YS": one mean for each such period.
        regions
            A map of labels, for one mean each along ``region``; or a boolean mask. A name is looked
            up in ``at``, ``data`` or the fitted coordinates.
        return_std
            Return ``(means, std)``, with standard errors that count how errors move together.

        Examples
        --------
        >>> yearly, error = model.average("space", freq="YS", return_std=True)
        >>> yearly.sizes["time"]
        2
        """
        _check_data(data)
        places = as_places(at, self._layout, with_periods=True)
        request = AverageRequest.of(over, freq, regions, data, places)

        def average(request: AverageRequest, places: Data | None) -> Any:
            return self._average(request, data, places, bool(return_std))

        if at is None and not request.over_space:
            return self._on_mesh(average(request, None))
        record = record_for_batches(request, data, places, self._layout)
        if record is None:
            return average(request, request.without_ends(places))
        return average_in_batches(average, request, places, record)

    def outliers(self, data: Data | None = None) -> Result:
        """Each observation's distance from what its neighbours predict, in standard deviations.

        It is positive above the prediction, and NaN in gaps. An extreme that neighbours share stays
        small. Those beyond ``diagnostics["outlier_threshold"]`` are the outliers that a robust fit
        leaves out; ``plot.outliers`` shows them.

        Parameters
        ----------
        data
            As for ``fill``.

        Examples
        --------
        >>> is_far_out = abs(model.outliers()) > 5
        """
        _check_data(data)
        return self._on_mesh(self._outliers(data))

    @abstractmethod
    def transform(self, data: Data) -> xr.DataArray:
        """The scores of new data, which may have gaps.

        Parameters
        ----------
        data
            Laid out as the fitted data, at any times.

        Examples
        --------
        >>> scores = model.transform(lake.sel(time="2011"))
        """

    @abstractmethod
    def inverse_transform(self, scores: xr.DataArray) -> Result:
        """The mean plus the components weighted by ``scores``. Absent modes count as zero.

        A cycle comes back at the fitted times; a new cycle at the same dates within it.

        Parameters
        ----------
        scores
            As ``scores()`` or ``transform`` give them.

        Examples
        --------
        >>> first_mode = model.inverse_transform(model.scores().sel(mode=[1]))
        """

    @overload
    def predict(self, at: At, *, return_std: Literal[False] = False) -> Result: ...
    @overload
    def predict(self, at: At, *, return_std: Literal[True]) -> tuple[Result, Result]: ...
    @overload
    def predict(self, at: At, *, return_std: bool) -> Result | tuple[Result, Result]: ...
    def predict(self, at: At, *, return_std: bool = False) -> Result | tuple[Result, Result]:
        """Values at other places.

        A model of stations uses the observations around each place. One of a grid or a mesh gives
        only its smooth part, without the local field. There, a series that follows the
        observations, as at a buoy, comes from ``model.fill().interp(lon=..., lat=...)``.

        Parameters
        ----------
        at
            Points or a grid: positions, the model's covariates, and optionally times. Without
            times, those of the fitted data are used. A DataFrame, or the path of a table, has a row
            for each point: the result keeps their order along ``point``, with the other columns as
            coordinates. Its rows with a ``start`` and an ``end`` get their ``average``.
        return_std
            Return ``(values, std)``, as for ``fill``.

        Examples
        --------
        >>> points = pd.DataFrame({"lon": [29.7, 30.4], "lat": [-4.8, -5.0]})
        >>> values, std = model.predict(points, return_std=True)
        >>> values.dims
        ('time', 'point')
        """
        places = as_places(at, self._layout, with_periods=True)
        if places is at:
            return self._predict(places, return_std)
        if has_periods(places):
            return self.average("time", at=places, return_std=return_std)
        return predict_in_batches(
            lambda rows: self._predict(rows, return_std), places, self._layout
        )

    @overload
    def predict_scores(self, at: At, *, return_std: Literal[False] = False) -> xr.DataArray: ...
    @overload
    def predict_scores(
        self, at: At, *, return_std: Literal[True]
    ) -> tuple[xr.DataArray, xr.DataArray]: ...
    @overload
    def predict_scores(
        self, at: At, *, return_std: bool
    ) -> xr.DataArray | tuple[xr.DataArray, xr.DataArray]: ...
    def predict_scores(
        self, at: At, *, return_std: bool = False
    ) -> xr.DataArray | tuple[xr.DataArray, xr.DataArray]:
        """Scores at other places, by universal kriging, for methods whose scores vary by place.

        Parameters
        ----------
        at
            As for ``predict``.
        return_std
            Return ``(scores, std)``, with the kriging errors.

        Examples
        --------
        >>> network = xstpca.datasets.pollutant_network(n_stations=30)
        >>> profiles = network.stpca.fit("concentration", n_modes=2, local=False)
        >>> profiles.predict_scores(pd.DataFrame({"lon": network.lon[:3], "lat": 50.0})).dims
        ('point', 'mode')
        """
        return self._predict_scores(as_places(at, self._layout), return_std)

    @abstractmethod
    def rotate(self, n_modes: int | None = None) -> Model[Result]:
        """A model whose first ``n_modes`` components are varimax-rotated. Fills do not change.

        Parameters
        ----------
        n_modes
            By default, all.

        Examples
        --------
        >>> patterns = model.rotate().components()
        """

    @abstractmethod
    def bootstrap(
        self,
        n_resamples: int = 200,
        *,
        level: float = 0.95,
        random_state: int = 0,
        data: Data | None = None,
    ) -> xr.Dataset:
        """Intervals for the components and explained variance, from resampled units.

        Parameters
        ----------
        n_resamples
            The number of times that the units are drawn, with replacement.
        level
            The share of the resamples that an interval holds.
        random_state
            The seed.
        data
            The fitted data. A loaded model of a grid needs them, to form the sums again.

        Examples
        --------
        >>> intervals = model.bootstrap(20, level=0.9)
        >>> is_positive = intervals["components_lower"] > 0
        """

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write the model as one NetCDF file, for ``xstpca.load``.

        Parameters
        ----------
        path
            A local file. It appears whole or not at all.
        overwrite
            Replace a file that is there. By default that is an error.

        Examples
        --------
        >>> model.save("model.nc", overwrite=True)
        """
        from xstpca.io import model_file  # with netCDF4, which a fit has no need of

        model_file.write(self._content(), path, overwrite, {"method": str(self.params["method"])})

    # Only some models have these, and the data decide which. Editors learn of them here.
    if TYPE_CHECKING:

        def sel(self, **label: Any) -> Model[Result]:
            """With a dimension such as depth: the model at one label."""

        def isel(self, **position: int) -> Model[Result]:
            """With a dimension such as depth: the model at one position."""

        def trends(self, at: At | None = None, *, standard_errors: str = "shared") -> xr.Dataset:
            """With "fts": the random intercepts and slopes."""

        def covariance(self) -> xr.Dataset:
            """With "fts": each mode's covariance model."""

        def seasonal_mean(
            self, at: At | None = None, *, seasons: Seasons | None = None
        ) -> xr.Dataset:
            """With "fts": averages of the whole profile over seasons."""

        def semivariogram(
            self,
            cycle: Any = None,
            *,
            n_directions: int = 4,
            n_lags: int = 10,
            max_lag: float | None = None,
        ) -> xr.Dataset:
            """With "fts": semivariograms of the observed scores by direction."""

    else:

        def __getattr__(self, name: str) -> NoReturn:
            message = f"{type(self).__name__!r} object has no attribute {name!r}"
            if name in _CALLS_OF_FTS:
                message = self._lack_of(name)
            raise AttributeError(message, name=name, obj=self)

    def _lack_of(self, call: str) -> str:
        """Why there is no such call of "fts", and how to get it."""
        return (
            f'This is a "{self.params["method"]}" model, and only "fts" has {call}(). For stations '
            'by time, fit again with method="fts".'
        )

    def _on_mesh(self, result: Any) -> Any:
        return with_topology(result, self._layout.topology)

    def _holds(self, data: Data) -> bool:
        """Whether it has just these data in it."""
        return False

    @abstractmethod
    def _reconstruct(self, n_modes: int | None) -> Any: ...

    @abstractmethod
    def _fill(self, data: Data | None, return_std: bool) -> Any: ...

    @abstractmethod
    def _fill_for_file(self, data: Data | None, digits: FileDigits) -> tuple[Any, Any, Any]:
        """The values, their deviations, and flags that are 1 where a gap was filled."""

    @abstractmethod
    def _steps_read(self, data: Data, dim: str, spans: Sequence[slice]) -> list[slice]:
        """For each span along ``dim``, the steps of ``data`` that its fill draws on."""

    @abstractmethod
    def _quantile(self, probabilities: np.ndarray, data: Data | None, at: Data | None) -> Any: ...

    @abstractmethod
    def _sample(self, n: int, data: Data | None, at: Data | None, seed: tuple[int, ...]) -> Any: ...

    @abstractmethod
    def _average(
        self, request: AverageRequest, data: Data | None, at: Data | None, return_std: bool
    ) -> Any: ...

    @abstractmethod
    def _predict(self, at: Data, return_std: bool) -> Any: ...

    @abstractmethod
    def _predict_scores(self, at: Data, return_std: bool) -> Any: ...

    @abstractmethod
    def _outliers(self, data: Data | None) -> Any: ...

    @abstractmethod
    def _content(self) -> dict[str, Any]:
        """What goes into the model's file; `loading` is the inverse."""

    @property
    @abstractmethod
    def _layout(self) -> Layout:
        """That of the fitted data or, with levels, of the first."""

    @property
    def _reading(self) -> Reading:
        return self._layout.reading


def _check_data(data: Data | None) -> None:
    if isinstance(data, xr.Dataset) and not data.data_vars:
        raise ValueError("data holds only coordinates. If they are places to predict, pass at=.")


def variable_names(model: Model) -> list[str]:
    """The variables that a model fills, for the command line."""
    return list(model._reading.names)


def fitted_layout(model: Model) -> Layout:
    """What the command line needs to read places as the model would."""
    return model._layout
