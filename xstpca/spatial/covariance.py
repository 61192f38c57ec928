"""Isotropic correlation functions of Euclidean distance.

Coordinates are planar, or 3-D kilometres on the sphere. Chords keep every form positive
definite on the globe, which great-circle distances do not.
"""

import numpy as np
from scipy.spatial.distance import cdist

from xstpca._stored import stored

#: From the roughest field to the smoothest. "matern" has ν = 3/2 and "matern52" has ν = 5/2.
FORMS = ("exponential", "matern", "matern52", "gaussian")

# exp() of anything smaller leads to subnormal numbers, which make LAPACK very slow.
_LARGEST_EXPONENT = 150.0


@stored("covariance")
class Covariance:
    """A field of variance `sill`, measured with independent noise of variance `nugget`."""

    form: str
    sill: float
    range: float
    nugget: float

    def field(self, distance: np.ndarray) -> np.ndarray:
        """Covariance between different measurements, even two at one position."""
        return self.sill * correlation(distance, self.form, self.range)


def check_form(form: str) -> None:
    """Raise a ValueError that lists the forms if `form` is not one of them."""
    if form not in FORMS:
        raise ValueError(f"Unknown covariance form {form!r}. Use one of {', '.join(FORMS)}.")


def distances(first: np.ndarray, second: np.ndarray | None = None) -> np.ndarray:
    """Distances (n, m) between the rows of `first` (n, d) and `second` (m, d; default `first`)."""
    return cdist(first, first if second is None else second)


def correlation(distance: np.ndarray, form: str, range: float) -> np.ndarray:
    """Correlation at `distance`, of any shape.

    With h = distance / range: exponential exp(−h); matern (1 + a)·exp(−a), a = √3·h;
    matern52 (1 + a + a²/3)·exp(−a), a = √5·h; gaussian exp(−h²).
    """
    a = _exponent(distance, form, range)
    if form == "matern":
        return (1 + a) * np.exp(-a)
    if form == "matern52":
        return (1 + a + a * a / 3) * np.exp(-a)
    return np.exp(-a)


def correlation_derivative(distance: np.ndarray, form: str, range: float) -> np.ndarray:
    """Derivative of `correlation` with respect to log(range)."""
    a = _exponent(distance, form, range)
    if form == "matern":
        return a * a * np.exp(-a)
    if form == "matern52":
        return a * a * (1 + a) / 3 * np.exp(-a)
    return (2 if form == "gaussian" else 1) * a * np.exp(-a)


def extent(coordinates: np.ndarray) -> float:
    """Twice the farthest distance from the centroid, which no rotation changes; 1 if that is 0."""
    offsets = coordinates - coordinates[0]
    offsets = offsets - offsets.mean(axis=0)
    return 2 * float(np.linalg.norm(offsets, axis=1).max()) or 1.0


def _exponent(distance: np.ndarray, form: str, range: float) -> np.ndarray:
    check_form(form)
    factor = {"matern": 3**0.5, "matern52": 5**0.5}.get(form, 1.0)
    scaled = np.asarray(distance, dtype=float) * (factor / range)
    return np.minimum(scaled * scaled if form == "gaussian" else scaled, _LARGEST_EXPONENT)
