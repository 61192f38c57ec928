"""What the dense and the neighbour back end share: one covariance in space, and its likelihood.

Each time and species is an independent replicate of the field.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from xstpca._runtime import warn
from xstpca.fields.covariance import Covariance
from xstpca.fields.gaussian import (
    Conditional,
    GaussianField,
    Observations,
    PointSupport,
    conditioned_by_kriging,
)

# The optimiser moves log(range / extent) and log(nugget / sill). The wide bounds only keep it
# from running away where the likelihood is flat.
_BOUNDS = [(np.log(1e-4), np.log(10.0)), (np.log(1e-6), np.log(1e4))]
# A short range, a long one, and a long one that is mostly noise.
_STARTS = np.log([(0.03, 0.3), (0.25, 0.1), (0.25, 2.0)])
# A judgement: far finer than the data can settle a range or a nugget.
_OPTIMISER = {"ftol": 1e-9, "gtol": 5e-5, "maxiter": 60, "eps": 1e-5}
# As a share of the sill. Stations at one position would make a matrix without a nugget singular.
_LEAST_NUGGET = 1e-12
#: Singular values below this share of the largest are rounding: the drift's terms are collinear.
DRIFT_RCOND = 1e-9
# Where the drift fits exactly the sill needs a logarithm all the same. Its floor is a share of
# the values' mean square, plus a constant for values that are all zero.
_LEAST_SILL_SHARE = 1e-20
_LEAST_SILL = 1e-100


@dataclass(frozen=True)
class SpatialField(GaussianField[PointSupport]):
    """A stationary field in space alone."""

    covariance: Covariance

    @abstractmethod
    def krige(
        self,
        points: np.ndarray,
        columns: np.ndarray,
        noise_variance: np.ndarray,
        targets: np.ndarray,
        with_variance: bool,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Estimates (target, c) of complete ``columns`` (place, c), and the variance explained."""

    @abstractmethod
    def whiten(self, points: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Observations (place, c) as independent values of unit variance."""

    @abstractmethod
    def colour(self, points: np.ndarray, white: np.ndarray) -> np.ndarray:
        """Independent values (place, c) of unit variance as the field, without its nugget."""

    def nuggets(self, n_places: int) -> np.ndarray:
        return np.full(n_places, max(self.covariance.nugget, _LEAST_NUGGET * self.covariance.sill))

    def _noise_variance(self, observations: Observations[PointSupport]) -> np.ndarray:
        noise = observations.noise
        return self.nuggets(len(observations.support.points)) if noise is None else noise**2

    def condition(
        self,
        observations: Observations[PointSupport],
        at: PointSupport | np.ndarray | None = None,
        with_variance: bool = True,
    ) -> Conditional:
        points = observations.support.points
        targets = at.points if isinstance(at, PointSupport) else points
        replicates = observations.values.reshape(-1, len(points))
        noise_variance = self._noise_variance(observations)
        mean = np.zeros((len(replicates), len(targets)))
        explained = np.zeros_like(mean)
        for seen, same_gaps in _by_gaps(replicates):
            columns = replicates[same_gaps][:, seen].T
            kriged, explained[same_gaps] = self.krige(
                points[seen], columns, noise_variance[seen], targets, with_variance
            )
            mean[same_gaps] = kriged.T
        shape = *observations.values.shape[:2], len(targets)
        variance = np.maximum(self.covariance.sill + self.covariance.nugget - explained, 0)
        return Conditional(mean.reshape(shape), variance.reshape(shape) if with_variance else None)

    def sample(
        self,
        observations: Observations[PointSupport],
        rng: np.random.Generator,
        at: PointSupport | None = None,
    ) -> np.ndarray:
        n_steps, n_species, n_places = observations.values.shape
        points = observations.support.points
        noise_variance = self._noise_variance(observations)
        if at is not None:
            points = np.vstack([points, at.points])
            noise_variance = np.append(noise_variance, self.nuggets(len(at.points)))
        white, errors = rng.standard_normal((2, len(points), n_steps * n_species))
        simulated = self.colour(points, white) + np.sqrt(noise_variance)[:, None] * errors
        simulated = simulated.T.reshape(n_steps, n_species, -1)
        at_targets = simulated if at is None else simulated[..., n_places:]
        return conditioned_by_kriging(self, observations, at, simulated[..., :n_places], at_targets)


def _by_gaps(replicates: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """The places seen, and the replicates that have just those and so share a factorisation."""
    observed = ~np.isnan(replicates)
    if observed.all():
        return [(observed[0], np.arange(len(replicates)))]
    patterns, pattern_of = np.unique(observed, axis=0, return_inverse=True)
    return [
        (seen, np.flatnonzero(pattern_of == k)) for k, seen in enumerate(patterns) if seen.any()
    ]


def about_drift(white: np.ndarray) -> tuple[np.ndarray, float]:
    """What the drift, in the later columns, leaves of the first; and its mean square."""
    values = white[:, 0]
    drift = white[:, 1:]
    residual = values - drift @ np.linalg.lstsq(drift, values, rcond=DRIFT_RCOND)[0]
    floor = _LEAST_SILL_SHARE * float(np.mean(values**2)) + _LEAST_SILL
    return residual, max(float(np.mean(residual**2)), floor)


def unit_covariance(form: str, extent: float, log_parameters: np.ndarray) -> Covariance:
    """The covariance of sill 1 at a point of the optimiser."""
    log_range, log_nugget = log_parameters
    return Covariance(form, 1.0, extent * np.exp(log_range), np.exp(log_nugget))


def most_likely(
    form: str,
    extent: float,
    profile: Callable[[np.ndarray], tuple[float, float]],
    with_gradient: Callable[[np.ndarray], tuple[float, np.ndarray]] | None = None,
) -> Covariance:
    """Maximum likelihood. ``profile`` gives the deviance per value, and the best sill."""

    def deviance(log_parameters: np.ndarray) -> float:
        return profile(log_parameters)[0]

    optimum = minimize(
        with_gradient or deviance,
        min(_STARTS, key=deviance),
        jac=True if with_gradient else None,
        method="L-BFGS-B",
        bounds=_BOUNDS,
        options=_OPTIMISER,
    )
    if optimum.nit >= _OPTIMISER["maxiter"]:
        warn("The covariance for kriging did not converge. Try another covariance.", RuntimeWarning)
    sill = profile(optimum.x)[1]
    unit_sill = unit_covariance(form, extent, optimum.x)
    return Covariance(form, sill, float(unit_sill.range), float(sill * unit_sill.nugget))
