"""What a family of methods supplies. Labels, scaling, chunks and saving are left to ``model``.

Everything here is on the working scale, after ``pretransform`` and ``standardize``.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from xstpca.geometry.tiled_maps import Maps
from xstpca.layout.axes import Axes, Part, Window
from xstpca.layout.cube import Block
from xstpca.uncertainty.error_model import ErrorModel
from xstpca.uncertainty.trials import Trials

if TYPE_CHECKING:
    from xstpca.blocks.expand import Tiling
    from xstpca.methods.fit_data import FitData

# A figure in ``model.diagnostics``: a scalar, or (dimensions, values) and any attributes.
Diagnostics = dict[str, Any]
# Without a local field, error bars look this many steps each way for data that scores draw on.
SCORE_HALO_STEPS = 4


def species_figures(axes: Axes, figures: dict[str, np.ndarray]) -> Diagnostics:
    """Arrays (species,) as diagnostics: scalars where the data have no species."""
    if not axes.has_species:
        return {name: values[0].item() for name, values in figures.items()}
    by_species = {name: (("species",), values) for name, values in figures.items()}
    return {"species": (("species",), list(axes.species)), **by_species}


class Modes(ABC):
    """A mean, components and scores. ``axes`` always describes the data that the scores fit."""

    # Whether data at other places can be scored, as when components vary by species alone.
    portable: ClassVar[bool] = False

    @property
    def unrotated(self) -> Modes:
        """The modes as they were fitted."""
        return self

    @abstractmethod
    def components(self, axes: Axes) -> Part:
        """Of unit length, with the entry of largest magnitude positive."""

    @abstractmethod
    def scores(self, axes: Axes) -> Part:
        """By "mode" and by what the units are: "time", "cycle", "sample" or "place"."""

    @abstractmethod
    def mean(self, axes: Axes) -> Part:
        """With the roles of the components, less "mode". One of them must be "species"."""

    @property
    def holds_maps(self) -> bool:
        """Whether the components are in memory, so that a part costs as much as the whole."""
        return True

    def components_at(self, axes: Axes, places: np.ndarray) -> Part:
        """The `components` at some places."""
        return self.components(axes).at(places)

    def mean_at(self, axes: Axes, places: np.ndarray) -> Part:
        """Likewise the `mean`."""
        return self.mean(axes).at(places)

    @abstractmethod
    def variance(self, axes: Axes) -> tuple[Part, np.ndarray | float]:
        """The variance explained by each mode, and the total, which broadcasts against it."""

    def variance_shares(self, axes: Axes) -> Part:
        by_mode, total = self.variance(axes)
        return replace(by_mode, values=by_mode.values / np.maximum(total, np.finfo(float).tiny))

    @abstractmethod
    def values(self, axes: Axes, window: Window) -> np.ndarray:
        """Mean plus modes, shape (time, species, place); NaN where nothing can be said."""

    def reconstruction(self, axes: Axes) -> Modes:
        """Modes whose ``values`` are the mean plus the scored components, and no better guess."""
        return self

    @abstractmethod
    def summarise(self, axes: Axes, block: Block) -> Any:
        """The sums over one block of new data that ``rescore`` needs."""

    @abstractmethod
    def rescore(self, axes: Axes, summaries: Sequence[tuple[Window, Any]]) -> Modes:
        """The same components with scores for new data. Cells that no summary covers are gaps."""

    def without_data(self, axes: Axes) -> Modes:
        """Modes whose ``values`` are the mean or season: what is left where nothing is observed."""
        return self.rescore(axes, [])

    def steps_needed(self, axes: Axes, steps: slice) -> slice:
        """The steps whose data decide the scores that ``steps`` use."""
        return slice(0, axes.shape[0])

    @abstractmethod
    def with_scores(self, axes: Axes, scores: np.ndarray) -> Modes:
        """The same components with given scores, laid out as ``self.scores(axes)`` would be."""

    def drivers(self, axes: Axes, steps: slice) -> np.ndarray:
        """Series of about unit size, shape (time, series), that pixels may follow in detail.

        Only modes that are smoother than the data have any use for this.
        """
        return np.zeros((steps.stop - steps.start, 0))

    def unseen_variance(self, axes: Axes, window: Window) -> np.ndarray | float:
        """Error variance of ``values`` that no residual shows, as at a step without any data."""
        return 0.0

    def triangulation(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The nodes and triangles that the components are built on, if any."""
        return None

    def linear_trend(self) -> np.ndarray | None:
        """The slope (species, place) that was taken off the data, per day or unit of time."""
        return None

    def check_covariates(self, columns: dict[str, np.ndarray]) -> None:  # noqa: B027
        """Raise or warn now about covariates that a lazy prediction would meet later."""

    def predict(self, axes: Axes, at: Axes) -> tuple[np.ndarray, np.ndarray | None]:
        """Mean plus modes at other places, shape ``at.shape``, and its error variance if known."""
        raise NotImplementedError("This method cannot predict at new places.")

    def predict_scores(self, axes: Axes, at: Axes) -> tuple[Part, Part]:
        """Scores at other places, and their standard errors."""
        raise TypeError(
            "This model's scores do not vary by place, so there are none to predict. "
            "Use predict for values at new places."
        )


# Fits the modes again, to a bootstrap sample of the sums.
Resample = Callable[[np.random.Generator], Modes]


class Correction(NamedTuple):
    """The ``values`` to add to the modes, and the error's deviation if that was asked for.

    ``distances`` are those of `Space.distances_to_data`, where they came as a by-product.
    """

    values: np.ndarray | float
    std: np.ndarray | None = None
    distances: np.ndarray | None = None


class Remainder(ABC):
    """What the modes leave over: the local field, if there is one, and the size of the error."""

    # The precision that ``fill`` takes residuals in.
    dtype: ClassVar[type] = np.float64

    @abstractmethod
    def tiling(self, axes: Axes, with_std: bool) -> Tiling:
        """How much data around a cell ``fill`` needs."""

    @abstractmethod
    def fill(self, axes: Axes, residual: Block, with_std: bool) -> Correction:
        """From a tile of data minus modes."""

    def filling_modes(self, modes: Modes) -> Modes:
        """What the remainder is added to: the method's ``modes``, unless it has a better base."""
        return modes

    def detail(self, window: Window, drivers: np.ndarray) -> np.ndarray | float:
        """What to add to the modes, given ``Modes.drivers``, before residuals are taken."""
        return 0.0

    def without_data(self, window: Window, drivers: np.ndarray) -> np.ndarray | float:
        """What is added to the modes where there is no observation within reach."""
        return self.detail(window, drivers)

    def relative_prior_std(self) -> Maps | None:
        """How much each (species, place) varies, where the sample may lack some places."""
        return None

    def for_new_data(self, days: np.ndarray, misfit: np.ndarray) -> Remainder:
        """To predict from data on ``days``, whose RMS about the modes is ``misfit`` (species,)."""
        return self

    @property
    def reads_to_predict(self) -> bool:
        return False

    @abstractmethod
    def predict(
        self, axes: Axes, residual: Block | None, at: Axes, variance: np.ndarray | None
    ) -> tuple[np.ndarray | float, np.ndarray]:
        """The correction and its deviation at other places, given ``Modes.predict``'s variance.

        If ``reads_to_predict``, ``residual`` holds all places at the steps around ``at.time``.
        """


@dataclass(frozen=True)
class Detail:
    """What the pixels of a grid add to the modes, by species.

    ``loadings`` (1 + driver, place) are on a constant and the `Modes.drivers`, and each layer has
    one of the ``standard_errors``. ``mean_square`` is the detail's, over the observed values.
    """

    loadings: tuple[Maps, ...]
    mean_square: np.ndarray
    standard_errors: tuple[np.ndarray, ...]


@dataclass(frozen=True)
class FittedRemainder:
    """The ``error_model`` is learnt from the ``trials``, which then go. Format 1 had neither.

    A grid's ``detail`` is there for the modes to be refined with, and is not saved.
    """

    remainder: Remainder
    params: dict[str, Any] = field(default_factory=dict)
    diagnostics: Diagnostics = field(default_factory=dict)
    trials: Trials | None = None
    error_model: ErrorModel | None = None
    detail: Detail | None = None


@dataclass(frozen=True)
class Fitted:
    """The outcome of a family's fit.

    ``options`` and ``n_modes`` have every "auto" resolved, so that a refit tunes nothing.
    ``diagnostics`` must hold "converged". ``resample`` fits again to a bootstrap sample of the
    sums. A family that tunes its own remainder returns it. ``unreached`` marks places inside the
    domain that cannot be filled.
    """

    modes: Modes
    options: Any
    n_modes: int
    diagnostics: Diagnostics
    resample: Resample | None = None
    remainder: FittedRemainder | None = None
    unreached: np.ndarray | None = None


@dataclass(frozen=True)
class Family:
    """A method: ``fit(fit_data, options)``, and the dataclass of its ``options``.

    Modes that know their own errors may have a ``station_remainder(fit_data, modes)`` in place of
    the general one. ``baseline(modes)`` is what the local field is added to, if not the modes.
    """

    fit: Callable[[FitData, Any], Fitted]
    options: type
    station_remainder: Callable[[FitData, Any], FittedRemainder] | None = None
    baseline: Callable[[Any], Modes] | None = None

    def filling_modes(self, modes: Modes, local: bool) -> Modes:
        """What the remainder is added to."""
        return self.baseline(modes) if local and self.baseline is not None else modes
