"""Places and the links between neighbours: what stands in for a grid's rows and columns."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from xstpca._stored import stored


@stored("place-graph")
class PlaceGraph:
    """Finite volumes, with lengths counted in the usual spacing of the places.

    Attributes
    ----------
    measure : (place,)
        The area or the volume that each place stands for.
    ends : (link, 2)
        The places of each link, sorted by the first.
    conductance : (link,)
        The side that two places share, over the distance between them.
    length : (link,)
    steepness : (link,)
        In a volume, the squared sine of the angle to the horizontal.
    """

    measure: np.ndarray
    ends: np.ndarray
    conductance: np.ndarray
    length: np.ndarray
    steepness: np.ndarray | None = None

    @classmethod
    def of(
        cls,
        measure: np.ndarray,
        ends: np.ndarray,
        conductance: np.ndarray,
        length: np.ndarray,
        steepness: np.ndarray | None = None,
    ) -> PlaceGraph:
        """From links in any order."""
        order = np.argsort(ends[:, 0], kind="stable")
        return cls(
            measure.astype(np.float32),
            ends.astype(np.int32, copy=False)[order],
            conductance.astype(np.float32, copy=False)[order],
            length.astype(np.float32, copy=False)[order],
            None if steepness is None else steepness.astype(np.float32)[order],
        )

    @property
    def size(self) -> int:
        return len(self.measure)

    def among(self, places: np.ndarray) -> PlaceGraph:
        """The part on some ascending ``places``, which are numbered anew."""
        if len(places) == self.size:
            return self
        number = np.full(self.size, -1, np.int32)
        number[places] = np.arange(len(places))
        span = np.array([places[0], places[-1] + 1] if len(places) else [0, 0], np.int32)
        first, stop = np.searchsorted(self.ends[:, 0], span)
        ends = number[self.ends[first:stop]]
        is_kept = (ends[:, 0] >= 0) & (ends[:, 1] >= 0)
        kept = first + np.flatnonzero(is_kept)
        return PlaceGraph(
            self.measure[places],
            ends[is_kept],
            self.conductance[kept],
            self.length[kept],
            None if self.steepness is None else self.steepness[kept],
        )

    def matrix(self, by_link: np.ndarray) -> sparse.csr_array:
        """Symmetric, shape (place, place), with an entry for each link that is not zero."""
        starts = np.append(0, np.cumsum(np.bincount(self.ends[:, 0], minlength=self.size)))
        rows = by_link, np.ascontiguousarray(self.ends[:, 1]), starts.astype(np.int32)
        one_way = sparse.csr_array(rows, shape=(self.size, self.size))
        return sparse.csr_array(one_way + one_way.T)

    @cached_property
    def lengths(self) -> sparse.csr_array:
        """The `matrix` of the lengths."""
        return self.matrix(self.length)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "lengths"}
