"""Fit the `Screen` to a sample: the usual spread of departures, and where outliers begin.

Real data have long tails, so no fixed number of standard deviations will do. The tail is followed
outwards from the moderate scores, and outliers begin where it explains few of the values there.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from xstpca.blocks.by_tile import over_tiles
from xstpca.blocks.tiles import Box
from xstpca.geometry.grid import Grid
from xstpca.geometry.networks import spread_evenly
from xstpca.geometry.tiled_maps import TiledMaps
from xstpca.layout.axes import Axes
from xstpca.layout.cloud_edges import CloudEdges, beside_gaps, plane_departures
from xstpca.layout.cube import Block, maps_of
from xstpca.layout.screen import (
    N_KINDS,
    STATION_CANDIDATES,
    Maps,
    Neighbourhood,
    PixelNeighbourhood,
    Screen,
    SpeciesScreen,
    StationNeighbourhood,
    closest_stations,
    dense_neighbourhood,
    in_batches,
    sorted_median,
)
from xstpca.validation.metrics import Z90
from xstpca.validation.survey import Survey

# The cells that the spreads and the tail are measured on, over all species, and at least for each.
_SAMPLED_CELLS = 120_000
_LEAST_SAMPLED_CELLS = 20_000
# Fewer departures than this show no spread: in all, in a class of level, or in a kind. Judgements.
_FEWEST_DEPARTURES = 50
_DEPARTURES_PER_LEVEL = 400
_MOST_LEVELS = 6
# Rounded or mostly zero data have no spread. It is at least this share of a typical real departure.
_LEAST_SPREAD_SHARE = 0.25

# The tail is counted in classes of scores, each this many times as high as the last.
_CLASS_RATIO = 1.5
_TAIL_EDGES = 2.0 * _CLASS_RATIO ** np.arange(25)
# What is added to every class, and to the first two, which keeps a small sample's tail long enough.
_EMPTY_CLASS = 0.5
_TAIL_PRIOR = (4.0, 1.5)
_SLOWEST_DECAY = 0.7
# The thresholds that are tried, from the lowest.
_THRESHOLDS = 5.0 * 1.2 ** np.arange(60)
# Beyond the threshold, the tail may explain this share of the values, or else this many of them.
_FALSE_SHARE = 0.2
_FALSE_COUNT = 0.05
# From this share of outliers on, some lie side by side by chance, and more must vouch for a value.
_COMMON_SHARE = 0.001
_SUPPORTERS_OF_STATION = (1, 3)
_SUPPORTERS_OF_PIXEL = (2, 4)

# A station needs so many values for a centre and a unit of its own.
_FEWEST_OWN_VALUES = 30
_OWN_WEIGHTS = (0.0, 0.25, 0.5, 0.75, 1.0)
# In units, each of which holds the middle 80% of a station's values.
_FENCE = 10.0
# Beyond so many stations without positions, finding the most alike would take too long.
_MOST_CORRELATED_STATIONS = 3000
# A pixel is odd if its mean, of at least so many values, lies so many spreads from those around.
_FEWEST_PIXEL_VALUES = 3
_ODD_PIXEL_SCORE = 2.0

# Edges of up to this width are tested, on maps of about so many cells in all.
_WIDEST_EDGE = 3
_EDGE_CELLS = 200_000
# An edge is spoilt if, beyond one of these scores, one side has a larger share of its pixels than
# the other by so much; and if that is so many standard errors. Judgements.
_SPOILT_SHARES = {3.0: 0.08, 8.0: 0.02}
_SPOILT_SIGNIFICANCE = 5.0
_MOSTLY_SPOILT_SHARE = 0.6


def fit_screen(axes: Axes, sample: Sequence[Block], survey: Survey, drops_outliers: bool) -> Screen:
    n_species = len(axes.species)
    n_cells = max(_SAMPLED_CELLS // n_species, _LEAST_SAMPLED_CELLS) // len(sample)
    closest = None if axes.space.is_dense else closest_stations(axes.space)
    tests = []
    for species in range(n_species):
        blocks = [maps_of(block, species, axes) for block in sample]
        sampled = [(maps, _sampled_cells(maps, axes, n_cells)) for maps in blocks]
        if closest is None:
            test = _fit_test(dense_neighbourhood(axes.space), sampled, _SUPPORTERS_OF_PIXEL)
            test = replace(test, neighbourhood=_odd_pixels(test, axes, survey, species))
            if isinstance(axes.space, Grid):
                pixel_means = [survey.at(maps.window.places).means[species] for maps in blocks]
                test = replace(test, cloud_edges=_cloud_edges(test, blocks, pixel_means))
        else:
            neighbourhood = _station_neighbourhood(closest, sampled)
            test = _fit_test(neighbourhood, sampled, _SUPPORTERS_OF_STATION)
        tests.append(test)
    return Screen(tuple(tests), drops_outliers)


_Sampled = Sequence[tuple[Maps, np.ndarray]]


def _sampled_cells(maps: Maps, axes: Axes, n_cells: int) -> np.ndarray:
    """Observed cells, which do not depend on the order of the stations."""
    order = np.argsort(axes.space.rank(maps.window.places))
    observed = np.flatnonzero(np.isfinite(maps.values)[:, order])
    steps, ranks = np.divmod(observed[spread_evenly(len(observed), n_cells)], len(order))
    return np.asarray(steps * len(order) + order[ranks])


def _spread(departures: np.ndarray) -> float:
    """The standard deviation of normal values with the same 90% range."""
    return float(np.quantile(np.abs(departures), 0.9) / Z90)


def _least_spread(departures: np.ndarray) -> float:
    return float(_LEAST_SPREAD_SHARE * np.median(np.abs(departures[departures != 0])))


def _departures(neighbourhood: Neighbourhood, sampled: _Sampled) -> np.ndarray:
    """Rows of the departures, the predictions and their kinds, where there are any."""
    batches = (
        neighbourhood.gather(maps.values, maps.window, batch)
        for maps, cells in sampled
        for batch in in_batches(cells)
    )
    rows = np.hstack([[n.value - n.prediction, n.prediction, n.kind] for n in batches])
    return np.asarray(rows[:, np.isfinite(rows[0])])


def _fit_test(
    neighbourhood: Neighbourhood, sampled: _Sampled, n_supporters: tuple[int, int]
) -> SpeciesScreen:
    """``n_supporters`` are those where outliers are rare, and where they are common."""
    departures, predictions, kinds = _departures(neighbourhood, sampled)
    test = SpeciesScreen(
        neighbourhood,
        levels=np.zeros(1),
        spreads=np.ones(1),
        kind_factors=np.ones(N_KINDS),
        overall_median=0.0,
        overall_spread=np.inf,
        n_supporters=1,
        threshold=np.inf,
    )
    if not departures.any():
        return test
    n_levels = np.clip(len(departures) // _DEPARTURES_PER_LEVEL, 1, _MOST_LEVELS)
    classes = np.array_split(np.argsort(predictions, kind="stable"), n_levels)
    levels = np.array([np.median(predictions[members]) for members in classes])
    spreads = np.maximum(
        [_spread(departures[members]) for members in classes], _least_spread(departures)
    )
    relative = departures / np.interp(predictions, levels, spreads)
    by_kind = [relative[kinds == kind] for kind in range(N_KINDS)]
    factors = [_spread(own) if len(own) >= _FEWEST_DEPARTURES else 1.0 for own in by_kind]
    values = predictions + departures
    overall_median = float(np.median(values))
    test = replace(
        test,
        levels=levels,
        spreads=spreads,
        kind_factors=np.maximum(factors, 1),
        overall_median=overall_median,
        overall_spread=max(_spread(values - overall_median), spreads.max()),
    )
    if len(departures) < _FEWEST_DEPARTURES:
        return test
    for count in n_supporters:
        test = replace(test, n_supporters=count)
        scores = np.abs(np.concatenate([test.scores_of(*batch) for batch in sampled]))
        test = replace(test, threshold=outlier_threshold(scores))
        if np.mean(scores > test.threshold) < _COMMON_SHARE:
            break
    return test


def outlier_threshold(scores: np.ndarray) -> float:
    """The lowest beyond which the tail of the absolute ``scores`` explains next to none of them.

    From each class of scores the tail is taken to fall on as fast as it has fallen so far. Outliers
    can only add to a class, so the least of these extrapolations holds.
    """
    counts = np.histogram(scores, _TAIL_EDGES)[0] + _EMPTY_CLASS
    counts[: len(_TAIL_PRIOR)] += _TAIL_PRIOR
    decay = np.minimum.accumulate(np.minimum(counts[1:] / counts[:-1], _SLOWEST_DECAY))[:, None]
    n_classes = np.log(_THRESHOLDS / _TAIL_EDGES[1:-1, None]) / np.log(_CLASS_RATIO)
    extrapolated = counts[1:, None] * decay ** n_classes.clip(1) / (1 - decay)
    expected = np.min(extrapolated, axis=0, where=n_classes >= 1, initial=np.inf)
    observed = len(scores) - np.searchsorted(np.sort(scores), _THRESHOLDS)
    is_beyond_tail = expected <= np.maximum(_FALSE_SHARE * (observed - 1), _FALSE_COUNT)
    return float(_THRESHOLDS[is_beyond_tail].min(initial=np.inf))


def _station_neighbourhood(closest: np.ndarray, sampled: _Sampled) -> StationNeighbourhood:
    values = np.concatenate([maps.values for maps, _ in sampled])
    centre, unit = _centre_and_unit(values)
    candidates = closest
    if not closest.size and values.shape[1] <= _MOST_CORRELATED_STATIONS:
        candidates = _most_correlated((values - centre) / unit)

    def spread(neighbourhood: StationNeighbourhood) -> float:
        few = [(maps, cells[:: len(_OWN_WEIGHTS)]) for maps, cells in sampled]
        return _spread(np.r_[0.0, _departures(neighbourhood, few)[0]])

    weights = _OWN_WEIGHTS if len(values) > 1 else _OWN_WEIGHTS[:1]
    trials = [StationNeighbourhood(candidates, centre, unit, weight, _FENCE) for weight in weights]
    return min(trials, key=spread)


def _centre_and_unit(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each station's median and the range of its middle 80%, or else those of all stations."""
    observed = values[np.isfinite(values)]
    low, median, high = np.quantile(observed if observed.size else [0.0], [0.1, 0.5, 0.9])
    records = np.sort(values.T, axis=1)
    counts = np.isfinite(records).sum(axis=1)
    ends = np.take_along_axis(records, np.outer(counts - 1, [0.1, 0.9]).round().astype(int), 1)
    own_unit = ends[:, 1] - ends[:, 0]
    has_record = counts >= _FEWEST_OWN_VALUES
    centre = np.where(has_record, sorted_median(records), median)
    unit = np.where(
        has_record & (own_unit > 0),
        own_unit,
        (high - low) or np.ptp(np.r_[observed, median]) or 1.0,
    )
    return centre, unit


def _most_correlated(anomalies: np.ndarray) -> np.ndarray:
    """For stations without positions. Anomalies are cut off at one unit, against outliers."""
    anomalies = np.nan_to_num(anomalies).clip(-1, 1)
    products = anomalies.T @ anomalies
    likeness = products / np.sqrt(np.diag(products) + 1)
    np.fill_diagonal(likeness, -np.inf)
    ranking = np.argsort(-likeness, axis=1, kind="stable")[:, :-1]
    return ranking[:, :STATION_CANDIDATES].astype(np.int32)


def _odd_pixels(
    test: SpeciesScreen, axes: Axes, survey: Survey, species: int
) -> PixelNeighbourhood:
    """Those that stand out at all times, such as a town or a river's mouth."""
    lenient = replace(test, threshold=_ODD_PIXEL_SCORE, n_supporters=_SUPPORTERS_OF_PIXEL[1])
    on_disk = isinstance(survey.place_sums, TiledMaps)
    by_tile = over_tiles(_odd_in_tile, axes.space, lenient, axes, survey, species, is_lazy=on_disk)
    places, offsets = map(np.concatenate, zip(*by_tile, strict=True))
    order = np.argsort(places)
    return replace(
        dense_neighbourhood(axes.space), odd_places=places[order], offsets=offsets[order]
    )


def _odd_in_tile(
    box: Box, test: SpeciesScreen, axes: Axes, survey: Survey, species: int
) -> tuple[np.ndarray, np.ndarray]:
    """Their places, and their offsets from the pixels around."""
    space = axes.space
    steps, side = Screen((test,), False).reach(space)
    around = box.grown(steps, space.reach(side), (1, space.shape[0], space.width), wraps=False)
    window = around.window(space)
    figures = survey.at(window.places)
    has_mean = figures.counts[species] >= _FEWEST_PIXEL_VALUES
    means = np.where(has_mean, figures.means[species], np.nan)[None]
    may_be_odd = np.zeros(around.sides, bool)
    may_be_odd[box.within(around)[-2:]] = True
    if isinstance(space, Grid):
        may_be_odd &= _stands_out(means.reshape(window.shape), side, test.n_supporters)
    maps = Maps(means, window, axes.inside[window.places])
    cells = np.flatnonzero(test.spikes(maps, among=may_be_odd.ravel()))
    neighbours = test.neighbourhood.gather(means, window, cells)
    return window.places[cells], np.nan_to_num(neighbours.value - neighbours.prediction)


def _stands_out(values: np.ndarray, radius: int, n_supporters: int) -> np.ndarray:
    """Whether fewer neighbours than that are as high, or as low. No other pixel scores above 2."""
    padded = np.pad(values, radius, constant_values=np.nan)
    n_as_high, n_as_low = np.zeros((2, *values.shape), np.uint8)
    for down, right in np.ndindex(2 * radius + 1, 2 * radius + 1):
        neighbours = padded[down:, right:][: len(values), : values.shape[1]]
        n_as_high += neighbours >= values
        n_as_low += neighbours <= values
    return np.asarray(np.minimum(n_as_high, n_as_low) <= n_supporters)  # itself included


def _cloud_edges(
    test: SpeciesScreen, blocks: Sequence[Maps], pixel_means: Sequence[np.ndarray]
) -> CloudEdges | None:
    """Edges must be spoilt about each pixel's mean too, or a cloudy coast would pass for one."""
    images = []
    anomalies = []
    for maps, means in zip(blocks, pixel_means, strict=True):
        n_steps = 1 + _EDGE_CELLS // (len(blocks) * maps.values.shape[1])
        steps = spread_evenly(len(maps.values), n_steps)
        some = Maps(maps.values[steps], maps.window, maps.inside)
        # A spike at an edge is evidence, and one further out would only tilt the planes.
        _, gaps = some.as_images(without=False)
        is_edge = beside_gaps(gaps, 1).reshape(some.values.shape)
        values, _ = some.as_images(without=test.spikes(some) & ~is_edge)
        images.append((values, gaps))
        anomalies.append((values - means.reshape(values.shape[1:]), gaps))
    edges = _spoilt_edges(images)
    if edges is None or len(blocks[0].values) < _FEWEST_PIXEL_VALUES:
        return edges
    of_anomalies = _spoilt_edges(anomalies)
    return edges if of_anomalies is not None and of_anomalies.sign == edges.sign else None


def _spoilt_edges(images: Sequence[tuple[np.ndarray, np.ndarray]]) -> CloudEdges | None:
    """From values and gaps: the widest ring around the gaps that leans to one side, if any."""
    rings: list[list[np.ndarray]] = [[] for _ in range(_WIDEST_EDGE + 1)]
    for values, gaps in images:
        inner = gaps
        for width, ring in enumerate(rings, start=1):
            outer = beside_gaps(gaps, width)
            departures = plane_departures(values, ~outer, outer & ~inner)
            ring.append(departures[np.isfinite(departures)])
            inner = outer
    *edges, sound = map(np.concatenate, rings)
    if len(sound) < _FEWEST_DEPARTURES or not sound.any():
        return None
    spread = max(_spread(sound), _least_spread(sound))
    for width in range(_WIDEST_EDGE, 0, -1):
        scores = edges[width - 1] / spread
        for limit, least_share in _SPOILT_SHARES.items():
            n_high = np.count_nonzero(scores > limit)
            n_low = np.count_nonzero(scores < -limit)
            excess = abs(n_high - n_low)
            is_sure = excess > _SPOILT_SIGNIFICANCE * np.sqrt(n_high + n_low)
            if is_sure and excess > least_share * len(scores):
                is_mostly_spoilt = bool(excess > _MOSTLY_SPOILT_SHARE * len(scores))
                return CloudEdges(width, 1 if n_high > n_low else -1, spread, is_mostly_spoilt)
    return None
