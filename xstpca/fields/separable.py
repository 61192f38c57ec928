"""A zero-mean Gaussian field over stations, times and species, kriged in two passes.

The first pass predicts each species from the other stations. What it misses at a station, the
*departure*, is then predicted from the departures of the other species and times at that station.
For a separable covariance and complete neighbours the two passes add up to exact kriging, at a
cost that is linear in stations, times and species.

Arrays here are (species, station, time), with NaN where nothing was observed. An `error_variance`
is what each observation's own error adds to the nugget.
"""

import numpy as np

from xstpca._stored import stored
from xstpca.fields.gaussian import PointSupport
from xstpca.fields.mixture import CovarianceMixture
from xstpca.geometry.networks import nearest

#: A guard against division by zero.
TINY = 1e-30
#: The span of a gap is the steps from the value before it to the one after it. The correction of
#: bends is fitted at these spans, a judgement, and interpolated between them.
BEND_SPANS = (2, 4, 10)
# A judgement: the correction fades to nothing at this span.
_SPAN_WITHOUT_BEND = 30
#: Bounds the search for reporting stations, and the table of covariances among them.
MOST_CANDIDATES = 256
# A judgement: a station's own record is searched this many times as far as another station's.
_RECORD_LAG_FACTOR = 3
# Correlations are ranked at this precision, so that rounding errors cannot settle a tie.
_RANKING_DECIMALS = 9


@stored(
    "station_layer",
    in_file={
        "n_candidates": "candidates",
        "departure_std": "typical",
        "species_correlation": "correlation",
        "departure_time": "alone",
        "unexplained_time": "given",
        "unexplained_share": "left",
        "n_neighbours": "neighbours",
        "max_lag": "reach",
        "bend_shares": "bends",
    },
)
class SeparableField:
    """The covariance of a field, as the two passes need it. `fit_separable_field` makes one.

    Attributes
    ----------
    space, time : CovarianceMixture
        Covariance of the field at one time, and its correlation at one station.
    n_candidates : (species,)
        How many of the closest stations of a large network are searched for observed ones.
    departure_std : (species,)
        Root mean square of the departures, which are divided by it.
    species_correlation : (species, species)
        Between departures at one station and time.
    departure_time, unexplained_time : CovarianceMixture
        Correlation in time of departures, and of what the other species leave unexplained of them.
    unexplained_share : (species,)
        The share of a departure's variance that the other species leave unexplained.
    active : (species, station)
        Which stations are searched.
    n_neighbours : int
        How many stations that report at the same time are used.
    max_lag : int
        Time steps within which the first pass seeks a silent station's neighbours in time.
    bend_shares : (species, span)
        For gaps of the `BEND_SPANS`, the share of the first pass's bend that is noise.
    """

    space: CovarianceMixture
    time: CovarianceMixture
    n_candidates: np.ndarray
    departure_std: np.ndarray
    species_correlation: np.ndarray
    departure_time: CovarianceMixture
    unexplained_time: CovarianceMixture
    unexplained_share: np.ndarray
    active: np.ndarray
    n_neighbours: int
    max_lag: int
    bend_shares: np.ndarray

    @property
    def max_record_lag(self) -> int:
        """Time steps within which the second pass seeks neighbours in a station's own record."""
        return _RECORD_LAG_FACTOR * self.max_lag

    def first_pass(
        self,
        values: np.ndarray,
        times: np.ndarray,
        stations: np.ndarray,
        points: np.ndarray,
        at_times: np.ndarray,
        left_out: np.ndarray | None = None,
        needed: np.ndarray | None = None,
        error_variance: np.ndarray | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Mean and variance (species, point, at_time), each without its station `left_out`."""
        from xstpca.fields.separable_kernels import krige_in_space

        left_out = np.full(len(points), -1) if left_out is None else left_out
        mean = np.zeros((len(values), len(points), len(at_times)))
        variance = np.empty_like(mean)
        needed = np.ones(mean.shape, bool) if needed is None else needed
        last_search = None
        candidates = np.zeros((0, 0), np.int32)
        for species, species_values in enumerate(values):
            active = np.flatnonzero(self.active[species])
            if len(active) == 0 or not self.space.weights[species, 1:].any():
                variance[species] = self.space.weights[species].sum()
                continue
            is_small = len(active) <= MOST_CANDIDATES
            n_candidates = len(active) if is_small else int(self.n_candidates[species])
            # Successive species often have the same stations, and then share a search.
            search = active.tobytes(), n_candidates
            if search != last_search:
                last_search = search
                candidates = active.astype(np.int32)[
                    nearest(stations[active], points, n_candidates)
                ]
            mean[species], variance[species] = krige_in_space(
                np.ascontiguousarray(species_values),
                np.zeros((0, 0)) if error_variance is None else error_variance[species],
                times,
                stations,
                points,
                candidates,
                left_out,
                at_times,
                np.ascontiguousarray(needed[species]),
                self.n_neighbours,
                self.max_lag,
                self.space.weights[species, 0],
                self.space.terms(species),
                self.time.terms(species),
            )
        return mean, variance

    def second_pass(
        self,
        departures: np.ndarray,
        variance: np.ndarray,
        times: np.ndarray,
        wanted: np.ndarray,
        error_variance: np.ndarray | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Mean and variance of the `wanted` departures, each without itself."""
        from xstpca.fields.separable_kernels import krige_within_station

        std = self.departure_std[:, None, None]
        strength = np.round(np.abs(self.species_correlation), _RANKING_DECIMALS)
        strength = strength - 2 * np.eye(len(std))  # ranks a species itself last
        partners = np.argsort(-strength, axis=1, kind="stable")[:, :-1]
        mean, variance = krige_within_station(
            np.ascontiguousarray(departures / std),
            np.zeros((0, 0, 0))
            if error_variance is None
            else np.ascontiguousarray(error_variance / std**2),
            np.ascontiguousarray(np.maximum(variance / std**2, TINY)),
            np.ascontiguousarray(wanted),
            times,
            self.max_record_lag,
            self.species_correlation,
            np.ascontiguousarray(partners),
            1 / self.departure_time.ranges,
            self.departure_time.weights,
            self.unexplained_time.weights,
            self.unexplained_share,
        )
        return mean * std, variance * std**2

    def simulate(self, support: PointSupport, rng: np.random.Generator) -> np.ndarray:
        """An unconditional draw (time, species, place)."""
        n_species = len(self.species_correlation)
        species_factor = np.linalg.cholesky(self.species_correlation)
        shape = len(support.times), n_species, len(support.points)

        def correlated_in_species() -> np.ndarray:
            return np.asarray(species_factor @ rng.standard_normal(shape))

        def correlated_in_time() -> np.ndarray:
            return self.time.colour_in_time(support.times, correlated_in_species)

        return self.space.colour_in_space(support.points, correlated_in_time)

    def bend_correction(
        self, first_mean: np.ndarray, seen: np.ndarray, times: np.ndarray, wanted: np.ndarray
    ) -> np.ndarray:
        """What to add in the `wanted` cells of short gaps, given the mean of the first pass.

        Quick changes are more local than slow ones, which a separable covariance cannot say. So
        only part of the bend that the neighbours show within a short gap belongs to the station.
        """
        correction = np.zeros(first_mean.shape)
        max_span = min(self.max_record_lag, _SPAN_WITHOUT_BEND)
        log_spans = np.log([*BEND_SPANS, _SPAN_WITHOUT_BEND])
        for species, shares in enumerate(self.bend_shares):
            if shares.any():
                cells, span, bend = bends_in_gaps(
                    first_mean[species], seen[species], times, wanted[species], max_span
                )
                share = np.interp(np.log(span), log_spans, [*shares, 0])
                correction[species][cells] = -share * bend
        return correction


def bends_in_gaps(
    first_mean: np.ndarray, seen: np.ndarray, times: np.ndarray, wanted: np.ndarray, max_span: int
) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray, np.ndarray]:
    """Wanted cells (station, time) in gaps of at most `max_span`, their spans, and their bends.

    A *bend* is how far the first pass's mean lies from its straight line over the gap.
    """
    steps = np.arange(len(times))
    far = len(times) + max_span  # makes a gap at either end of the record too long
    before = np.maximum.accumulate(np.where(seen, steps, -far), axis=1)
    after = np.minimum.accumulate(np.where(seen, steps, 2 * far)[:, ::-1], axis=1)[:, ::-1]
    station, now = np.nonzero(wanted & ~seen & (after - before <= max_span))
    cells = station, now
    before, after = before[cells], after[cells]
    elapsed = (times[now] - times[before]) / (times[after] - times[before])
    line = (1 - elapsed) * first_mean[station, before] + elapsed * first_mean[station, after]
    return cells, after - before, first_mean[cells] - line
