"""Bootstrap intervals for the components and explained variance of any model."""

from __future__ import annotations

import dataclasses
from numbers import Integral, Real

import numpy as np
import xarray as xr

from xstpca._machine import require_memory
from xstpca._runtime import progress_bar, single_blas_thread
from xstpca.layout.axes import Axes
from xstpca.layout.labels import Data
from xstpca.methods.fit_data import FitData, Settings
from xstpca.methods.lowrank.pca import align
from xstpca.methods.mixed import as_sets, from_sets, is_per_species
from xstpca.methods.modes import Modes, Resample
from xstpca.methods.registry import family_of
from xstpca.model.rotation import RotatedModes
from xstpca.model.state import ModelState

# Room for this many resamples beside the two tails: a judgement between memory and sorting often.
_SPARE_ROWS = 16
# An allowance for the sums, the results and temporaries, in arrays of the size of one resample.
_WORKING_ARRAYS = 8


class _TailStatistics:
    """The deviation and two quantiles of a stream of arrays, of which only the tails are kept."""

    def __init__(self, centre: np.ndarray, n_resamples: int, level: float) -> None:
        self.centre = centre
        self.count = n_resamples
        # The lower quantile's fractional rank. It lies between two values, and both are kept.
        self.rank = (n_resamples - 1) * (1 - level) / 2
        self.tail = int(self.rank) + 2
        n_rows = min(n_resamples, 2 * self.tail + _SPARE_ROWS)
        n_bytes = 8.0 * (n_rows + _WORKING_ARRAYS) * centre.size
        require_memory(n_bytes, "The bootstrap", "Ask for fewer modes or resamples.")
        self.kept = np.empty((n_rows, *centre.shape))
        self.used = 0
        self.sums = np.zeros((2, *centre.shape))

    def add(self, values: np.ndarray) -> None:
        if self.used == len(self.kept):
            self.kept.sort(axis=0)
            self.kept[self.tail : 2 * self.tail] = self.kept[-self.tail :]
            self.used = 2 * self.tail
        self.kept[self.used] = values
        self.used += 1
        self.sums[0] += values - self.centre
        self.sums[1] += (values - self.centre) ** 2

    def figures(self) -> dict[str, np.ndarray]:
        """The estimate, its bounds and its standard deviation, by the suffix of their names."""
        kept = self.kept[: self.used]
        kept.sort(axis=0)
        index = int(self.rank)
        share = self.rank % 1
        variance = (self.sums[1] - self.sums[0] ** 2 / self.count) / (self.count - 1)
        return {
            "": self.centre,
            "_lower": (1 - share) * kept[index] + share * kept[index + 1],
            "_upper": (1 - share) * kept[-1 - index] + share * kept[-2 - index],
            "_std": np.sqrt(np.maximum(variance, 0)),
        }


def bootstrap(
    state: ModelState, n_resamples: int, level: float, random_state: int, data: Data | None
) -> xr.Dataset:
    _check(n_resamples, level, random_state)
    components = state.modes.components(state.axes)
    variances = state.modes.variance(state.axes)[0]
    per_species = is_per_species(variances)
    reference = as_sets(components, per_species)
    component_tails = _TailStatistics(as_sets(components, per_species), n_resamples, level)
    variance_tails = _TailStatistics(as_sets(variances, per_species), n_resamples, level)
    with single_blas_thread(), progress_bar(state.progress, "resampling", n_resamples) as bar:
        resample, axes = _resampler(state, data)
        for draw in range(n_resamples):
            modes = resample(np.random.default_rng([random_state, draw]))
            if n_rotated := state.params.get("rotated_modes"):
                modes = RotatedModes.of(modes, axes, n_rotated)
            drawn_components, drawn_variances = _aligned(modes, axes, reference, per_species)
            component_tails.add(drawn_components)
            variance_tails.add(drawn_variances)
            del drawn_components  # not to be held through the next fit
            bar.update()
    arrays = [
        state.label(from_sets(sets, components, per_species), f"components{suffix}")
        for suffix, sets in component_tails.figures().items()
    ]
    arrays += [
        state.labels.label(from_sets(sets, variances, per_species), f"explained_variance{suffix}")
        for suffix, sets in variance_tails.figures().items()
    ]
    attrs = {"level": float(level), "n_resamples": int(n_resamples)}
    return xr.Dataset({array.name: array for array in arrays}, attrs=attrs)


def _check(n_resamples: int, level: float, random_state: int) -> None:
    if not isinstance(n_resamples, Integral) or n_resamples < 2:
        raise ValueError(f"n_resamples must be an integer of at least 2, not {n_resamples!r}.")
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    if not isinstance(random_state, Integral) or random_state < 0:
        raise ValueError(f"random_state must be an integer from 0, not {random_state!r}.")


def _aligned(
    modes: Modes, axes: Axes, reference: np.ndarray, per_species: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Components and variances, with the signs and in the order of the ``reference``."""
    components = as_sets(modes.components(axes), per_species).copy()
    variances = as_sets(modes.variance(axes)[0], per_species).copy()
    if components.shape != reference.shape:
        raise ValueError(
            "A resample gave components of another number or shape than the model's. Pass the "
            "data that it was fitted on, or fit fewer modes."
        )
    for k, reference_set in enumerate(reference):
        order, signs = align(np.nan_to_num(components[k]), np.nan_to_num(reference_set))
        components[k] = components[k][:, order] * signs
        variances[k] = variances[k][:, order]
    return components, variances


def _resampler(state: ModelState, data: Data | None) -> tuple[Resample, Axes]:
    """The resampler that the fit left, or else that of a new fit with the same settings."""
    if data is None and state.resample is not None:
        return state.resample, state.axes
    cube = state.cube
    if data is not None:
        cube = state.read(data).cube
    if cube is None:
        raise ValueError(
            "A saved model holds no copy of a grid. Pass it: model.bootstrap(data=data)."
        )
    params = state.params
    family = family_of(state.method)
    names = [option.name for option in dataclasses.fields(family.options)]
    options = family.options(**{name: params[name] for name in names if name in params})
    shared = {name: params[name] for name in ("n_modes", "local", "validation", "random_state")}
    fit_data = FitData(cube, Settings(**shared, progress=state.progress), quiet=True)
    resample = family.fit(fit_data, options).resample
    if resample is None:
        raise ValueError(
            f'This "{state.method}" fit keeps no sums by unit to resample: the data have '
            "too few units, or too many to hold. Fit to another selection of them."
        )
    return resample, fit_data.axes
