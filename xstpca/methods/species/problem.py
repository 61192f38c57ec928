"""Check multi-species data, build their design, and reduce them to what the solvers need."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xstpca._machine import require_memory
from xstpca.basis.design import CovariateEncoder, SpatialDesign, default_splines
from xstpca.blocks.reduce import Job
from xstpca.blocks.store import add
from xstpca.layout.axes import Axes
from xstpca.layout.cube import Block
from xstpca.methods.fit_data import FitData
from xstpca.methods.score_kriging import encoded, in_fixed_order, time_terms
from xstpca.methods.species.modes import paste
from xstpca.methods.species.options import SpeciesOptions
from xstpca.methods.species.sums import SpeciesSums
from xstpca.methods.species.trend import SpaceTimeBasis, gather_sums

# The usual five-fold cross-validation.
_FOLDS = 5
# With more observations than this, one fold tells the settings apart.
_MANY_VALUES = 100_000
# A judgement: fewer stations are no network.
_FEWEST_PLACES = 3
# With time, every spline is multiplied by each temporal term, so there are fewer by default.
_MOST_SPLINES_WITH_TIME = 15
# A rough allowance for the design and its sums: four float64 copies, and a few more columns.
_BYTES_PER_ENTRY = 32.0
_EXTRA_COLUMNS = 4
# A species that varies by less than this share of its mean is constant but for rounding.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class SpeciesProblem:
    """``sums`` and ``folds`` are of the data less ``offset``, the observed means.

    ``spatial`` is the basis at every place, and ``places`` are those with data. ``is_in_memory``
    says that ``sample`` is all the data, as it is for every table.
    """

    axes: Axes
    basis: SpaceTimeBasis
    n_splines: int
    places: np.ndarray
    spatial: np.ndarray
    offset: np.ndarray
    sums: SpeciesSums
    folds: list[SpeciesSums]
    sample: list[Block]
    is_in_memory: bool
    seed: int

    @property
    def most_modes(self) -> int:
        """The species, or the columns of Z besides its intercept, whichever are fewer."""
        return min(len(self.offset), len(self.sums.rhs) - 1)

    def table(self, needed_by: str) -> np.ndarray:
        """The data (place, species) at ``places``."""
        require_table(self.axes, needed_by)
        return self.sample[0].values[0].T[self.places]


def require_table(axes: Axes, needed_by: str) -> None:
    if axes.shape[0] > 1:
        raise ValueError(
            f"{needed_by} takes data without time, and these have {axes.shape[0]} steps. Average "
            'over time first, or use method="smc" or "proprpca-spline" with their defaults.'
        )


def prepare(fit_data: FitData, options: SpeciesOptions, validate: bool) -> SpeciesProblem:
    """Read the data for their survey and, unless they are small, once more for the sums."""
    _check_axes(fit_data.cube.axes)
    survey = fit_data.survey
    axes = fit_data.axes
    places = in_fixed_order(axes, survey.seen)
    _check_values(fit_data, len(places))
    n_splines = _spline_count(options, fit_data.settings.n_modes, len(places), axes.shape[0])
    basis, spatial = _basis(fit_data, places, options, n_splines)
    holdouts = fit_data.folds(n_folds=_FOLDS) if validate else []
    if survey.by_step.sum() > _MANY_VALUES:
        holdouts = holdouts[:1]
    shared = axes, spatial, basis, survey.mean, holdouts
    is_in_memory = fit_data.is_small or axes.shape[0] == 1
    if is_in_memory:
        if fit_data.is_small:
            sample = fit_data.sample
        else:
            sample = [paste(axes, fit_data.read(Job(_itself))[0])]
        accumulators = gather_sums(sample[0], *shared)
    else:
        (accumulators,) = fit_data.read(Job(gather_sums, shared, add))
        sample = fit_data.sample
    temporal = basis.temporal(axes, slice(None))
    sums, *folds = (accumulator.assemble(temporal, len(places)) for accumulator in accumulators)
    seed = int(fit_data.settings.random_state)
    return SpeciesProblem(
        axes,
        basis,
        n_splines,
        places,
        spatial,
        survey.mean,
        sums,
        folds,
        sample,
        is_in_memory,
        seed,
    )


def _itself(block: Block) -> Block:
    return block


def _spline_count(
    options: SpeciesOptions, n_modes: int | float | str, n_places: int, n_steps: int
) -> int:
    if not isinstance(options.n_splines, str):
        return int(options.n_splines)
    if n_steps > 1:
        return min(default_splines(n_places), _MOST_SPLINES_WITH_TIME)
    return max(default_splines(n_places), n_modes + 1 if isinstance(n_modes, int) else 0)


def _basis(
    fit_data: FitData, places: np.ndarray, options: SpeciesOptions, n_splines: int
) -> tuple[SpaceTimeBasis, np.ndarray]:
    axes = fit_data.axes
    n_steps, n_species, n_places = axes.shape
    width = min(n_splines + len(axes.covariates), len(places))
    require_memory(
        _BYTES_PER_ENTRY * (width + _EXTRA_COLUMNS) * (n_places + n_steps * n_species),
        "The design",
        "Lower n_splines, or average the data in space or time.",
    )
    columns = {name: values[places] for name, values in axes.covariates.items()}
    encoder = CovariateEncoder.fit(
        columns,
        len(places),
        options.screen_covariates,
        options.covariate_components,
        fit_data.quiet,
    )
    if not fit_data.quiet:
        encoder.require(columns)
    design, at_places = SpatialDesign.fit(
        axes.space.points(places), encoded(encoder, axes, places), n_splines
    )
    spatial = np.zeros((n_places, at_places.shape[1]))
    spatial[places] = at_places
    return SpaceTimeBasis(encoder, design, time_terms(axes.time), len(places)), spatial


def _check_axes(axes: Axes) -> None:
    if len(axes.species) < 2:
        raise ValueError(
            "This method finds profiles across species, and the data have only one. Pass a list "
            'of variables or dims={"species": ...}, or use method="auto".'
        )
    if not axes.space.located:
        raise ValueError(
            "This method needs to know where the stations are. Give them lat and lon, or x and y, "
            'or use method="softimpute", which needs no positions.'
        )
    if axes.weights is not None:
        raise ValueError(
            "smc, predpca and proprpca weigh all places alike. Leave out weights, or use "
            'method="pca".'
        )


def _check_values(fit_data: FitData, n_places: int) -> None:
    survey = fit_data.survey
    if n_places < _FEWEST_PLACES:
        raise ValueError(
            f"Only {n_places} stations have data, and this method needs {_FEWEST_PLACES}. "
            'Use method="softimpute" or "ppca", which need no network.'
        )
    if np.all(survey.std <= _ROUNDING * np.abs(survey.mean)):
        raise ValueError("Every species is constant, so there are no modes. Check the variable.")
