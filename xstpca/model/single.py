"""The model of data without levels. `Model` describes its calls."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xstpca.io.points import At, as_places
from xstpca.layout.cube import Cube
from xstpca.layout.labels import Data, Labels
from xstpca.layout.new_data import Layout, NewData, read_scores
from xstpca.layout.targets import at_point_times
from xstpca.methods.fts.modes import FtsModes
from xstpca.methods.fts.seasons import Seasons
from xstpca.methods.modes import Modes
from xstpca.model import distribution, fts, predict, summary
from xstpca.model.average import average
from xstpca.model.average_groups import AverageRequest
from xstpca.model.bootstrap import bootstrap
from xstpca.model.context import Context
from xstpca.model.digits import FileDigits
from xstpca.model.evaluate import blank_cube, evaluate, forecasts_in_gaps
from xstpca.model.forecast import Forecasts
from xstpca.model.model import Model
from xstpca.model.new_data_prediction import holds
from xstpca.model.outliers import outlier_scores
from xstpca.model.rescoring import transform
from xstpca.model.results import labelled, labelled_flags, labelled_scores
from xstpca.model.rotation import rotate
from xstpca.model.saving import content_of
from xstpca.model.state import ModelState

if TYPE_CHECKING:
    from xstpca.plot.model import ModelPlots


def model_of(state: ModelState) -> Model[Any]:
    return FtsModel(state) if isinstance(state.modes, FtsModes) else SingleModel(state)


class SingleModel(Model[Data]):
    __doc__ = Model.__doc__

    def __init__(self, state: ModelState) -> None:
        self._state = state

    @property
    def _layout(self) -> Layout:
        return self._state.layout

    @property
    def params(self) -> dict[str, Any]:
        return self._state.all_params()

    @property
    def diagnostics(self) -> xr.Dataset:
        return self._state.all_diagnostics()

    @property
    def plot(self) -> ModelPlots:
        from xstpca.plot.model import ModelPlots
        from xstpca.plot.view import ModelView

        state = self._state
        is_fts = isinstance(state.modes.unrotated, FtsModes)
        view = ModelView(
            layout=state.layout,
            modes=state.modes,
            params=state.params,
            cube=state.cube,
            diagnostics=state.all_diagnostics,
            fill=self._fill_for_plots,
            average=self.average,
            outliers=partial(outlier_scores, progress=state.progress),
            trends=partial(fts.trends, state) if is_fts else None,
            covariance=partial(fts.covariance, state) if is_fts else None,
        )
        return ModelPlots(view)

    def _fill_for_plots(self, cube: Cube, with_std: bool, is_new: bool) -> list[Any]:
        return evaluate(cube, self._state.context(cube.axes, with_std), fill=True, rescore=is_new)

    def components(self) -> xr.DataArray:
        state = self._state
        return state.label(state.maps(state.modes.components_at), "components")

    def scores(self) -> xr.DataArray:
        state = self._state
        return state.label(state.modes.scores(state.axes), "scores")

    def mean(self) -> xr.DataArray:
        state = self._state
        scaling = state.layout.scaling
        scaled_mean = state.maps(state.modes.mean_at)
        shape = [-1 if role == "species" else 1 for role in scaled_mean.roles]
        scale = scaling.scale.reshape(shape)
        mean = state.label(replace(scaled_mean, values=scaled_mean.values * scale), "mean")
        units = {str(variable.attrs.get("units", "")) for variable in state.labels.variables}
        if len(units) == 1 and all(units) and not any(scaling.transforms):
            mean.attrs["units"] = "1" if state.layout.reading.total else units.pop()
        return mean

    def explained_variance(self) -> xr.DataArray:
        state = self._state
        return state.labels.label(state.modes.variance(state.axes)[0], "explained_variance")

    def explained_variance_ratio(self) -> xr.DataArray:
        state = self._state
        shares = state.modes.variance_shares(state.axes)
        return state.labels.label(shares, "explained_variance_ratio")

    def _reconstruct(self, n_modes: int | None) -> Data:
        state = self._state
        n_fitted = state.params["n_modes"]
        if n_modes is None or n_modes == n_fitted:
            modes = state.modes.unrotated.reconstruction(state.axes)
        elif isinstance(n_modes, Integral) and 0 <= n_modes <= n_fitted:
            scores = state.modes.scores(state.axes)
            shape = [-1 if role == "mode" else 1 for role in scores.roles]
            is_kept = (np.arange(n_fitted) < n_modes).reshape(shape)
            modes = state.modes.with_scores(state.axes, scores.values * is_kept)
        else:
            raise ValueError(f"n_modes must be an integer from 0 to {n_fitted}, not {n_modes!r}.")
        cube = state.cube or blank_cube(state.layout, lazy=False)
        return self._values_of(modes, cube, state.labels)

    def _values_of(self, modes: Modes, cube: Cube, labels: Labels) -> Data:
        context = Context(cube.axes, cube.scaling, modes)
        return labels.data(evaluate(cube, context, fill=False, progress=self._state.progress)[0])

    def _cube_to_fill(self, data: Data | None) -> NewData:
        state = self._state
        if data is not None:
            new = state.read(data)
        elif state.cube is not None:
            new = NewData(state.cube, state.labels)
        else:
            raise ValueError(
                "A saved model holds no copy of a grid, a volume or a large mesh. Pass it as data, "
                "as in model.fill(data)."
            )
        state.warn_of_times(new.cube.axes.time, has_data=True)
        return new

    def _holds(self, data: Data) -> bool:
        return holds(self._state, data)

    def _fill(self, data: Data | None, return_std: bool) -> Any:
        state = self._state
        new = self._cube_to_fill(data)
        context = state.context(new.cube.axes, return_std)
        is_new = data is not None
        arrays = evaluate(new.cube, context, fill=True, rescore=is_new, progress=state.progress)
        return labelled(state.layout, new.labels, *arrays)

    def _fill_for_file(self, data: Data | None, digits: FileDigits) -> tuple[Any, Any, Any]:
        state = self._state
        new = self._cube_to_fill(data)
        context = state.context(new.cube.axes, with_std=True)
        values, std, flags = evaluate(
            new.cube,
            context,
            fill=True,
            rescore=data is not None,
            progress=state.progress,
            for_file=digits,
        )
        return *labelled(state.layout, new.labels, values, std), labelled_flags(new.labels, flags)

    def _steps_read(self, data: Data, dim: str, spans: Sequence[slice]) -> list[slice]:
        state = self._state
        new = state.read(data)
        axes = new.cube.axes
        n_steps = data.sizes[dim]
        if new.labels.dims_of("time") != (dim,) or dim in new.labels.orders:
            return [slice(0, n_steps) for _ in spans]
        context = state.context(axes, with_std=True)
        assert context.remainder is not None
        halo = context.remainder.tiling(axes, with_std=True).halo_steps
        screen = context.scaling.screen
        screened = screen.reach(axes.space)[0] if screen and screen.drops_outliers else 0

        def grown(span: slice, by: int) -> slice:
            return slice(max(0, span.start - by), min(n_steps, span.stop + by))

        return [grown(context.modes.steps_needed(axes, grown(s, halo)), screened) for s in spans]

    def _forecasts(
        self, data: Data | None, at: Data | None, with_std: bool, new_dim: str | None
    ) -> Forecasts:
        """The result that they are for will have the dimension ``new_dim``."""
        state = self._state
        if with_std and state.climatology is None:
            raise ValueError(
                "This model was saved by an earlier release, which did not learn the distribution "
                "of its errors. Fit it again, as with data.stpca.fit(**model.params)."
            )
        is_new = data is not None
        if at is None:
            new = self._cube_to_fill(data)
            context = state.context(new.cube.axes, with_std)
            forecasts = forecasts_in_gaps(new.cube, new.labels, context, rescore=is_new)
        else:
            given = None if data is None else state.read(data)
            cube = state.cube if given is None else given.cube
            targets = state.targets(at, given)
            state.warn_of_target_times(targets, given)
            context = state.context(state.axes if given is None else given.cube.axes, with_std)
            forecasts = predict.forecasts_at(targets, context, cube, is_new)
        if new_dim in forecasts.labels.sizes:
            raise ValueError(
                f'The result needs the dimension name "{new_dim}". Rename yours first, '
                f'as with data.rename({new_dim}="my_{new_dim}").'
            )
        return forecasts

    def _quantile(self, probabilities: np.ndarray, data: Data | None, at: Data | None) -> Any:
        forecasts = self._forecasts(data, at, True, "quantile")
        return distribution.quantile(forecasts, probabilities, self._state.progress)

    def _sample(self, n: int, data: Data | None, at: Data | None, seed: tuple[int, ...]) -> Any:
        forecasts = self._forecasts(data, at, True, "draw")
        return distribution.sample(forecasts, n, seed, self._state.progress)

    def _average(
        self, request: AverageRequest, data: Data | None, at: Data | None, return_std: bool
    ) -> Any:
        state = self._state
        # Under a pretransform the expected value depends on the error bars.
        with_std = return_std or any(state.layout.scaling.transforms)
        new_dim = None if request.regions is None else "region"
        forecasts = self._forecasts(data, at, with_std, new_dim)
        return average(forecasts, request, return_std, state.progress)

    def _outliers(self, data: Data | None) -> Any:
        new = self._cube_to_fill(data)
        scores, _ = outlier_scores(new.cube, self._state.progress)
        return labelled_scores(new.labels, scores)

    def transform(self, data: Data) -> xr.DataArray:
        state = self._state
        new = state.read(data)
        return state.label(transform(new.cube, state.modes, state.progress), "scores", new.labels)

    def inverse_transform(self, scores: xr.DataArray) -> Data:
        state = self._state
        like = state.modes.scores(state.axes)
        new, values = read_scores(scores, like, state.layout, state.modes.portable)
        modes = state.modes.with_scores(new.cube.axes, values)
        lazy = scores.chunks is not None or (state.cube is not None and state.cube.is_lazy)
        cube = blank_cube(replace(state.layout, axes=new.cube.axes), lazy)
        return self._values_of(modes, cube, new.labels)

    def _predict(self, at: Data, return_std: bool) -> Any:
        state = self._state
        targets = state.targets(at)
        state.warn_of_target_times(targets)
        context = state.context(state.axes, return_std)
        arrays = predict.predict(targets, context, state.cube, state.progress)
        results = labelled(state.layout, targets.labels, *arrays)
        if return_std:
            return tuple(at_point_times(result, targets) for result in results)
        return at_point_times(results, targets)

    def _predict_scores(self, at: Data, return_std: bool) -> Any:
        state = self._state
        targets = state.targets(at, of_values=False)
        context = Context(state.axes, state.layout.scaling, state.modes)
        scores_and_std = predict.predict_scores(targets, context, state.progress)
        scores, std = (
            at_point_times(state.label(part, name, targets.labels), targets)
            for part, name in zip(scores_and_std, ("scores", "scores_std"), strict=True)
        )
        return (scores, std) if return_std else scores

    def rotate(self, n_modes: int | None = None) -> Model[Any]:
        return model_of(rotate(self._state, n_modes))

    def bootstrap(
        self,
        n_resamples: int = 200,
        *,
        level: float = 0.95,
        random_state: int = 0,
        data: Data | None = None,
    ) -> xr.Dataset:
        return bootstrap(self._state, n_resamples, level, random_state, data)

    def _content(self) -> dict[str, Any]:
        return content_of(self._state)

    def __repr__(self) -> str:
        return summary.as_text(self._state)

    def _repr_html_(self) -> str:
        return summary.as_html(self._state)


class FtsModel(SingleModel):
    """A model of seasonal shapes whose scores have trends that vary over the network.

    Examples
    --------
    >>> import xstpca
    >>> network = xstpca.datasets.air_quality_network(n_stations=12, n_years=3)
    >>> model = network.stpca.fit("pm10", method="fts", pretransform="log", local=False)
    """

    def trends(self, at: At | None = None, *, standard_errors: str = "shared") -> xr.Dataset:
        """The random intercepts and slopes, at the stations or at the places of ``at``.

        They are pooled over the network, and are not lines through each station's own values. A
        station with few years, or with none, gets mostly the trend of its neighbours.

        Parameters
        ----------
        at
            Places, as for ``predict``; by default the stations.
        standard_errors
            "shared" counts the slope that weather and odd years draw by chance at neighbouring
            stations alike. "paper" gives the kriging errors of King et al. (2018), which do not.

        Returns
        -------
        Dataset
            ``intercept`` and ``slope`` by place and ``mode``, in the units of ``scores()``: a
            score is about intercept + slope × t, and t rises to 1 over the fitted cycles.
            ``change`` is what all slopes together do to the average of a cycle, from one cycle to
            the next, on the scale of ``pretransform``. Each has a standard error, named ``..._se``.

        Examples
        --------
        >>> trends = model.trends()
        >>> is_falling = trends.change < -2 * trends.change_se
        """
        return fts.trends(self._state, as_places(at, self._layout), standard_errors)

    def covariance(self) -> xr.Dataset:
        """Each mode's covariance model, by maximum likelihood.

        Returns
        -------
        Dataset
            By ``mode``: the chosen ``correlation``, ``slope_model`` and ``station_nugget``; the
            variances and ranges with their standard errors (``..._se``), NaN for a term that the
            model lacks; ``cycle_effect_variance``; and ``aic``. ``candidate_aic`` holds that of
            each model tried. Variances are in squared units of ``scores()``, and ranges in km or
            the units of x and y.

        Examples
        --------
        >>> ranges_in_km = model.covariance()["intercept_range"]
        """
        return fts.covariance(self._state)

    def seasonal_mean(self, at: At | None = None, *, seasons: Seasons | None = None) -> xr.Dataset:
        """Averages of the whole profile over seasons, whatever part of them was sampled.

        Parameters
        ----------
        at
            Places, as for ``predict``; by default the stations. Times in it select their cycles.
        seasons
            Months' initials such as ``["DJF", "JJA"]``, or names for shares of the cycle such as
            ``{"year": (0, 1)}``. By default the four quarters. A season stays within its cycle:
            "DJF" takes January, February and December of one year.

        Returns
        -------
        Dataset
            ``average`` and ``average_se`` by place, ``cycle`` and ``season``, on the scale of
            ``pretransform``. The error allows for all days of a season sharing their scores.

        Examples
        --------
        >>> winters = model.seasonal_mean(seasons=["DJF"])["average"]
        """
        return fts.seasonal_mean(self._state, as_places(at, self._layout), seasons)

    def semivariogram(
        self,
        cycle: Any = None,
        *,
        n_directions: int = 4,
        n_lags: int = 10,
        max_lag: float | None = None,
    ) -> xr.Dataset:
        """Semivariograms of the observed scores by direction, to judge whether they are isotropic.

        Parameters
        ----------
        cycle
            One label of ``scores()["cycle"]``. By default pairs within every cycle are pooled.
        n_directions, n_lags
            The numbers of sectors, and of classes of distance.
        max_lag
            In km, or the units of x and y. By default half the greatest distance.

        Returns
        -------
        Dataset
            ``semivariance`` and ``n_pairs`` by ``mode``, ``direction`` (degrees clockwise from
            north) and ``lag``. Of a very large network, 1,500 stations are used.

        Examples
        --------
        >>> by_direction = model.semivariogram(n_lags=4)["semivariance"]
        """
        return fts.semivariogram(self._state, cycle, n_directions, n_lags, max_lag)
