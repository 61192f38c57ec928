"""The options of the multi-species methods."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from xstpca.fields.covariance import check_form


def _is_count(value: Any, least: int) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least


def _check_choice(name: str, value: Any, *choices: Any) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be {' or '.join(map(repr, choices))}, not {value!r}.")


@dataclass(frozen=True)
class SpeciesOptions:
    """What all four methods take."""

    n_splines: int | str = "auto"
    covariance: str = "exponential"
    order: str = "found"
    screen_covariates: bool = False
    covariate_components: int | None = None

    def __post_init__(self) -> None:
        if not (_is_count(self.n_splines, 0) or self.n_splines == "auto"):
            raise ValueError(
                f'n_splines must be an integer from 0, or "auto", not {self.n_splines!r}.'
            )
        if not (self.covariate_components is None or _is_count(self.covariate_components, 1)):
            raise ValueError(
                "covariate_components must be a positive integer or None, "
                f"not {self.covariate_components!r}."
            )
        check_form(self.covariance)
        _check_choice("order", self.order, "found", "variance")
        _check_choice("screen_covariates", self.screen_covariates, True, False)


@dataclass(frozen=True)
class SmcOptions(SpeciesOptions):
    penalty: float | str = "auto"

    def __post_init__(self) -> None:
        super().__post_init__()
        is_number = isinstance(self.penalty, Real) and 0 <= float(self.penalty) < float("inf")
        if not (is_number or self.penalty in ("auto", "validation")):
            raise ValueError(
                f'penalty must be a number from 0, "auto" or "validation", not {self.penalty!r}.'
            )


@dataclass(frozen=True)
class ProPrOptions(SpeciesOptions):
    deflation: str = "model"

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_choice("deflation", self.deflation, "model", "zero")
