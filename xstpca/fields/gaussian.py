"""The one interface to a zero-mean Gaussian field that is observed with noise and with gaps.

| Back end | Covariance | Solver |
|---|---|---|
| `DenseField` | one `Covariance` in space | a Cholesky factor of all places |
| `NeighbourField` | the same | each place's nearest neighbours |
| `StationField` | separable in space, time and species | each cell's nearest neighbours |
| `MarkovField` | a sparse precision in space and time | multigrid |
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Generic, Self, TypeVar

import numpy as np

from xstpca.geometry.lattice import Hierarchy


@dataclass(frozen=True)
class PointSupport:
    """``points`` (place, axis) at increasing ``times``."""

    points: np.ndarray
    times: np.ndarray = field(default_factory=lambda: np.zeros(1))


@dataclass(frozen=True)
class LatticeSupport:
    """Places with weighted neighbours, and ``time_links`` from each step to the one before."""

    lattice: Hierarchy
    time_links: np.ndarray


Support = TypeVar("Support", PointSupport, LatticeSupport)


@dataclass(frozen=True)
class Observations(Generic[Support]):
    """``values`` (time, species, place), NaN in gaps.

    ``noise`` (place,) is the standard deviation of each place's error, where it is not the field's
    own nugget. ``error_variance``, shaped as the values, is what each one's own error adds.
    """

    values: np.ndarray
    support: Support
    noise: np.ndarray | None = None
    error_variance: np.ndarray | None = None


@dataclass(frozen=True)
class Conditional:
    """The kriged ``mean`` (time, species, place), and the ``variance`` of a new observation.

    The variance is None where it was not asked for, or the back end has none.
    """

    mean: np.ndarray
    variance: np.ndarray | None = None
    converged: bool = True


class GaussianField(ABC, Generic[Support]):
    """``at`` is other places, or a mask of the gaps that are needed, or None for all gaps."""

    @classmethod
    @abstractmethod
    def fit(cls, observations: Observations[Support]) -> Self:
        """The field whose covariance suits the observations."""

    @abstractmethod
    def condition(
        self,
        observations: Observations[Support],
        at: Support | np.ndarray | None = None,
        with_variance: bool = True,
    ) -> Conditional:
        """Simple kriging."""

    @abstractmethod
    def sample(
        self,
        observations: Observations[Support],
        rng: np.random.Generator,
        at: Support | None = None,
    ) -> np.ndarray:
        """A draw of new observations (time, species, place), given those that there are."""


def conditioned_by_kriging(
    gaussian_field: GaussianField[PointSupport],
    observations: Observations[PointSupport],
    at: PointSupport | None,
    simulated: np.ndarray,
    simulated_at: np.ndarray,
) -> np.ndarray:
    """A conditional draw: the kriged mean, plus the kriging error of an unconditional draw.

    That draw is ``simulated`` where the observations lie, and ``simulated_at`` at the targets.
    """
    gaps = np.isnan(observations.values)
    simulated_observations = replace(observations, values=np.where(gaps, np.nan, simulated))
    mean = gaussian_field.condition(observations, at, with_variance=False).mean
    draw = mean + simulated_at
    draw -= gaussian_field.condition(simulated_observations, at, with_variance=False).mean
    return draw if at is not None else np.where(gaps, draw, observations.values)
