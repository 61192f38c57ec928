"""The pooled covariance within a cycle, and its eigenfunctions.

King et al. (2018), section 4.2: a tensor-product spline Ξ(d, d′) = B(d)ᵀΘB(d′) is fitted to the
products of all pairs of different observations in a unit. With G = BᵀB and b = Bᵀy of the centred
unit, all pairs give the normal equations Σ G ⊗ G and Σ b ⊗ b. The pairs of an observation with
itself, which hold the noise, are then taken out using the sums of each time step.
"""

import numpy as np
from scipy.linalg import eigh

from xstpca._stored import stored
from xstpca.basis.cyclic import cycle_basis, cycle_gram
from xstpca.methods.fts.mean import MeanCycle
from xstpca.methods.fts.sums import BAND, INTERVALS, N_SPLINES, CycleSums, slabs, unit_bands

#: Weight of the slope in the penalty. Where no phase is observed, the surface then levels off
#: within a fifth of a cycle, and does not run on in a straight line.
TENSION = 30.0

_FOLDS = 5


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
        reached = np.cumsum(self.values) >= (share - 1e-12) * self.values.sum()
        return int(np.argmax(reached)) + 1


def centred(bands: np.ndarray, own_mean: np.ndarray) -> np.ndarray:
    """BᵀB·β (cycle, station, spline): the mean's part of Bᵀy, for β (station, spline).

    The stations' means differ by constants only.
    """
    levels = own_mean[:, :1] - own_mean[0, 0]
    return bands @ (BAND @ own_mean[0]) + bands @ BAND.sum(axis=2) * levels


def fit_covariance(
    record: CycleSums,
    species: int,
    mean: MeanCycle,
    design: np.ndarray,
    weights: np.ndarray,
    rank: np.ndarray,
    n_phases: int,
    smoothing: float | None = None,
) -> Eigenfunctions:
    """The spectrum of one species. `rank` numbers the stations, to deal them into folds.

    The eigenfunctions are orthonormal over `n_phases` even steps, and peak on the positive side.
    """
    assert record.moments is not None
    clock, moments, own_mean = record.clock, record.moments.of(species), mean.of_stations(design)
    # Counting only the stations that observe this species keeps it apart from the others.
    active = np.unpackbits(np.bitwise_or.reduce(record.seen[:, species]), count=len(rank))
    rank = np.searchsorted(np.sort(rank[active > 0]), rank)
    pairs = np.zeros((_FOLDS, len(BAND), len(BAND)))
    products = np.zeros((_FOLDS, N_SPLINES, N_SPLINES))
    for cycles, stations in slabs(clock, len(design)):
        bands = unit_bands(clock, record.seen[:, species], cycles, np.r_[stations])
        cross = record.cross[species, cycles, stations] - centred(bands, own_mean[stations])
        fold = np.add.outer(np.arange(cycles.start, cycles.stop), rank[stations]) % _FOLDS
        root = np.broadcast_to(np.sqrt(weights[stations]), fold.shape)
        for k in range(_FOLDS):
            for sums, rows in ((pairs, bands), (products, cross)):
                rows = rows[fold == k] * root[fold == k, None]
                sums[k] += rows.T @ rows
    band, squares = clock.band(), mean.squares(clock, moments)
    same_pairs, same_products = (
        band.T * moments.weight @ band,
        np.tensordot(squares @ band, BAND, 1),
    )
    # The sums of single steps are not kept by fold, so each fold takes its share of them.
    size = np.trace(pairs, axis1=1, axis2=2)
    share = (size / size.sum())[:, None, None]
    surface, smoothing = _smooth(
        pairs - share * same_pairs, products - share * same_products, smoothing
    )

    grid = cycle_basis(np.arange(n_phases) / n_phases, INTERVALS)
    mass = grid.T @ grid / n_phases
    values, functions = eigh(mass @ surface @ mass, mass)
    total = squares.sum() / moments.weight.sum()
    values, functions = values[::-1], functions[:, ::-1]
    shapes = grid @ functions
    functions = functions * np.sign(shapes[np.abs(shapes).argmax(axis=0), np.arange(N_SPLINES)])
    # What rounding leaves of a constant record is no variance.
    values = np.where(values > 1e-10 * total + 1e-20 * np.mean(own_mean**2), values, 0)
    smooth = moments.weight @ (clock.splines() @ functions) ** 2 @ values / moments.weight.sum()
    return Eigenfunctions(values, functions, float(total - smooth), float(total), smoothing)


def _normal_matrix(pairs: np.ndarray) -> np.ndarray:
    """Σ G ⊗ G from the sums of products of the entries of G's band."""
    flat = BAND.reshape(len(BAND), -1)
    full = (flat.T @ pairs @ flat).reshape((N_SPLINES,) * 4)
    return full.transpose(0, 2, 1, 3).reshape(N_SPLINES**2, -1)


def _smooth(
    pairs: np.ndarray, products: np.ndarray, smoothing: float | None
) -> tuple[np.ndarray, float]:
    """Θ and its λ, chosen by leaving out whole units, since pairs within one are dependent."""
    mass = cycle_gram(INTERVALS)
    rough = cycle_gram(INTERVALS, 2) + TENSION * cycle_gram(INTERVALS, 1)
    penalty = np.kron(rough, mass) + np.kron(mass, rough)
    grams = np.array([_normal_matrix(part) for part in pairs])
    crosses = products.reshape(len(products), -1)
    gram, cross = grams.sum(axis=0), crosses.sum(axis=0)
    balance = np.trace(gram) / np.trace(penalty)
    grid = balance * 10.0 ** np.arange(4, -5.1, -0.5)
    grid = grid if smoothing is None else np.array([smoothing])
    errors = np.zeros(len(grid))
    for held_gram, held_cross in zip(grams, crosses, strict=True):
        solutions = _solutions(gram - held_gram, cross - held_cross, penalty, grid)
        errors += np.sum((solutions @ held_gram - 2 * held_cross) * solutions, axis=1)
    best = np.argmin(np.round(errors / (np.abs(errors).max() or 1), 10))
    surface = _solutions(gram, cross, penalty, grid[[best]]).reshape(N_SPLINES, N_SPLINES)
    return (surface + surface.T) / 2, float(grid[best])


def _solutions(
    gram: np.ndarray, cross: np.ndarray, penalty: np.ndarray, grid: np.ndarray
) -> np.ndarray:
    """Penalised least-squares solutions (λ, coefficient)."""
    values, vectors = np.linalg.eigh(gram)
    # Taking out a fold's share of the single steps can leave the matrix slightly indefinite.
    floor = 1e-10 * max(values[-1], grid.min() * penalty[0, 0])
    gram = vectors * np.maximum(values, floor) @ vectors.T
    return np.array([np.linalg.solve(gram + weight * penalty, cross) for weight in grid])
