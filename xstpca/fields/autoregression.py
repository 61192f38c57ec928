"""A vector autoregression of some series with gaps, and its conditional mean.

    u[t] = Σ_w mean(u[t − window w]) · A_w + e[t],    e[t] ~ N(0, Σ)

The precision of all steps together is banded, so conjugate gradients solve for the gaps in time
proportional to the number of steps. Arrays are (step, series), on evenly spaced steps.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.ndimage import uniform_filter1d

from xstpca._stored import stored
from xstpca.geometry.lags import lag_to_nearest

#: The first and last lag that each regressor averages over. They widen, so that a few coefficients
#: hold both the last step's weather and a station's slow drift from the others.
LAG_WINDOWS = ((1, 1), (2, 2), (3, 6), (7, 48))
#: The steps that a value depends on directly.
MEMORY = LAG_WINDOWS[-1][1]
_WITH_PRESENT = np.array([(0, 0), *LAG_WINDOWS])

# The solver stops at this squared residual for each unknown, in units of its conditional variance.
_TOLERANCE = 1e-5
#: The same for a solution that is only a step on the way: a draw of EM, or the source of weights.
ROUGH_TOLERANCE = 3e-3
# The preconditioner knows so many of the patterns that the series share at one step.
_SHARED_PATTERNS = 6
# A safety limit, some ten times what real networks need.
_MAX_ITERATIONS = 1000
# A gap is drawn to its rough fill as to an observation of so many times the series' variance.
# That hardly touches a short gap, and keeps a station that is silent for years from wandering off.
_ROUGH_VARIANCE = 20.0
# The rough fill's bridges fade over so many steps. A judgement.
_BRIDGE_STEPS = 24
# Single precision cannot tell a smaller error from none.
_EXACT_VARIANCE = 1e-6
# The first step has no past to predict it from, so its innovation counts for little.
_FIRST_STEP_WEIGHT = 0.01
# Innovations have heavy tails, and come in bursts. Each is weighed by its mean square over so many
# steps, plus a constant that keeps a calm spell from being taken as exact. Both are judgements.
_VOLATILITY_STEPS = 3
_CALM_VARIANCE = 1.0
# The share of an innovation's variance that the conditional mean in a gap fails to show.
_UNSEEN_IN_GAPS = 0.4


def with_lags(series: np.ndarray) -> np.ndarray:
    """The series and then its regressors, shape (step, 1 + window, series)."""
    from xstpca.fields.autoregression_kernels import window_means

    return np.asarray(window_means(np.ascontiguousarray(series, np.float32), _WITH_PRESENT))


@dataclass(frozen=True)
class Record:
    """``values``, NaN in gaps, and the variance of their errors, which is zero where exact.

    ``species`` (series,) tells which series measure the same thing.
    """

    values: np.ndarray
    error_variance: np.ndarray
    species: np.ndarray

    @cached_property
    def gaps(self) -> np.ndarray:
        return np.asarray(np.isnan(self.values))

    @cached_property
    def rough(self) -> np.ndarray:
        """The values, with a `rough_fill` of the gaps."""
        return rough_fill(self.values, self.species).astype(np.float32)

    @cached_property
    def precision(self) -> np.ndarray:
        """With which each cell is drawn to its `rough` value; zero where that is exact."""
        variance = np.where(self.gaps, _ROUGH_VARIANCE, self.error_variance)
        return np.asarray(1 / np.where(variance > _EXACT_VARIANCE, variance, np.inf), np.float32)

    def of_series(self, series: np.ndarray) -> Record:
        return Record(self.values[:, series], self.error_variance[:, series], self.species[series])


@stored("autoregression")
class Autoregression:
    """``coefficients`` (window · series, series) are the A_w, and ``whitening`` is Σ^(−1/2).

    That root is the symmetric one, so each whitened innovation still belongs to one series.
    """

    coefficients: np.ndarray
    whitening: np.ndarray

    @cached_property
    def _filter(self) -> np.ndarray:
        """From the series `with_lags` to whitened innovations."""
        return np.vstack([self.whitening, -self.coefficients @ self.whitening], dtype=np.float32)

    def innovations(self, series: np.ndarray) -> np.ndarray:
        """Whitened: of unit variance, and uncorrelated."""
        # For one series, OpenBLAS may flag an invalid value in lanes that it does not use.
        with np.errstate(invalid="ignore"):
            return np.asarray(with_lags(series).reshape(len(series), -1) @ self._filter)

    def _innovations_transposed(self, whitened: np.ndarray) -> np.ndarray:
        from xstpca.fields.autoregression_kernels import window_means_transposed

        by_window = (whitened @ self._filter.T).reshape(len(whitened), len(_WITH_PRESENT), -1)
        return np.asarray(window_means_transposed(by_window, _WITH_PRESENT))

    def smooth(self, record: Record) -> np.ndarray:
        """The complete series: solved for once, then again with the bursts weighed down."""
        series = self.solve(record, record.rough, np.ones(record.gaps.shape), None, ROUGH_TOLERANCE)
        return self.solve(record, series, self.volatility_weights(series, record.gaps))

    def volatility_weights(self, series: np.ndarray, gaps: np.ndarray) -> np.ndarray:
        """The inverse variance of each innovation, which is 1 at an ordinary one."""
        squares = self.innovations(series) ** 2 + _UNSEEN_IN_GAPS * gaps
        volatility = uniform_filter1d(squares, _VOLATILITY_STEPS, axis=0, mode="nearest")
        return np.asarray((_CALM_VARIANCE + 1) / (_CALM_VARIANCE + volatility))

    def solve(
        self,
        record: Record,
        start: np.ndarray,
        weights: np.ndarray,
        rng: np.random.Generator | None = None,
        tolerance: float = _TOLERANCE,
    ) -> np.ndarray:
        """The conditional mean, if the innovations have variances 1 / ``weights``.

        With ``rng`` it is a conditional draw.
        """
        weights = weights.astype(np.float32)
        weights[0] *= _FIRST_STEP_WEIGHT
        precision = record.precision
        is_unknown = precision > 0
        series = np.where(is_unknown, start, record.rough).astype(np.float32)
        misfit = weights * self.innovations(series)
        pull = precision * (record.rough - series)
        if rng is not None:
            misfit += np.sqrt(weights) * rng.standard_normal(series.shape, np.float32)
            pull += np.sqrt(precision) * rng.standard_normal(series.shape, np.float32)
        residual = pull - self._innovations_transposed(misfit)
        preconditioner = _Preconditioner(self, weights, precision, is_unknown)
        threshold = tolerance * is_unknown.sum()
        direction = np.zeros_like(series)
        previous_energy = np.inf
        for _ in range(_MAX_ITERATIONS):
            preconditioned = preconditioner.apply(residual)
            energy = float(np.vdot(residual, preconditioned))
            if energy <= threshold:
                break
            direction *= energy / previous_energy
            direction += preconditioned
            product = self._innovations_transposed(weights * self.innovations(direction))
            product += precision * direction
            step_length = energy / float(np.vdot(direction, product))
            series += step_length * direction
            residual -= step_length * product
            previous_energy = energy
        return series


class _Preconditioner:
    """Nearly the covariance of the unknown values, taken as separable. It is zero at the others.

    In time, each series is a chain that follows its own last step. Between series, the innovations'
    precision is I − U Uᵀ when scaled to a unit diagonal, where U holds the patterns that they
    share. Woodbury's identity inverts that on the unknowns of each step.
    """

    def __init__(
        self, model: Autoregression, weights: np.ndarray, pull: np.ndarray, is_unknown: np.ndarray
    ) -> None:
        """``pull`` is the precision with which each unknown is drawn to a value of its own."""
        from xstpca.fields import autoregression_kernels

        self.kernels = autoregression_kernels
        whitening = model.whitening
        of_innovations = weights @ whitening**2
        persistence = np.diag(model.coefficients).clip(0, 1)
        diagonal = of_innovations + pull
        model_share = is_unknown * of_innovations / diagonal
        diagonal[:-1] += persistence**2 * of_innovations[1:]
        self.chains = self.kernels.factor_chains(
            (diagonal * is_unknown).astype(np.float32),
            (persistence * of_innovations).astype(np.float32),
        )

        precision = whitening @ whitening
        root_diagonal = np.sqrt(np.diag(precision))
        eigenvalues, vectors = np.linalg.eigh(precision / np.outer(root_diagonal, root_diagonal))
        patterns = (vectors * np.sqrt((1 - eigenvalues).clip(0)))[:, :_SHARED_PATTERNS]
        rank = patterns.shape[1]
        outer_products = (patterns[:, :, None] * patterns[:, None]).reshape(len(patterns), -1)
        overlaps = (model_share @ outer_products).reshape(-1, rank, rank)
        self.inverses = np.linalg.inv(np.eye(rank) - overlaps).astype(np.float32)
        self.patterns = patterns.astype(np.float32)
        self.scale = np.sqrt(model_share).astype(np.float32)

    def apply(self, residual: np.ndarray) -> np.ndarray:
        whitened = self.kernels.solve_forward(residual, *self.chains)
        projections = (self.scale * whitened) @ self.patterns
        shared = np.einsum("tij,tj->ti", self.inverses, projections) @ self.patterns.T
        return np.asarray(self.kernels.solve_backward(whitened + self.scale * shared, *self.chains))


def rough_fill(values: np.ndarray, species: np.ndarray) -> np.ndarray:
    """Each species' mean over its series, plus each series' departure, both bridged in time."""
    filled = np.empty(values.shape)
    for kind in np.unique(species):
        columns = np.flatnonzero(species == kind)
        n_observed = np.isfinite(values[:, columns]).sum(axis=1)
        mean = np.nansum(values[:, columns], axis=1) / np.where(n_observed, n_observed, np.nan)
        mean = _bridged(mean)
        for column in columns:
            filled[:, column] = mean + _bridged(values[:, column] - mean)
    return filled


def _bridged(series: np.ndarray) -> np.ndarray:
    """Straight lines through the gaps, which fade to zero deep inside them."""
    observed = np.flatnonzero(np.isfinite(series))
    if not len(observed):
        return np.zeros(len(series))
    steps = np.arange(len(series))
    fading = np.exp(-((lag_to_nearest(observed, steps) / _BRIDGE_STEPS) ** 2))
    return np.asarray(fading * np.interp(steps, observed, series[observed]))
