"""ProPrPCA-Krige (Vu, Larson and Szpiro, 2020).

Each mode is X = 1μᵀ + uvᵀ + E, with u ~ N(Rβ, Σ) and E white noise of variance γ². A station's
observed species say d = Σ v_j² and t = Σ v_j x_j about its u, so only n × n matrices arise.

The paper climbs the likelihood by EM. Here the same E-step gives the exact gradient, and a
quasi-Newton method reaches the same fixed point in far fewer steps, each of them uphill.
"""

import numpy as np
from scipy.optimize import OptimizeResult, minimize

from xstpca._stored import stored
from xstpca.fields.covariance import (
    Covariance,
    Lags,
    correlation_derivative,
)
from xstpca.fields.dense import Cholesky
from xstpca.fields.gaussian import (
    Observations,
    PointSupport,
)
from xstpca.fields.kriging import back_end
from xstpca.geometry.networks import extent
from xstpca.methods.species.proprpca_spline import leading_mode
from xstpca.methods.species.sums import table_sums

#: Larger networks have their parameters estimated from this many stations.
LIKELIHOOD_STATIONS = 1000

# A station whose d is below this says nothing of its u. It guards a division.
_LEAST_INFORMATION = 1e-12
# Directions of the drift that are collinear but for rounding are dropped from β.
_COLLINEAR = 1e-12
# Keeps the logarithms finite for constant data.
_TINY_VARIANCE = 1e-100
# L-BFGS-B's limit on iterations, and how many of them it remembers: both by judgement.
_MOST_ITERATIONS = 300
_REMEMBERED_STEPS = 30

# The rest are judgements about where the search starts and how far it may go.
_START_TOLERANCE = 1e-4  # of the spline model, which only supplies a first loading
_START_INFORMATION = 0.2  # the least d, so that a station with few species gets no wild score
_START_NUGGET = 1e-4  # the least, as a share of the data's mean square
_START_SILL = 0.1  # the least, as a share of the nugget
_START_RANGE = 0.1  # as a share of the network's extent
_LOG_STEP = 4  # the scale of a step in the logs of the sill and the range
_NUGGET_BOUNDS = (1e-6, 1e2)  # times the data's mean square
_LEAST_SILL = 1e-8  # times the data's mean square
_MOST_SILL_PER_SPECIES = 1e3  # likewise; a score gathers the variance of all species
_RANGE_BOUNDS = (1e-4, 10)  # times the network's extent


@stored("krige_mode")
class KrigeMode:
    """The parameters of one mode. The covariance's nugget is γ², the noise of each species."""

    mean: np.ndarray  # (species,)
    loading: np.ndarray  # (species,)
    coefficients: np.ndarray  # (r,)
    covariance: Covariance
    log_likelihood: np.ndarray  # after each iteration
    converged: bool

    def latent(self, values: np.ndarray, coordinates: np.ndarray, drift: np.ndarray) -> np.ndarray:
        """E(u | observed cells of `values`), at its stations."""
        trend = drift @ self.coefficients
        information = ~np.isnan(values) @ self.loading**2
        seen = information > _LEAST_INFORMATION
        if not seen.any():
            return trend
        estimate = np.nan_to_num(values[seen] - self.mean) @ self.loading / information[seen]
        noise = np.sqrt(self.covariance.nugget / information[seen])
        residuals = (estimate - trend[seen])[None, None]
        observations = Observations(residuals, PointSupport(coordinates[seen]), noise)
        latent_field = back_end(seen.sum())(self.covariance)
        kriged = latent_field.condition(
            observations, PointSupport(coordinates), with_variance=False
        )
        return trend + kriged.mean[0, 0]

    def deflate(self, values: np.ndarray, latent: np.ndarray, zero_filled: bool) -> np.ndarray:
        """`values` less their projection on the loading, with gaps imputed or taken as zeros."""
        centred = values - self.mean
        imputed = 0.0 if zero_filled else np.outer(latent, self.loading)
        score = np.where(np.isnan(centred), imputed, centred) @ self.loading
        return centred - np.outer(score, self.loading)


def proprpca_krige(
    values: np.ndarray,
    coordinates: np.ndarray,
    drift: np.ndarray,
    spatial: np.ndarray,
    n_modes: int,
    *,
    form: str = "exponential",
    center: bool = True,
    zero_filled: bool = False,
    tolerance: float = 1e-9,
) -> tuple[KrigeMode, ...]:
    """Fit modes in turn to `values` (station, species).

    `drift` is R, without an intercept if `center`. Each mode starts from the spline model's
    loading on the orthonormal basis `spatial`.
    """
    rows = np.flatnonzero(~np.isnan(values).all(axis=1))
    if len(rows) > LIKELIHOOD_STATIONS:
        rows = np.sort(np.random.default_rng(0).choice(rows, LIKELIHOOD_STATIONS, replace=False))
    modes: list[KrigeMode] = []
    for _ in range(n_modes):
        if modes:
            latent = modes[-1].latent(values, coordinates, drift)
            values = modes[-1].deflate(values, latent, zero_filled)
        start = leading_mode(table_sums(values, spatial), center=center, tolerance=_START_TOLERANCE)
        likelihood = _ModeLikelihood(values[rows], coordinates[rows], drift[rows], form, center)
        modes.append(likelihood.maximise(start.components[0], start.mean, tolerance))
    return tuple(modes)


def impute(
    modes: tuple[KrigeMode, ...],
    values: np.ndarray,
    coordinates: np.ndarray,
    drift: np.ndarray,
    zero_filled: bool = False,
) -> np.ndarray:
    """The conditional means (station, mode) of the latent scores."""
    latents = []
    for mode in modes:
        latents.append(mode.latent(values, coordinates, drift))
        values = mode.deflate(values, latents[-1], zero_filled)
    return np.column_stack(latents)


class _ModeLikelihood:
    """The observed likelihood of one mode, with β profiled out.

    A point is v (of any length), μ, then the logs of γ², the sill and the range.
    """

    def __init__(
        self,
        values: np.ndarray,
        coordinates: np.ndarray,
        drift: np.ndarray,
        form: str,
        center: bool,
    ) -> None:
        self.weight = 1.0 - np.isnan(values)
        self.data = np.nan_to_num(values)
        self.lags = Lags.among(coordinates)
        self.extent = extent(coordinates)
        self.drift = drift
        self.form = form
        self.center = center

    def maximise(self, loading: np.ndarray, mean: np.ndarray, tolerance: float) -> KrigeMode:
        start, scale, bounds = self._start(loading, mean)
        n = len(self.data)

        def objective(scaled: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient, _ = self.evaluate(start + scaled * scale)
            return -value / n, -gradient * scale / n

        history = []

        def record(intermediate_result: OptimizeResult) -> None:
            history.append(-intermediate_result.fun * n)

        optimum = minimize(
            objective,
            np.zeros_like(start),
            jac=True,
            method="L-BFGS-B",
            bounds=(bounds - start[:, None]) / scale[:, None],
            callback=record,
            options={
                "ftol": tolerance,
                "gtol": tolerance**0.5,
                "maxiter": _MOST_ITERATIONS,
                "maxcor": _REMEMBERED_STEPS,
            },
        )
        point = start + optimum.x * scale
        value, _, coefficients = self.evaluate(point)
        loading, mean, covariance = self._unpack(point)
        trace = np.array(history or [value])
        return KrigeMode(mean, loading, coefficients, covariance, trace, bool(optimum.success))

    def evaluate(self, point: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The log-likelihood, its gradient, and β."""
        loading, mean, covariance = self._unpack(point)
        noise = covariance.nugget
        n = len(self.data)
        n_values = self.weight.sum()
        centred = self.data - self.weight * mean
        # A row splits into t/√d along its observed loadings, and pure noise across them.
        root = np.sqrt(np.maximum(self.weight @ loading**2, _LEAST_INFORMATION))
        along = centred @ loading / root
        scaling = np.outer(root, root)
        signal = covariance.at(self.lags) * scaling
        factor = Cholesky.of(signal.copy().T, noise)
        inverse = factor.inverse()

        drift = self.drift * root[:, None]
        weighted = inverse @ drift
        beta = np.linalg.lstsq(drift.T @ weighted, weighted.T @ along, rcond=_COLLINEAR)[0]
        residual = along - drift @ beta
        alpha = inverse @ residual
        across = np.vdot(centred, centred) - along @ along
        value = n_values * np.log(2 * np.pi) + (n_values - n) * np.log(noise) + across / noise
        value += factor.log_determinant + residual @ alpha

        # The E-step: the mean and variance of each u given the data.
        latent = (along - noise * alpha) / root
        latent_variance = noise * (1 - noise * inverse.diagonal()) / root**2

        # The gradient. Only the direction of v matters, so its radial part is removed.
        loading_gradient = (
            latent @ centred - loading * ((latent**2 + latent_variance) @ self.weight)
        ) / noise
        loading_gradient -= loading * (loading @ loading_gradient)
        loading_gradient /= np.linalg.norm(point[: len(loading)])
        mean_gradient = (
            (centred.sum(axis=0) - loading * (latent @ self.weight)) / noise * self.center
        )
        noise_gradient = across / noise - (n_values - n) + noise * (alpha @ alpha - inverse.trace())
        sill_gradient = alpha @ signal @ alpha - np.vdot(inverse, signal)
        slope = correlation_derivative(self.lags, self.form, covariance.range) * scaling
        range_gradient = covariance.sill * (alpha @ slope @ alpha - np.vdot(inverse, slope))
        variances_gradient = np.array([noise_gradient, sill_gradient, range_gradient]) / 2
        return (
            -value / 2,
            np.concatenate([loading_gradient, mean_gradient, variances_gradient]),
            beta,
        )

    def _unpack(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray, Covariance]:
        loading, mean = np.split(point[:-3], 2)
        nugget, sill, range_ = (float(value) for value in np.exp(point[-3:]))
        return loading / np.linalg.norm(loading), mean, Covariance(self.form, sill, range_, nugget)

    def _start(
        self, loading: np.ndarray, mean: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A first point, rough standard errors that precondition the search, and bounds."""
        centred = self.data - self.weight * mean
        n_species = len(loading)
        mean_square = max(np.vdot(centred, centred) / self.weight.sum(), _TINY_VARIANCE)
        score = centred @ loading / np.maximum(self.weight @ loading**2, _START_INFORMATION)
        residuals = centred - self.weight * np.outer(score, loading)
        noise = max(np.vdot(residuals, residuals) / self.weight.sum(), _START_NUGGET * mean_square)
        unexplained = score - self.drift @ np.linalg.lstsq(self.drift, score)[0]
        sill = max(np.mean(unexplained**2) - noise, _START_SILL * noise)
        start = np.concatenate([loading, mean, np.log([noise, sill, _START_RANGE * self.extent])])

        loading_scale = np.full(n_species, np.sqrt(noise / (np.mean(score**2) + noise)))
        mean_scale = np.full(n_species, np.sqrt(noise))
        nugget_scale = np.sqrt(2 / n_species)
        scale = np.r_[loading_scale, mean_scale, nugget_scale, _LOG_STEP, _LOG_STEP]

        sill_bounds = (_LEAST_SILL, _MOST_SILL_PER_SPECIES * n_species)
        bounds = np.tile([-np.inf, np.inf], (len(start), 1))
        bounds[-3:-1] = np.log(mean_square * np.array([_NUGGET_BOUNDS, sill_bounds]))
        bounds[-1] = np.log(self.extent * np.array(_RANGE_BOUNDS))
        return start, scale, bounds
