"""Universal kriging, with its covariance fitted by maximum likelihood.

The model is value = drift·β + field + noise. Predictions are of a new measurement, so their
variance includes the nugget and they smooth, rather than repeat, the stations' values.
"""

import numpy as np

from xstpca._stored import stored
from xstpca.fields.covariance import Covariance, check_form
from xstpca.fields.dense import DenseField
from xstpca.fields.gaussian import Observations, PointSupport
from xstpca.fields.neighbours import NeighbourField
from xstpca.fields.stationary import DRIFT_RCOND

#: Networks with more stations use nearest neighbours, since a dense factor costs their cube.
DENSE_LIMIT = 2000


def back_end(n_places: int, dense_limit: int | None = None) -> type[DenseField | NeighbourField]:
    return DenseField if n_places <= (dense_limit or DENSE_LIMIT) else NeighbourField


@stored("kriging")
class Kriging:
    """One variable at its stations, ready to be predicted elsewhere."""

    coordinates: np.ndarray  # (station, d)
    values: np.ndarray  # (station,)
    drift: np.ndarray  # (station, r)
    covariance: Covariance
    coefficients: np.ndarray  # (r,): β by generalised least squares
    coefficient_covariance: np.ndarray  # (r, r)

    def predict(
        self, coordinates: np.ndarray, drift: np.ndarray | None = None, *, variance: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """Estimates and error variances (target,). `variance=False` is faster and gives NaN."""
        drift = np.ones((len(coordinates), 1)) if drift is None else drift
        residual = self.values - self.drift @ self.coefficients
        # The error of β enters through what kriging misses of the drift itself.
        maps = np.vstack([residual, self.drift.T]) if variance else residual[None]
        observations = Observations(maps[None], PointSupport(self.coordinates))
        residual_field = back_end(len(residual))(self.covariance)
        kriged = residual_field.condition(observations, PointSupport(coordinates), variance)
        estimate = drift @ self.coefficients + kriged.mean[0, 0]
        if kriged.variance is None:
            return estimate, np.full(len(estimate), np.nan)
        drift_error = drift - kriged.mean[0, 1:].T
        from_drift = np.einsum("tr,tr->t", drift_error @ self.coefficient_covariance, drift_error)
        return estimate, kriged.variance[0, 0] + from_drift


def fit_kriging(
    coordinates: np.ndarray,
    values: np.ndarray,
    drift: np.ndarray | None = None,
    form: str = "exponential",
    *,
    covariance: Covariance | None = None,
) -> Kriging:
    """Fit to `values` (station,) at `coordinates` (station, d), leaving out NaN values.

    `drift` (station, r) must include the intercept, which is also its default. A given
    `covariance` is used as it is.
    """
    check_form(form)
    drift = np.ones((len(values), 1)) if drift is None else drift
    seen = ~np.isnan(values)
    if not seen.any():
        raise ValueError("Kriging needs at least one station with a value.")
    coordinates = coordinates[seen]
    values = values[seen].astype(float)
    drift = drift[seen]
    field_class = back_end(len(values))
    if covariance is None:
        observations = Observations(values[None, None], PointSupport(coordinates))
        covariance = field_class.fit(observations, form, drift).covariance
    white = field_class(covariance).whiten(coordinates, np.column_stack([values, drift]))
    drift_inverse = np.linalg.pinv(white[:, 1:], rcond=DRIFT_RCOND)
    coefficients = drift_inverse @ white[:, 0]
    coefficient_covariance = drift_inverse @ drift_inverse.T
    return Kriging(coordinates, values, drift, covariance, coefficients, coefficient_covariance)
