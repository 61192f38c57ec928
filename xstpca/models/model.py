"""The fitted model that users hold."""

from __future__ import annotations

import copy
import os
from collections.abc import Callable
from dataclasses import replace
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xstpca._stored import stored
from xstpca.layout.axes import Part
from xstpca.layout.field import Field
from xstpca.layout.labels import Labels
from xstpca.layout.new_data import Layout, read_like, read_scores
from xstpca.layout.places import Attached, as_covariate
from xstpca.layout.targets import Targets, at_own_times, read_targets
from xstpca.models import predict
from xstpca.models.evaluate import Context, blank_field, evaluate, transform
from xstpca.models.modes import Diagnostics, FittedRemainder, Modes

if TYPE_CHECKING:
    from xstpca.plot.model import ModelPlots

Data = xr.DataArray | xr.Dataset


@stored("state")
class State:
    method: str
    layout: Layout
    modes: Modes
    params: dict[str, Any]
    diagnostics: Diagnostics


class Model:
    """A fitted model, from ``ds.stpca.fit`` or ``xstpca.load``.

    Results carry the input's dimensions and coordinates, and are lazy where it was. Those shaped
    like the input are a Dataset if ``var`` was a list. Components, scores and the mean are on the
    scale of ``pretransform``; all else is in the input's units.
    """

    def __init__(
        self,
        state: State,
        remainder: FittedRemainder | Callable[[], FittedRemainder],
        field: Field | None,
        resample: Callable[[np.random.Generator], Modes] | None = None,
        progress: bool | None = None,
    ) -> None:
        self._progress = progress
        self._state, self._pending, self._field, self._resample = state, remainder, field, resample
        self._modes, self._layout = state.modes, state.layout
        self._reading = state.layout.reading
        self._axes, self._labels = state.layout.axes, state.layout.labels

    @property
    def _remainder(self) -> FittedRemainder:
        if callable(self._pending):
            self._pending = self._pending()
        return self._pending

    @property
    def params(self) -> dict[str, Any]:
        """The settings used, with those chosen from the data. ``fit(**params)`` repeats the fit."""
        local = self._remainder.params if self._state.params["local"] else {}
        params = copy.deepcopy(self._state.params | local)
        for name, values in (("mask", self._axes.inside), ("weights", self._axes.weights)):
            if params[name] == "DataArray":
                params[name] = self._attached(params[name], values)
        for k, name in enumerate(params["covariates"] or ()):
            if name in self._reading.external:
                params["covariates"][k] = self._attached(name, self._axes.covariates[name])
        return params

    def _attached(self, text: str, values: Any) -> Attached:
        return Attached.of(text, self._labels.label(Part(values.copy(), ("place",))))

    @property
    def diagnostics(self) -> xr.Dataset:
        """Convergence, the settings tried, and the error to expect in gaps."""
        return xr.Dataset(self._state.diagnostics | self._remainder.diagnostics).copy(deep=True)

    @property
    def plot(self) -> ModelPlots:
        """Figures of the model, such as ``model.plot.components()``. Needs matplotlib."""
        from xstpca.plot.model import ModelPlots

        return ModelPlots(self)

    def _label(self, part: Part, name: str, labels: Labels | None = None) -> xr.DataArray:
        labels = labels or self._labels
        return labels.label(replace(part, values=part.values.astype(labels.dtype)), name)

    def components(self) -> xr.DataArray:
        """The patterns, by ``mode``: of unit length, with the largest entry positive."""
        return self._label(self._modes.components(self._axes), "components")

    def scores(self) -> xr.DataArray:
        """The weight of each ``mode`` in each unit. Scores carry the scale."""
        return self._label(self._modes.scores(self._axes), "scores")

    def mean(self) -> xr.DataArray:
        """What the modes are added to."""
        part, scaling = self._modes.mean(self._axes), self._layout.scaling
        shape = [-1 if role == "species" else 1 for role in part.roles]
        mean = self._label(replace(part, values=part.values * scaling.scale.reshape(shape)), "mean")
        units = {str(variable.attrs.get("units", "")) for variable in self._labels.variables}
        if len(units) == 1 and all(units) and not any(scaling.transforms):
            mean.attrs["units"] = "1" if self._layout.reading.total else units.pop()
        return mean

    def explained_variance(self) -> xr.DataArray:
        """The variance of each ``mode``, less what it shares with the modes before it."""
        return self._labels.label(self._modes.variance(self._axes)[0], "explained_variance")

    def explained_variance_ratio(self) -> xr.DataArray:
        """``explained_variance`` as a share of the total."""
        part, total = self._modes.variance(self._axes)
        share = part.values / np.maximum(total, np.finfo(float).tiny)
        return self._labels.label(replace(part, values=share), "explained_variance_ratio")

    def _context(self, field: Field | None, with_std: bool) -> Context:
        needed = with_std or self._state.params["local"]
        remainder = self._remainder.remainder if needed else None
        axes = self._axes if field is None else field.axes
        return Context(axes, self._layout.scaling, self._modes, remainder, bool(with_std))

    def _labelled(self, labels: Labels, values: Any, std: Any = None) -> Any:
        if std is None:
            return labels.data(values)
        transforms = self._layout.scaling.transforms
        attrs: list[Any] = []
        for k, variable in enumerate(labels.variables):
            used = sorted({t for t in ([transforms[k]] if labels.as_dataset else transforms) if t})
            about: dict[str, Any] = {
                key: variable.attrs[key]
                for key in ("units", "grid_mapping")
                if key in variable.attrs
            }
            subject = str(variable.name or "the data")
            if self._layout.reading.total:
                subject, about["units"] = f"{subject} / {self._layout.reading.total}", "1"
            if used:
                subject = f"{' or '.join(used)}({subject})"
                about |= {"units": "1", "pretransform": " ".join(used)}
            attrs.append({"long_name": f"standard deviation of the error of {subject}", **about})
        suffix = "" if labels.as_dataset else "_std"
        return labels.data(values), labels.data(std, suffix, attrs)

    def _reconstruct(self, field: Field, labels: Labels, modes: Modes) -> Data:
        context = Context(field.axes, field.scaling, modes)
        return labels.data(evaluate(field, context, fill=False, progress=self._progress)[0])

    def reconstruct(self, n_modes: int | None = None) -> Data:
        """The mean plus the first ``n_modes`` modes, at every place and time of the input."""
        modes, fitted = self._modes, self._state.params["n_modes"]
        if n_modes is None or n_modes == fitted:
            modes = modes.reconstruction(self._axes)
        else:
            if not isinstance(n_modes, Integral) or not 0 <= n_modes <= fitted:
                raise ValueError(f"n_modes must be an integer from 0 to {fitted}, not {n_modes!r}.")
            scores = modes.scores(self._axes)
            shape = [-1 if role == "mode" else 1 for role in scores.roles]
            kept = (np.arange(fitted) < n_modes).reshape(shape)
            modes = modes.with_scores(self._axes, scores.values * kept)
        field = self._field or blank_field(self._layout, lazy=False)
        return self._reconstruct(field, self._labels, modes)

    def fill(self, data: Data | None = None, *, return_std: bool = False) -> Any:
        """The data with gaps inside the domain filled, and observed values exactly as they were.

        Parameters
        ----------
        data
            New data, at any times. By default the fitted data; a loaded model of a grid has none.
        return_std
            Return ``(values, std)``. ``std`` is the standard deviation of a new observation about
            the estimate, on the scale of ``pretransform``.
        """
        if data is not None:
            new = read_like(data, self._layout, self._modes.portable)
            field, labels = new.field, new.labels
        elif self._field is not None:
            field, labels = self._field, self._labels
        else:
            raise ValueError("A saved model holds no copy of a grid. Pass it: model.fill(data).")
        context = self._context(field, return_std)
        results = evaluate(
            field, context, fill=True, rescore=data is not None, progress=self._progress
        )
        return self._labelled(labels, *results)

    def transform(self, data: Data) -> xr.DataArray:
        """The scores of new data, which may have gaps."""
        new = read_like(data, self._layout, self._modes.portable)
        return self._label(transform(new.field, self._modes, self._progress), "scores", new.labels)

    def inverse_transform(self, scores: xr.DataArray) -> Data:
        """The mean plus the components weighted by ``scores``. Absent modes count as zero.

        A cycle comes back at the fitted times; a new cycle at the same dates within it.
        """
        like = self._modes.scores(self._axes)
        new, values = read_scores(scores, like, self._layout, self._modes.portable)
        modes = self._modes.with_scores(new.field.axes, values)
        lazy = scores.chunks is not None or (self._field is not None and self._field.is_lazy)
        field = blank_field(replace(self._layout, axes=new.field.axes), lazy)
        return self._reconstruct(field, new.labels, modes)

    def _targets(self, at: Data) -> Targets:
        targets = read_targets(at, self._layout)
        # Of a lazy covariate only the type can be checked without computing it.
        columns = {
            name: as_covariate(
                own.ravel() if isinstance(own, np.ndarray) else np.zeros(0, own.dtype)
            )
            for name, own in zip(self._axes.covariates, targets.columns[2:], strict=True)
        }
        self._modes.check_covariates(columns)
        return targets

    def predict(self, at: Data, *, return_std: bool = False) -> Any:
        """Values at other places.

        Parameters
        ----------
        at
            Points or a grid: positions, the model's covariates, and optionally times. Without
            times, those of the fitted data are used.
        return_std
            Return ``(values, std)``, as for ``fill``.
        """
        targets = self._targets(at)
        results = predict.predict(
            targets, self._context(None, return_std), self._field, self._progress
        )
        labelled = self._labelled(targets.labels, *results)
        if return_std:
            return tuple(at_own_times(result, targets) for result in labelled)
        return at_own_times(labelled, targets)

    def predict_scores(self, at: Data, *, return_std: bool = False) -> Any:
        """Scores at other places, by universal kriging; with ``return_std``, and their errors."""
        targets = self._targets(at)
        context = Context(self._axes, self._layout.scaling, self._modes)
        parts = predict.predict_scores(targets, context, self._progress)
        scores, std = (
            at_own_times(self._label(part, name, targets.labels), targets)
            for part, name in zip(parts, ("scores", "scores_std"), strict=True)
        )
        return (scores, std) if return_std else scores

    def rotate(self, n_modes: int | None = None) -> Model:
        """A model whose first ``n_modes`` components are varimax-rotated. Fills do not change."""
        from xstpca.models.rotation import rotate

        return rotate(self, n_modes)

    def bootstrap(
        self,
        n_resamples: int = 200,
        *,
        level: float = 0.95,
        random_state: int = 0,
        data: Data | None = None,
    ) -> xr.Dataset:
        """Intervals for the components and explained variance, from resampled units.

        A loaded model of a grid needs its ``data`` again, to form the sums that are resampled.
        """
        from xstpca.models.bootstrap import bootstrap

        return bootstrap(self, n_resamples, level, random_state, data)

    def save(self, path: str | os.PathLike, overwrite: bool = False) -> None:
        """Write the model as one NetCDF file, for ``xstpca.load``."""
        from xstpca.models.saving import save

        save(self, path, overwrite)

    def __repr__(self) -> str:
        from xstpca.models.summary import as_text

        return as_text(self)

    def _repr_html_(self) -> str:
        from xstpca.models.summary import as_html

        return as_html(self)
