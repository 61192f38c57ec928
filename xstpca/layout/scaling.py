"""The reversible step between the user's units and the scale that models work on."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from xstpca._runtime import warn
from xstpca._stored import stored
from xstpca.layout.screen import Screen

_Elementwise = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class _Pretransform:
    """``rejects`` marks values that ``forward`` cannot take; ``rejected`` says so in words."""

    forward: _Elementwise
    inverse: _Elementwise
    rejects: _Elementwise
    rejected: str


TRANSFORMS = {
    "log": _Pretransform(np.log, np.exp, lambda x: x <= 0, "zero or negative"),
    "log10": _Pretransform(np.log10, lambda z: 10**z, lambda x: x <= 0, "zero or negative"),
    "log1p": _Pretransform(np.log1p, np.expm1, lambda x: x <= -1, "at or below -1"),
    "sqrt": _Pretransform(np.sqrt, lambda z: np.maximum(z, 0) ** 2, lambda x: x < 0, "negative"),
    "asinh": _Pretransform(np.arcsinh, np.sinh, np.isinf, "infinite"),
}
LOGS = ("log", "log10")
_FOR_ZEROS = 'Use pretransform="log1p" or pretransform="sqrt", which take zeros.'
_FOR_SPECIES = " The components will then show the scarcer species only under standardize=True."
_FOR_NEGATIVES = (
    'Use pretransform="asinh", which is like a log for large values and takes any sign.'
)
# The rows of the counts from ``Scaling.pretransform``.
_INFINITE, _REJECTED, _NEGATIVE = range(3)


@stored("regression")
class Regression:
    """``slopes`` (species, layer) of pretransformed values, on covariates less their ``centre``."""

    centre: np.ndarray
    slopes: np.ndarray


@stored("scaling")
class Scaling:
    """For each species, a pretransform or None, then a divisor. Arrays have species on axis 1.

    ``bounds`` (2, species) are the limits of estimates, in the input's units. ``extremes`` (2,
    species) are the lowest and the highest value observed, on the working scale.

    On the way there, the ``screen`` may drop outliers, and the ``regression`` takes the effect of
    covariates off. ``typical_error`` (species,) stands in where an observation's own is missing.
    """

    transforms: tuple[str | None, ...]
    scale: np.ndarray
    bounds: np.ndarray | None = None
    extremes: np.ndarray | None = None
    screen: Screen | None = None
    regression: Regression | None = None
    typical_error: np.ndarray | None = None

    @classmethod
    def of(cls, pretransform: str | Mapping[str, str] | None, species: tuple[str, ...]) -> Scaling:
        chosen: Mapping[str, str | None]
        if isinstance(pretransform, Mapping):
            chosen = pretransform
        else:
            chosen = dict.fromkeys(species, pretransform)
        for name, transform in chosen.items():
            if name not in species:
                raise ValueError(f'pretransform names "{name}", which is not in {list(species)}.')
            if transform is not None and transform not in TRANSFORMS:
                raise ValueError(
                    f"pretransform must be None or one of {list(TRANSFORMS)}, not {transform!r}."
                )
        return cls(tuple(chosen.get(name) for name in species), np.ones(len(species)))

    def pretransform(self, values: np.ndarray) -> np.ndarray:
        """Transform float64 ``values`` in place. Those that are invalid become NaN.

        Returns their counts, shape (3, species): the infinite values, those that the pretransform
        cannot take, and how many of the latter are negative.
        """
        n_invalid = np.zeros((3, len(self.transforms)), np.int64)
        for k, name in enumerate(self.transforms):
            species_values = values[:, k]
            tests: list[_Elementwise] = [np.isinf]
            if name is not None:
                tests.append(TRANSFORMS[name].rejects)
            for kind, test in enumerate(tests):
                is_invalid = test(species_values)
                n_invalid[kind, k] = np.count_nonzero(is_invalid)
                if n_invalid[kind, k]:
                    n_invalid[_NEGATIVE, k] += np.count_nonzero(species_values[is_invalid] < 0)
                    species_values[is_invalid] = np.nan
            if name is not None:
                species_values[...] = TRANSFORMS[name].forward(species_values)
        return n_invalid

    def error_variance(self, values: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """After the pretransform, from ``values`` and their ``errors`` in the input's units."""
        is_observed = np.isfinite(values)
        if n_invalid := np.count_nonzero(is_observed & ((errors < 0) | np.isinf(errors))):
            raise ValueError(
                f"errors must be standard deviations, but {n_invalid} or more are negative or "
                "infinite. Make those NaN, to have them taken as typical."
            )
        typical = 0.0 if self.typical_error is None else self.typical_error[:, None]
        std = np.where(np.isnan(errors), typical, errors).astype(float)
        for k, name in enumerate(self.transforms):
            if name is not None:
                forward = TRANSFORMS[name].forward
                with np.errstate(divide="ignore", invalid="ignore"):
                    std[:, k] = forward(values[:, k] + std[:, k]) - forward(values[:, k])
        return np.where(is_observed & np.isfinite(std), std**2, 0.0)

    def offset(self, covariates: np.ndarray) -> np.ndarray:
        """The effect (time, species, place) on the working scale of (time, layer, ...)."""
        assert self.regression is not None
        centred = covariates.reshape(*covariates.shape[:2], -1) - self.regression.centre[:, None]
        if np.isnan(centred).any():
            warn(
                "A covariate is missing everywhere for several steps in a row, and is taken to be "
                "at its mean then. Fill it in for better estimates at those times."
            )
            centred = np.nan_to_num(centred)
        return np.asarray(self.regression.slopes / self.scale[:, None] @ centred)

    def raise_if_invalid(self, n_invalid: np.ndarray, species: tuple[str, ...]) -> None:
        """Raise if ``pretransform`` counted any value that it could not take."""
        for kind, counts in enumerate(n_invalid[: _REJECTED + 1]):
            affected = np.flatnonzero(counts)
            if not affected.size:
                continue
            where = ", ".join(f'{counts[k]} in "{species[k]}"' for k in affected)
            if kind == _INFINITE:
                raise ValueError(
                    f"The data hold infinite values ({where}). "
                    "Make them gaps with where(np.isfinite(data))."
                )
            name = str(self.transforms[affected[0]])
            remedy = _FOR_NEGATIVES if n_invalid[_NEGATIVE].any() else _FOR_ZEROS
            remedy += _FOR_SPECIES * (len(self.transforms) > 1)
            raise ValueError(
                f'pretransform="{name}" cannot take {counts.sum()} values that are '
                f"{TRANSFORMS[name].rejected} ({where}). {remedy}"
            )

    def unscale(self, values: np.ndarray) -> np.ndarray:
        """Undo the divisor alone, as for a standard deviation."""
        scale = self.scale.reshape(-1, *[1] * (values.ndim - 2))
        return values * scale.astype(values.dtype)

    def inverse(self, values: np.ndarray) -> np.ndarray:
        values = self.unscale(values)
        for k, name in enumerate(self.transforms):
            if name is not None:
                values[:, k] = TRANSFORMS[name].inverse(values[:, k])
        return values

    def to_data(self, values: np.ndarray) -> np.ndarray:
        """The `inverse`, within the bounds."""
        return self.bounded(self.inverse(values))

    def bounded(self, values: np.ndarray) -> np.ndarray:
        """Clipped in place."""
        if self.bounds is not None:
            low, high = self.bounds.astype(values.dtype).reshape(2, -1, *[1] * (values.ndim - 2))
            np.clip(values, low, high, out=values)
        return values

    def of_species(self, species: int, values: np.ndarray) -> np.ndarray:
        """`to_data` for a vector of one species' values."""
        bounds = None if self.bounds is None else self.bounds[:, [species]]
        alone = Scaling((self.transforms[species],), self.scale[[species]], bounds)
        return alone.to_data(values[:, None])[:, 0]

    def with_errors(self, species: Any, estimate: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """Their sum on the working scale. ``species`` is one index, or one for each value.

        Undoing a pretransform would blow a long tail up beyond all sense. So under one, an error
        goes at most the data's range past their extremes, or past an estimate that is beyond those.
        """
        values = estimate + errors
        if self.extremes is None or not any(self.transforms):
            return np.asarray(values)
        lowest, highest = self.extremes[:, species]
        below, above = self._margins[:, species]
        low = np.minimum(estimate, lowest) - below
        return np.asarray(np.clip(values, low, np.maximum(estimate, highest) + above))

    @cached_property
    def _margins(self) -> np.ndarray:
        """Shape (2, species): the data's range below and above them, on the working scale."""
        assert self.extremes is not None
        margins = np.full(self.extremes.shape, np.inf)
        for species, name in enumerate(self.transforms):
            if name is None:
                continue
            transform = TRANSFORMS[name]
            extremes = self.extremes[:, species] * self.scale[species]
            lowest, highest = transform.inverse(extremes)
            limits = np.array([2 * lowest - highest, 2 * highest - lowest])
            is_valid = ~transform.rejects(limits)
            distances = np.abs(transform.forward(limits[is_valid]) - extremes[is_valid])
            margins[is_valid, species] = distances / self.scale[species]
        return margins
