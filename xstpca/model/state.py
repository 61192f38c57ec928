"""All that is known of one fitted level. A `Model` wraps it, and its calls are functions of it."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xstpca._runtime import warn
from xstpca.blocks.by_tile import lazy_part
from xstpca.blocks.shipping import Parcel
from xstpca.layout.axes import Axes, Part, Time
from xstpca.layout.cube import Cube
from xstpca.layout.labels import Data, Labels
from xstpca.layout.new_data import Layout, NewData, read_like
from xstpca.layout.places import TextWithArray, as_covariate
from xstpca.layout.targets import Targets, read_targets, with_covariates
from xstpca.methods.modes import Diagnostics, FittedRemainder, Modes, Resample
from xstpca.methods.registry import family_of
from xstpca.model.context import Context
from xstpca.uncertainty.climatology import Climatology

# A loaded model gives the maps of a larger grid lazily. A judgement.
_MOST_EAGER_PIXELS = 1_000_000


class DeferredRemainder:
    """Without a local field only error bars need the remainder, so its fit waits for them."""

    def __init__(self, source: FittedRemainder | Callable[[], FittedRemainder]) -> None:
        self._source = source

    @property
    def is_fitted(self) -> bool:
        return not callable(self._source)

    def get(self) -> FittedRemainder:
        if callable(self._source):
            self._source = self._source()
        return self._source


@dataclass(frozen=True, eq=False)
class ModelState:
    """``params`` and ``diagnostics`` are those of the modes; the remainder has more of each.

    ``cube`` holds the fitted data, which a loaded model of a grid lacks. ``resample`` gives
    unrotated modes, and is never saved. A model of format 1 has no ``climatology``.
    """

    method: str
    layout: Layout
    modes: Modes
    params: dict[str, Any]
    diagnostics: Diagnostics
    remainder: DeferredRemainder
    cube: Cube | None
    climatology: Climatology | None = None
    resample: Resample | None = None
    progress: bool | None = None

    @property
    def axes(self) -> Axes:
        return self.layout.axes

    @property
    def labels(self) -> Labels:
        return self.layout.labels

    @property
    def is_local(self) -> bool:
        return bool(self.params["local"])

    def all_params(self) -> dict[str, Any]:
        """A copy, in which the text that stands for an array carries that array."""
        local_params = self.remainder.get().params if self.is_local else {}
        params = copy.deepcopy(self.params | local_params)
        for name, values in (("mask", self.axes.inside), ("weights", self.axes.weights)):
            if params[name] == "DataArray":
                params[name] = self._attached(params[name], values)
        side_data = self.layout.side_data
        for k, name in enumerate(params["covariates"] or ()):
            if name not in self.layout.reading.external:
                continue
            if name in side_data.arrays:
                params["covariates"][k] = TextWithArray.of(name, side_data.kept(name))
            elif name in self.axes.covariates:
                params["covariates"][k] = self._attached(name, self.axes.covariates[name])
        if params.get("errors"):
            params["errors"] = self._errors_option(params["errors"])
        return params

    def _errors_option(self, by_variable: dict[str, str]) -> Any:
        side_data = self.layout.side_data
        options = {
            variable: TextWithArray.of(text, side_data.kept(side_data.errors[variable]))
            if text == "DataArray" and side_data.errors[variable] in side_data.arrays
            else text
            for variable, text in by_variable.items()
        }
        return options if len(self.layout.reading.names) > 1 else next(iter(options.values()))

    def _attached(self, text: str, values: Any) -> TextWithArray:
        return TextWithArray.of(text, self.labels.label(Part(values.copy(), ("place",))))

    def all_diagnostics(self) -> xr.Dataset:
        return xr.Dataset(self.diagnostics | self.remainder.get().diagnostics).copy(deep=True)

    @property
    def has_lazy_maps(self) -> bool:
        """Those of a grid are as lazy as its data; after loading, if it is large."""
        space = self.axes.space
        is_large = space.size > _MOST_EAGER_PIXELS and not self.modes.holds_maps
        return space.is_dense and (is_large if self.cube is None else self.cube.is_lazy)

    def maps(self, part_at: Callable[[Axes, np.ndarray], Part]) -> Part:
        """What a method of the modes gives at all places."""
        space = self.axes.space
        at_places: Callable[[np.ndarray], Part] = partial(part_at, self.axes)
        if self.modes.holds_maps or not self.has_lazy_maps:
            whole = at_places(np.arange(space.size))
            if not self.has_lazy_maps:
                return whole
            at_places = whole.at
        return lazy_part(at_places, space, self.labels.dtype)

    def __reduce__(self) -> tuple[Callable[[Parcel], ModelState], tuple[Parcel]]:
        """A pickle holds any maps that lie on disk, since it may outlive their files."""
        return _unpacked_state, (Parcel.of(vars(self), client=None),)

    def label(self, part: Part, name: str, labels: Labels | None = None) -> xr.DataArray:
        """``part`` in the data's precision, with the fitted or other ``labels``."""
        labels = labels or self.labels
        return labels.label(replace(part, values=part.values.astype(labels.dtype)), name)

    def read(self, data: Data) -> NewData:
        return read_like(data, self.layout, self.modes.portable)

    def warn_of_times(self, time: Time | None, has_data: bool) -> None:
        if self.climatology is not None:
            self.climatology.warn_of_times(time, has_data)

    def warn_of_target_times(self, targets: Targets, new: NewData | None = None) -> None:
        """A time axis beyond the record asks for a forecast. A point's own date rarely does."""
        self.warn_of_times(targets.time, has_data=new is not None)
        record = self.axes.time if new is None else new.cube.axes.time
        if targets.point_steps is None or targets.time is None or record is None:
            return
        earliest, latest = record.reach
        days = targets.time.days[targets.point_steps]
        if n_beyond := np.count_nonzero((days < earliest) | (days > latest)):
            warn(
                f"The dates of {n_beyond} of the {days.size} points lie outside the record. "
                "Their estimates rest on its mean and season alone. Check the dates."
            )

    def targets(self, at: Data, new: NewData | None = None, of_values: bool = True) -> Targets:
        """Without times in ``at``, the targets have those of the fitted or the ``new`` data.

        Unless they are targets ``of_values``, they need no covariates that vary in time.
        """
        layout = self.layout
        if new is not None:
            layout = replace(layout, axes=new.cube.axes, labels=new.labels)
        cube = self.cube if new is None else new.cube
        lazy = cube is not None and cube.is_lazy and not cube.axes.space.is_dense
        targets = with_covariates(read_targets(at, layout), at, layout, of_values, lazy)
        covariates = {}
        for name, column in zip(
            self.axes.covariates, targets.columns[targets.n_positions :], strict=True
        ):
            # Of a lazy covariate only the type can be checked without computing it.
            is_lazy = not isinstance(column, np.ndarray)
            values = np.zeros(0, column.dtype) if is_lazy else column.ravel()
            covariates[name] = as_covariate(values)
        self.modes.check_covariates(covariates)
        return targets

    def context(self, axes: Axes, with_std: bool) -> Context:
        """What filling or predicting needs. A rotation changes neither."""
        modes = family_of(self.method).filling_modes(self.modes.unrotated, self.is_local)
        scaling = self.layout.scaling_at(axes.space)
        context = Context(axes, scaling, modes, climatology=self.climatology)
        if not (with_std or self.is_local):
            return context
        fitted = self.remainder.get()
        error_model = fitted.error_model if with_std else None
        return replace(
            context,
            modes=fitted.remainder.filling_modes(modes),
            remainder=fitted.remainder,
            with_std=bool(with_std),
            error_model=error_model,
        )


def _unpacked_state(parcel: Parcel) -> ModelState:
    return ModelState(**parcel())
