"""The correlation functions that all fields share. They take lag vectors, and so a direction.

Coordinates are planar, or 3-D kilometres on the sphere. Chords keep every form positive
definite on the globe, which great-circle distances do not.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from xstpca._stored import stored

#: From the roughest field to the smoothest. "matern" has ν = 3/2 and "matern52" has ν = 5/2.
FORMS = ("exponential", "matern", "matern52", "gaussian")

# exp() of anything smaller leads to subnormal numbers, which make LAPACK very slow.
_LARGEST_EXPONENT = 150.0


@dataclass(frozen=True)
class Lags:
    """The vectors from each point of ``first`` (..., n, axis) to each of ``second`` (..., m, axis).

    They are held as their ends, which takes far less memory. Pairs that are ``unrelated``
    (..., n, m) count as infinitely far apart.
    """

    first: np.ndarray
    second: np.ndarray
    unrelated: np.ndarray | None = None

    @classmethod
    def among(cls, points: np.ndarray) -> Lags:
        return cls(points, points)

    def __len__(self) -> int:
        return len(self.first)

    @cached_property
    def lengths(self) -> np.ndarray:
        """Shape (..., n, m)."""
        if self.first.ndim == 2:
            lengths = cdist(self.first, self.second)
        else:
            squares = np.zeros((*self.first.shape[:-1], self.second.shape[-2]))
            for axis in range(self.first.shape[-1]):
                component = self.first[..., :, None, axis] - self.second[..., None, :, axis]
                squares += np.square(component, out=component)
            lengths = np.sqrt(squares, out=squares)
        if self.unrelated is not None:
            lengths[self.unrelated] = np.inf
        return np.asarray(lengths)

    def transformed(self, matrix: np.ndarray | None) -> Lags:
        """Each vector times ``matrix`` (axis, axis); with None, the same lags."""
        if matrix is None:
            return self
        return Lags(self.first @ matrix, self.second @ matrix, self.unrelated)


@stored("covariance")
class Covariance:
    """A field of variance `sill`, measured with independent noise of variance `nugget`.

    Lags are multiplied by any `anisotropy` (axis, axis) before their length is set against `range`.
    """

    form: str
    sill: float
    range: float
    nugget: float
    anisotropy: np.ndarray | None = None

    def at(self, lags: Lags) -> np.ndarray:
        """Covariance between different measurements, even two at one position."""
        return self.sill * correlation(lags.transformed(self.anisotropy), self.form, self.range)


def check_form(form: str) -> None:
    """Raise a ValueError that lists the forms if `form` is not one of them."""
    if form not in FORMS:
        raise ValueError(f"Unknown covariance form {form!r}. Use one of {', '.join(FORMS)}.")


def correlation(lags: Lags, form: str, range: float) -> np.ndarray:
    """With h = |lag| / range: exponential exp(−h); matern (1 + a)·exp(−a), a = √3·h;
    matern52 (1 + a + a²/3)·exp(−a), a = √5·h; gaussian exp(−h²).
    """
    a = _exponent(lags, form, range)
    if form == "matern":
        return (1 + a) * np.exp(-a)
    if form == "matern52":
        return (1 + a + a * a / 3) * np.exp(-a)
    return np.exp(-a)


def correlation_derivative(lags: Lags, form: str, range: float) -> np.ndarray:
    """Derivative of `correlation` with respect to log(range)."""
    a = _exponent(lags, form, range)
    if form == "matern":
        return a * a * np.exp(-a)
    if form == "matern52":
        return a * a * (1 + a) / 3 * np.exp(-a)
    return (2 if form == "gaussian" else 1) * a * np.exp(-a)


def _exponent(lags: Lags, form: str, range: float) -> np.ndarray:
    check_form(form)
    factor = {"matern": 3**0.5, "matern52": 5**0.5}.get(form, 1.0)
    scaled = lags.lengths * (factor / range)
    return np.minimum(scaled * scaled if form == "gaussian" else scaled, _LARGEST_EXPONENT)
