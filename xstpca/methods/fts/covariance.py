"""The pooled covariance within a cycle, and its eigenfunctions.

King et al. (2018), section 4.2: a tensor-product spline Ξ(d, d′) = B(d)ᵀΘB(d′) is fitted to the
products of all pairs of different observations in a curve. With G = BᵀB and b = Bᵀy of the centred
curve, all pairs give the normal equations Σ G ⊗ G and Σ b ⊗ b. The pairs of an observation with
itself, which hold the noise, are then taken out using the sums of each time step.
"""

import numpy as np
from scipy.linalg import eigh

from xstpca._stored import stored
from xstpca.basis.cyclic import cycle_basis, cycle_gram
from xstpca.methods.fts.mean import MeanCycle
from xstpca.methods.fts.sums import BAND, INTERVALS, N_SPLINES, CurveSums, curve_batches

#: Weight of the slope in the penalty. Where no phase is observed, the surface then levels off
#: within a fifth of a cycle, and does not run on in a straight line.
TENSION = 30.0

# Of the cross-validation that chooses λ; the customary number.
_FOLDS = 5
# Relative to the λ that balances penalty and data. The largest comes first, and so wins a tie.
_SMOOTHING_GRID = 10.0 ** np.arange(4, -5.1, -0.5)
# Relative errors that agree to so many decimals are a tie, so that rounding does not pick λ.
_ERROR_DECIMALS = 10
# What rounding leaves of a constant record is no variance. These are shares of the total variance
# and of the squared mean.
_NEGLIGIBLE_OF_VARIANCE = 1e-10
_NEGLIGIBLE_OF_SQUARED_MEAN = 1e-20
# Lets a share of 1 be reached in spite of rounding.
_SHARE_TOLERANCE = 1e-12
# Relative. Taking out a fold's share of the single steps can leave a Gram matrix just indefinite.
_LEAST_EIGENVALUE = 1e-10


@stored("fts_spectrum")
class Eigenfunctions:
    """Eigenvalues, largest first, and `functions` (spline, mode) of mean square one.

    `noise` is what the diagonal holds beyond the smooth covariance, `total` the whole variance.
    """

    values: np.ndarray
    functions: np.ndarray
    noise: float
    total: float
    smoothing: float

    def rank_for(self, share: float) -> int:
        """The fewest modes that hold `share` of the smooth covariance's variance."""
        is_enough = np.cumsum(self.values) >= (share - _SHARE_TOLERANCE) * self.values.sum()
        return int(np.argmax(is_enough)) + 1


def cross_of_mean(bands: np.ndarray, station_means: np.ndarray) -> np.ndarray:
    """BᵀB·β (cycle, station, spline): the mean's part of Bᵀy, for β (station, spline).

    The stations' means differ by constants only.
    """
    levels = station_means[:, :1] - station_means[0, 0]
    return bands @ (BAND @ station_means[0]) + bands @ BAND.sum(axis=2) * levels


def fit_covariance(
    sums: CurveSums,
    species: int,
    mean: MeanCycle,
    design: np.ndarray,
    weights: np.ndarray,
    station_numbers: np.ndarray,
    n_phases: int,
    smoothing: float | None = None,
) -> Eigenfunctions:
    """The spectrum of one species. `station_numbers` serve to deal the curves into folds.

    The eigenfunctions are orthonormal over `n_phases` even steps, and peak on the positive side.
    """
    assert sums.moments is not None
    moments = sums.moments.of(species)
    station_means = mean.of_stations(design)
    band_products, cross_products = _products_by_fold(
        sums, species, station_means, weights, station_numbers
    )

    # The pairs of an observation with itself.
    band = sums.timing.band()
    squares = mean.squares(sums.timing, moments)
    diagonal_band_products = band.T * moments.weight @ band
    diagonal_cross_products = np.tensordot(squares @ band, BAND, 1)
    # The sums of single steps are not kept by fold, so each fold takes its share of them.
    fold_sizes = np.trace(band_products, axis1=1, axis2=2)
    fold_shares = (fold_sizes / fold_sizes.sum())[:, None, None]
    surface, smoothing = _smooth_surface(
        band_products - fold_shares * diagonal_band_products,
        cross_products - fold_shares * diagonal_cross_products,
        smoothing,
    )

    values, functions = _eigenpairs(surface, n_phases)
    count = moments.weight.sum()
    total = squares.sum() / count
    squared_mean = np.mean(station_means**2)
    negligible = _NEGLIGIBLE_OF_VARIANCE * total + _NEGLIGIBLE_OF_SQUARED_MEAN * squared_mean
    values = np.where(values > negligible, values, 0)
    smooth_variance = moments.weight @ (sums.timing.splines() @ functions) ** 2 @ values / count
    noise = float(total - smooth_variance)
    return Eigenfunctions(values, functions, noise, float(total), smoothing)


def _products_by_fold(
    sums: CurveSums,
    species: int,
    station_means: np.ndarray,
    weights: np.ndarray,
    station_numbers: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Over the curves of each fold: Σ ggᵀ, with g the band of G, and Σ bbᵀ."""
    # Counting only the stations that observe this species keeps it apart from the others.
    ever_observed = np.bitwise_or.reduce(sums.observed_bits[:, species])
    is_active = np.unpackbits(ever_observed, count=len(station_numbers)) > 0
    among_active = np.searchsorted(np.sort(station_numbers[is_active]), station_numbers)

    band_products = np.zeros((_FOLDS, len(BAND), len(BAND)))
    cross_products = np.zeros((_FOLDS, N_SPLINES, N_SPLINES))
    for cycles, stations in curve_batches(sums.timing, len(station_means)):
        bands = sums.bands(species, cycles, stations)
        cross = sums.cross[species, cycles, stations]
        cross = cross - cross_of_mean(bands, station_means[stations])
        folds = np.add.outer(np.arange(cycles.start, cycles.stop), among_active[stations]) % _FOLDS
        root_weights = np.broadcast_to(np.sqrt(weights[stations]), folds.shape)
        for fold in range(_FOLDS):
            in_fold = folds == fold
            for products, by_curve in ((band_products, bands), (cross_products, cross)):
                rows = by_curve[in_fold] * root_weights[in_fold, None]
                products[fold] += rows.T @ rows
    return band_products, cross_products


def _eigenpairs(surface: np.ndarray, n_phases: int) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues of the covariance with coefficients Θ, largest first, and its eigenfunctions."""
    splines = cycle_basis(np.arange(n_phases) / n_phases, INTERVALS)
    mass = splines.T @ splines / n_phases
    values, functions = eigh(mass @ surface @ mass, mass)
    functions = functions[:, ::-1]
    by_phase = splines @ functions
    peaks = by_phase[np.abs(by_phase).argmax(axis=0), np.arange(N_SPLINES)]
    return values[::-1], functions * np.sign(peaks)


def _normal_matrix(band_products: np.ndarray) -> np.ndarray:
    """Σ G ⊗ G from the sums of products of the entries of G's band."""
    flat = BAND.reshape(len(BAND), -1)
    full = (flat.T @ band_products @ flat).reshape((N_SPLINES,) * 4)
    return full.transpose(0, 2, 1, 3).reshape(N_SPLINES**2, -1)


def _smooth_surface(
    band_products: np.ndarray, cross_products: np.ndarray, smoothing: float | None
) -> tuple[np.ndarray, float]:
    """Θ and its λ, chosen by leaving out whole curves, since pairs within one are dependent."""
    mass = cycle_gram(INTERVALS)
    roughness = cycle_gram(INTERVALS, 2) + TENSION * cycle_gram(INTERVALS, 1)
    penalty = np.kron(roughness, mass) + np.kron(mass, roughness)
    fold_grams = np.array([_normal_matrix(products) for products in band_products])
    fold_crosses = cross_products.reshape(len(cross_products), -1)
    gram = fold_grams.sum(axis=0)
    cross = fold_crosses.sum(axis=0)

    balance = np.trace(gram) / np.trace(penalty)
    smoothings = balance * _SMOOTHING_GRID if smoothing is None else np.array([smoothing])
    errors = np.zeros(len(smoothings))
    for held_gram, held_cross in zip(fold_grams, fold_crosses, strict=True):
        solutions = _solutions(gram - held_gram, cross - held_cross, penalty, smoothings)
        errors += np.sum((solutions @ held_gram - 2 * held_cross) * solutions, axis=1)
    relative_errors = errors / (np.abs(errors).max() or 1)
    best = np.argmin(np.round(relative_errors, _ERROR_DECIMALS))
    surface = _solutions(gram, cross, penalty, smoothings[[best]]).reshape(N_SPLINES, N_SPLINES)
    return (surface + surface.T) / 2, float(smoothings[best])


def _solutions(
    gram: np.ndarray, cross: np.ndarray, penalty: np.ndarray, smoothings: np.ndarray
) -> np.ndarray:
    """Penalised least-squares solutions (λ, coefficient)."""
    values, vectors = np.linalg.eigh(gram)
    floor = _LEAST_EIGENVALUE * max(values[-1], smoothings.min() * penalty[0, 0])
    gram = vectors * np.maximum(values, floor) @ vectors.T
    return np.array([np.linalg.solve(gram + weight * penalty, cross) for weight in smoothings])
