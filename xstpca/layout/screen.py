"""How far each observation lies from its neighbours, judged by medians and without any model.

Values are (time, species, place), after the pretransform. A cell's *departure* is its value less
the neighbours' median. Its *support* is how far the neighbours that go furthest the same way
depart too. Its *score* is the departure over the usual spread, or over a share of the support if
that is more: so what neighbours share, such as smoke or a front, never scores high.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from xstpca._stored import stored
from xstpca.geometry.dense import GraphSpace
from xstpca.geometry.networks import nearest
from xstpca.geometry.space import Space
from xstpca.layout.axes import Window
from xstpca.layout.cloud_edges import CloudEdges

# A departure that a neighbour shares in full scores 1 over this.
_SUPPORT_SHARE = 0.5
# Of few neighbours, no more than one in so many has to give support.
_NEIGHBOURS_PER_SUPPORTER = 3
# A pixel's neighbours lie within so many rows and columns; a station's own, within so many steps.
_RADIUS = 2
_LINKED_NEIGHBOURS = (2 * _RADIUS + 1) ** 2 - 1  # as many as a pixel has
#: So many stations are searched, for so many that report. Judgements.
STATION_CANDIDATES = 24
_STATION_NEIGHBOURS = 8
# A median needs two values.
_FEWEST_NEIGHBOURS = 2
_CELLS_AT_ONCE = 5_000  # few enough for their neighbours' values to stay in the cache
#: A station's prediction rests on other stations and its own steps, or on either alone.
N_KINDS = 3


class Neighbours(NamedTuple):
    """Of some cells: their own ``value``, the ``prediction``, and the neighbours' sorted values.

    ``kind`` says what the prediction rests on. All is in units of ``unit``.
    """

    value: np.ndarray
    prediction: np.ndarray
    others: np.ndarray
    kind: np.ndarray
    unit: np.ndarray | float = 1.0

    def support(self, n_supporters: int) -> np.ndarray:
        count = np.isfinite(self.others).sum(axis=1)
        rank = np.clip(count // _NEIGHBOURS_PER_SUPPORTER, 1, n_supporters)
        is_high = self.value > self.prediction
        column = np.where(is_high, count - rank, rank - 1)
        lead = np.take_along_axis(self.others, column[:, None], axis=1)[:, 0] - self.prediction
        return np.asarray(np.where(is_high, lead, -lead))


def sorted_median(rows: np.ndarray) -> np.ndarray:
    """Of sorted rows that end in NaN. It is NaN where a row has too few values."""
    count = np.isfinite(rows).sum(axis=1, keepdims=True)
    middle = np.take_along_axis(rows, np.hstack([(count - 1) // 2, count // 2]), axis=1)
    return np.where(count[:, 0] >= _FEWEST_NEIGHBOURS, middle.mean(axis=1), np.nan)


def in_batches(cells: np.ndarray) -> list[np.ndarray]:
    return np.array_split(cells, 1 + len(cells) // _CELLS_AT_ONCE)


class Neighbourhood(ABC):
    """Whom one species' cells are compared with. ``values`` are (time, place) in a ``window``."""

    @abstractmethod
    def gather(self, values: np.ndarray, window: Window, cells: np.ndarray) -> Neighbours:
        """Those of ``cells``, which index the flattened values."""

    @abstractmethod
    def n_alike(self, values: np.ndarray, window: Window, tolerance: float) -> np.ndarray:
        """For each cell, how many of a few of its neighbours lie within ``tolerance``."""

    def usual_departure(self, window: Window, cells: np.ndarray) -> np.ndarray | float:
        """What sets the place of each cell apart at all times."""
        return 0.0


def _add_alike(counts: np.ndarray, values: np.ndarray, axis: int, tolerance: float) -> None:
    """Count each pair of adjacent values within ``tolerance``, for both of them."""
    differences = np.diff(values, axis=axis)
    is_alike = np.abs(differences, out=differences) <= tolerance
    is_alike = np.moveaxis(is_alike.view(np.uint8), axis, 0)
    along = np.moveaxis(counts, axis, 0)
    along[1:] += is_alike
    along[:-1] += is_alike


@stored("pixel-neighbourhood")
class PixelNeighbourhood(Neighbourhood):
    """The pixels around, at the same step. The sorted ``odd_places`` have lasting ``offsets``."""

    odd_places: np.ndarray
    offsets: np.ndarray

    def gather(self, values: np.ndarray, window: Window, cells: np.ndarray) -> Neighbours:
        maps = values.reshape(-1, *window.shape)
        step, row, column = (index[:, None] for index in np.unravel_index(cells, maps.shape))
        down, right = np.mgrid[-_RADIUS : _RADIUS + 1, -_RADIUS : _RADIUS + 1].reshape(2, -1)
        rows = row + down
        columns = column + right
        kept_rows = rows.clip(0, maps.shape[1] - 1)
        kept_columns = columns.clip(0, maps.shape[2] - 1)
        exists = (rows == kept_rows) & (columns == kept_columns) & ((down != 0) | (right != 0))
        others = np.sort(np.where(exists, maps[step, kept_rows, kept_columns], np.nan), axis=1)
        value = maps[step, row, column][:, 0]
        return Neighbours(value, sorted_median(others), others, np.zeros(len(cells), int))

    def n_alike(self, values: np.ndarray, window: Window, tolerance: float) -> np.ndarray:
        maps = values.reshape(-1, *window.shape)
        counts = np.zeros(maps.shape, np.uint8)
        for step_counts, step_map in zip(counts, maps, strict=True):  # each fits in the cache
            _add_alike(step_counts, step_map, 0, tolerance)
            _add_alike(step_counts, step_map, 1, tolerance)
        return counts.reshape(values.shape)

    def usual_departure(self, window: Window, cells: np.ndarray) -> np.ndarray | float:
        if not len(self.odd_places):
            return 0.0
        places = window.places[cells % len(window.places)]
        index = np.searchsorted(self.odd_places, places).clip(max=len(self.odd_places) - 1)
        return np.asarray(np.where(self.odd_places[index] == places, self.offsets[index], 0))


@stored("linked-neighbourhood")
class LinkedNeighbourhood(PixelNeighbourhood):
    """The places within two links of the ``space``, at the same step."""

    space: GraphSpace

    def gather(self, values: np.ndarray, window: Window, cells: np.ndarray) -> Neighbours:
        from xstpca.geometry import graph_kernels

        step, place = np.divmod(cells, values.shape[1])
        links = self.space.graph(window.places).lengths
        around = np.empty((len(cells), _LINKED_NEIGHBOURS), np.int32)
        graph_kernels.surroundings(links.indptr, links.indices, place, around)
        others = np.sort(np.where(around >= 0, values[step[:, None], around], np.nan), axis=1)
        kinds = np.zeros(len(cells), int)
        return Neighbours(values[step, place], sorted_median(others), others, kinds)

    def n_alike(self, values: np.ndarray, window: Window, tolerance: float) -> np.ndarray:
        from xstpca.geometry import graph_kernels

        counts = np.zeros(values.shape, np.uint8)
        values = np.require(values, float, ["C", "W"])
        graph_kernels.count_alike(self.space.graph(window.places).ends, values, tolerance, counts)
        return counts


@stored("station-neighbourhood")
class StationNeighbourhood(Neighbourhood):
    """Other stations at the same step, and the station's own steps before and after.

    Attributes
    ----------
    candidates : (station, rank)
        The other stations, from the most alike.
    centre, unit : (station,)
        Stations are compared as (value − centre) / unit.
    own_weight
        That of the station's own steps in the prediction.
    fence
        Own steps beyond this many units are no witnesses, so that a stuck sensor is found.
    """

    candidates: np.ndarray
    centre: np.ndarray
    unit: np.ndarray
    own_weight: float
    fence: float

    def gather(self, values: np.ndarray, window: Window, cells: np.ndarray) -> Neighbours:
        step, station = np.divmod(cells, values.shape[1])

        def compared(steps: np.ndarray, stations: np.ndarray) -> np.ndarray:
            return np.asarray(
                (values[steps, stations] - self.centre[stations]) / self.unit[stations]
            )

        around = compared(step[:, None], self.candidates[station])
        around[np.isfinite(around).cumsum(axis=1) > _STATION_NEIGHBOURS] = np.nan
        around = np.pad(np.sort(around, axis=1), [(0, 0), (0, 1)], constant_values=np.nan)
        around = around[:, :_STATION_NEIGHBOURS]
        in_space = sorted_median(around)

        steps = step[:, None] + np.r_[-_RADIUS:0, 1 : _RADIUS + 1]
        kept_steps = steps.clip(0, len(values) - 1)
        own = np.where(steps == kept_steps, compared(kept_steps, station[:, None]), np.nan)
        own[(np.abs(own) > self.fence) & np.isfinite(in_space)[:, None]] = np.nan
        in_time = sorted_median(np.sort(own, axis=1))

        kind = np.select([np.isnan(in_time), np.isnan(in_space)], [1, 2], 0)
        both = in_space + self.own_weight * (in_time - in_space)
        prediction = np.choose(kind, [both, in_space, in_time])
        others = np.sort(np.hstack([around, own]), axis=1)
        return Neighbours(compared(step, station), prediction, others, kind, self.unit[station])

    def n_alike(self, values: np.ndarray, window: Window, tolerance: float) -> np.ndarray:
        compared = (values - self.centre) / self.unit
        counts = np.zeros(values.shape, np.uint8)
        _add_alike(counts, np.where(np.abs(compared) > self.fence, np.nan, compared), 0, tolerance)
        for stations in self.candidates.T[: _STATION_NEIGHBOURS // 2]:
            counts += np.abs(compared[:, stations] - compared) <= tolerance
        return counts

    def on_network(self, space: Space) -> StationNeighbourhood:
        """For other stations, which are all taken as typical ones."""
        centre = np.full(space.size, np.median(self.centre))
        unit = np.full(space.size, np.median(self.unit))
        return replace(self, candidates=closest_stations(space), centre=centre, unit=unit)


def closest_stations(space: Space) -> np.ndarray:
    """Shape (station, rank), without the station itself."""
    if not space.located:
        return np.zeros((space.size, 0), np.int32)
    order = space.ordered(np.arange(space.size))
    closest = order[nearest(space.points(order), space.points(), STATION_CANDIDATES + 1)]
    itself_last = np.argsort(closest == np.arange(space.size)[:, None], axis=1, kind="stable")
    return np.take_along_axis(closest, itself_last, axis=1)[:, :-1].astype(np.int32)


@stored("species-screen")
class SpeciesScreen:
    """One species' test.

    Attributes
    ----------
    levels, spreads, kind_factors
        The usual spread of departures: by the prediction's level, times a factor for its kind.
    overall_median, overall_spread
        Those of all values, which stand in for a cell with too few neighbours.
    n_supporters
        The neighbours that must share a departure. It is more where outliers are so common that
        they lie side by side by chance.
    threshold
        The score beyond which a value is an outlier.
    cloud_edges
        How the pixels beside gaps are tested, if the data show that they are spoilt.
    """

    neighbourhood: Neighbourhood
    levels: np.ndarray
    spreads: np.ndarray
    kind_factors: np.ndarray
    overall_median: float
    overall_spread: float
    n_supporters: int
    threshold: float
    cloud_edges: CloudEdges | None = None

    def scores_of(self, maps: Maps, cells: np.ndarray) -> np.ndarray:
        return np.concatenate([self._batch_scores(maps, batch) for batch in in_batches(cells)])

    def _batch_scores(self, maps: Maps, cells: np.ndarray) -> np.ndarray:
        neighbours = self.neighbourhood.gather(maps.values, maps.window, cells)
        is_alone = np.isnan(neighbours.prediction)
        neighbours.prediction[is_alone] = self.overall_median
        departure = neighbours.value - neighbours.prediction
        beyond_usual = departure - self.neighbourhood.usual_departure(maps.window, cells)
        departure = np.where(np.abs(beyond_usual) < np.abs(departure), beyond_usual, departure)
        spread = np.interp(neighbours.prediction, self.levels, self.spreads)
        spread *= self.kind_factors[neighbours.kind]
        spread[is_alone] = self.overall_spread
        if maps.error_variance is not None:
            error_variance = maps.error_variance[np.divmod(cells, maps.values.shape[1])]
            spread = np.maximum(spread, np.sqrt(error_variance) / neighbours.unit)
        support = _SUPPORT_SHARE * neighbours.support(self.n_supporters)
        return np.asarray(departure / np.fmax(spread, support))

    def spikes(self, maps: Maps, among: np.ndarray | bool = True) -> np.ndarray:
        """The cells that score beyond the threshold, ``among`` some that may."""
        # With enough neighbours this close, a cell's support or its spread keeps it below that.
        tolerance = self.threshold * self.spreads.min() * self.kind_factors.min() / 2
        n_alike = self.neighbourhood.n_alike(maps.values, maps.window, tolerance)
        is_suspect = (n_alike < self.n_supporters) & np.isfinite(maps.values) & among
        is_spike = np.zeros(maps.values.shape, bool)
        is_spike[is_suspect] = (
            np.abs(self.scores_of(maps, np.flatnonzero(is_suspect))) > self.threshold
        )
        return is_spike

    def outliers(self, maps: Maps) -> np.ndarray:
        is_spike = self.spikes(maps)
        if self.cloud_edges is None:
            return is_spike
        edge_scores = self._edge_scores(maps, is_spike)
        return np.asarray(is_spike | self.cloud_edges.is_spoilt(edge_scores))

    def scores(self, maps: Maps) -> np.ndarray:
        """NaN in gaps."""
        scores = np.full(maps.values.shape, np.nan)
        is_observed = np.isfinite(maps.values)
        scores[is_observed] = self.scores_of(maps, np.flatnonzero(is_observed))
        if self.cloud_edges is None:
            return scores
        edge_scores = self._edge_scores(maps, np.abs(scores) > self.threshold)
        return np.where(np.isfinite(edge_scores), edge_scores, scores)

    def _edge_scores(self, maps: Maps, is_spike: np.ndarray) -> np.ndarray:
        assert self.cloud_edges is not None
        values, gaps = maps.as_images(without=is_spike)
        return self.cloud_edges.scores(values, gaps).reshape(maps.values.shape)


@dataclass(frozen=True)
class Maps:
    """One species' ``values`` (time, place) in a ``window``. ``inside`` marks the domain."""

    values: np.ndarray
    window: Window
    inside: np.ndarray
    error_variance: np.ndarray | None = None

    def as_images(self, without: np.ndarray | bool) -> tuple[np.ndarray, np.ndarray]:
        """The values ``without`` some cells, and the gaps, both (time, row, column)."""
        shape = -1, *self.window.shape
        gaps = np.isnan(self.values) & self.inside
        return np.where(without, np.nan, self.values).reshape(shape), gaps.reshape(shape)


@stored("screen")
class Screen:
    """The test of each species. If it ``drops_outliers``, they become gaps to every estimate."""

    by_species: tuple[SpeciesScreen, ...]
    drops_outliers: bool

    def reach(self, space: Space) -> tuple[int, int]:
        """The steps, and the pixels, that a score depends on. At stations it needs them all."""
        if not space.is_dense:
            return _RADIUS, 0
        edges = [test.cloud_edges.reach for test in self.by_species if test.cloud_edges]
        return 0, _RADIUS + max(edges, default=0)

    def on_places(self, space: Space) -> Screen:
        """For data at other stations than the fitted ones."""
        tests = [
            replace(test, neighbourhood=test.neighbourhood.on_network(space))
            if isinstance(test.neighbourhood, StationNeighbourhood) and not space.is_dense
            else replace(test, neighbourhood=NO_ODD_PIXELS, threshold=np.inf)
            for test in self.by_species
        ]
        return replace(self, by_species=tuple(tests))


NO_ODD_PIXELS = PixelNeighbourhood(np.zeros(0, int), np.zeros(0))


def dense_neighbourhood(space: Space) -> PixelNeighbourhood:
    """It knows of no odd places yet."""
    if isinstance(space, GraphSpace):
        return LinkedNeighbourhood(NO_ODD_PIXELS.odd_places, NO_ODD_PIXELS.offsets, space)
    return NO_ODD_PIXELS
