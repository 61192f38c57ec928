"""The neighbour back end, for large networks (Vecchia, 1988).

The joint density is a product of conditional ones. Conditioning each station on its nearest
predecessors only makes the cost linear in the number of stations.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve_triangular
from scipy.spatial import KDTree

from xstpca.fields.covariance import Covariance, Lags
from xstpca.fields.dense import COLOURING_NUGGET
from xstpca.fields.gaussian import Observations, PointSupport
from xstpca.fields.stationary import SpatialField, about_drift, most_likely, unit_covariance
from xstpca.geometry.networks import extent

# A judgement between accuracy and cost, which grows with the cube of this number.
NEIGHBOURS = 24
# Small systems that are solved at one time.
_BATCH = 2048
# So many factors settle a range and a nugget.
_LIKELIHOOD_FACTORS = 3000
# A search tree is built anew once the stations have grown by one part in this many.
_TREE_GROWTH_DIVISOR = 10


class NeighbourField(SpatialField):
    @classmethod
    def fit(
        cls,
        observations: Observations[PointSupport],
        form: str = "exponential",
        drift: np.ndarray | None = None,
    ) -> Self:
        """By maximum likelihood, to one species about any ``drift`` (place, term)."""
        (fitted,) = cls.fit_each(observations, form, drift)
        return fitted

    @classmethod
    def fit_each(
        cls,
        observations: Observations[PointSupport],
        form: str,
        drift: np.ndarray | None = None,
        n_neighbours: int = NEIGHBOURS,
    ) -> list[Self]:
        """A field for each species, pooled over the times. All must have the same gaps."""
        points = observations.support.points
        seen = ~np.isnan(observations.values[:, 0])
        members = []
        n_earlier = 0
        for at_step in seen:
            within_step = predecessors(points[at_step], n_neighbours)
            members.append(np.where(within_step < 0, -1, within_step + n_earlier))
            n_earlier += len(within_step)
        places = np.nonzero(seen)[1]
        stride = -(-len(places) // _LIKELIHOOD_FACTORS)
        factors = VecchiaFactors.of(points[places], np.vstack(members)[::stride])
        network_extent = extent(points[places])
        drift = np.zeros((len(points), 0)) if drift is None else drift

        def profile(columns: np.ndarray, log_parameters: np.ndarray) -> tuple[float, float]:
            unit_sill = unit_covariance(form, network_extent, log_parameters)
            white, log_determinant = factors.whiten(columns, unit_sill)
            sill = about_drift(white)[1]
            return np.log(sill) + log_determinant / len(white), sill

        fields = []
        for values in observations.values.swapaxes(0, 1):
            columns = np.column_stack([values[seen], drift[places]])
            fields.append(cls(most_likely(form, network_extent, partial(profile, columns))))
        return fields

    def krige(
        self,
        points: np.ndarray,
        columns: np.ndarray,
        noise_variance: np.ndarray,
        targets: np.ndarray,
        with_variance: bool,
    ) -> tuple[np.ndarray, np.ndarray]:
        tree = KDTree(points)
        n_neighbours = min(NEIGHBOURS, len(points))
        diagonal = np.arange(n_neighbours)
        estimate = np.empty((len(targets), columns.shape[1]))
        explained = np.empty(len(targets))
        for first in range(0, len(targets), _BATCH):
            rows = slice(first, first + _BATCH)
            nearest = tree.query(targets[rows], n_neighbours)[1].reshape(-1, n_neighbours)
            neighbour_points = points[nearest]
            among = self.covariance.at(Lags.among(neighbour_points))
            among[:, diagonal, diagonal] += noise_variance[nearest]
            to_targets = self.covariance.at(Lags(targets[rows, None], neighbour_points))[:, 0]
            weights = np.linalg.solve(among, to_targets[..., None])[..., 0]
            estimate[rows] = np.einsum("fk,fkc->fc", weights, columns[nearest])
            explained[rows] = np.einsum("fk,fk->f", weights, to_targets)
        return estimate, explained

    def whiten(self, points: np.ndarray, columns: np.ndarray) -> np.ndarray:
        batches = VecchiaFactors.in_batches(points, predecessors(points))
        return np.concatenate([factors.whiten(columns, self.covariance)[0] for factors in batches])

    def colour(self, points: np.ndarray, white: np.ndarray) -> np.ndarray:
        """Whitening is a sparse triangular matrix in the order of the factors. This solves it."""
        members = predecessors(points)
        noise_free = replace(self.covariance, nugget=COLOURING_NUGGET * self.covariance.sill)
        batches = VecchiaFactors.in_batches(points, members)
        weights = np.vstack([factors.innovations(noise_free) for factors in batches])
        factor_of = np.argsort(members[:, -1])
        rows, slots = np.nonzero(members >= 0)
        positions = np.int32(rows), np.int32(factor_of[members[rows, slots]])
        entries = weights[rows, slots], positions
        whitening = sparse.csr_array(entries, shape=(len(points),) * 2)
        return np.asarray(spsolve_triangular(whitening, white[members[:, -1]])[factor_of])


@dataclass(frozen=True)
class VecchiaFactors:
    """The conditional densities of the likelihood: each lists its neighbours, then its station."""

    members: np.ndarray  # (factor, neighbours + 1); −1 where a station has too few predecessors
    lags: Lags

    @classmethod
    def of(cls, points: np.ndarray, members: np.ndarray) -> VecchiaFactors:
        absent = members < 0
        unrelated = (absent[:, :, None] | absent[:, None]) & ~np.eye(members.shape[1], dtype=bool)
        return cls(members, Lags(points[members], points[members], unrelated))

    @classmethod
    def in_batches(cls, points: np.ndarray, members: np.ndarray) -> Iterator[VecchiaFactors]:
        for first in range(0, len(members), _BATCH):
            yield cls.of(points, members[first : first + _BATCH])

    def innovations(self, covariance: Covariance) -> np.ndarray:
        """The weights (factor, member) that give each station's kriging error of unit variance."""
        size = self.members.shape[1]
        lower = np.linalg.cholesky(covariance.at(self.lags) + covariance.nugget * np.eye(size))
        # The last row of the inverse factor, by back substitution in all factors at once.
        row = np.zeros(self.members.shape)
        row[:, -1] = 1 / lower[:, -1, -1]
        for i in range(size - 2, -1, -1):
            row[:, i] = -np.einsum("fk,fk->f", row[:, i + 1 :], lower[:, i + 1 :, i])
            row[:, i] /= lower[:, i, i]
        return row

    def whiten(self, columns: np.ndarray, covariance: Covariance) -> tuple[np.ndarray, float]:
        """Unit innovations (factor, c) of `columns` (station, c), and the log-determinant."""
        weights = self.innovations(covariance)
        white = np.einsum("fk,fkc->fc", weights, columns[self.members])
        return white, -2 * float(np.log(weights[:, -1]).sum())


def predecessors(points: np.ndarray, n_neighbours: int = NEIGHBOURS) -> np.ndarray:
    """The `members` of every station's factor, in a fixed shuffled order.

    A shuffle gives early stations distant neighbours, which carry the long-range structure.
    """
    n_stations = len(points)
    order = np.random.default_rng(0).permutation(n_stations)
    shuffled = points[order]
    members = np.full((n_stations, n_neighbours + 1), -1)
    members[:, -1] = order
    # The first stations have so few predecessors that they use them all.
    head = min(n_stations, n_neighbours + 1)
    members[:head, : head - 1] = np.where(np.tri(head, head - 1, -1), order[: head - 1], -1)
    start = head
    while start < n_stations:
        # One tree serves a run of stations, which therefore ignore each other.
        stop = min(n_stations, start + max(1, start // _TREE_GROWTH_DIVISOR))
        nearest = KDTree(shuffled[:start]).query(shuffled[start:stop], n_neighbours)[1]
        members[start:stop, :-1] = order[nearest].reshape(stop - start, n_neighbours)
        start = stop
    return members
