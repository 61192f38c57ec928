"""ProPrPCA-Spline (Vu, Larson and Szpiro, 2020), on sums.

Each mode fits X = 1μᵀ + Qβvᵀ + E to the observed cells by alternating
β = (Σ v_j²G_j)⁻¹ Σ v_j b_j and v_j = βᵀb_j / βᵀG_jβ.
"""

from dataclasses import dataclass

import numpy as np

from xstpca.methods.species.predpca import predpca
from xstpca.methods.species.sums import SpeciesSums, table_sums

#: Just enough to solve for columns of Q that no observation touches.
TINY_RIDGE = 1e-10
# Backfitting stops once a sweep moves the coefficients by less than this share: a judgement.
_BACKFITTING_TOLERANCE = 1e-4


@dataclass(frozen=True)
class SplineModes:
    """The field 1μᵀ + Q·coefficients·components."""

    mean: np.ndarray  # (species,)
    coefficients: np.ndarray  # (columns of Q, mode)
    components: np.ndarray  # (mode, species), of unit length
    iterations: int
    converged: bool


def proprpca_spline(
    sums: SpeciesSums, n_modes: int, *, center: bool = True, ridge: float = TINY_RIDGE
) -> SplineModes:
    """Fit modes in turn, each to what the fitted fields of the earlier ones leave.

    On complete data this is the paper's deflation. `ridge` is added to every G_j.
    """
    modes = []
    for _ in range(n_modes):
        mode = leading_mode(sums, center=center, ridge=ridge)
        field = mode.coefficients @ mode.components + np.outer(sums.constant, mode.mean)
        sums = sums.subtract_field(field)
        modes.append(mode)
    return _join(modes)


def proprpca_spline_zero_filled(
    values: np.ndarray, spatial: np.ndarray, n_modes: int, *, center: bool = True
) -> SplineModes:
    """Fit a (place, species) table with the supplement's deflation, which takes gaps as zeros."""
    modes = []
    for _ in range(n_modes):
        mode = leading_mode(table_sums(values, spatial), center=center)
        values = values - mode.mean
        values = values - np.nan_to_num(values) @ mode.components.T @ mode.components
        modes.append(mode)
    return _join(modes)


def leading_mode(
    sums: SpeciesSums,
    *,
    center: bool = True,
    ridge: float = TINY_RIDGE,
    tolerance: float = 1e-7,
    max_iterations: int = 1000,
) -> SplineModes:
    """The best single mode, starting from the predictive loading of the mean-filled data."""
    # Zero without centring, which switches off every term of the intercept.
    inverse_count = center / np.maximum(sums.count, 1)
    mean = sums.total * inverse_count
    centred = sums.rhs - sums.ones * mean
    loading = predpca(centred, 1)[0]
    iteration = 0
    change = np.inf
    while change > tolerance and iteration < max_iterations:
        beta = sums.solve(loading**2, (sums.rhs - sums.ones * mean) @ loading, ridge)
        if center:
            beta -= sums.constant * (sums.constant @ beta) / (sums.constant @ sums.constant)
        # Regress each species on the field Qβ and, if centring, an intercept.
        field_total = beta @ sums.ones
        squares = beta @ sums.apply(np.broadcast_to(beta[:, None], centred.shape))
        squares += ridge * (beta @ beta) - field_total**2 * inverse_count
        slope = np.divide(beta @ centred, squares, out=np.zeros_like(squares), where=squares > 0)
        mean = (sums.total - slope * field_total) * inverse_count
        length = np.linalg.norm(slope)
        new_loading = slope / length if length > 0 else loading
        change = float(np.abs(new_loading - loading).max())
        loading = new_loading
        beta = beta * length
        iteration += 1
    return SplineModes(mean, beta[:, None], loading[None], iteration, change <= tolerance)


def fit_coefficients(
    sums: SpeciesSums, components: np.ndarray, ridge: float = TINY_RIDGE, sweeps: int = 20
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the coefficients that fit fixed `components` best, by backfitting."""
    coefficients = np.zeros((len(sums.rhs), len(components)))
    for _ in range(sweeps):
        before = coefficients.copy()
        for mode, loading in enumerate(components):
            coefficients[:, mode] = 0
            others = coefficients @ components
            mean = sums.mean(others + np.outer(before[:, mode], loading))
            residual_rhs = sums.rhs - sums.apply(others) - sums.ones * mean
            beta = sums.solve(loading**2, residual_rhs @ loading, ridge)
            intercept = (sums.constant @ beta) / (sums.constant @ sums.constant)
            coefficients[:, mode] = beta - intercept * sums.constant
        change = np.linalg.norm(coefficients - before)
        if change <= _BACKFITTING_TOLERANCE * np.linalg.norm(coefficients):
            break
    return sums.mean(coefficients @ components), coefficients


def _join(modes: list[SplineModes]) -> SplineModes:
    return SplineModes(
        np.sum([mode.mean for mode in modes], axis=0),
        np.hstack([mode.coefficients for mode in modes]),
        np.vstack([mode.components for mode in modes]),
        sum(mode.iterations for mode in modes),
        all(mode.converged for mode in modes),
    )
