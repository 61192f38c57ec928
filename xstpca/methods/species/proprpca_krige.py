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
        seen = information > 1e-12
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
        start = leading_mode(table_sums(values, spatial), center=center, tolerance=1e-4)
        likelihood = _Likelihood(values[rows], coordinates[rows], drift[rows], form, center)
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


class _Likelihood:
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
        self.drift, self.form, self.center = drift, form, center

    def maximise(self, loading: np.ndarray, mean: np.ndarray, tolerance: float) -> KrigeMode:
        start, scale, bounds = self._start(loading, mean)
        n = len(self.data)

        def objective(scaled: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient, _ = self.evaluate(start + scaled * scale)
            return -value / n, -gradient * scale / n

        history = []

        def record(intermediate_result: OptimizeResult) -> None:
            history.append(-intermediate_result.fun * n)

        result = minimize(
            objective,
            np.zeros_like(start),
            jac=True,
            method="L-BFGS-B",
            bounds=(bounds - start[:, None]) / scale[:, None],
            callback=record,
            options={"ftol": tolerance, "gtol": tolerance**0.5, "maxiter": 300, "maxcor": 30},
        )
        point = start + result.x * scale
        value, _, coefficients = self.evaluate(point)
        loading, mean, covariance = self._unpack(point)
        trace = np.array(history or [value])
        return KrigeMode(mean, loading, coefficients, covariance, trace, bool(result.success))

    def evaluate(self, point: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The log-likelihood, its gradient, and β."""
        loading, mean, covariance = self._unpack(point)
        noise, n, cells = covariance.nugget, len(self.data), self.weight.sum()
        centred = self.data - self.weight * mean
        root = np.sqrt(np.maximum(self.weight @ loading**2, 1e-12))
        along = centred @ loading / root
        scaling = np.outer(root, root)
        signal = covariance.at(self.lags) * scaling
        factor = Cholesky.of(signal.copy().T, noise)
        inverse = factor.inverse()

        drift = self.drift * root[:, None]
        weighted = inverse @ drift
        beta = np.linalg.lstsq(drift.T @ weighted, weighted.T @ along, rcond=1e-12)[0]
        residual = along - drift @ beta
        alpha = inverse @ residual
        across = np.vdot(centred, centred) - along @ along
        value = cells * np.log(2 * np.pi) + (cells - n) * np.log(noise) + across / noise
        value += factor.log_determinant + residual @ alpha

        # The E-step: the mean and variance of each u given the data.
        latent = (along - noise * alpha) / root
        spread = noise * (1 - noise * inverse.diagonal()) / root**2
        by_loading = (latent @ centred - loading * ((latent**2 + spread) @ self.weight)) / noise
        by_loading -= loading * (loading @ by_loading)
        by_loading /= np.linalg.norm(point[: len(loading)])
        by_mean = (centred.sum(axis=0) - loading * (latent @ self.weight)) / noise * self.center
        by_noise = across / noise - (cells - n) + noise * (alpha @ alpha - inverse.trace())
        by_sill = alpha @ signal @ alpha - np.vdot(inverse, signal)
        slope = correlation_derivative(self.lags, self.form, covariance.range) * scaling
        by_range = covariance.sill * (alpha @ slope @ alpha - np.vdot(inverse, slope))
        by_variances = np.array([by_noise, by_sill, by_range]) / 2
        return -value / 2, np.concatenate([by_loading, by_mean, by_variances]), beta

    def _unpack(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray, Covariance]:
        loading, mean = np.split(point[:-3], 2)
        noise, sill, reach = (float(value) for value in np.exp(point[-3:]))
        return loading / np.linalg.norm(loading), mean, Covariance(self.form, sill, reach, noise)

    def _start(
        self, loading: np.ndarray, mean: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A first point, rough standard errors that precondition the search, and bounds."""
        centred = self.data - self.weight * mean
        p = len(loading)
        total = max(np.vdot(centred, centred) / self.weight.sum(), 1e-100)
        score = centred @ loading / np.maximum(self.weight @ loading**2, 0.2)
        left = centred - self.weight * np.outer(score, loading)
        noise = max(np.vdot(left, left) / self.weight.sum(), 1e-4 * total)
        unexplained = score - self.drift @ np.linalg.lstsq(self.drift, score)[0]
        sill = max(np.mean(unexplained**2) - noise, 0.1 * noise)
        start = np.concatenate([loading, mean, np.log([noise, sill, 0.1 * self.extent])])
        by_loading = np.sqrt(noise / (np.mean(score**2) + noise))
        scale = np.r_[np.full(p, by_loading), np.full(p, np.sqrt(noise)), np.sqrt(2 / p), 4, 4]
        bounds = np.tile([-np.inf, np.inf], (len(start), 1))
        bounds[-3:-1] = np.log(total * np.array([[1e-6, 1e2], [1e-8, 1e3 * p]]))
        bounds[-1] = np.log(self.extent * np.array([1e-4, 10]))
        return start, scale, bounds
