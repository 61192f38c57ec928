"""The options of the plain low-rank methods."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any, ClassVar

from xstpca.methods.completion.imputation import Stopping
from xstpca.methods.lowrank.exact import MOST_MODES

# Beyond this, a pass of the filter would reverse the fastest oscillation, not just damp it.
_STRONGEST_FILTER = 0.25
# Held-out errors settle long before the modes do.
_SEARCH_TOLERANCE = 1e-2


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


@dataclass(frozen=True)
class LowRankOptions:
    """The options of ``ippca``, which all the plain low-rank methods have.

    Parameters
    ----------
    sample_dim
        A dimension whose entries are the units. All other dimensions are then features.
    tol
        Stop once an iteration moves the estimate by less than this share of the residual.
    max_iter
        The most iterations at any one rank.
    place_modes
        With several species: the number of modes by place that fill gaps in all species at once.
        0 leaves those at the mean, and "auto" chooses by validation.
    """

    sample_dim: str | None = None
    tol: float = 3e-4
    max_iter: int = 1000
    place_modes: int | str = "auto"
    most_modes: ClassVar[int] = MOST_MODES

    def __post_init__(self) -> None:
        if not _is_number(self.tol) or not 0 < self.tol < 1:
            raise ValueError(f"tol must lie between 0 and 1, not {self.tol!r}.")
        if not isinstance(self.max_iter, Integral) or self.max_iter < 1:
            raise ValueError(f"max_iter must be a positive integer, not {self.max_iter!r}.")
        given = self.place_modes
        if given != "auto" and not (isinstance(given, Integral) and int(given) >= 0):
            raise ValueError(f'place_modes must be "auto" or an integer from 0, not {given!r}.')

    @property
    def stopping(self) -> Stopping:
        return Stopping(self.tol, self.max_iter)

    def for_search(self) -> Any:
        return replace(self, tol=max(self.tol, _SEARCH_TOLERANCE))


@dataclass(frozen=True)
class PcaOptions(LowRankOptions):
    """Those of ``ippca``, and ``impute_modes``: the rank at which SoftImpute first fills any gaps.

    It is at least ``n_modes``, and "auto" chooses it by validation.
    """

    impute_modes: int | str = "auto"

    def __post_init__(self) -> None:
        super().__post_init__()
        given = self.impute_modes
        if given != "auto" and not (isinstance(given, Integral) and int(given) >= 1):
            raise ValueError(f'impute_modes must be "auto" or a positive integer, not {given!r}.')


@dataclass(frozen=True)
class PpcaOptions(LowRankOptions):
    """As for ``ippca``, but it stops once the log-likelihood per value gains under tol²."""

    tol: float = 3e-3
    # An iteration costs the cube of the rank for every unit.
    most_modes: ClassVar[int] = 15


@dataclass(frozen=True)
class SoftImputeOptions(LowRankOptions):
    """Those of ``ippca``, and ``penalty``: what is taken off each singular value.

    "auto" is the smallest penalty that leaves ``n_modes``.
    """

    penalty: float | str = "auto"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.penalty != "auto" and not (_is_number(self.penalty) and float(self.penalty) >= 0):
            raise ValueError(f'penalty must be "auto" or a number from 0, not {self.penalty!r}.')


@dataclass(frozen=True)
class DineofOptions(LowRankOptions):
    """Those of ``ippca``, and ``time_filter``: from 0 (none) to 0.25, or "auto" by validation."""

    # Without shrinkage, iterating to the end fits noise.
    tol: float = 2e-2
    time_filter: float | str = "auto"

    def __post_init__(self) -> None:
        super().__post_init__()
        given = self.time_filter
        if given != "auto" and not (_is_number(given) and 0 <= float(given) <= _STRONGEST_FILTER):
            raise ValueError(
                f'time_filter must be "auto" or from 0 to {_STRONGEST_FILTER}, not {given!r}.'
            )
