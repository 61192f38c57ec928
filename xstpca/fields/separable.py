"""A zero-mean Gaussian field over stations, times and species, kriged in two passes.

The first pass predicts each species from the other stations. What it misses at a station, the
*departure*, is then predicted from the departures of the other species and times at that station.
For a separable covariance and complete neighbours the two passes add up to exact kriging, at a
cost that is linear in stations, times and species.

Arrays here are (species, station, time), with NaN where nothing was observed.
"""

from dataclasses import replace

import numpy as np

from xstpca._stored import stored
from xstpca.fields.gaussian import (
    PointSupport,
)
from xstpca.fields.mixture import Mixture, fit_in_space, fit_in_time
from xstpca.geometry.networks import nearest, spread_evenly

_TINY = 1e-30
_SPANS, _NO_BEND = (2, 4, 10), 30  # steps from the value before a gap to the one after it
_MOST_CANDIDATES = 256
_WIDE = 20_000  # values in one time step, from which neighbourhoods are kept small
_CELLS_TO_FIT = 150_000  # for each species; departures are computed for about this many


@stored("station_layer")
class SeparableField:
    """The covariance of a field, as the two passes need it.

    Attributes
    ----------
    space, time : Mixture
        Covariance of the field at one time, and its correlation at one station.
    candidates : (species,)
        How many of the closest stations of a large network are searched for observed ones.
    typical : (species,)
        Root mean square of the departures, which are divided by it.
    correlation : (species, species)
        Between departures at one station and time.
    alone, given : Mixture
        Correlation in time of departures, and of what the other species leave of them.
    left : (species,)
        The share of a departure's variance that the other species leave.
    active : (species, station)
        Which stations are searched.
    neighbours : int
        How many stations that report at the same time are used.
    reach : int
        Time steps within which another station's value may stand in. A station's own record is
        used three times as far.
    bends : (species, span)
        For gaps bridged over `_SPANS` steps, the share of the first pass's bend that is noise.
    """

    space: Mixture
    time: Mixture
    candidates: np.ndarray
    typical: np.ndarray
    correlation: np.ndarray
    alone: Mixture
    given: Mixture
    left: np.ndarray
    active: np.ndarray
    neighbours: int
    reach: int
    bends: np.ndarray

    def across(
        self,
        values: np.ndarray,
        times: np.ndarray,
        stations: np.ndarray,
        points: np.ndarray,
        at_times: np.ndarray,
        own: np.ndarray | None = None,
        needed: np.ndarray | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """First pass: mean and variance (species, point, at_time), without the stations `own`."""
        from xstpca.fields.separable_kernels import krige_in_space

        own = np.full(len(points), -1) if own is None else own
        mean = np.zeros((len(values), len(points), len(at_times)))
        variance = np.empty_like(mean)
        needed = np.ones(mean.shape, bool) if needed is None else needed
        key, near = None, np.zeros((0, 0), np.int32)
        for species, plane in enumerate(values):
            active, count = np.flatnonzero(self.active[species]), int(self.candidates[species])
            count = len(active) if len(active) <= _MOST_CANDIDATES else count
            if len(active) == 0 or not self.space.weights[species, 1:].any():
                variance[species] = self.space.weights[species].sum()
                continue
            if key != (key := (active.tobytes(), count)):
                near = active.astype(np.int32)[nearest(stations[active], points, count)]
            mean[species], variance[species] = krige_in_space(
                np.ascontiguousarray(plane),
                times,
                stations,
                points,
                near,
                own,
                at_times,
                np.ascontiguousarray(needed[species]),
                self.neighbours,
                self.reach,
                self.space.weights[species, 0],
                self.space.terms(species),
                self.time.terms(species),
            )
        return mean, variance

    def within(
        self, departures: np.ndarray, variance: np.ndarray, times: np.ndarray, wanted: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Second pass: mean and variance of the `wanted` departures, each without itself."""
        from xstpca.fields.separable_kernels import krige_within_station

        typical = self.typical[:, None, None]
        strength = np.round(np.abs(self.correlation), 9) - 2 * np.eye(len(typical))
        mean, variance = krige_within_station(
            np.ascontiguousarray(departures / typical),
            np.ascontiguousarray(np.maximum(variance / typical**2, _TINY)),
            np.ascontiguousarray(wanted),
            times,
            3 * self.reach,
            self.correlation,
            np.ascontiguousarray(np.argsort(-strength, axis=1, kind="stable")[:, :-1]),
            1 / self.alone.ranges,
            self.alone.weights,
            self.given.weights,
            self.left,
        )
        return mean * typical, variance * typical**2

    def simulate(self, support: PointSupport, rng: np.random.Generator) -> np.ndarray:
        """An unconditional draw (time, species, place)."""
        n_species = len(self.correlation)
        across_species = np.linalg.cholesky(self.correlation)
        shape = len(support.times), n_species, len(support.points)

        def white() -> np.ndarray:
            return np.asarray(across_species @ rng.standard_normal(shape))

        def correlated_in_time() -> np.ndarray:
            return self.time.colour_in_time(support.times, white)

        return self.space.colour_in_space(support.points, correlated_in_time)

    def straightening(
        self, network: np.ndarray, seen: np.ndarray, times: np.ndarray, wanted: np.ndarray
    ) -> np.ndarray:
        """What to add in the `wanted` cells of short gaps, given the first pass `network`.

        Quick changes are more local than slow ones, which a separable covariance cannot say. So
        only part of the bend that the neighbours show within a short gap belongs to the station.
        """
        change = np.zeros(network.shape)
        for species, shares in enumerate(self.bends):
            if shares.any():
                longest = min(3 * self.reach, _NO_BEND)
                cells, span, bend = _bends(
                    network[species], seen[species], times, wanted[species], longest
                )
                share = np.interp(np.log(span), np.log([*_SPANS, _NO_BEND]), [*shares, 0])
                change[species][cells] = -share * bend
        return change


def _bends(
    network: np.ndarray, seen: np.ndarray, times: np.ndarray, wanted: np.ndarray, longest: int
) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray, np.ndarray]:
    """Wanted cells (station, time) in gaps bridged over at most `longest` steps.

    With them come those spans, and how far `network` lies from its straight line over the gap.
    """
    steps, far = np.arange(len(times)), len(times) + longest
    before = np.maximum.accumulate(np.where(seen, steps, -far), axis=1)
    after = np.minimum.accumulate(np.where(seen, steps, 2 * far)[:, ::-1], axis=1)[:, ::-1]
    station, now = cells = np.nonzero(wanted & ~seen & (after - before <= longest))
    before, after = before[cells], after[cells]
    share = (times[now] - times[before]) / (times[after] - times[before])
    line = (1 - share) * network[station, before] + share * network[station, after]
    return (station, now), after - before, network[cells] - line


def _fit_bends(
    layer: SeparableField,
    network: np.ndarray,
    departures: np.ndarray,
    variance: np.ndarray,
    times: np.ndarray,
) -> np.ndarray:
    """Cut gaps of each span into the stations' records, and regress the errors on the bends."""
    shares, seen = np.zeros((len(network), len(_SPANS))), np.isfinite(departures)
    for k, span in enumerate(_SPANS):
        hidden = seen & (np.arange(len(times)) % (4 * span + 7) < span - 1)
        error = layer.within(np.where(hidden, np.nan, departures), variance, times, hidden)[0]
        error -= departures
        for species, own in enumerate(network):
            gaps = hidden[species]
            cells, _, bend = _bends(own, seen[species] & ~gaps, times, gaps, 2 * span)
            if len(bend) >= 100 and bend.any():
                shares[species, k] = np.clip(bend @ error[species][cells] / (bend @ bend), 0, 1)
    return shares


def _fit_across(
    values: np.ndarray, times: np.ndarray, stations: np.ndarray, active: np.ndarray
) -> SeparableField:
    """A layer with its first pass fitted; its second pass predicts nothing."""
    n_species, seen = len(values), np.isfinite(values)
    # The share of its stations that report at the time of a typical observation.
    busy = seen.sum(axis=1).astype(float)
    share = (busy**2).sum(axis=1) / np.maximum(busy.sum(axis=1) * active.sum(axis=1), 1)
    white = Mixture(np.zeros(0), np.zeros(0, bool), np.ones((n_species, 1)))
    return SeparableField(
        space=fit_in_space(values, stations),
        time=_as_correlation(fit_in_time(values, times)) if len(times) > 1 else white,
        candidates=np.clip(np.ceil(2 / np.maximum(share, 0.01)) * 16, 32, _MOST_CANDIDATES).astype(
            int
        ),
        typical=np.ones(n_species),
        correlation=np.eye(n_species),
        alone=white,
        given=white,
        left=np.ones(n_species),
        active=active,
        neighbours=20 if active.size < _WIDE else 12,
        reach=12 if active.size < _WIDE else 4,
        bends=np.zeros((n_species, len(_SPANS))),
    )


def fit_layer(
    values: np.ndarray, times: np.ndarray, stations: np.ndarray, active: np.ndarray
) -> SeparableField:
    """Fit both passes to `values` (species, station, time)."""
    layer = _fit_across(values, times, stations, active)
    reporting = np.flatnonzero(np.isfinite(values).any(axis=(0, 2)))
    if len(reporting) == 0:
        return layer
    some = reporting[spread_evenly(len(reporting), max(_CELLS_TO_FIT // len(times), 8))]
    seen = np.isfinite(values[:, some])
    mean, variance = layer.across(values, times, stations, stations[some], times, some, seen)
    departures = values[:, some] - mean
    typical = np.sqrt(_mean_where(variance, seen))
    scaled = _standardised(departures, variance)
    layer = replace(
        layer, typical=np.where(typical > 0, typical, 1.0), correlation=_correlation(scaled)
    )
    if len(times) == 1:
        return layer
    alone = _as_correlation(fit_in_time(scaled, times))
    given, left = alone, layer.left
    if len(values) > 1:
        explained, unexplained = layer.within(departures, variance, times, seen)
        rest = _standardised(departures - explained, unexplained)
        given = _as_correlation(fit_in_time(rest, times))
        left = _mean_where(unexplained / np.where(variance > 0, variance, np.inf), seen)
    layer = replace(layer, alone=alone, given=given, left=left)
    return replace(layer, bends=_fit_bends(layer, mean, departures, variance, times))


def _standardised(values: np.ndarray, variance: np.ndarray) -> np.ndarray:
    return values / np.sqrt(np.where(variance > 0, variance, np.inf))


def _mean_where(values: np.ndarray, seen: np.ndarray) -> np.ndarray:
    return np.sum(values, axis=(1, 2), where=seen) / np.maximum(seen.sum(axis=(1, 2)), 1)


def _as_correlation(mixture: Mixture) -> Mixture:
    weights = mixture.weights.copy()
    weights[weights.sum(axis=1) == 0, 0] = 1
    return replace(mixture, weights=weights / weights.sum(axis=1, keepdims=True))


def _correlation(values: np.ndarray) -> np.ndarray:
    """Pairwise correlation of species, shrunk where pairs are few, and positive definite."""
    rows = values.reshape(len(values), -1)
    seen = np.isfinite(rows).astype(float)
    rows = np.nan_to_num(rows)
    squares, pairs = rows**2 @ seen.T, seen @ seen.T
    raw = rows @ rows.T / np.maximum(np.sqrt(squares * squares.T), _TINY)
    raw *= pairs / (pairs + len(values) + 2)
    np.fill_diagonal(raw, 1)
    eigenvalues, vectors = np.linalg.eigh(raw)
    # Pairs seen at different cells can contradict one another; the floor grows with that.
    repaired = vectors * np.maximum(eigenvalues, max(1e-3, -eigenvalues[0])) @ vectors.T
    scale = np.sqrt(np.diag(repaired))
    return repaired / np.outer(scale, scale)
